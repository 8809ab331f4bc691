"""What a user would write instead of chebylat: dense matrices on a tensor grid, in plain JAX.

Each is the fastest short program that we found. None has a box, checks its input, or bounds its
memory. See Trefethen, "Spectral Methods in MATLAB" (2000), chapters 6 and 7.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

AxisTable = Float[Array, "degrees m"]


def nodes(degree: int, dim: int) -> Float[np.ndarray, "*grid dim"]:
    line = chebyshev.chebpts2(degree + 1)
    return np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1)


def to_coefficients(degree: int) -> Float[np.ndarray, "degrees nodes"]:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(degree + 1), degree))


def tables(x: Float[Array, "m dim"], degree: int) -> list[AxisTable]:
    """T_0 to T_degree on each axis. As a loop, the recurrence stays out of its users' kernels."""

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x.T * pair[1] - pair[0]), pair[0]

    rows = jax.lax.scan(advance, (jnp.ones_like(x.T), x.T), length=degree + 1)[1]
    return list(jnp.unstack(rows, axis=1))


def products(factors: Sequence[AxisTable]) -> Float[Array, "size m"]:
    """Every product of one row from each table."""
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), factors)


def by_columns(factors: Sequence[AxisTable], data: Float[Array, "size series"]) -> Array:
    return products(factors).T @ data


def by_rows(factors: Sequence[AxisTable], data: Float[Array, "size series"]) -> Array:
    """The same, with the basis laid out point by point. Which is faster depends on the sizes."""
    rows = [table.T for table in factors]
    basis = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)
    return basis @ data


def cardinal_tables(x: Float[Array, "m dim"], degree: int) -> list[AxisTable]:
    """With the transform in the tables, one product goes from samples to values."""
    matrix = jnp.asarray(to_coefficients(degree).T, x.dtype)
    return [matrix @ table for table in tables(x, degree)]


def basis(degree: int, x: Float[Array, " dim"]) -> Float[Array, " size"]:
    """Every mode at one point."""
    rows = jnp.cos(jnp.arccos(x)[:, None] * jnp.arange(degree + 1, dtype=x.dtype))
    return functools.reduce(jnp.outer, rows).ravel()


def sum_by_axes(
    coefficients: Float[Array, "*box"], kept: Sequence[AxisTable]
) -> Float[Array, " m"]:
    """One series, at the points of these tables."""
    partial = jnp.tensordot(coefficients, kept[-1], 1)
    for table in reversed(kept[:-1]):
        partial = (partial * table).sum(axis=-2)
    return partial


def laplacian(u: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """From values at the nodes to those of the Laplacian."""
    degree = len(u) - 1
    second = chebyshev.chebder(to_coefficients(degree), 2)
    matrix = chebyshev.chebval(chebyshev.chebpts2(degree + 1), second).T.astype(u.dtype)
    parts = (jnp.moveaxis(jnp.tensordot(matrix, u, (1, axis)), 0, axis) for axis in range(u.ndim))
    return functools.reduce(jnp.add, parts)
