"""Adding many small, overlapping, separable patches to a grid."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def add_patches(
    grid: Float[Array, "*grid"],
    corners: Int[Array, "m dim"],
    factors: list[Float[Array, "m width"]],
) -> Float[Array, "*grid"]:
    """`grid` plus, at each corner, the outer product of one factor per axis."""
    return lax.platform_dependent(grid, corners, factors, cpu=_one_by_one, default=_all_at_once)


def _outer(factors: list[Float[Array, " width"]]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] * jnp.expand_dims(b, range(a.ndim)), factors)


def _all_at_once(grid: Array, corners: Array, factors: list[Array]) -> Array:
    axes = tuple(range(grid.ndim))
    window = lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    patches = jax.vmap(_outer)(factors)
    return lax.scatter_add(grid, corners, patches, window, mode="promise_in_bounds")


def _one_by_one(grid: Array, corners: Array, factors: list[Array]) -> Array:
    """On a CPU, a loop of updates in place is about eight times faster than a scatter."""

    def add(grid: Array, point: tuple[Array, list[Array]]) -> tuple[Array, None]:
        corner, patch = list(point[0]), _outer(point[1])
        patch += lax.dynamic_slice(grid, corner, patch.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(grid, patch, corner, allow_negative_indices=False), None

    return lax.scan(add, grid, (corners, factors))[0]
