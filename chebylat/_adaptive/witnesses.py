"""Samples away from the nodes, which show what aliasing hides."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._kernels.axis import Axis
from .._series.series import Series
from .sampler import Sampler
from .spectrum import magnitudes

_MOST = 256
_FROM_EACH_LATTICE = 48
_CLUSTERS = 6
# Over this distance, no function that could be resolved has a third difference above rounding.
_NOISE_STEP = 3e-10


class Witnesses:
    """A few seeded random points of [-1, 1]^dim, and some nodes of the lattices tried before."""

    def __init__(self, f: Sampler) -> None:
        self._f, self._random, dim = f, np.random.default_rng(0), f.dim
        self._fresh = min(4 + 6 * dim, f.budget // 4)
        # One point in each slice of every axis, so that no stretch of an axis goes unseen.
        slices = np.stack([self._random.permutation(self._fresh) for _ in range(dim)], axis=1)
        angles = np.pi * (slices + self._random.uniform(0.1, 0.9, slices.shape)) / self._fresh
        # Single precision holds these exactly, so evaluation adds no rounding of its own.
        self.points = np.cos(angles).astype(np.float32).astype(float)
        self.values = f(self.points)

    @cached_property
    def noise(self) -> float:
        """The size of the function's noise, random or from rounding, by third differences."""
        if self._f.budget < 4 * _CLUSTERS:
            return 0.0
        starts = self._random.uniform(-0.9, 0.9, (_CLUSTERS, self._f.dim))
        step = np.clip(30 * self._f.resolution, _NOISE_STEP, 0.01)
        values = self._f(np.concatenate([starts + i * step for i in range(4)]))
        # The weights 1, 3, 3, 1 magnify independent errors √20 times.
        return float(abs(np.diff(np.split(values, 4), 3, axis=0)).max(initial=0)) / 20**0.5

    def remember(
        self, points: Float[np.ndarray, "m dim"], values: Inexact[np.ndarray, "m *value"]
    ) -> None:
        """Keep some samples that are paid for already, the most unusual one among them."""
        chosen = self._random.choice(len(points), min(len(points), _FROM_EACH_LATTICE), False)
        chosen[0] = magnitudes(values - values[chosen[1:2]]).argmax() if len(chosen) > 1 else 0

        def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([old[: self._fresh], new[chosen], old[self._fresh :]])[:_MOST]

        self.points, self.values = joined(self.points, points), joined(self.values, values)

    def errors(self, p: Series) -> Float[np.ndarray, " m"]:
        """|p − f| at each point, for a series on [-1, 1]^dim."""
        # A fixed count of points lets equal lattices share a compilation.
        padded = np.resize(self.points, (_MOST, self.points.shape[1]))
        return magnitudes(np.asarray(p(padded))[: len(self.points)] - self.values)

    def unresolved_axes(
        self, errors: Float[np.ndarray, " m"], degree: Int[np.ndarray, " dim"]
    ) -> Bool[np.ndarray, " dim"]:
        """The axes to blame for `errors`, by interpolation along lines through the worst point."""
        worst = errors.argmax()
        point, misses = self.points[worst], np.zeros(len(degree))
        affordable = len(degree) > 1 and (degree + 1).sum() < self._f.budget
        for axis, n in enumerate(degree.tolist() if affordable else []):
            nodes = Axis(2 * n + 2, 0.5).nodes()
            line = np.where(np.arange(len(degree)) == axis, nodes[:, None], point)
            # The barycentric formula for Chebyshev points of the first kind.
            gaps = np.where(nodes == point[axis], 1e-100, point[axis] - nodes)
            weights = (-1) ** np.arange(n + 1) * np.sqrt(1 - nodes**2) / gaps
            guess = np.tensordot(weights / weights.sum(), self._f(line), 1)
            misses[axis] = abs(guess - self.values[worst]).max()
        blamed = misses > errors[worst] / 10
        return blamed if blamed.any() else ~blamed
