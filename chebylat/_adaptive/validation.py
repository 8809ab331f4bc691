"""Samples away from the nodes, which measure a series' error where it is largest."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._accuracy.estimate import shells_of, tail_factors
from .._accuracy.spectrum import magnitudes
from .._cell.basis import terms_of
from .._lattice.lattice import cell_of
from .._sampling import direct
from .._sampling.cache import Points, Values, first_occurrences
from .._sampling.sampler import Sampler
from .._sampling.scatter import comb
from .._series.series import Series

_MOST_OF_A_KIND = 600
_MOST_SUSPECTS = 1000
# With this many points at each step, one climb is enough.
_THOROUGH = 50


def _rounded(points: Points) -> Points:
    """Single precision holds these exactly, so evaluation adds no rounding of its own."""
    return points.astype(np.float32).astype(float)


class Witnesses:
    """Seeded random points of [-1, 1]^dim, and some samples that were taken for other ends."""

    def __init__(self, f: Sampler, count: int) -> None:
        self.f, self.random = f, np.random.default_rng(0)
        self.points = self.scattered(count)
        self.values = f(self.points)

    def scattered(self, count: int) -> Points:
        # One point in each slice of every axis, so that no stretch of an axis goes unseen.
        slices = np.stack([self.random.permutation(count) for _ in range(self.f.dim)], axis=1)
        return _rounded(
            np.cos(np.pi * (slices + self.random.uniform(0.1, 0.9, slices.shape)) / count)
        )

    def _oddness(self, values: Values) -> Float[np.ndarray, " m"]:
        return magnitudes(values / 2 - np.median(self.values, axis=0) / 2)

    @property
    def oddest(self) -> Float[np.ndarray, " dim"]:
        """The point whose value is furthest from the usual."""
        return self.points[self._oddness(self.values).argmax()]

    @property
    def spread(self) -> float:
        return 2 * float(self._oddness(self.values).max())

    def add(self, points: Points, values: Values) -> None:
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])

    def remember(self, points: Points, values: Values) -> None:
        """Keep some samples that are paid for already, the most unusual one among them."""
        if len(points) > _MOST_OF_A_KIND:
            chosen = self.random.choice(len(points), _MOST_OF_A_KIND, replace=False)
            chosen[0] = self._oddness(values).argmax()
            points, values = points[chosen], values[chosen]
        self.add(points, values)

    def where_largest(self, doubt: Callable[[Points], Values], count: int) -> Points:
        """The random points, some on the faces, at which `doubt` has the largest norm."""
        pool = self.scattered(min(16 * count, 4 * count + 2000))
        pool = _rounded(np.clip(pool * (1 + self.random.random((len(pool), 1)) ** 8 * 4), -1, 1))
        pool = pool[np.unique(first_occurrences(pool))]
        return pool[np.argsort(-np.linalg.norm(doubt(pool), axis=1))[:count]]

    def thin(self, p: Callable[[Points], Values], most: int) -> None:
        """Keep the `most` points at which `p` is worst."""
        kept = np.sort(np.argsort(-self.errors(p))[:most])
        self.points, self.values = self.points[kept], self.values[kept]

    def comb(self, count: int) -> None:
        points = _rounded(comb(count, self.f.dim))
        self.remember(points, self.f(points))

    def errors(self, p: Callable[[Points], Values]) -> Float[np.ndarray, " m"]:
        return magnitudes(p(self.points) - self.values)


class Hunt:
    """A search for the largest error of an interpolant, or of a series that mends it.

    It starts at random points and where the outer coefficients add up to most, and climbs.
    """

    def __init__(self, witnesses: Witnesses, p: Series, nodes: Points) -> None:
        self._witnesses, self._random = witnesses, witnesses.random
        cell, coefficients = cell_of(p.lattice), np.asarray(p.coefficients)
        sizes = magnitudes(coefficients)
        outer = direct.weighted(p, tail_factors(shells_of(cell), (sizes / (sizes.max() or 1)) ** 2))
        self._suspects = nodes[np.argsort(-magnitudes(direct.at_nodes(outer)))[:_MOST_SUSPECTS]]
        # The error swings from zero to a peak over about this angle.
        self._swing = np.pi / 2 / np.array(terms_of(cell).box)
        self._effort = int(np.clip(cell.size / 60, 2 + cell.dim, 200))

    def run(
        self, p: Callable[[Points], Values], allowed: Callable[[], float], *hints: Points
    ) -> tuple[float, Float[np.ndarray, " dim"]]:
        """The largest error found, and its point. The hunt ends once that is above `allowed`."""
        witnesses, effort, dim = self._witnesses, self._effort, len(self._swing)
        # The tolerance is relative to the largest sample, so a series must match that one too.
        peak = witnesses.f.peak[None]
        if not (witnesses.points == peak).all(axis=1).any():
            witnesses.add(peak, witnesses.f(peak))
        errors = witnesses.errors(p)

        def visit(*parts: Points) -> None:
            nonlocal errors
            if len(points := np.concatenate(parts)[: witnesses.f.budget]):
                witnesses.add(points, values := witnesses.f(points))
                errors = np.append(errors, magnitudes(p(points) - values))

        def on_faces(count: int) -> Points:
            return _rounded(np.clip(1.5 * witnesses.scattered(count), -1, 1))

        def climb(*strides: float) -> None:
            for swings in strides:
                if allowed() / 8 < errors.max() <= allowed() or allowed() == math.inf:
                    best = witnesses.points[np.argsort(-errors)]
                    visit(self._near(best, effort + dim + 2, swings))

        visit(self._near(self._suspects, effort, 1.2), witnesses.scattered(effort // 2), *hints)
        if errors.max() <= allowed():
            visit(self._near(self._suspects, effort // 2, 1.2), on_faces(effort + dim))
        climb(1, 1, 0.7, 0.5, 0.3)
        # A short climb can end on a lesser peak, which matters only if that is near the limit.
        if effort < _THOROUGH and allowed() / 2 < errors.max() <= allowed():
            visit(on_faces(2 * (effort + dim)))
            climb(1, 0.5)
        return float(errors.max()), witnesses.points[errors.argmax()]

    def _near(self, points: Points, count: int, swings: float) -> Points:
        """Points around the first of `points`, and fewer around the later ones."""
        ranks = np.minimum(self._random.geometric(min(1, 4 / count), count), len(points)) - 1
        steps = swings * self._swing * self._random.normal(size=(count, len(self._swing)))
        # In many dimensions, a step along all axes at once is seldom uphill.
        steps *= self._random.random(steps.shape) < 3 / len(self._swing)
        angles = np.arccos(points[ranks])
        moved = np.clip(angles + steps, 0, np.pi)
        # Rounding would make a point that stayed where it was look new.
        stayed = (moved == angles).all(axis=1, keepdims=True)
        return np.where(stayed, points[ranks], _rounded(np.cos(moved)))
