"""A series as samples on a uniform grid in the angles θ = arccos x, which a kernel smooths.

The samples lie at half steps and are mirrored about each face. So within half a step of a face the
smoothed function is even in θ, which makes it a smooth function of x. It is computed from θ² there,
and its derivatives hold where the slope of arccos is infinite.
"""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, UInt
from numpy.polynomial import chebyshev

from .._kernels import dct
from .._kernels.arrays import along, like, put, take
from .._kernels.axis import Axis
from .._kernels.fusion import unfused
from .chunks import fold_chunks, map_chunks, typical
from .patches import Orders, add_patches, read_patches, unrolled_axes
from .smoothing import Kernel

_CHUNK_BYTES = 2**22
_MOST_CHUNK_POINTS = 2048
# Sorting the points pays for patches this large, in a grid beyond the cache.
_SORTED_PATCH_BYTES = 2**13
_CACHE_BYTES = 2**21
# Points are sorted in runs short enough for a tile and a position to share one 32-bit key.
_POSITION_BITS = 17
_TILE_BITS = 14


@functools.cache
def _arccos_series(eps: float) -> Float[np.ndarray, " powers"]:
    """arccos²(a) / (1 − a) on [0, 1], as a polynomial in 1 − 2a."""
    taylor = [4 / (n**2 * math.comb(2 * n, n)) for n in range(1, 64)]
    shifted = [sum(c * math.comb(n, k) for n, c in enumerate(taylor)) for k in range(len(taylor))]
    return chebyshev.cheb2poly(chebyshev.chebtrim(chebyshev.poly2cheb(shifted), eps / 64))


def _flat_places(rows: Array, order: Int[Array, " m"]) -> Array:
    count = math.prod(rows.shape[:-1])
    return lax.iota(np.int32, count)[:, None] * rows.shape[-1] + order[None]


def _permuted(rows: Array, order: Int[Array, " m"]) -> Array:
    return take(rows.ravel(), _flat_places(rows, order)).reshape(rows.shape)


