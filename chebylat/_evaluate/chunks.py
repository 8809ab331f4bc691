"""Loops over chunks of points, which bound memory and keep the working set in cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Shaped

from .._kernels.arrays import pad_to


def _chunked(arrays: tuple[Array, ...], most: int) -> tuple[Array, ...]:
    """Equal chunks of at most `most` points, on a new first axis. The last is padded with zeros."""
    points = arrays[0].shape[-1]
    count = -(-points // most)
    width = -(-points // count)

    def cut(array: Array) -> Array:
        padded = pad_to(array, (*array.shape[:-1], count * width))
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, width), -2, 0)

    return jax.tree.map(cut, arrays)


def map_chunks(
    function: Callable[..., Array], most: int, *arrays: Shaped[Array, "... points"]
) -> Shaped[Array, "... points"]:
    """`function(*arrays)`, for a function that treats each point on its own."""
    points = arrays[0].shape[-1]
    if points <= most:
        return function(*arrays)
    results = jnp.moveaxis(lax.map(lambda chunk: function(*chunk), _chunked(arrays, most)), 0, -2)
    return results.reshape(*results.shape[:-2], -1)[..., :points]


def fold_chunks(
    function: Callable[..., Any], total: Any, most: int, *arrays: Shaped[Array, "... points"]
) -> Any:
    """`function(total, *arrays)`, for a function that adds to `total`, and adds zero for zeros."""
    if arrays[0].shape[-1] <= most:
        return function(total, *arrays)
    return lax.scan(lambda t, chunk: (function(t, *chunk), None), total, _chunked(arrays, most))[0]
