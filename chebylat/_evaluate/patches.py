"""Reading and adding many small, overlapping patches of a grid, with separable weights.

The forms here are those that XLA turns into vector instructions on a CPU.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, UInt

from .._jax.arrays import along, sum_along
from .._jax.evaluation import DerivativeOrders
from .._jax.fusion import unfused

# The most terms of a sum that are written out. More run sooner but compile later
# (benchmarks/evaluation.py and first_calls.py).
_MOST_UNROLLED = 64


def unrolled_axes(width: int, dim: int) -> int:
    """How many first axes `read_patches` sums as it reads. It stores what is left of each patch."""
    return max(axes for axes in range(dim) if width**axes <= _MOST_UNROLLED)


def _weighted_sum(factors: Float[Array, "dim m width"], axis: int, term: Callable) -> Array:
    """Σ factors[axis, :, i] × term(i) for terms (copies, m, ...), written out to fuse into one."""
    _, m, width = factors.shape

    def weighted(i: int) -> Array:
        entry = term(i)
        column = lax.slice(factors, (axis, 0, i), (axis + 1, m, i + 1))
        return lax.mul(lax.broadcast_in_dim(column, entry.shape, (0, 1, 2)), entry)

    return functools.reduce(lax.add, map(weighted, range(width)))


def _read(grids: Array, corners: UInt[Array, "dim m"], factors: list[Array], width: int) -> Array:
    """Patches (copies, m, ...), summed over one first axis for each of the `factors`."""
    lead = grids.shape[1 : len(factors) + 2]
    rest = grids.shape[len(factors) + 2 :]
    rows = (grids.shape[0], corners.shape[1])
    axes = tuple(range(1 + len(rest)))
    strides = [math.prod(lead[axis + 1 :]) for axis in range(len(lead))]
    start = sum(corners[None, axis] * np.uint32(stride) for axis, stride in enumerate(strides))
    start += lax.broadcasted_iota(np.uint32, rows, 0) * np.uint32(math.prod(lead))
    others = [jnp.broadcast_to(corners[axis], rows) for axis in range(len(lead), len(corners))]
    starts = jnp.stack([start, *others], axis=-1)
    starts, factors = jax.tree.map(unfused, (starts, factors))
    flat = grids.reshape(-1, *rest)
    window = lax.GatherDimensionNumbers(tuple(axis + 2 for axis in axes), (), axes)
    length = flat.shape[0] - (width - 1) * sum(strides[:-1])

    def read(axis: int, shift: int) -> Array:
        if axis < len(factors):
            return _weighted_sum(
                factors[axis], axis, lambda i: read(axis + 1, shift + i * strides[axis])
            )
        # With the grid shifted rather than the starts, all slices share one check of their bounds.
        shifted = lax.slice_in_dim(flat, shift, shift + length)
        return lax.gather(shifted, starts, window, (width,) * len(axes), mode="promise_in_bounds")

    return unfused(read(0, 0))


def _read_one(
    grids: Float[Array, "copies *grid"],
    corner: UInt[Array, " dim"],
    factors: list[Float[Array, "dim width"]],
    orders: DerivativeOrders,
) -> Float[Array, "copies orders"]:
    """One point's time goes on launching kernels, and plain reductions fuse into the fewest."""
    dim, width = factors[0].shape
    start = [np.uint32(0), *corner]
    shape = (grids.shape[0], *[width] * dim)

    @functools.cache
    def summed(head: tuple[int, ...]) -> Array:
        if not head:
            return lax.dynamic_slice(grids, start, shape, allow_negative_indices=False)
        rest = summed(head[:-1])
        return (rest * along(factors[head[-1]][len(head) - 1], 1, rest.ndim)).sum(axis=1)

    return jnp.stack([summed(order) for order in orders], axis=1)


def read_patches(
    grids: Float[Array, "copies *grid"],
    corners: UInt[Array, "dim m"],
    factors: list[Float[Array, "dim m width"]],
    orders: DerivativeOrders,
) -> Float[Array, "copies orders m"]:
    """For each order, the sum over each patch with the weights `factors[order[axis]][axis]`."""
    dim, points, width = factors[0].shape
    if points == 1:
        return _read_one(grids, corners[:, 0], [f[:, 0] for f in factors], orders)[..., None]
    unrolled = unrolled_axes(width, dim)

    # Orders that agree on the first axes share their sums.
    @functools.cache
    def summed(head: tuple[int, ...]) -> Array:
        if len(head) == unrolled:
            return _read(grids, corners, [factors[order] for order in head], width)
        rest = summed(head[:-1])
        axis = len(head) - 1
        factor = factors[head[-1]]
        if len(head) == dim:
            return sum_along(lax.collapse(rest * factor[-1:], 0, 2), 1).reshape(rest.shape[:2])
        return _weighted_sum(factor, axis, lambda i: lax.index_in_dim(rest, i, 2, keepdims=False))

    return jnp.stack([summed(order) for order in orders], axis=1)


def add_patches(
    grid: Float[Array, "*grid"],
    corners: UInt[Array, "m dim"],
    factors: Sequence[jax.tree_util.Partial],
    on_cpu: bool,
) -> Float[Array, "*grid"]:
    """`grid` plus, at each corner, the outer product of one factor per axis.

    Each factor is a call that is yet to be made, on arrays with one row per point. XLA adds a line
    entry by entry unless its weights are worked out in the same loop.
    """
    return (_one_by_one if on_cpu else _all_at_once)(grid, corners, factors)


def _outer(factors: Sequence[Callable[[], Float[Array, " width"]]]) -> Array:
    vectors = [factor() for factor in factors]
    return functools.reduce(lambda a, b: a[..., None] * jnp.expand_dims(b, range(a.ndim)), vectors)


def _all_at_once(grid: Array, corners: Array, factors: Sequence[Callable]) -> Array:
    axes = tuple(range(grid.ndim))
    window = lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    patches = jax.vmap(_outer)(factors)
    return lax.scatter_add(grid, corners, patches, window, mode="promise_in_bounds")


def _one_by_one(grid: Array, corners: Array, factors: Sequence[Callable]) -> Array:
    """On a CPU, a loop of updates in place is many times faster than a scatter."""

    def add(grid: Array, point: tuple[Array, Sequence[Callable]]) -> tuple[Array, None]:
        corner = list(point[0])
        patch = _outer(point[1])
        patch += lax.dynamic_slice(grid, corner, patch.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(grid, patch, corner, allow_negative_indices=False), None

    unroll = 1 if is_symbolic_dim(corners.shape[0]) else 2
    return lax.scan(add, grid, (corners, factors), unroll=unroll)[0]