@dataclass(frozen=True)
class AngleGrid:
    """On each axis, `steps` steps from θ = 0 to π, and margins of half the kernel's width."""

    steps: tuple[int, ...]
    kernel: Kernel

    @property
    def dim(self) -> int:
        return len(self.steps)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(steps + self.kernel.width for steps in self.steps)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sample(self, dense: Float[Array, "copies *box"]) -> Float[Array, "copies *shape"]:
        """The samples that smooth into the series. Modes from `steps` on are left out."""
        grid = dense[:, *map(slice, self.steps)]
        for axis, (count, steps) in enumerate(zip(grid.shape[1:], self.steps, strict=True)):
            damping = self.kernel.spectrum(np.arange(count) * (np.pi / steps))
            grid *= like(along(1 / damping, axis + 1, grid.ndim), grid)
        for steps, extent in zip(self.steps[::-1], self.shape[::-1], strict=True):
            fine = Axis(2 * steps, 0.5)
            nodes = fine.node_at(np.arange(extent) - self.kernel.width // 2)
            lines = dct.synthesise(fine, grid.reshape(-1, grid.shape[-1]), nodes)
            grid = lines.reshape(extent, *grid.shape[:-1])
        return jnp.moveaxis(grid, -1, 0)

    def _squared_distance(self, x: Float[Array, "dim m"]) -> Float[Array, "dim m"]:
        """From the nearer face, in steps. Unlike XLA's own arccos, a polynomial is vectorised."""
        gap = jnp.where(x < 0, 1 + x, 1 - x)
        y, series = 2 * gap - 1, _arccos_series(float(jnp.finfo(x.dtype).eps)).astype(x.dtype)
        ratio = functools.reduce(lambda total, c: lax.add(lax.mul(total, y), c), series[::-1])
        return ratio * gap * like((np.array(self.steps)[:, None] / np.pi) ** 2, x)

    def _locate(self, x: Float[Array, "dim m"]) -> tuple[UInt[Array, "dim m"], Array]:
        """Each point's first neighbour on each axis, and its place."""
        distance = lax.sqrt(self._squared_distance(x))
        nearest = lax.round(distance, lax.RoundingMethod.TO_NEAREST_EVEN)
        first = jnp.where(x < 0, like(np.array(self.steps)[:, None], x) - nearest, nearest)
        return first.astype(np.uint32), 2 * jnp.where(x < 0, nearest - distance, distance - nearest)

    def _weights(
        self, x: Float[Array, "dim m"], orders: Orders
    ) -> tuple[UInt[Array, "dim m"], list[Float[Array, "dim m width"]]]:
        """Each point's first neighbour, and its neighbours' weights and their derivatives in x."""
        first, place = self._locate(x)
        shape = jax.ShapeDtypeStruct((*x.shape, self.kernel.width), x.dtype)
        # Next to a face, the odd powers of the place cancel between mirrored samples.
        at_face = first % np.array(self.steps, np.uint32)[:, None] == 0

        def derivative(order: int, x: Array) -> Array:
            if order:
                return jax.jvp(lambda x: derivative(order - 1, x), (x,), (jnp.ones_like(x),))[1]
            odd = jnp.where(at_face, 0, self._locate(x)[1])
            square = jnp.where(at_face, 4 * self._squared_distance(x), odd * odd)
            return unfused(lambda: self.kernel.weights(odd, square), shape)

        weights = self.kernel.weights(place, place * place)
        return first, [weights, *(derivative(k + 1, x) for k in range(np.max(orders)))]

    def _sorts(self, x: Array) -> bool:
        patch, itemsize = self.kernel.width**self.dim, x.dtype.itemsize
        return patch * itemsize >= _SORTED_PATCH_BYTES and self.size * itemsize > _CACHE_BYTES

    def _order(self, x: Float[Array, "dim m"]) -> Int[Array, " m"]:
        """An order of the points in which neighbours read the same part of the grid."""
        side = 2 ** (_TILE_BITS // self.dim)
        nearly_angles = jnp.copysign(1 - jnp.sqrt(1 - abs(x)), x)
        tiles = ((nearly_angles + 1) * (0.499 * side)).astype(np.int32)
        key = functools.reduce(lambda key, tile: key * side + tile, tiles)
        key = key << _POSITION_BITS | lax.iota(np.int32, x.shape[1])
        return lax.sort(key, is_stable=False) & (2**_POSITION_BITS - 1)

    def read(
        self, samples: Float[Array, "copies *shape"], x: Float[Array, "dim points"], orders: Orders
    ) -> Float[Array, "copies orders points"]:
        """The derivatives `orders` of the smoothed samples, at points of [-1, 1]^dim."""
        width = self.kernel.width
        stored = width ** (self.dim - unrolled_axes(width, self.dim)) * x.dtype.itemsize
        most = min(
            _MOST_CHUNK_POINTS,
            max(_CHUNK_BYTES // (stored * len(orders) * typical(samples.shape[0])), 16),
        )

        def read(x: Array) -> Array:
            return read_patches(samples, *self._weights(x, orders), orders)

        def read_sorted(x: Array) -> Array:
            order = self._order(x)
            values = map_chunks(read, most, _permuted(x, order))
            flat = values.ravel()
            return put(flat, _flat_places(values, order).ravel(), flat).reshape(values.shape)

        if self._sorts(x):
            return map_chunks(read_sorted, 2**_POSITION_BITS, x)
        return map_chunks(read, most, x)

    def spread(
        self,
        strengths: Float[Array, "copies orders points"],
        x: Float[Array, "dim points"],
        orders: Orders,
    ) -> Float[Array, "copies *shape"]:
        """The transpose of `read`."""

        def add(samples: Array, strengths: Array, x: Array) -> Array:
            (corners, weights), place = self._weights(x, orders), self._locate(x)[1]
            for order, strength in zip(orders, strengths, strict=True):
                vectors = [weights[k][axis] for axis, k in enumerate(order)]
                vectors[0] *= strength[:, None]
                factors = [Partial(jnp.asarray, vector) for vector in vectors]
                if self.dim > 1 and not order[-1]:
                    factors[-1] = Partial(self.kernel.weights, place[-1], place[-1] ** 2)
                samples = add_patches(samples, corners.T, factors)
            return samples

        def add_sorted(samples: Array, strengths: Array, x: Array) -> Array:
            order = self._order(x)
            arrays = _permuted(strengths, order), _permuted(x, order)
            return fold_chunks(add, samples, _MOST_CHUNK_POINTS, *arrays)

        step, most = (
            (add_sorted, 2**_POSITION_BITS) if self._sorts(x) else (add, _MOST_CHUNK_POINTS)
        )
        empty = jnp.zeros(self.shape, x.dtype)
        return lax.map(lambda one: fold_chunks(step, empty, most, one, x), strengths)
