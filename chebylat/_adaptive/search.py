"""The search of `approximate`: lattices that a model suggests, until one passes the check.

Each attempt interpolates on the planner's next lattice, and looks for its largest error. A series
that seems good enough is trimmed and checked. One that just misses is repaired and checked. Only
`_checked` lets a series out.
"""

import itertools
import math
import sys
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .._accuracy.budget import lattice_within
from .._accuracy.estimate import shell_width
from .._accuracy.spectrum import magnitudes, spectrum_of
from .._accuracy.truncate import project
from .._lattice.codes import best_lattice
from .._lattice.lattice import Lattice, cell_of, on_domain
from .._lattice.periods import Integers
from .._sampling import direct, noise, roughness
from .._sampling.decay import TINY
from .._sampling.failure import ConvergenceError, shortfall, too_rough
from .._sampling.line import NOISE_AMPLIFICATION, SUSPECT_DEGREE, Line
from .._sampling.sampler import Sampler
from .._series.series import Series
from .check import Check
from .peaks import Peak, PeakSearch
from .planner import MANY_AXES, Attempt, Planner
from .repair import MOST_SAMPLES, Repair
from .survey import Survey
from .validation import ValidationSet

# All numbers here are tuned, and judged by benchmarks/samples.py and benchmarks/trust.py.

# A lattice that misses by more than this factor shows that the lines missed something.
_FAR_MISS = 20
# A repair is tried if the lattice lacks at most this many times its nodes.
_MOST_LACKING = 4
# The least ratio of the function's spread to an error, which keeps its logarithm positive.
_LEAST_FALL = 1.5
# A repair may cost as much as its lattice did. That grows by this factor for a pilot, which is
# small, and again for an error within `_NEAR_MISS` times the one allowed.
_LONGER_REPAIR = 3
_NEAR_MISS = 1.6
# The first round of a repair takes this share of the lattice's nodes, and a few for each axis.
_FIRST_ROUND = 0.04
_ROUND_PER_AXIS = 4
_ROUND_GROWTH = 1.25
_ROUNDS_PER_MODEL = 3
# A repair ends once a model's rounds leave more than this share of the least error before them.
_STALLED_REPAIR = 0.8
# The peaks of a repair's error are hard to find until a few rounds have sampled where they were
# likely. So the first round must reach this share of the error allowed, and each next one less.
_FIRST_MARGIN = 0.7
_MARGIN_PER_ROUND = 0.1
# The modes dropped from a repaired series, and from an interpolant, as a share of the goal.
_DROPPED_FROM_REPAIR = 1 / 5
_DROPPED_FROM_INTERPOLANT = 1 / 8
# A trimmed series must have at most this share of the nodes, and of the error allowed.
_TRIMMED_SIZE = 0.7
_TRIMMED_ERROR = 0.8

# The error has stalled if a lattice cuts it by less than this factor.
_LEAST_PROGRESS = 2
# The estimate of rounding can be this many times too low, and that of noise this many too high.
_ROUNDING_MARGIN = 5
_NOISE_MARGIN = 2
# A closer look for noise goes down to this share of the error that it is to explain.
_NOISE_SOUGHT = 1 / 50
# The last few series compete to be the `best` of a failure.
_CONTENDERS = 3


