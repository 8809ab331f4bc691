"""Points that close in on the places where a narrow layer or peak is likely, and nodes are not.

They are the faces, edges and corners of the box, its centre, and the origin with its planes.
A *ray* approaches one of them, at distances δ = 8⁻², 8⁻³, ... of the box's sides along the c axes
that define the place. Its other coordinates are random. By the trapezoidal rule in log δ, a point
stands for the share c (2δ)^c log 8 of the box. The 2 makes δ the middle of the region.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._sampling import noise
from .._sampling.cache import Points
from .._sampling.decay import TINY
from .._sampling.sampler import Sampler

# A layer exp(−x / w) then shows at least 88% of its integral at a single point, whatever w is.
_RATIO = 8.0
# Random points cover the first level, which is 1/8 of a side.
_FIRST_LEVEL = 2
# 8⁻¹⁷ is about eps in float64, so the levels are complete while c · level is below this.
_LAST_LEVEL = 17
# A few more levels serve where a huge bound stands in for infinity.
_DEEP_LEVELS = (17, 40, 100, 320)
# Cancellation is looked for at these levels. What sets in later is below eps in the integral.
_NOISE_LEVELS = np.arange(_FIRST_LEVEL, 10)
# The strip that it spoils reaches this many times as far as the last noisy level.
_STRIP = _RATIO / 2
# Tuned: noise this many times that of rounding is cancellation.
_ABOVE_ROUNDING = 30


class _Hyperplane(NamedTuple):
    """The plane x[axis] = position, and the side from which it is approached."""

    axis: int
    position: float
    direction: int


class Rays:
    """The points of all rays, in the function's own box and never on a face.

    Attributes:
        points: The points, nearest places first: faces, then edges and so on.
        shares: The share of the box that each stands for.
        axes: The axes along which each one's ray closes in.
    """

    def __init__(self, f: Sampler, random: np.random.Generator) -> None:
        self._f = f
        self._random = random
        self._sides = np.array([high - low for low, high in f.domain]).clip(max=np.finfo(float).max)
        rays = [self._ray(place) for place in self._places()]
        self.points, self.shares, self.axes = map(np.concatenate, zip(*rays, strict=True))

    def _faces(self) -> list[tuple[_Hyperplane, _Hyperplane]]:
        bounds = enumerate(self._f.domain)
        return [
            (_Hyperplane(axis, low, 1), _Hyperplane(axis, high, -1)) for axis, (low, high) in bounds
        ]

    def _nearest_to_zero(self) -> list[_Hyperplane]:
        """On each axis, the plane through the origin, or else the face that is nearest to it."""
        return [
            _Hyperplane(axis, min(max(0.0, low), high), 1 if high >= -low else -1)
            for axis, (low, high) in enumerate(self._f.domain)
        ]

    def _planes(self) -> list[_Hyperplane]:
        return list(dict.fromkeys([*itertools.chain(*self._faces()), *self._nearest_to_zero()]))

    def _places(self) -> list[tuple[_Hyperplane, ...]]:
        """Each place, as the planes that meet there."""
        faces = self._faces()
        planes = [(plane,) for plane in self._planes()]
        origin = tuple(self._nearest_to_zero())
        centre = tuple(
            _Hyperplane(low.axis, low.position / 2 + high.position / 2, 1) for low, high in faces
        )
        pairs = itertools.combinations(faces, 2)
        edges = [edge for pair in pairs for edge in itertools.product(*pair)]
        corners = itertools.product(*faces)
        return list(dict.fromkeys([*planes, origin, centre, *edges, *corners]))

    def _random_points(self, count: int) -> Points:
        edge = 1 - 2 * self._f.resolution
        return self._f.in_box(self._random.uniform(-edge, edge, (count, self._f.dim)))

    def _off(self, plane: _Hyperplane, distances: np.ndarray) -> np.ndarray:
        """The coordinates at these distances from a plane, but never rounded onto it."""
        precision = np.finfo(self._f.caller.precision.name)
        least = max(2 * float(precision.eps) * abs(plane.position), 2 * float(precision.tiny))
        steps = np.maximum(distances * self._sides[plane.axis], least)
        return (plane.position + plane.direction * steps).astype(precision.dtype).astype(float)

    def _ray(
        self, place: tuple[_Hyperplane, ...]
    ) -> tuple[Points, Float[np.ndarray, " m"], Bool[np.ndarray, "m dim"]]:
        count = len(place)
        levels = np.array([*range(_FIRST_LEVEL, 1 + math.ceil(_LAST_LEVEL / count)), *_DEEP_LEVELS])
        axes = [plane.axis for plane in place]
        coordinates = np.column_stack([self._off(plane, _RATIO**-levels) for plane in place])
        # Rounding makes the deepest levels one.
        coordinates = np.unique(coordinates, axis=0)
        points = self._random_points(len(coordinates))
        points[:, axes] = coordinates
        distances = abs(coordinates - [plane.position for plane in place]) / self._sides[axes]
        shares = count * math.log(_RATIO) * np.prod(2 * distances, axis=1)
        is_closing = np.isin(np.arange(self._f.dim), axes)
        return points, np.clip(shares, TINY, 1), np.tile(is_closing, (len(points), 1))

    def in_cancellation(self, points: Points) -> Bool[np.ndarray, " m"]:
        """Which points lie in a strip where cancellation spoils the function. This samples it.

        A formula such as (1 − cos x) / x² gives rubbish near 0, where no node falls. Unlike a true
        layer, it is noisy on the way there.
        """
        f = self._f
        cancelled = np.zeros(len(points), bool)
        distances = _RATIO**-_NOISE_LEVELS
        # At this relative spacing, a smooth layer's sixth differences are below eps.
        spacing = f.eps ** (1 / (noise.DIFFERENCE_ORDER - 1))
        clusters = np.outer(distances, 1 + spacing * np.arange(noise.CLUSTER_SIZE))
        for plane in self._planes():
            if f.left < 2 * clusters.size:
                break
            probes = self._random_points(len(distances)).repeat(clusters.shape[1], axis=0)
            probes[:, plane.axis] = self._off(plane, clusters.ravel())
            probes, rows = np.unique(probes, axis=0, return_inverse=True)
            values = f.probe(probes)[rows.reshape(clusters.shape)]
            blur = f.resolution[plane.axis] / (2 * spacing * distances)
            with np.errstate(all="ignore"):
                found, rounding = noise.noise_at(f, values, blur)
            reach = distances[found > _ABOVE_ROUNDING * rounding].max(initial=0)
            width = _STRIP * reach * self._sides[plane.axis]
            cancelled |= abs(points[:, plane.axis] - plane.position) < width
        return cancelled
