"""Each axis's decay, learnt along a few lines at a small share of a lattice's cost."""

import math

import numpy as np
from jaxtyping import Float, Int

from .._sampling import roughness
from .._sampling.decay import TINY, Decay
from .._sampling.line import NOISE_GAIN, SUSPECT_DEGREE, Line
from .._sampling.sampler import Sampler


class Survey:
    """Lines along every axis. The slowest decay on an axis stands for it.

    Attributes:
        noise: The size of the function's own noise, once a line has found it.
    """

    def __init__(self, f: Sampler, tol: float | None) -> None:
        self._f, self._tol, self.noise, self._slack = f, tol, 0.0, 1.0
        self.lines: list[list[Line]] = [[] for _ in range(f.dim)]

    @property
    def rounding(self) -> float:
        """The error of one sample, from rounding its point and its value."""
        f = self._f
        slopes = np.array([max((line.slope for line in axis), default=0) for axis in self.lines])
        return min(1e-4 * f.scale, f.eps * f.scale + float(slopes @ f.resolution))

    @property
    def goal(self) -> float:
        """The absolute error to aim at. Nothing is gained below the noise."""
        asked = self._slack * self.rounding if self._tol is None else self._tol * self._f.scale
        return max(asked, self.rounding, self.noise, TINY)

    def _decay(self, line: Line) -> Decay:
        return line.decay(self.goal, max(self.rounding, self.noise))

    def decays(self) -> list[list[Decay]]:
        return [[self._decay(line) for line in axis] for axis in self.lines]

    def _reach(self, line: Line) -> float:
        return self._decay(line).reach(self.goal)

    @property
    def longest(self) -> Int[np.ndarray, " dim"]:
        return np.array([max(line.degree for line in axis) for axis in self.lines])

    def reaches(self) -> Float[np.ndarray, " dim"]:
        return np.array([max(map(self._reach, axis), default=0) for axis in self.lines])

    def roughest(self) -> Line | None:
        """The line with the worst trouble that more degrees did not cure."""
        lines = (line for axis in self.lines for line in axis)
        rough = [line for line in lines if line.least > line.degree]
        return max(rough, key=self._reach, default=None)

    def add(self, anchor: Float[np.ndarray, " dim"], degrees: Int[np.ndarray, " dim"]) -> None:
        """One line per axis. Each passes through the point where the one before bends most."""
        for axis in np.roll(np.arange(self._f.dim), len(self.lines[0])).tolist():
            line = Line(self._f, anchor, axis, int(degrees[axis]))
            self.lines[axis].append(line)
            anchor = line.roughest
        if self._f.dim == 1:
            # It is the same line with another anchor, so a closer look still holds.
            self.lines[0][-1].rough = self.lines[0][0].rough
            del self.lines[0][:-1]

    def refine(self, trust: float) -> None:
        """Double the lines, which keeps their samples, until no reach is `trust` times its line."""
        while sum(self._refined(max(axis, key=self._reach), trust) for axis in self.lines):
            pass

    def _refined(self, line: Line, trust: float) -> bool:
        f, reach, degree = self._f, self._reach(line), 2 * line.degree
        if reach <= trust * line.degree or not degree:
            return False
        suspect = line.degree >= max(SUSPECT_DEGREE, 8 * line.least) and reach > degree
        if suspect and f.budget > 2 * roughness.COST:
            found = line.look_closer(self.goal)
            if found.noise > self.noise:
                self.noise, line.rough = found.noise, None
                return True
            if found.kink and self._tol is None and self._slack == 1:
                # The last digits of a kink would cost far more than they are worth.
                self._slack = NOISE_GAIN / 2
                line.look_closer(self.goal)
        # At a kink, the closer look is the better guide.
        if line.rough and line.rough.kink and (f.dim > 1 or line.degree >= line.least):
            return False
        # In one dimension the line is the lattice. Otherwise it must leave room for one.
        room = f.budget - min(8, f.budget // 4) if f.dim == 1 else f.budget // (2 * f.dim)
        while degree < line.least and 2 * degree - line.degree <= room:
            degree *= 2
        if f.dim == 1 and degree < min(reach, room) and room < 2 * degree - line.degree:
            degree = room
        if degree - line.degree > room or not self._could_suffice():
            return False
        line.sample(degree)
        return True

    def _could_suffice(self) -> bool:
        """Whether the budget holds a lattice of the degrees that are known to be needed."""

        def needed(line: Line) -> float:
            return max(min(self._reach(line), line.degree), line.least)

        degrees = [max(map(needed, axis), default=0) for axis in self.lines]
        return 2 * math.prod((1 + n) / 2 for n in degrees) <= self._f.budget + self._f.count
