"""The search of `approximate`: lines, a pilot lattice, the one that should do, and its repair."""

import itertools
import math
import sys
from typing import NoReturn

import numpy as np

from .._accuracy.budget import lattice_within
from .._accuracy.estimate import shell_width
from .._accuracy.spectrum import spectrum_of
from .._accuracy.truncate import project
from .._lattice.codes import best_lattice
from .._lattice.lattice import Lattice, cell_of, on_domain
from .._lattice.periods import Integers
from .._sampling import direct, roughness
from .._sampling.failure import ConvergenceError, shortfall
from .._sampling.line import NOISE_GAIN, SUSPECT_DEGREE, Line
from .._sampling.sampler import Sampler
from .._sampling.scatter import comb_size
from .._series.series import Series
from .planner import Attempt, Planner
from .repair import MOST_SAMPLES, Repair
from .survey import Survey
from .validation import Hunt, Witnesses

# The largest error found may be this share of the one allowed, in a series that was just mended.
# Its peaks are hard to find until a few rounds have sampled where they were likely.
_MENDED = 0.7
# An error within this factor of the one allowed is a near miss.
_NEAR = 1.6
# Each round of a repair takes at least this share of the lattice's samples.
_STEP = 0.04
# A lattice that misses by more than this factor casts doubt on the lines.
_REDRAW = 20
_MANY_AXES = 7


