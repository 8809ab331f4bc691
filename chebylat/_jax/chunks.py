"""Loops over chunks of points, which bound memory and keep the working set in cache.

The number of points may be one of `jax.export`'s symbols.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Shaped

from .arrays import along
from .internals import internal

# What a symbolic count is taken to be, when a program is tuned. It decides only the time.
_TYPICAL_COUNT = 8
# Off a CPU there is no cache to keep to, and a loop only holds the work arrays to this size.
_MOST_BYTES = 2**30


def typical(count: int, otherwise: int = _TYPICAL_COUNT) -> int:
    """`count`, or a stand-in for a symbol, by which to tune a program."""
    return otherwise if is_symbolic_dim(count) else count


def fitting_memory(numbers: int, itemsize: int) -> int:
    """How many items of so many `numbers` each a GPU takes at once."""
    return max(_MOST_BYTES // (numbers * itemsize), 1)


def each(function: Callable, *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`, but for a batch of one, whose plain program is simpler."""
    if jax.tree.leaves(arguments)[0].shape[0] != 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arguments)))


class _Chunks:
    """Equal chunks of at most `most` points. The last overlaps the one before, to spare padding."""

    def __init__(self, points: int, most: int) -> None:
        self.points = points
        self.count = (points + most - 1) // most
        self.single = not is_symbolic_dim(points) and self.count <= 1
        if is_symbolic_dim(points):
            least = internal("jax.core.min_dim", "Exporting with a symbolic number of points")
            self.width: Any = least(points, most)
        else:
            self.width = -(-points // max(self.count, 1))

    def cut(self, arrays: Any, index: Array | int, axis: int = -1) -> Any:
        # A slice that would pass the end is moved back.
        def cut(array: Array) -> Array:
            start = index * self.width
            return lax.dynamic_slice_in_dim(
                array, start, self.width, axis, allow_negative_indices=False
            )

        return jax.tree.map(cut, arrays)


def map_chunks(function: Callable[..., Array], most: int, *arrays: Array, axis: int = -1) -> Array:
    """`function(*arrays)`, for a function that treats each place along `axis` on its own."""
    chunks = _Chunks(arrays[0].shape[axis], most)
    if chunks.single:
        return function(*arrays)
    # Under `jit` it is traced once, for its shape and for the loop.
    run = jax.jit(lambda *chunk: function(*chunk), inline=True)

    def fill(index: Array, results: Array) -> Array:
        found = run(*chunks.cut(arrays, index, axis))
        start = index * chunks.width
        return lax.dynamic_update_slice_in_dim(
            results, found, start, axis % results.ndim, allow_negative_indices=False
        )

    first = jax.eval_shape(run, *chunks.cut(arrays, 0, axis))
    shape = list(first.shape)
    shape[axis] = chunks.points
    return lax.fori_loop(0, chunks.count, fill, jnp.zeros_like(arrays[0], first.dtype, shape))


def fold_chunks(
    function: Callable[..., Any],
    total: Any,
    most: int,
    weights: Shaped[Array, "... points"],
    *arrays: Shaped[Array, "... points"],
) -> Any:
    """`function(total, weights, *arrays)`, for a function that adds nothing for a zero weight."""
    chunks = _Chunks(weights.shape[-1], most)
    if chunks.single:
        return function(total, weights, *arrays)

    def add(index: Array, total: Any) -> Any:
        repeated = (index + 1) * chunks.width - chunks.points
        fresh = along(jnp.arange(chunks.width) >= repeated, -1, weights.ndim)
        own, *others = chunks.cut((weights, *arrays), index)
        return function(total, jnp.where(fresh, own, 0), *others)

    return lax.fori_loop(0, chunks.count, add, total)
