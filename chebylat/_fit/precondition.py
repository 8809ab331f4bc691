"""Bases that are nearly orthonormal on scattered data, so that an iterative fit converges fast."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.calculus import along_every_axis, change_basis
from .._cell.cell import Cell
from .._cell.sparse import SparseModes
from .._jax.arrays import like
from .gram import LARGEST_GRAM, gram_matrix, has_few_moments, mode_products, rounding_floor

BasisChange = Callable[[Float[Array, " size"]], Float[Array, " size"]]

# A preconditioner decides only how soon a fit converges. This bounds the memory of one axis.
_LONGEST_AXIS = 1024


def roughness(cell: Cell) -> Float[np.ndarray, " size"]:
    """‖k‖² for each coefficient. The penalty is the sum of the squares of ‖k‖² c_k."""
    degrees = cell.sparse.degrees if cell.sparse else terms_of(cell).modes[: cell.size]
    return (degrees.astype(float) ** 2).sum(axis=1)


def _joint(cell: Cell, x: Array, weights: Array, smoothing: Array) -> BasisChange:
    """Orthonormal but for rounding, however the data lie: L⁻ᵀ, for the Gram matrix L Lᵀ."""
    gram = gram_matrix(terms_of(cell), x, weights)
    # The floor keeps the factorisation finite where the data leave part of the box bare.
    diagonal = smoothing * like(roughness(cell) ** 2, x) + rounding_floor(cell.size, x.dtype)
    factor = lax.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)
    return lambda column: solve_triangular(factor, column, trans="T", lower=True)


def _separable(cell: Cell, x: Array, weights: Array, smoothing: Array) -> BasisChange:
    """Orthonormal if the data were dense and their coordinates independent."""
    terms = terms_of(cell)
    floor = float(jnp.finfo(x.dtype).eps) ** 0.5

    def orthonormal(axis: int, count: int) -> Float[Array, "count count"] | None:
        if count > _LONGEST_AXIS:
            return None
        penalty = smoothing * like(np.arange(count) ** 4.0, x)
        gram = mode_products(np.arange(count)[:, None], x[:, axis, None], weights)
        factor = jnp.linalg.cholesky(gram + jnp.diag(penalty + floor), upper=True)
        return solve_triangular(factor, jnp.diag(jnp.sqrt(1 + 2 * penalty)))

    matrices = [orthonormal(axis, count) for axis, count in enumerate(terms.box)]
    scale = lax.rsqrt(1 + 2**cell.dim * smoothing * like(roughness(cell) ** 2, x))
    return lambda column: terms.collapse(change_basis(cell, matrices, terms.expand(scale * column)))


def _pooled(modes: SparseModes, x: Array, weights: Array, smoothing: Array) -> BasisChange:
    """The same on a sparse grid, if all coordinates were distributed alike too."""
    count = int(modes.degrees.max()) + 1
    pooled = x.reshape(-1, 1), jnp.repeat(weights / modes.dim, modes.dim)
    gram = mode_products(np.arange(count)[:, None], *pooled)
    floor = float(jnp.finfo(x.dtype).eps) ** 0.5
    factor = jnp.linalg.cholesky(gram + floor * jnp.eye(count, dtype=x.dtype), upper=True)
    matrix = solve_triangular(factor, factor[0, 0] * jnp.eye(count, dtype=x.dtype))
    squares = 2.0 ** np.count_nonzero(modes.degrees, axis=1) * roughness(Cell.of_modes(modes)) ** 2
    scale = lax.rsqrt(1 + smoothing * like(squares, x))
    return lambda column: along_every_axis(modes, matrix, scale * column, lower=False)


def has_joint_basis(cell: Cell) -> bool:
    """Whether the Gram matrix of all modes is cheap enough to precondition with."""
    return cell.size <= LARGEST_GRAM and bool(cell.sparse or has_few_moments(terms_of(cell).modes))


def preconditioner(cell: Cell, x: Array, weights: Array, smoothing: Array) -> BasisChange:
    """The best basis that fits in memory, as a map to coefficients. The weights sum to 1."""
    data = lax.stop_gradient((x, weights, smoothing))
    if has_joint_basis(cell):
        return _joint(cell, *data)
    if len(x) < cell.size:
        # The data change the penalty's own system only by a low rank.
        return lambda column: column / like(1 + roughness(cell), x)
    return _pooled(cell.sparse, *data) if cell.sparse else _separable(cell, *data)
