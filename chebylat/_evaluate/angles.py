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
from jax.export import is_symbolic_dim
from jax.tree_util import Partial
from jaxtyping import Array, Float, UInt
from numpy.polynomial import chebyshev

from .._jax.arrays import along, like
from .._jax.chunks import each, fitting_memory, fold_chunks, map_chunks, typical
from .._jax.evaluation import DerivativeOrders
from .._jax.fusion import stored, unfused
from .._kernels import dct
from .._kernels.axis import Axis
from .patches import add_patches, read_patches, unrolled_axes
from .smoothing import Kernel
from .sorting import fold_sorted, map_sorted

# These decide only the time (benchmarks/evaluation.py and tables.py).
# A chunk of points stores about so many bytes of patches, to stay in the cache.
_CHUNK_BYTES = 2**22
_FEWEST_CHUNK_POINTS = 16
_MOST_CHUNK_POINTS = 2048
# Sorting pays for this many points, once a patch's bytes times the grid's reach this product.
_SORTED_POINTS = 2**10
_SORTED_BYTES_SQUARED = 2**35

# Derived: the series for arccos² converges as 2^−n, so these terms reach float64's rounding.
_TAYLOR_TERMS = 64
# Its Chebyshev terms below this share of eps are dropped.
_NEGLIGIBLE_TERM = 1 / 64


