"""Passes over points in an order in which neighbours use the same part of a grid in the angles."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import put, take
from .._jax.chunks import fold_chunks, map_chunks

# Points are sorted in runs short enough for a tile and a position to share one 32-bit key.
_POSITION_BITS = 17
_TILE_BITS = 14
# So that a point on the upper face falls into the last tile, and not beyond it.
_UNDER_HALF = 0.499


def _order(x: Float[Array, "dim m"]) -> Int[Array, " m"]:
    side = 2 ** (_TILE_BITS // len(x))
    nearly_angles = jnp.copysign(1 - jnp.sqrt(1 - abs(x)), x)
    tiles = ((nearly_angles + 1) * (_UNDER_HALF * side)).astype(np.int32)
    key = functools.reduce(lambda key, tile: key * side + tile, tiles)
    key = key << _POSITION_BITS | lax.iota(np.int32, x.shape[1])
    return lax.sort(key, is_stable=False) & (2**_POSITION_BITS - 1)


def _flat_places(rows: Float[Array, "... m"], order: Int[Array, " m"]) -> Int[Array, " entries"]:
    starts = lax.iota(np.int32, math.prod(rows.shape[:-1])) * rows.shape[-1]
    return (starts[:, None] + order[None]).ravel()


def _permuted(rows: Float[Array, "... m"], order: Int[Array, " m"]) -> Float[Array, "... m"]:
    return take(rows.ravel(), _flat_places(rows, order)).reshape(rows.shape)


def map_sorted(
    function: Callable[[Array], Array], most: int, x: Float[Array, "dim points"]
) -> Array:
    """`map_chunks`, with each chunk's points close together."""

    def run(x: Array) -> Array:
        order = _order(x)
        values = map_chunks(function, most, _permuted(x, order))
        unsorted = put(values.ravel(), _flat_places(values, order), values.ravel())
        return unsorted.reshape(values.shape)

    return map_chunks(run, 2**_POSITION_BITS, x)


def fold_sorted(
    function: Callable[..., Array], total: Array, most: int, weights: Array, x: Array
) -> Array:
    """`fold_chunks`, likewise."""

    def run(total: Array, weights: Array, x: Array) -> Array:
        order = _order(x)
        return fold_chunks(function, total, most, _permuted(weights, order), _permuted(x, order))

    return fold_chunks(run, total, 2**_POSITION_BITS, weights, x)
