"""A local search for the largest error of a series, which random points alone would miss.

An interpolant's error peaks where its outermost modes add up, and often on a face. So the search
starts there, and climbs by random steps from the worst points so far. It stops as soon as the error
is too large, so a poor lattice is rejected for a few samples.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._accuracy.spectrum import magnitudes, spectrum_of
from .._cell.basis import terms_of
from .._lattice.lattice import cell_of
from .._sampling import direct
from .._sampling.cache import Point, Points
from .._sampling.scatter import in_single_precision
from .._series.series import Series
from .._transform.tail import shells_of, tail_factors
from .validation import Approximant, ValidationSet


class _PeakTuning(NamedTuple):
    """The parameters of the search for peaks. Tuned, and judged by benchmarks/samples.py."""

    # One step of the search takes a sample for this many nodes, up to a limit.
    nodes_per_sample: int = 60
    most_per_step: int = 200
    most_starts: int = 1000
    # The lengths of steps, in quarter waves of the highest mode: from the nodes, and in the climb.
    first_stride: float = 1.2
    strides: tuple[float, ...] = (1, 0.7, 0.5, 0.3)
    # At a cusp, the error has a sharp peak among lower lobes. That takes a climb that starts wider,
    # ends finer, and has this many times the samples.
    cusp_strides: tuple[float, ...] = (4, 4, 2, 1, 0.5, 0.25, 0.1, 0.03)
    cusp_effort: int = 4
    # A cusp is likely if, on an axis of at least this degree, the upper half of the coefficients
    # adds up to between these multiples of the error. Geometric decay leaves far more there.
    least_cusp_degree: int = 6
    slow_decay: tuple[float, ...] = (0.1, 16)
    # With more axes that vary, no affordable climb would find its tip.
    most_cusp_axes: int = 3
    # An error below this share of the one allowed would not climb to it.
    worth_climbing: float = 1 / 8
    # Random points are stretched by this factor and clipped, which puts half of their coordinates
    # on the faces.
    stretch: float = 1.5
    # A step starts from about this many of the worst points, and moves along about this many axes.
    parents: int = 4
    moving_axes: int = 3


_TUNING = _PeakTuning()


class Peak(NamedTuple):
    """The largest error found, and its point."""

    error: float
    point: Point


class PeakSearch:
    """The search for an interpolant `p` on `nodes`, which also serves for a repair of it."""

    def __init__(self, validation: ValidationSet, p: Series, nodes: Points) -> None:
        self._validation = validation
        cell = cell_of(p.lattice)
        sizes = magnitudes(np.asarray(p.coefficients))
        outer = direct.weighted(p, tail_factors(shells_of(cell), (sizes / (sizes.max() or 1)) ** 2))
        self._starts = nodes[np.argsort(-magnitudes(direct.at_nodes(outer)))[: _TUNING.most_starts]]
        # The error goes from zero to a peak over about this angle.
        self._quarter_wave = np.pi / 2 / np.array(terms_of(cell).box)
        self._dim = cell.dim
        self._varying_axes = sum(extent > 1 for extent in terms_of(cell).box)
        self._count = int(
            np.clip(cell.size / _TUNING.nodes_per_sample, 2 + cell.dim, _TUNING.most_per_step)
        )
        self._errors = np.empty(0)
        marginals = map(spectrum_of(p).marginal, range(cell.dim))
        self._upper_halves = [
            m[len(m) // 2 :].sum() for m in marginals if len(m) > _TUNING.least_cusp_degree
        ]

    def run(self, p: Approximant, allowed: Callable[[], float], *starts: Points) -> Peak:
        """Search from the likely places and from `starts`, until the error is above `allowed()`.

        That is a function, since a larger sample raises the error allowed.
        """
        self._validation.add_peak()
        self._errors = self._validation.errors(p)
        self._visit(p, self._near(self._starts, self._count, _TUNING.first_stride), *starts)
        if self._errors.max() <= allowed():
            points = self._validation.random_points(self._count + self._dim)
            self._visit(p, in_single_precision(np.clip(_TUNING.stretch * points, -1, 1)))
        return self._climb(p, allowed)

    def climb(self, p: Approximant, allowed: Callable[[], float]) -> Peak:
        """Search only from the worst samples so far."""
        self._errors = self._validation.errors(p)
        return self._climb(p, allowed)

    def may_have_a_cusp(self, error: float) -> bool:
        """Whether the coefficients fall so slowly that a sharp peak may rise far above `error`."""
        least, most = _TUNING.slow_decay
        has_few_axes = self._varying_axes <= _TUNING.most_cusp_axes
        return has_few_axes and any(
            least * error < tail < most * error for tail in self._upper_halves
        )

    def climb_cusp(self, p: Approximant, allowed: Callable[[], float]) -> Peak:
        """A thorough climb, from the worst samples and from the places of earlier misses.

        A repair fits the samples at those places, and so hides a peak between them.
        """
        self._errors = self._validation.errors(p)
        count = _TUNING.cusp_effort * (self._count + self._dim)
        if len(self._validation.misses):
            self._visit(p, self._near(self._validation.misses, count, _TUNING.first_stride))
        for stride in _TUNING.cusp_strides:
            if self._errors.max() <= allowed():
                self._step(p, count, stride)
        return self._peak(allowed())

    def _climb(self, p: Approximant, allowed: Callable[[], float]) -> Peak:
        for stride in _TUNING.strides:
            is_undecided = _TUNING.worth_climbing * allowed() < self._errors.max() <= allowed()
            if is_undecided or allowed() == math.inf:
                self._step(p, self._count + self._dim + 2, stride)
        return self._peak(allowed())

    def _step(self, p: Approximant, count: int, stride: float) -> None:
        worst_first = self._validation.points[np.argsort(-self._errors)]
        self._visit(p, self._near(worst_first, count, stride))

    def _peak(self, allowed: float) -> Peak:
        validation = self._validation
        peak = Peak(float(self._errors.max()), validation.points[self._errors.argmax()])
        if peak.error > allowed:
            validation.misses = np.vstack([peak.point, validation.misses])
        return peak

    def _visit(self, p: Approximant, *parts: Points) -> None:
        f = self._validation.f
        if len(points := np.concatenate(parts)[: f.budget]):
            values = f(points)
            self._validation.add(points, values)
            self._errors = np.append(self._errors, magnitudes(p(points) - values))

    def _near(self, points: Points, count: int, stride: float) -> Points:
        """Points around the first of `points`, and fewer around the later ones."""
        random = self._validation.random
        ranks = (
            np.minimum(random.geometric(min(1, _TUNING.parents / count), count), len(points)) - 1
        )
        steps = stride * self._quarter_wave * random.normal(size=(count, self._dim))
        # In many dimensions, a step along all axes at once is seldom uphill.
        steps *= random.random(steps.shape) < _TUNING.moving_axes / self._dim
        angles = np.arccos(points[ranks])
        moved = np.clip(angles + steps, 0, np.pi)
        # Rounding would make a point that stayed where it was look new.
        stayed = (moved == angles).all(axis=1, keepdims=True)
        return np.where(stayed, points[ranks], in_single_precision(np.cos(moved)))