@functools.cache
def _arccos_series(eps: float) -> Float[np.ndarray, " powers"]:
    """arccos²(a) / (1 − a) on [0, 1], as a polynomial in 1 − 2a.

    It is economised from arccos²(a) = 2 Σ (2 − 2a)^n / (n² C(2n, n)), summed over n from 1.
    """
    taylor = [4 / (n**2 * math.comb(2 * n, n)) for n in range(1, _TAYLOR_TERMS)]
    shifted = [sum(c * math.comb(n, k) for n, c in enumerate(taylor)) for k in range(len(taylor))]
    economised = chebyshev.chebtrim(chebyshev.poly2cheb(shifted), _NEGLIGIBLE_TERM * eps)
    return chebyshev.cheb2poly(economised)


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

    def sample(
        self, dense: Float[Array, "copies *box"], on_cpu: bool
    ) -> Float[Array, "copies *shape"]:
        """The samples that smooth into each series. Modes from `steps` on are left out."""
        # A batch of large grids would be transposed in full between the axes.
        one_by_one = on_cpu and self.dim > 2 and dense.shape[0] != 1
        return lax.map(self._sample, dense) if one_by_one else each(self._sample, dense)

    def _sample(self, dense: Float[Array, "*box"]) -> Float[Array, "*shape"]:
        grid = dense[tuple(map(slice, self.steps))]
        for axis, (count, steps) in enumerate(zip(grid.shape, self.steps, strict=True)):
            damping = self.kernel.spectrum(np.arange(count) * (np.pi / steps))
            grid *= like(along(1 / damping, axis, self.dim), grid)
        for steps, extent in zip(self.steps[::-1], self.shape[::-1], strict=True):
            fine = Axis(2 * steps, 0.5)
            nodes = fine.node_at(np.arange(extent) - self.kernel.width // 2)
            lines = dct.synthesise(fine, grid.reshape(-1, grid.shape[-1]), nodes)
            grid = lines.reshape(extent, *grid.shape[:-1])
        return grid

    def _squared_distance(self, x: Float[Array, "dim m"]) -> Float[Array, "dim m"]:
        """From the nearer face, in steps. Unlike XLA's own arccos, a polynomial is vectorised."""
        gap = jnp.where(x < 0, 1 + x, 1 - x)
        y = 2 * gap - 1
        series = _arccos_series(float(jnp.finfo(x.dtype).eps)).astype(x.dtype)
        ratio = functools.reduce(lambda total, c: lax.add(lax.mul(total, y), c), series[::-1])
        return ratio * gap * like((np.array(self.steps)[:, None] / np.pi) ** 2, x)

    def _locate(self, x: Float[Array, "dim m"]) -> tuple[UInt[Array, "dim m"], Array]:
        """Each point's first neighbour on each axis, and its place."""
        distance = jnp.sqrt(jnp.maximum(self._squared_distance(x), 0))
        nearest = lax.round(distance, lax.RoundingMethod.TO_NEAREST_EVEN)
        first = jnp.where(x < 0, like(np.array(self.steps)[:, None], x) - nearest, nearest)
        return first.astype(np.uint32), 2 * jnp.where(x < 0, nearest - distance, distance - nearest)

    def _weights(
        self, x: Float[Array, "dim m"], orders: DerivativeOrders
    ) -> tuple[UInt[Array, "dim m"], list[Float[Array, "dim m width"]]]:
        """Each point's first neighbour, and its neighbours' weights and their derivatives in x."""
        first, place = self._locate(x)
        weights = self.kernel.weights(place, place * place)
        if not np.any(orders):
            return first, [weights]
        # Next to a face, the odd powers of the place cancel between mirrored samples.
        at_face = first % np.array(self.steps, np.uint32)[:, None] == 0

        def derivative(order: int, x: Array) -> Array:
            if order:
                return jax.jvp(lambda x: derivative(order - 1, x), (x,), (jnp.ones_like(x),))[1]
            odd = jnp.where(at_face, 0, self._locate(x)[1])
            square = jnp.where(at_face, 4 * self._squared_distance(x), odd * odd)
            return unfused(self.kernel.weights(stored(odd), stored(square)))

        return first, [weights, *(derivative(k + 1, x) for k in range(np.max(orders)))]

    def _sorts(self, x: Float[Array, "dim points"]) -> bool:
        many = is_symbolic_dim(x.shape[1]) or x.shape[1] >= _SORTED_POINTS
        product = self.kernel.width**self.dim * self.size * x.dtype.itemsize**2
        return many and product >= _SORTED_BYTES_SQUARED

    def _partial_sums(self, orders: DerivativeOrders) -> int:
        """How many numbers are left of a patch once it has been read."""
        unrolled = unrolled_axes(self.kernel.width, self.dim)
        return self.kernel.width ** (self.dim - unrolled) * len({o[:unrolled] for o in orders})

    def footprint(self, copies: int, orders: DerivativeOrders, transposed: bool) -> int:
        """About how many numbers a point stores, with so many grids."""
        width = self.kernel.width
        weights = self.dim * width * (1 + max(map(max, orders)))
        return weights + copies * (width**self.dim if transposed else self._partial_sums(orders))

    def read(
        self,
        samples: Float[Array, "copies *shape"],
        x: Float[Array, "dim points"],
        orders: DerivativeOrders,
        on_cpu: bool,
    ) -> Float[Array, "copies orders points"]:
        """The derivatives `orders` of the smoothed samples, at points of [-1, 1]^dim."""
        copies = typical(samples.shape[0])
        if copies > 1 and copies * self.size > np.iinfo(np.uint32).max:
            return lax.map(lambda one: self.read(one[None], x, orders, on_cpu)[0], samples)

        def read(x: Array) -> Array:
            return read_patches(samples, *self._weights(x, orders), orders)

        itemsize = x.dtype.itemsize
        if not on_cpu:
            most = fitting_memory(self.footprint(copies, orders, transposed=False), itemsize)
            return map_chunks(read, most, x)
        cached = _CHUNK_BYTES // (copies * self._partial_sums(orders) * itemsize)
        most = int(np.clip(cached, _FEWEST_CHUNK_POINTS, _MOST_CHUNK_POINTS))
        return (map_sorted if self._sorts(x) else map_chunks)(read, most, x)

    def spread(
        self,
        strengths: Float[Array, "copies orders points"],
        x: Float[Array, "dim points"],
        orders: DerivativeOrders,
        on_cpu: bool,
    ) -> Float[Array, "copies *shape"]:
        """The transpose of `read`."""

        def add(samples: Array, strengths: Array, x: Array) -> Array:
            corners, weights = self._weights(x, orders)
            place = self._locate(x)[1]
            for order, strength in zip(orders, strengths, strict=True):
                vectors = [weights[k][axis] for axis, k in enumerate(order)]
                vectors[0] *= strength[:, None]
                factors = [Partial(jnp.asarray, vector) for vector in vectors]
                if self.dim > 1 and not order[-1]:
                    factors[-1] = Partial(self.kernel.weights, place[-1], place[-1] ** 2)
                samples = add_patches(samples, corners.T, factors, on_cpu)
            return samples

        empty = jnp.zeros(self.shape, x.dtype)
        if not on_cpu:
            numbers = self.footprint(typical(strengths.shape[0]), orders, transposed=True)
            most = fitting_memory(numbers, x.dtype.itemsize)
            return each(lambda one: fold_chunks(add, empty, most, one, x), strengths)
        fold = fold_sorted if self._sorts(x) else fold_chunks
        return lax.map(lambda one: fold(add, empty, _MOST_CHUNK_POINTS, one, x), strengths)
