"""The search of `approximate` on a sparse grid: more modes, until the interpolant passes the check.

Surpluses decide the order of the samples, and points off the nodes decide when to try the check.
The tolerance decides only when to stop. So a run at a lower one starts with the same samples.
"""

import bisect
import itertools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._cell.sparse import SparseModes, most_modes
from .._fit import fit
from .._fit.gram import LARGEST_GRAM
from .._lattice.arguments import check_domain
from .._lattice.codes import MOST_DIM
from .._lattice.lattice import cell_of, on_domain
from .._lattice.sparse_grids import sparse
from .._sampling import noise
from .._sampling.cache import Point, Points, Values
from .._sampling.failure import ConvergenceError, place, shortfall
from .._sampling.line import NOISE_AMPLIFICATION
from .._sampling.sampler import Sampler
from .._sampling.scatter import in_single_precision
from .._series.aliasing_check import at_reference
from .._series.series import Series
from .check import SeriesCheck
from .frontier import Frontier
from .hierarchy import Columns, Hierarchy, Mode
from .validation import ValidationSet


class _SparseTuning(NamedTuple):
    """The parameters of the search. Tuned, and judged by benchmarks/sparse.py."""

    # One batch opens the surpluses down to this share of the largest.
    batch_share: float = 1 / 4
    # The error is measured each time that the modes have grown by this share.
    growth: float = 1 / 16
    # It is measured at so many points, within a share of the budget, and so many more × √modes.
    first_points: int = 32
    first_share: float = 1 / 8
    more_points: float = 4
    # The new points are those of a pool of random ones at which the latest modes matter most.
    # Each measurement keeps this share of the effect of the modes before.
    pool: int = 4096
    memory: float = 3 / 4
    # Errors crowd to the faces, so a random point has about so many coordinates on one.
    faces_per_point: float = 1.5
    # The check is tried once the error there is this share of the one allowed.
    margin: float = 0.8
    # An error of so many times the frontier's surpluses comes from terms that they do not show.
    hidden: float = 10
    # From so many modes on, the search ends if this many times its rate would not be enough.
    fewest_to_give_up: int = 20_000
    optimism: float = 2
    # Noisy samples are fitted with this many for each mode, and this many times the modes so far.
    # A budget is spent on up to so many.
    oversampling: int = 4
    most_fitted: int = 2**17
    # The search keeps more for each mode than a series does, so it has this share of the most.
    share_of_most: float = 1 / 4


_TUNING = _SparseTuning()


