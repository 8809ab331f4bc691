"""Evaluation in O(size log size + points): oversample once, then a local kernel per point.

This is a type 2 non-uniform FFT in the angles θ = arccos x, with the "exponential of semicircle"
kernel of Barnett, Magland and af Klinteberg. The kernel is wide enough to be exact to rounding.
Derivatives are taken in the coefficients, never through the angles, so they hold at x = ±1.
"""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._kernels import dct
from .._kernels.arrays import like, put, sum_along, take, transpose
from .._kernels.axis import Axis
from .._kernels.chebyshev import differentiate
from .chunks import fold_chunks, map_chunks
from .contraction import Orders
from .patches import add_patches

_SHARPNESS = 2.3
_MOST_GRID_BYTES = 2**30
_CACHE_BYTES = 2**22
_CHUNK_POINTS = 1024
# Points are sorted in runs short enough for a tile and a position to share one 32-bit key.
_POSITION_BITS = 17
_TILE_BITS = 14


def _kernel(z: np.ndarray, width: int) -> np.ndarray:
    """exp(β (√(1 − z²) − 1)) on [-1, 1], free of cancellation."""
    return np.exp(-_SHARPNESS * width * z**2 / (1 + np.sqrt(1 - z**2)))


@functools.cache
def _kernel_pieces(width: int) -> Float[np.ndarray, "powers width"]:
    """The kernel at each of a point's neighbours, as a polynomial in its place within a step."""
    place = np.polynomial.chebyshev.chebpts1(4 * width)
    samples = _kernel((place[:, None] + width - 1 - 2 * np.arange(width)) / width, width)
    fitted = np.polynomial.chebyshev.chebfit(place, samples, width // 2 + 7)
    return np.stack([np.polynomial.chebyshev.cheb2poly(column) for column in fitted.T], axis=1)


def _kernel_spectrum(count: int, steps: int, width: int) -> Float[np.ndarray, " count"]:
    """The factor by which smoothing with the kernel damps each cos kθ."""
    # The trapezoidal rule converges spectrally, because the kernel vanishes at its ends.
    heights = _kernel(np.linspace(0, 1, width + 1), width)
    angles = np.arange(count) * (np.pi / (2 * steps))
    spectrum = np.full(count, heights[0] / 2)
    for step in range(1, width + 1):
        spectrum += heights[step] * np.cos(step * angles)
    return spectrum


@dataclass(frozen=True)
class NonUniform:
    """The derivatives `orders` of one series, of `copies` that are evaluated side by side."""

    cell: Cell
    orders: Orders
    copies: int
    itemsize: int

    @property
    def _width(self) -> int:
        return 2 * self.itemsize

    @functools.cached_property
    def _steps(self) -> tuple[int, ...]:
        """The fine grid's steps from θ = 0 to π: at least two per mode."""
        return tuple(dct.fast_period(4 * count) // 2 for count in terms_of(self.cell).box)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(steps + self._width for steps in self._steps)

    @property
    def _strides(self) -> list[int]:
        return [math.prod(self._shape[axis + 1 :]) for axis in range(self.cell.dim)]

    def nanoseconds(self, points: int) -> float:
        """A rough run time, to choose between the two ways to evaluate."""
        grid = math.prod(self._shape) * self.copies
        if grid * self.itemsize > _MOST_GRID_BYTES:
            return math.inf
        each = 25 * self.cell.dim + 0.18 * self._width**self.cell.dim * self.copies
        return 2e5 + 15 * grid + points * each

    def _oversample(self, order: tuple[int, ...], dense: Float[Array, "*box"]) -> Array:
        """Flat samples of a derivative that the kernel smooths into its values, with margins."""
        grid, shape = dense, dense.shape
        for axis in reversed(range(self.cell.dim)):
            steps, lines = self._steps[axis], grid.reshape(-1, shape[-1])
            for _ in range(order[axis]):
                lines = differentiate(lines.T).T
            lines = lines / like(_kernel_spectrum(shape[-1], steps, self._width)[None], lines)
            fine = Axis(2 * steps, 0.5)
            nodes = fine.node_at(np.arange(self._shape[axis]) - self._width // 2)
            grid = dct.synthesise(fine, lines, nodes)
            shape = (len(grid), *shape[:-1])
        return grid.ravel()

    def _locate(
        self, x: Float[Array, "dim m"]
    ) -> tuple[Int[Array, "dim m"], Float[Array, "dim m"]]:
        """Each point's first neighbour on each axis, and its place in [-1, 1] within a step."""
        steps = np.array(self._steps)[:, None]
        # Measured from the middle, the angle has the least rounding error.
        position = -jnp.arcsin(jnp.clip(x, -1, 1)) * like(steps / np.pi, x)
        nearest = jnp.round(position)
        return nearest.astype(jnp.int32) + (steps // 2).astype(np.int32), 2 * (position - nearest)

    def _order(self, first: Int[Array, "dim m"]) -> Int[Array, " m"] | None:
        """An order of the points in which neighbours read the same part of a large grid."""
        if math.prod(self._shape) * self.itemsize < _CACHE_BYTES:
            return None
        side = 2 ** (_TILE_BITS // self.cell.dim)
        key = jnp.zeros_like(first[0])
        for index, extent in zip(first, self._shape, strict=True):
            key = key * side + lax.div(index, np.int32(-(-extent // side)))
        key = key << _POSITION_BITS | lax.iota(jnp.int32, len(key))
        return lax.sort(key, is_stable=False) & (2**_POSITION_BITS - 1)

    def _neighbourhood(self, first: Array, place: Array) -> tuple[Array, Array]:
        """Each point's first neighbour in the flat grid, and the kernel's weights on each axis."""
        pieces = like(_kernel_pieces(self._width)[:, None, None], place)
        weights = pieces[-1]
        for piece in pieces[-2::-1]:
            weights = weights * place[..., None] + piece
        start = sum((index * stride for index, stride in zip(first, self._strides, strict=True)), 0)
        return jnp.asarray(start), weights

    def _gather(self, grid: Array, first: Array, place: Array) -> Float[Array, " m"]:
        start, weights = self._neighbourhood(first, place)
        window = lax.GatherDimensionNumbers((1,), (), (0,))

        # The last axis stays a vector. The one before is unrolled, to fuse into a single kernel.
        def lines(axis: int, start: Array) -> Float[Array, "m width"]:
            if axis == self.cell.dim - 1:
                return lax.gather(
                    grid, start[:, None], window, (self._width,), mode="promise_in_bounds"
                )
            shifts = np.arange(self._width, dtype=np.int32) * self._strides[axis]

            def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
                return total + step[1][:, None] * lines(axis + 1, start + step[0]), None

            total = jnp.zeros_like(weights[0])
            if axis < self.cell.dim - 2:
                return lax.scan(add, total, (jnp.asarray(shifts), weights[axis].T))[0]
            for i, shift in enumerate(shifts):
                total += weights[axis, :, i, None] * lines(axis + 1, start + shift)
            return total

        return sum_along(lines(0, start) * weights[-1], 1)

    def _scatter(self, grid: Array, strengths: Array, first: Array, place: Array) -> Array:
        """The transpose of `_gather`, added to `grid`."""
        _, weights = self._neighbourhood(first, place)
        factors = [weights[0] * strengths[:, None], *weights[1:]]
        return add_patches(grid.reshape(self._shape), first.T, factors).ravel()

    def evaluate(
        self, coefficients: Float[Array, " size"], x: Float[Array, "dim points"]
    ) -> Float[Array, "orders points"]:
        dense = terms_of(self.cell).to_dense(coefficients)
        grids = [self._oversample(order, dense) for order in self.orders]

        def gather(first: Array, place: Array) -> Array:
            return jnp.stack([self._gather(grid, first, place) for grid in grids])

        def run(x: Array) -> Array:
            first, place = self._locate(x)
            order = self._order(first)
            if order is None:
                return map_chunks(gather, _CHUNK_POINTS, first, place)
            values = map_chunks(gather, _CHUNK_POINTS, take(first, order, 1), take(place, order, 1))
            return take(values, put(order, order, lax.iota(jnp.int32, len(order))), 1)

        return map_chunks(run, 2**_POSITION_BITS, x)

    def spread(
        self, weights: Float[Array, "orders points"], x: Float[Array, "dim points"]
    ) -> Float[Array, " size"]:
        """The transpose of `evaluate`."""

        def scatter(grids: list[Array], weights: Array, first: Array, place: Array) -> list[Array]:
            return [self._scatter(g, w, first, place) for g, w in zip(grids, weights, strict=True)]

        def run(grids: list[Array], weights: Array, x: Array) -> list[Array]:
            arrays = weights, *self._locate(x)
            order = self._order(arrays[1])
            if order is not None:
                arrays = [take(array, order, 1) for array in arrays]
            return fold_chunks(scatter, grids, _CHUNK_POINTS, *arrays)

        def oversample(coefficients: Array) -> list[Array]:
            dense = terms_of(self.cell).to_dense(coefficients)
            return [self._oversample(order, dense) for order in self.orders]

        empty = [jnp.zeros(math.prod(self._shape), x.dtype)] * len(self.orders)
        grids = fold_chunks(run, empty, 2**_POSITION_BITS, weights, x)
        return transpose(oversample, jnp.zeros(self.cell.size, x.dtype))(grids)
