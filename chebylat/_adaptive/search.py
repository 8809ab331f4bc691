"""The search of `approximate`: lattices that a model suggests, until one passes the check.

Each attempt interpolates on the planner's next lattice, and looks for its largest error. A series
that seems good enough is trimmed and checked. One that just misses is repaired and checked. Only
`_checked` lets a series out.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from .._accuracy.budget import lattice_within
from .._accuracy.spectrum import magnitudes, spectrum_of
from .._accuracy.truncate import project
from .._lattice.codes import best_lattice
from .._lattice.lattice import Lattice, cell_of, on_domain
from .._lattice.periods import Integers
from .._sampling import direct, noise, roughness
from .._sampling.cache import Point
from .._sampling.failure import ConvergenceError, shortfall, too_rough
from .._sampling.line import NOISE_AMPLIFICATION, SLOW_DECAY_DEGREE, Line
from .._sampling.sampler import Sampler
from .._series.series import Series
from .._transform.tail import shell_width
from .check import SeriesCheck
from .peaks import Peak, PeakSearch
from .planner import LatticeTrial, Planner
from .repair_rounds import RepairRounds
from .survey import Survey
from .validation import ValidationSet


class _SearchTuning(NamedTuple):
    """The parameters of the search. Tuned, and judged by benchmarks/samples.py."""

    # A few samples, within a share of the budget, give the scale and a point for the first lines.
    first_per_axis: int = 2
    first_share: float = 1 / 4
    # The modes dropped from an interpolant add up to at most this share of the goal.
    dropped: float = 1 / 8
    # A trimmed series must have at most this share of the nodes, and of the error allowed.
    trimmed_size: float = 0.7
    trimmed_error: float = 0.8

    # The error has stalled if a lattice cuts it by less than this factor.
    least_progress: int = 2
    # The estimate of rounding can be this many times too low, and that of noise this many too high.
    rounding_margin: int = 5
    noise_margin: int = 2
    # A closer look for noise goes down to this share of the error that it is to explain.
    noise_sought: float = 1 / 50
    # The last few series compete to be the `best` of a failure.
    contenders: int = 3


_TUNING = _SearchTuning()


class LatticeSearch:
    """Ever larger lattices on [-1, 1]^dim. Its errors are absolute.

    Attributes:
        tried: Each lattice's interpolant, with the largest error found in it.
    """

    def __init__(
        self, f: Sampler, tol: float | None, start: Integers, progress: bool, spends: bool = False
    ) -> None:
        self.f = f
        self.tol = tol
        self.start = start
        self.progress = progress
        self.first = best_lattice(start, f.dim) if any(start) else None
        self.check = SeriesCheck(f, self.first.size if self.first else 0)
        count = min(_TUNING.first_per_axis * (f.dim + 2), int(_TUNING.first_share * f.budget))
        self.validation = ValidationSet(f, count)
        f.check_reachable(tol)
        self.survey = Survey(f, tol)
        self.planner = Planner(f, self.survey, self.validation, start, spends)
        self.tried: list[LatticeTrial] = []

    def allowed(self) -> float:
        """The largest error that a result may show."""
        if self.tol is not None:
            return self.tol * self.f.scale
        return max(
            NOISE_AMPLIFICATION * self.survey.rounding, _TUNING.noise_margin * self.survey.noise
        )

    def run_while(self, is_worthwhile: Callable[["LatticeSearch"], bool]) -> Series | None:
        """The result, unless the lattices run out or the next is not worth its samples."""
        lattice = self.first or self.planner.next(None)
        while lattice is not None and is_worthwhile(self):
            if (p := self._attempt(lattice)) is not None:
                self.f.check_underflow(self.tol)
                return self._on_box(p)
            lattice = self.planner.next(self.tried[-1])
        return None

    def run(self) -> Series:
        if (p := self.run_while(lambda _: True)) is not None:
            return p
        line = self.survey.roughest()
        (point,) = self.f.in_box((line.roughest if line else self.tried[-1].worst)[None])
        self._fail(too_rough(self.f, point, line.axis if line else None), point)

    def _attempt(self, lattice: Lattice) -> Series | None:
        """The result, if this lattice leads to one."""
        nodes = direct.nodes_of(lattice)
        values = self.f(nodes)
        p = direct.interpolant(lattice, values)
        self.peaks = PeakSearch(self.validation, p, nodes)
        peak = self.peaks.run(direct.as_function(p), self.allowed)
        self._report(f"periods {lattice.periods}", peak.error)
        self.tried.append(LatticeTrial(p, *peak))
        result = self._accepted(p, peak)
        if result is None:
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
            self.tried[-1] = LatticeTrial(p, *self.peaks.climb(direct.as_function(p), self.allowed))
        return result

    def _repaired(self) -> Series | None:
        """The last interpolant with its largest missing modes, if that passes the check."""
        rounds = RepairRounds(
            last=self.tried[-1],
            f=self.f,
            survey=self.survey,
            planner=self.planner,
            validation=self.validation,
            peaks=self.peaks,
            allowed=self.allowed,
            report=self._report,
        )
        for p in rounds.candidates():
            if self._checked([p], self.allowed, "mended") is not None:
                return p
        return None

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
        spectrum = spectrum_of(p).above(
            max(f.eps * f.scale, self.survey.noise / _TUNING.noise_margin)
        )
        radii = spectrum.ellipsoid(_TUNING.dropped * self.survey.goal)
        needed = np.ceil(radii).astype(int).tolist()
        degree = np.maximum([n and n + shell_width(n) for n in needed], self.start)
        lattice = lattice_within(degree.tolist(), int(_TUNING.trimmed_size * p.lattice.size))
        if lattice is None:
            return p
        short = project(p, lattice)
        error = self.validation.errors(direct.as_function(short)).max()
        return (
            short
            if error <= max(_TUNING.trimmed_error * self.allowed(), self.tried[-1].error)
            else p
        )

    def _noise_limit(self) -> float:
        """The largest error that noise can explain."""
        size = max(
            _TUNING.rounding_margin * self.survey.rounding, self.survey.noise / _TUNING.noise_margin
        )
        return NOISE_AMPLIFICATION * size

    def _has_met_noise(self) -> bool:
        """Whether noise explains the error. That is a failure, unless the noise is tolerable."""
        f = self.f
        survey = self.survey
        last = self.tried[-1]
        stalled = (
            self.planner.aimed > 1 and last.error > self.tried[-2].error / _TUNING.least_progress
        )
        if stalled and last.error > self._noise_limit() and f.budget > roughness.AMPLE_BUDGET:
            line = Line(f, last.worst, int(survey.degrees_needed().argmax()), SLOW_DECAY_DEGREE)
            survey.noise = max(
                survey.noise, line.look_closer(_TUNING.noise_sought * last.error).noise
            )
        size = max(survey.rounding, survey.noise)
        is_out_of_reach = self.tol is not None and self.allowed() < size
        if not (last.error <= self._noise_limit() and (stalled or is_out_of_reach)):
            return False
        if not noise.is_tolerable(f, self.tol, size, f.scale, self.validation.values):
            self._fail(f"{noise.too_noisy(f, size)}, or use `chebylat.regress`.")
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

    def _fail(self, reason: str, location: Point | None = None) -> NoReturn:
        def known_error(attempt: LatticeTrial) -> float:
            # An early lattice can miss a feature altogether, and flatter itself.
            return max(attempt.error, self.validation.errors(direct.as_function(attempt.p)).max())

        self.f.check_underflow(self.tol)
        self.f.reserve = 0
        best = min(self.tried[-_TUNING.contenders :], key=known_error)
        error = self.peaks.run(direct.as_function(best.p), lambda: math.inf).error
        message = shortfall(error / self.f.scale, self.tol, reason, "series")
        raise ConvergenceError(message, self._on_box(best.p), error, location)