class _Residuals:
    """What the interpolant leaves of some samples off its nodes."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._count = 0
        self.points = np.empty((0, hierarchy.dim))
        self.parts: list[Columns] = []

    def add(self, points: Points, values: Values) -> None:
        fitted = self._hierarchy.sum_at(points, slice(self._count))
        self.points = np.concatenate([self.points, points])
        self.parts.append(values.reshape(len(points), -1) - fitted)

    def worst(self) -> tuple[float, Point]:
        latest = slice(self._count, len(self._hierarchy.modes))
        self.parts = [np.concatenate(self.parts) - self._hierarchy.sum_at(self.points, latest)]
        self._count = latest.stop
        errors = magnitudes(self.parts[0])
        return float(errors.max()), self.points[errors.argmax()]


class SparseSearch:
    """Ever more modes on [-1, 1]^dim. Its errors are absolute.

    Attributes:
        sizes: The number of modes at each measurement.
        errors: The error that it found.
        own_noise: The size of the function's own noise, once that has been seen.
    """

    def __init__(
        self, f: Sampler, tol: float | None, start: SparseModes, progress: bool, spends: bool
    ) -> None:
        self.f = f
        self.tol = tol
        self.progress = progress
        self.spends = spends
        self.check = SeriesCheck(f, len(start.factors))
        room = int(_TUNING.first_share * (f.budget - len(start.factors)))
        self.validation = ValidationSet(f, max(1, min(_TUNING.first_points, room)))
        f.check_reachable(tol)
        self.hierarchy = Hierarchy(f.dim)
        self.frontier = Frontier(self.hierarchy)
        reach = 1 + _TUNING.faces_per_point / f.dim
        pool = self.validation.random.uniform(-reach, reach, (_TUNING.pool, f.dim))
        self.pool = in_single_precision(pool.clip(-1, 1))
        self.latest_changes = np.zeros(len(pool))
        self.slopes = np.zeros(f.dim)
        self.own_noise = 0.0
        self.sizes: list[int] = []
        self.errors: list[float] = []
        pairs = np.stack([start.axes, start.degrees], axis=-1).tolist()
        self._sample([tuple((axis, k) for axis, k in mode if k) for mode in pairs])
        # The points that failed a check depend on `tol`, so they must not steer the search.
        self.steering = _Residuals(self.hierarchy)
        self.steering.add(self.validation.points, self.validation.values)
        self.known = _Residuals(self.hierarchy)
        self.known.add(self.validation.points[:1], self.validation.values[:1])

    @property
    def size(self) -> int:
        return len(self.hierarchy.modes)

    @property
    def noise(self) -> float:
        """The error of one sample."""
        return max(self.own_noise, noise.rounding(self.f, self.f.scale, self.slopes))

    def _noise_limit(self) -> float:
        """The largest error that noise can explain. That of each surplus adds to it at random."""
        return NOISE_AMPLIFICATION * self.noise * math.sqrt(self.size)

    def _allowed(self) -> float:
        return NOISE_AMPLIFICATION * self.noise if self.tol is None else self.tol * self.f.scale

    def _room(self) -> int:
        most = int(_TUNING.share_of_most * most_modes(self.f.dim))
        return min(self.f.budget, most - self.size)

    def _sample(self, modes: list[Mode]) -> None:
        if modes:
            values = self.f(self.hierarchy.nodes(modes))
            self.hierarchy.add(modes, values.reshape(len(modes), -1))
            self.frontier.update()
            sizes = magnitudes(self.hierarchy.surpluses[-len(modes) :])
            for mode, size in zip(modes, sizes, strict=True):
                if len(mode) == 1:
                    axis, degree = mode[0]
                    self.slopes[axis] = max(self.slopes[axis], degree * size / 2)

    def run(self) -> Series:
        has_signal = True
        while True:
            error, point = self._measure()
            is_noise = not has_signal and error <= self._noise_limit()
            if is_noise and self.own_noise > noise.rounding(self.f, self.f.scale, self.slopes):
                return self._beneath_noise()
            if is_noise:
                self._refuse_if_too_noisy()
            limit = self._noise_limit if is_noise else self._allowed
            if (
                self.size > self.f.dim
                and max(error / _TUNING.margin, self.known.worst()[0]) <= limit()
            ):
                p = self._series(self.size)
                if self._passes(p, limit):
                    self.f.check_underflow(self.tol)
                    return p
            if self._room() <= 0 and self.spends:
                self.f.reserve = 0
            if self._room() <= 0 or self._is_hopeless():
                self._fail_for_budget()
            is_hidden = not has_signal or error > _TUNING.hidden * self.frontier.total
            has_signal = self._grow(self._axes_at_fault(point) if is_hidden else set())

    def _grow(self, suspects: set[int]) -> bool:
        """Add modes, first on any suspect axes. Say whether some surplus is still above noise."""
        target = self.size + max(1, _TUNING.growth * self.size)
        if suspects:
            self._sample(self.frontier.lowest(suspects, target - self.size)[: self._room()])
        target = max(target, self.size + 1)
        while self.size < target and self._room() > 0:
            modes = self.frontier.largest(self.noise, _TUNING.batch_share, target - self.size)
            if not modes:
                return False
            self._sample(modes[: self._room()])
        return True

    def _measure(self) -> tuple[float, Point]:
        """The largest error at the points that steer the search, of which it first adds some."""
        most = _TUNING.first_points + _TUNING.more_points * math.sqrt(self.size)
        wanted = int(min(most, _TUNING.first_share * (self.f.count + self.f.budget)))
        count = min(wanted - len(self.steering.points), self.f.budget)
        changes = self.hierarchy.sum_at(self.pool, slice(max(self.sizes, default=1), None))
        self.latest_changes = _TUNING.memory * self.latest_changes + magnitudes(changes)
        if count > 0 and len(self.pool):
            rows = np.argsort(-self.latest_changes)[:count]
            self._keep(self.steering, self.pool[rows], self.f(self.pool[rows]))
            self.pool = np.delete(self.pool, rows, axis=0)
            self.latest_changes = np.delete(self.latest_changes, rows)
        error, point = self.steering.worst()
        doubled = self.sizes and self.size.bit_length() > self.sizes[-1].bit_length()
        if doubled and self.size > _TUNING.first_points and error > self._error_at(1 / 2) / 2:
            self.own_noise = max(self.own_noise, noise.anywhere(self.f, self.validation.random))
        self.sizes.append(self.size)
        self.errors.append(error)
        self._report("measured", error)
        return error, point

    def _keep(self, residuals: _Residuals, points: Points, values: Values) -> None:
        self.validation.add(points, values)
        residuals.add(points, values)

    def _error_at(self, share: float) -> float:
        """The error when there were this share of today's modes."""
        return self.errors[max(0, bisect.bisect(self.sizes, share * self.size) - 1)]

    def _axes_at_fault(self, point: Point) -> set[int]:
        """Those that cannot go back to their first points without losing the error at `point`."""
        everything = slice(None)

        def error_at(x: Point) -> float:
            value = self.f(x[None]).reshape(1, -1)
            return float(abs(value - self.hierarchy.sum_at(x[None], everything)).max())

        (first,) = self.hierarchy.nodes([()])
        least = error_at(point) / 2
        groups = [np.flatnonzero(point != first)]
        found = set()
        while groups:
            axes = groups.pop()
            trial = point.copy()
            trial[axes] = first[axes]
            if self.f.budget and error_at(trial) > least:
                point = trial
            elif len(axes) > 1:
                groups += np.array_split(axes, 2)
            else:
                found.update(axes.tolist())
        return found

    def _series(self, count: int) -> Series:
        cell, coefficients = self.hierarchy.chebyshev(count)
        values = self.validation.values
        shaped = coefficients.reshape(count, *values.shape[1:]).astype(values.dtype)
        return Series(on_domain(cell, self.f.domain), shaped)

    def _passes(self, p: Series, limit: Callable[[], float]) -> bool:
        """Whether the series itself is within `limit()` at fresh points."""
        if not self.f.left:
            return False
        points, values = self.check.draw(self.validation.spread / 2 <= limit())
        errors = self._errors_of(p, points, values)
        self._report("checked", errors.max())
        worst = np.argsort(-errors)[: _TUNING.first_points]
        self._keep(self.known, points[worst], values[worst])
        return bool(errors.max() <= limit())

    def _is_hopeless(self) -> bool:
        if self.spends:
            return False
        if self.frontier.exhausted_axis is not None or self.size < _TUNING.fewest_to_give_up:
            return self.frontier.exhausted_axis is not None
        rate = math.log(self._error_at(1 / 4) / self.errors[-1] or 1, 4)
        reach = (1 + self._room() / self.size) ** (_TUNING.optimism * max(rate, 0))
        return self.errors[-1] > reach * max(self._allowed(), self._noise_limit())

    def _beneath_noise(self) -> Series:
        """Interpolation amplifies noise, and least squares on more samples averages it."""
        f = self.f
        f.reserve = 0 if self.spends and self.tol is None else f.reserve
        share = _TUNING.oversampling
        count = min(f.budget, _TUNING.most_fitted if self.spends else share**2 * self.size)
        most = min(count // (share + 1), LARGEST_GRAM // 2)
        # Noise hides the surpluses of further modes, so those of least degree are taken.
        varying = set(np.flatnonzero(self.slopes > self.noise).tolist())
        while self.size < most and (modes := self.frontier.lowest(varying, most - self.size)):
            self._sample(modes)
        fitted = None
        if (count := min(count, f.budget)) >= share * self.size // 2 and self.size <= LARGEST_GRAM:
            cell = self.hierarchy.chebyshev(self.size)[0]
            points = self.validation.random_points(count)
            unit = fit(points, f(points), on_domain(cell, check_domain(None, f.dim)))
            fitted = Series(on_domain(cell, f.domain), unit.coefficients)
        p = self._series(self.size) if fitted is None else fitted
        is_wanted = self.tol is not None or self.noise <= noise.MOST_TOLERATED * f.scale
        if is_wanted and self._passes(p, self._noise_limit if self.tol is None else self._allowed):
            return p
        self._fail(f"{noise.too_noisy(f, self.noise)}, or use `chebylat.regress`.", None, fitted)

    def _refuse_if_too_noisy(self) -> None:
        f = self.f
        is_met = self.errors[-1] <= self._allowed()
        if not (
            is_met or noise.is_tolerable(f, self.tol, self.noise, f.scale, self.validation.values)
        ):
            self._fail(f"{noise.too_noisy(f, self.noise)}, or use `chebylat.regress`.", None)

    def _fail_for_budget(self) -> NoReturn:
        f = self.f
        _, point = max(self.steering.worst(), self.known.worst(), key=lambda pair: pair[0])
        (location,) = f.in_box(point[None])
        if (axis := self.frontier.exhausted_axis) is not None:
            cause = f"axis {axis} needs a higher degree than a sparse grid may have"
        else:
            cause = "the decay shows that `max_points` cannot suffice on a sparse grid"
        other = " If many variables interact, try `sparse=False`." * (f.dim <= MOST_DIM)
        self._fail(
            f"after {f.count:,} samples, {cause}. The error is largest near {place(f, location)}. "
            "If the function has a kink, a jump or a narrow peak, split the box there. Otherwise "
            f"raise `tol` or `max_points`, or narrow the box.{other}",
            location,
        )

    def _fail(self, reason: str, location: Point | None, other: Series | None = None) -> NoReturn:
        """Later modes can make a rough or noisy function's interpolant worse, so all compete."""
        self.f.check_underflow(self.tol)
        points, values = self.validation.points, self.validation.values
        residuals = values.reshape(len(points), -1)
        errors = {}
        for start, stop in itertools.pairwise([0, *self.sizes]):
            residuals = residuals - self.hierarchy.sum_at(points, slice(start, stop))
            errors[stop] = np.hypot.reduce(magnitudes(residuals))
        mean = Series(
            sparse(0, self.f.dim, domain=self.f.domain), (values / len(values)).sum(0)[None]
        )
        contenders = [self._series(min(reversed(errors), key=errors.__getitem__)), mean, other]
        judged = [(p, self._errors_of(p, points, values)) for p in contenders if p is not None]
        best, misses = min(judged, key=lambda pair: np.hypot.reduce(pair[1]))
        message = shortfall(misses.max() / (self.f.scale or 1), self.tol, reason, "series")
        raise ConvergenceError(message, best, float(misses.max()), location)

    @staticmethod
    def _errors_of(p: Series, points: Points, values: Values) -> Float[np.ndarray, " m"]:
        return magnitudes(
            np.asarray(at_reference(cell_of(p.lattice), p.coefficients, points)) - values
        )

    def _report(self, what: str, error: float) -> None:
        if self.progress:
            print(
                f"approximate: {self.f.count:,} samples, {self.size:,} modes {what}, relative "
                f"error about {error / (self.f.scale or 1):.1e}",
                file=sys.stderr,
                flush=True,
            )