class Search:
    """Ever larger lattices on [-1, 1]^dim. Its errors are absolute."""

    def __init__(self, f: Sampler, tol: float | None, start: Integers, progress: bool) -> None:
        self.f, self.tol, self.start, self.progress = f, tol, start, progress
        self.witnesses = Witnesses(f, min(4 + 2 * f.dim, f.budget // 4))
        f.check_reachable(tol)
        self.survey = Survey(f, tol)
        self.planner = Planner(f, self.survey, self.witnesses, start)
        self.tried: list[Attempt] = []
        self.combed = False

    def allowed(self) -> float:
        """The largest error that a result may show."""
        if self.tol is not None:
            return self.tol * self.f.scale
        return max(NOISE_GAIN * self.survey.rounding, 2 * self.survey.noise)

    def run(self) -> Series:
        lattice = (
            best_lattice(self.start, self.f.dim) if any(self.start) else self.planner.next(None)
        )
        while lattice is not None:
            if (p := self._attempt(lattice)) is not None:
                return self._on_box(p)
            lattice = self.planner.next(self.tried[-1])
        line = self.survey.roughest()
        place = self.f.place(line.roughest if line else self.tried[-1].worst)
        self._fail(roughness.too_rough(self.f.count, place, line.axis if line else None))

    def _attempt(self, lattice: Lattice) -> Series | None:
        """The result, if this lattice leads to one."""
        f, witnesses, nodes = self.f, self.witnesses, direct.nodes_of(lattice)
        values = f(nodes)
        p = direct.interpolant(lattice, values)
        self.hunt = hunt = Hunt(witnesses, p, nodes)
        function = direct.as_function(p)
        error, worst = hunt.run(function, self.allowed)
        if max(error, witnesses.spread / 2) <= self.allowed() and not self.combed:
            self.combed = True
            witnesses.comb(comb_size(f))
            error, worst = hunt.run(function, self.allowed)
        self._report(f"periods {lattice.periods}", error)
        self.tried.append(Attempt(p, error, worst))
        if error <= self.allowed() or self._has_met_noise():
            return self._trimmed(p)
        mended = self._mended() if self._is_worth_mending() else None
        witnesses.remember(nodes, values)
        return mended

    def _is_worth_mending(self) -> bool:
        last, goal, dim = self.tried[-1], self.survey.goal, self.f.dim
        size = last.p.lattice.size
        if dim == 1 or not direct.has_short_axes(last.p):
            return False
        # In many dimensions the next lattice is far larger, so even a pilot that is near will do.
        near = last.error <= _REDRAW * goal
        if near and dim >= _MANY_AXES and 2**dim / 2 <= size <= MOST_SAMPLES:
            return True
        # The error falls about geometrically with the degree.
        depths = np.log(np.maximum(self.witnesses.spread / np.array([goal, last.error]), 1.5))
        lacking = size * ((depths[0] / depths[1]) ** np.count_nonzero(self.survey.reaches()) - 1)
        return bool(self.planner.aimed and lacking <= 4 * min(size, MOST_SAMPLES))

    def _mended(self) -> Series | None:
        f, witnesses, last = self.f, self.witnesses, self.tried[-1]
        size, goal = last.p.lattice.size, self.survey.goal
        # A pilot is small, and so may cost more to mend than it did to sample.
        start, allowance = f.count, size * (1 if self.planner.aimed else 3)
        witnesses.thin(direct.as_function(last.p), MOST_SAMPLES // 2)
        step = _STEP * min(size, 2 * MOST_SAMPLES) + 4 * f.dim
        error, worst, repair = last.error, last.worst, None
        for turn in itertools.count():
            # The next lattice costs several times as much, so a near miss gets longer.
            spent = f.count - start > allowance * (3 if error < _NEAR * self.allowed() else 1)
            if spent or f.budget < 8 * f.dim or len(witnesses.points) > MOST_SAMPLES:
                return None
            if repair is None or turn % 3 == 0:
                if turn or error > _REDRAW * goal:
                    self.planner.draw_lines(worst)
                model, gain = self.planner.model(last)
                repair = Repair(last.p, model, goal / max(1, gain), goal)
            if not repair.has_modes:
                return None
            mended, doubt = repair.fit(witnesses.points, witnesses.values)
            hints = witnesses.where_largest(doubt, int(step))
            allowed = min(1, _MENDED + 0.1 * turn) * self.allowed()
            error, worst = self.hunt.run(mended, lambda limit=allowed: limit, hints)
            self._report("mended", error)
            if error <= allowed:
                return mended.to_series(last.p.coefficients.dtype, goal / 5)
            step *= 1.25

    def _report(self, what: str, error: float) -> None:
        if self.progress:
            print(
                f"approximate: {self.f.count:,} samples, {what}, relative error about "
                f"{error / (self.f.scale or 1):.1e}",
                file=sys.stderr,
                flush=True,
            )

    def _has_met_noise(self) -> bool:
        """Whether noise explains the error. That is a failure, unless no `tol` was given."""
        f, survey, last = self.f, self.survey, self.tried[-1]
        stalled = self.planner.aimed > 1 and last.error > self.tried[-2].error / 2

        def explained() -> bool:
            return last.error <= NOISE_GAIN * max(5 * survey.rounding, survey.noise / 2)

        if stalled and not explained() and f.budget > 4 * roughness.COST:
            line = Line(f, last.worst, int(survey.reaches().argmax()), SUSPECT_DEGREE)
            survey.noise = max(survey.noise, line.look_closer(last.error / 50).noise)
        noise = max(survey.rounding, survey.noise)
        beyond = self.tol is not None and self.allowed() < noise
        if not (explained() and (stalled or beyond)):
            return False
        cancels = roughness.is_cancellation(self.witnesses.values)
        if self.tol is None and (cancels or noise <= roughness.MOST_NOISE * f.scale):
            return True
        if cancels and noise > f.scale / 2:
            return True
        remedy = f"{f.remedy('Raise `tol`')}, or use `chebylat.fit`."
        self._fail(f"{roughness.too_noisy(noise / f.scale)} {remedy}")

    def _trimmed(self, p: Series) -> Series:
        """`p` on a lattice that is much smaller, if one will do, with a shell to spare."""
        f, survey = self.f, self.survey
        if roughness.is_cancellation(self.witnesses.values) and survey.noise > f.scale / 2:
            return Series(best_lattice(0, f.dim), np.zeros_like(self.witnesses.values[:1]))
        spectrum = spectrum_of(p).above(max(f.eps * f.scale, survey.noise / 2))
        needed = np.ceil(spectrum.ellipsoid(survey.goal / 8)).astype(int).tolist()
        degree = np.maximum([n and n + shell_width(n) for n in needed], self.start)
        lattice = lattice_within(degree.tolist(), int(0.7 * p.lattice.size))
        if lattice is None:
            return p
        short = project(p, lattice)
        error = self.witnesses.errors(direct.as_function(short)).max()
        return short if error <= max(0.8 * self.allowed(), self.tried[-1].error) else p

    def _on_box(self, p: Series) -> Series:
        return Series(on_domain(cell_of(p.lattice), self.f.domain), p.coefficients)

    def _fail(self, reason: str) -> NoReturn:
        # An early lattice can miss a feature altogether, and flatter itself.
        errors = [
            max(a.error, self.witnesses.errors(direct.as_function(a.p)).max())
            for a in self.tried[-3:]
        ]
        best = self.tried[-3:][np.argmin(errors)]
        error, _ = self.hunt.run(direct.as_function(best.p), lambda: math.inf)
        message = shortfall(error / self.f.scale, self.tol, reason, "series")
        raise ConvergenceError(message, self._on_box(best.p), error)