class Search:
    """Ever larger lattices on [-1, 1]^dim. Its errors are absolute.

    Attributes:
        tried: Each lattice's interpolant, with the largest error found in it.
    """

    def __init__(self, f: Sampler, tol: float | None, start: Integers, progress: bool) -> None:
        self.f = f
        self.tol = tol
        self.start = start
        self.progress = progress
        self.first = best_lattice(start, f.dim) if any(start) else None
        self.check = Check(f, self.first.size if self.first else 0)
        # A few samples give the scale, and a point for the first lines.
        self.validation = ValidationSet(f, min(4 + 2 * f.dim, f.budget // 4))
        f.check_reachable(tol)
        self.survey = Survey(f, tol)
        self.planner = Planner(f, self.survey, self.validation, start)
        self.tried: list[Attempt] = []

    def allowed(self) -> float:
        """The largest error that a result may show."""
        if self.tol is not None:
            return self.tol * self.f.scale
        return max(NOISE_AMPLIFICATION * self.survey.rounding, _NOISE_MARGIN * self.survey.noise)

    def run(self) -> Series:
        lattice = self.first or self.planner.next(None)
        while lattice is not None:
            if (p := self._attempt(lattice)) is not None:
                self.f.check_underflow(self.tol)
                return self._on_box(p)
            lattice = self.planner.next(self.tried[-1])
        if line := self.survey.roughest():
            self._fail(too_rough(self.f, line.roughest, line.axis))
        self._fail(too_rough(self.f, self.tried[-1].worst, None))

    def _attempt(self, lattice: Lattice) -> Series | None:
        """The result, if this lattice leads to one."""
        nodes = direct.nodes_of(lattice)
        values = self.f(nodes)
        p = direct.interpolant(lattice, values)
        self.peaks = PeakSearch(self.validation, p, nodes)
        peak = self.peaks.run(direct.as_function(p), self.allowed)
        self._report(f"periods {lattice.periods}", peak.error)
        self.tried.append(Attempt(p, *peak))
        result = self._accepted(p, peak)
        if result is None and self._is_worth_repairing():
            result = self._repaired()
        self.validation.add_some(nodes, values)
        return result

    def _accepted(self, p: Series, peak: Peak) -> Series | None:
        """The last interpolant, trimmed, if it is as good as it need be or can be."""
        if peak.error <= self.allowed():
            limit = self.allowed
        elif self._has_met_noise():
            limit = self._noise_limit
        else:
            return None
        short = self._trimmed(p)
        result = self._checked([p] if short is p else [short, p], limit, "interpolated")
        if result is None:
            self.tried[-1] = Attempt(p, *self.peaks.climb(direct.as_function(p), self.allowed))
        return result

    def _checked(
        self, candidates: list[Series], limit: Callable[[], float], what: str
    ) -> Series | None:
        """The first of `candidates` that is within `limit()` at fresh points, and at the others."""
        looks_constant = self.validation.spread / 2 <= limit()
        points, values = self.check.draw(looks_constant)
        for p in candidates:
            function = direct.as_function(p)
            errors = magnitudes(function(points) - values)
            self._report(f"{what} and checked", errors.max())
            is_news = errors.max() > self.validation.errors(function).max()
            self.validation.add_worst(points, values, errors)
            # The worst sample may lie below a higher peak. Looking for it can only reject more.
            error = self.validation.errors(function).max()
            if self.peaks.may_have_a_cusp(error):
                error = self.peaks.climb_cusp(function, limit).error
            elif is_news:
                error = self.peaks.climb(function, limit).error
            if error <= limit():
                return p
        return None

    def _trimmed(self, p: Series) -> Series:
        """`p` on a lattice that is much smaller, if one will do, with a shell to spare."""
        f = self.f
        if noise.is_all_noise(f, self.survey.noise, self.validation.values):
            return Series(best_lattice(0, f.dim), np.zeros_like(self.validation.values[:1]))
        spectrum = spectrum_of(p).above(max(f.eps * f.scale, self.survey.noise / _NOISE_MARGIN))
        radii = spectrum.ellipsoid(_DROPPED_FROM_INTERPOLANT * self.survey.goal)
        needed = np.ceil(radii).astype(int).tolist()
        degree = np.maximum([n and n + shell_width(n) for n in needed], self.start)
        lattice = lattice_within(degree.tolist(), int(_TRIMMED_SIZE * p.lattice.size))
        if lattice is None:
            return p
        short = project(p, lattice)
        error = self.validation.errors(direct.as_function(short)).max()
        return short if error <= max(_TRIMMED_ERROR * self.allowed(), self.tried[-1].error) else p

    def _is_worth_repairing(self) -> bool:
        last = self.tried[-1]
        size = last.p.lattice.size
        goal = self.survey.goal
        # At a kink, the missing modes are too many to fit.
        if self.f.dim == 1 or self.survey.has_kink or not direct.has_short_axes(last.p):
            return False
        # In many dimensions the next lattice is far larger, so even a pilot that is near will do.
        is_near = last.error <= _FAR_MISS * goal
        if is_near and self.f.dim >= MANY_AXES and 2**self.f.dim / 2 <= size <= MOST_SAMPLES:
            return True
        # The error falls about geometrically, so the degree goes with the log of its fall.
        falls = np.log([self.validation.spread + TINY]) - np.log([goal, last.error + TINY])
        wanted, reached = np.maximum(falls, math.log(_LEAST_FALL))
        lacking = size * ((wanted / reached) ** np.count_nonzero(self.survey.degrees_needed()) - 1)
        return bool(self.planner.aimed and lacking <= _MOST_LACKING * min(size, MOST_SAMPLES))

    def _may_go_on_repairing(self, spent: int, errors: list[float]) -> bool:
        earlier = min(errors[:-_ROUNDS_PER_MODEL], default=math.inf)
        if min(errors[-_ROUNDS_PER_MODEL:]) > _STALLED_REPAIR * earlier:
            return False
        allowance = self.tried[-1].p.lattice.size
        if not self.planner.aimed:
            allowance *= _LONGER_REPAIR
        if errors[-1] < _NEAR_MISS * self.allowed():
            allowance *= _LONGER_REPAIR
        has_room = self.f.budget >= 2 * _ROUND_PER_AXIS * self.f.dim
        return spent <= allowance and has_room and len(self.validation.points) <= MOST_SAMPLES

    def _repaired(self) -> Series | None:
        """Rounds that fit the missing modes, and then sample where the fit is least certain."""
        f = self.f
        validation = self.validation
        last = self.tried[-1]
        goal = self.survey.goal
        count_before = f.count
        validation.keep_worst(direct.as_function(last.p), MOST_SAMPLES // 2)
        count = _FIRST_ROUND * min(last.p.lattice.size, 2 * MOST_SAMPLES) + _ROUND_PER_AXIS * f.dim
        peak = Peak(last.error, last.worst)
        errors = [peak.error]
        repair = None
        for turn in itertools.count():
            if not self._may_go_on_repairing(f.count - count_before, errors):
                return None
            if repair is None or turn % _ROUNDS_PER_MODEL == 0:
                if turn or peak.error > _FAR_MISS * goal:
                    self.planner.draw_lines(peak.point)
                model, bias = self.planner.model(last)
                repair = Repair(last.p, model, goal / max(1, bias), goal)
            if not repair.has_modes:
                return None
            fitted = repair.fit(validation.points, validation.values)
            starts = fitted.least_certain(validation, int(count))
            limit = min(1, _FIRST_MARGIN + _MARGIN_PER_ROUND * turn) * self.allowed()
            peak = self.peaks.run(fitted.mean, lambda limit=limit: limit, starts)
            self._report("mended", peak.error)
            errors.append(peak.error)
            if peak.error <= limit:
                dropped = min(_DROPPED_FROM_REPAIR * goal, self.allowed() - peak.error)
                p = fitted.mean.to_series(last.p.coefficients.dtype, dropped)
                if self._checked([p], self.allowed, "mended") is not None:
                    return p
            count *= _ROUND_GROWTH

    def _noise_limit(self) -> float:
        """The largest error that noise can explain."""
        size = max(_ROUNDING_MARGIN * self.survey.rounding, self.survey.noise / _NOISE_MARGIN)
        return NOISE_AMPLIFICATION * size

    def _has_met_noise(self) -> bool:
        """Whether noise explains the error. That is a failure, unless the noise is tolerable."""
        f = self.f
        survey = self.survey
        last = self.tried[-1]
        stalled = self.planner.aimed > 1 and last.error > self.tried[-2].error / _LEAST_PROGRESS
        if stalled and last.error > self._noise_limit() and f.budget > 4 * roughness.COST:
            line = Line(f, last.worst, int(survey.degrees_needed().argmax()), SUSPECT_DEGREE)
            survey.noise = max(survey.noise, line.look_closer(_NOISE_SOUGHT * last.error).noise)
        size = max(survey.rounding, survey.noise)
        is_out_of_reach = self.tol is not None and self.allowed() < size
        if not (last.error <= self._noise_limit() and (stalled or is_out_of_reach)):
            return False
        if not noise.is_tolerable(f, self.tol, size, f.scale, self.validation.values):
            self._fail(f"{noise.too_noisy(f, size)}, or use `chebylat.fit`.")
        return True

    def _report(self, what: str, error: float) -> None:
        if self.progress:
            print(
                f"approximate: {self.f.count:,} samples, {what}, relative error about "
                f"{error / (self.f.scale or 1):.1e}",
                file=sys.stderr,
                flush=True,
            )

    def _on_box(self, p: Series) -> Series:
        return Series(on_domain(cell_of(p.lattice), self.f.domain), p.coefficients)

    def _fail(self, reason: str) -> NoReturn:
        def known_error(attempt: Attempt) -> float:
            # An early lattice can miss a feature altogether, and flatter itself.
            return max(attempt.error, self.validation.errors(direct.as_function(attempt.p)).max())

        self.f.check_underflow(self.tol)
        self.f.reserve = 0
        best = min(self.tried[-_CONTENDERS:], key=known_error)
        error = self.peaks.run(direct.as_function(best.p), lambda: math.inf).error
        message = shortfall(error / self.f.scale, self.tol, reason, "series")
        raise ConvergenceError(message, self._on_box(best.p), error)
