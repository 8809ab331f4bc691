"""The samples off a lattice's nodes that the search measures its errors with, and repairs with."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._sampling.cache import Point, Points, Values
from .._sampling.sampler import Sampler
from .._sampling.scatter import in_single_precision

# A polynomial on [-1, 1]^dim, as a function of some points.
Approximant = Callable[[Points], Values]

# The most samples kept of one line, lattice or check. It bounds the work of measuring an error.
_MOST_OF_A_KIND = 600
# A random point keeps this share of its slice's width from the slice's ends, where nodes may lie.
_SLICE_MARGIN = 0.1


class ValidationSet:
    """Samples at points of [-1, 1]^dim. They steer the search, so they cannot be its check.

    Attributes:
        misses: The worst point of each series that was rejected, the latest first.
    """

    def __init__(self, f: Sampler, count: int) -> None:
        self.f = f
        self.random = np.random.default_rng(0)
        self.points = self.random_points(count)
        self.values = f(self.points)
        self.misses = np.empty((0, f.dim))

    def random_points(self, count: int) -> Points:
        """A Latin hypercube in the angles arccos x, which crowds to the faces as errors do."""
        slices = np.stack([self.random.permutation(count) for _ in range(self.f.dim)], axis=1)
        offsets = self.random.uniform(_SLICE_MARGIN, 1 - _SLICE_MARGIN, slices.shape)
        return in_single_precision(np.cos(np.pi * (slices + offsets) / count))

    def _half_deviations(self, values: Values) -> Float[np.ndarray, " m"]:
        """Half the distance from the median, which cannot overflow."""
        return magnitudes(values / 2 - np.median(self.values / 2, axis=0))

    @property
    def outlier(self) -> Point:
        """The point whose value is furthest from the median."""
        return self.points[self._half_deviations(self.values).argmax()]

    @property
    def spread(self) -> float:
        """How far that value is from the median."""
        return 2 * float(self._half_deviations(self.values).max())

    def add(self, points: Points, values: Values) -> None:
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])

    def add_some(self, points: Points, values: Values) -> None:
        """Keep some samples that are paid for already, with their outlier."""
        if len(points) <= _MOST_OF_A_KIND:
            return self.add(points, values)
        chosen = self.random.choice(len(points), _MOST_OF_A_KIND, replace=False)
        chosen[0] = self._half_deviations(values).argmax()
        self.add(points[chosen], values[chosen])

    def add_worst(self, points: Points, values: Values, errors: Float[np.ndarray, " m"]) -> None:
        chosen = np.argsort(-errors)[:_MOST_OF_A_KIND]
        self.add(points[chosen], values[chosen])

    def add_peak(self) -> None:
        """The tolerance is relative to the largest sample, so a series must match that one too."""
        peak = self.f.peak[None]
        if not (self.points == peak).all(axis=1).any():
            self.add(peak, self.f(peak))

    def keep_worst(self, p: Approximant, most: int) -> None:
        kept = np.sort(np.argsort(-self.errors(p))[:most])
        self.points = self.points[kept]
        self.values = self.values[kept]

    def errors(self, p: Approximant) -> Float[np.ndarray, " m"]:
        return magnitudes(p(self.points) - self.values)
