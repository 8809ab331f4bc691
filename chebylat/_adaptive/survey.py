"""Each axis's decay, learnt along a few lines at a small share of a lattice's cost."""

import math

import numpy as np
from jaxtyping import Float, Int

from .._sampling import noise, roughness
from .._sampling.cache import Point
from .._sampling.decay import TINY, Decay
from .._sampling.line import NOISE_AMPLIFICATION, SLOW_DECAY_DEGREE, Line
from .._sampling.sampler import Sampler

# Tuned, and judged by benchmarks/samples.py and the tests of kinks and poles.
# Rounding is taken to be at most this share of the function, or a pole's slope would excuse all.
_MOST_ROUNDING = 1e-4
# With no `tol`, the goal at a kink is this many times the rounding. It is half the error allowed.
_KINK_SLACK = NOISE_AMPLIFICATION / 2
# A line gets a second closer look once it has this many times the degree that the first asked for.
_SECOND_LOOK = 8
# In one dimension, a line leaves this many samples to look for its largest error.
_SPARE = 8


class Survey:
    """Lines along every axis. The slowest decay on an axis stands for it.

    Attributes:
        lines: The lines of each axis, oldest first.
        noise: The size of the function's own noise, once a line has found it.
    """

    def __init__(self, f: Sampler, tol: float | None) -> None:
        self._f = f
        self._tol = tol
        self._slack = 1.0
        self.lines: list[list[Line]] = [[] for _ in range(f.dim)]
        self.noise = 0.0

    @property
    def rounding(self) -> float:
        """The error of one sample, from rounding its point and its value."""
        f = self._f
        slopes = np.array([max((line.slope for line in axis), default=0) for axis in self.lines])
        return min(_MOST_ROUNDING * f.scale, noise.rounding(f, f.scale, slopes))

    @property
    def goal(self) -> float:
        """The absolute error to aim at. Below the noise there is nothing to find."""
        asked = self._slack * self.rounding if self._tol is None else self._tol * self._f.scale
        return max(asked, self.rounding, self.noise, TINY)

    def _decay(self, line: Line) -> Decay:
        return line.decay(self.goal, max(self.rounding, self.noise))

    def decays(self) -> list[list[Decay]]:
        return [[self._decay(line) for line in axis] for axis in self.lines]

    def _degree_needed(self, line: Line) -> float:
        return self._decay(line).degree_for(self.goal)

    def degrees_needed(self) -> Float[np.ndarray, " dim"]:
        """The degree at which each axis's decay reaches the goal."""
        return np.array([max(map(self._degree_needed, axis), default=0) for axis in self.lines])

    @property
    def longest(self) -> Int[np.ndarray, " dim"]:
        return np.array([max(line.degree for line in axis) for axis in self.lines])

    @property
    def has_kink(self) -> bool:
        return any(line.rough and line.rough.kink for axis in self.lines for line in axis)

    def roughest(self) -> Line | None:
        """The line with the worst trouble that more degrees did not cure."""
        lines = (line for axis in self.lines for line in axis)
        rough = [line for line in lines if line.least_degree > line.degree]
        return max(rough, key=self._degree_needed, default=None)

    def add(self, through: Point, degrees: Int[np.ndarray, " dim"]) -> None:
        """One line per axis. Each passes through the point where the one before bends most."""
        for axis in np.roll(np.arange(self._f.dim), len(self.lines[0])).tolist():
            line = Line(self._f, through, axis, int(degrees[axis]))
            self.lines[axis].append(line)
            through = line.roughest
        if self._f.dim == 1:
            # It is the same line, tested at another point, so a closer look still holds.
            self.lines[0][-1].rough = self.lines[0][0].rough
            del self.lines[0][:-1]

    def refine(self, extrapolation: float) -> None:
        """Double the lines, until none needs more than `extrapolation` times its own degree."""
        changed = True
        while changed:
            changed = False
            for axis in self.lines:
                changed |= self._refined(max(axis, key=self._degree_needed), extrapolation)

    def overrule(self, line: Line) -> None:
        """Double a line whose decay promised more than its interpolant kept, if that may help."""
        is_hopeless = self._degree_needed(line) > line.degree and not self._could_suffice()
        if not is_hopeless and (degree := self._next_degree(line, math.inf)):
            line.sample(degree)

    def _refined(self, line: Line, extrapolation: float) -> bool:
        """Whether there was more to learn from a line."""
        needed = self._degree_needed(line)
        if needed <= extrapolation * line.degree or not line.degree:
            return False
        if self._is_suspect(line, needed) and self._finds_more_noise(line):
            return True
        # At a kink, the closer look is the better guide.
        if line.rough and line.rough.kink and (self._f.dim > 1 or line.degree >= line.least_degree):
            return False
        degree = self._next_degree(line, needed)
        if degree is None or not self._could_suffice():
            return False
        line.sample(degree)
        return True

    def _is_suspect(self, line: Line, needed: float) -> bool:
        is_long = line.degree >= max(SLOW_DECAY_DEGREE, _SECOND_LOOK * line.least_degree)
        return is_long and needed > 2 * line.degree and self._f.budget > 2 * roughness.COST

    def _finds_more_noise(self, line: Line) -> bool:
        """Take a closer look at a line. It keeps a kink that is found."""
        found = line.look_closer(self.goal)
        if found.noise > self.noise:
            self.noise = found.noise
            line.rough = None
            return True
        if found.kink and self._tol is None and self._slack == 1:
            # The last digits of a kink would cost far more than they are worth.
            self._slack = _KINK_SLACK
            line.look_closer(self.goal)
        return False

    def _next_degree(self, line: Line, needed: float) -> int | None:
        """The degree doubled once or more, which keeps the samples, if the budget allows."""
        f = self._f
        # In one dimension the line is the lattice. Otherwise it must leave room for one.
        room = f.budget - min(_SPARE, f.budget // 4) if f.dim == 1 else f.budget // (2 * f.dim)
        degree = 2 * line.degree
        while degree < line.least_degree and 2 * degree - line.degree <= room:
            degree *= 2
        is_last_doubling = room < 2 * degree - line.degree
        if f.dim == 1 and is_last_doubling and degree < min(needed, room):
            return room
        return degree if degree - line.degree <= room else None

    def _could_suffice(self) -> bool:
        """Whether the budget holds a lattice of the degrees that are known to be needed."""

        def known(line: Line) -> float:
            return max(min(self._degree_needed(line), line.degree), line.least_degree)

        degrees = [max(map(known, axis), default=0) for axis in self.lines]
        # No lattice has fewer nodes than its tensor grid over 2^(dim − 1).
        return 2 * math.prod((1 + n) / 2 for n in degrees) <= self._f.budget + self._f.count
