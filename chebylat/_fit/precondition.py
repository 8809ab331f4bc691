"""Bases that are nearly orthonormal on scattered data, so that an iterative fit converges fast.

T_j T_k is the mean of T_(j+k) and T_|j−k|, so all inner products on the data follow from the sums
of single modes over it. One adjoint evaluation gives those, with no matrix of points by modes.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.calculus import change_basis
from .._cell.cell import Cell
from .._evaluate import evaluate
from .._kernels.arrays import like, take, transpose

Basis = Callable[[Float[Array, " size"]], Float[Array, " size"]]

# A preconditioner decides only how soon a fit converges. These bound its memory: the rows of a Gram
# matrix of all modes (250 MB in float64), the sums of single modes, and the rows for one axis.
_LARGEST_GRAM = 5600
_MOST_MOMENTS = 2**20
_LONGEST_AXIS = 1024
# In eps, what is added to a Gram matrix's diagonal beyond one for each row.
_SPARE_ROUNDINGS = 1000


def roughness(cell: Cell) -> Float[np.ndarray, " size"]:
    """‖k‖² for each coefficient. The penalty is the sum of the squares of ‖k‖² c_k."""
    return (terms_of(cell).modes[: cell.size].astype(float) ** 2).sum(axis=1)


def _gram(
    modes: Int[np.ndarray, "n dim"], x: Float[Array, "m dim"], weights: Float[Array, " m"]
) -> Float[Array, "n n"]:
    """The weighted sum over the data of each product of two modes."""
    tops = (2 * modes.max(axis=0)).tolist()
    dim = modes.shape[1]
    grid = Cell(tuple(max(1, 2 * top) for top in tops), ((0.0,) * dim,), (1,) * dim)
    moments = transpose(lambda c: evaluate(grid, c, x), jnp.zeros(grid.size, x.dtype))(weights)
    strides = [math.prod(grid.classes[axis + 1 :]) for axis in range(dim)]
    places = jnp.asarray(modes * strides, jnp.int32)

    def row(own: Int[Array, " dim"]) -> Array:
        choices = [(k + j, abs(k - j)) for k, j in zip(places.T, own, strict=True)]
        parts = (take(moments, jnp.asarray(sum(choice))) for choice in itertools.product(*choices))
        return sum(parts, like(0, x)) / 2**dim

    return lax.map(row, places)


def _joint(cell: Cell, x: Array, weights: Array, smoothing: Array) -> Basis:
    """Orthonormal but for rounding, however the data lie: L⁻ᵀ, for the Gram matrix L Lᵀ."""
    terms = terms_of(cell)
    eps = float(jnp.finfo(x.dtype).eps)
    gather_ties = jax.vmap(jax.linear_transpose(terms.expand, jnp.zeros(cell.size, x.dtype)))
    (gram,) = gather_ties(gather_ties(_gram(terms.modes, x, weights))[0].T)
    # The floor keeps the factorisation finite where the data leave part of the box bare.
    diagonal = smoothing * like(roughness(cell) ** 2, x) + (cell.size + _SPARE_ROUNDINGS) * eps
    factor = lax.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)
    return lambda column: solve_triangular(factor, column, trans="T", lower=True)


def _separable(cell: Cell, x: Array, weights: Array, smoothing: Array) -> Basis:
    """Orthonormal if the data were dense and their coordinates independent."""
    terms = terms_of(cell)
    floor = float(jnp.finfo(x.dtype).eps) ** 0.5

    def orthonormal(axis: int, count: int) -> Float[Array, "count count"] | None:
        if count > _LONGEST_AXIS:
            return None
        penalty = smoothing * like(np.arange(count) ** 4.0, x)
        gram = _gram(np.arange(count)[:, None], x[:, axis, None], weights)
        factor = jnp.linalg.cholesky(gram + jnp.diag(penalty + floor), upper=True)
        return solve_triangular(factor, jnp.diag(jnp.sqrt(1 + 2 * penalty)))

    matrices = [orthonormal(axis, count) for axis, count in enumerate(terms.box)]
    scale = lax.rsqrt(1 + 2**cell.dim * smoothing * like(roughness(cell) ** 2, x))
    return lambda column: terms.collapse(change_basis(cell, matrices, terms.expand(scale * column)))


def preconditioner(cell: Cell, x: Array, weights: Array, smoothing: Array) -> Basis:
    """The best basis that fits in memory, as a map to coefficients. The weights sum to 1."""
    data = lax.stop_gradient((x, weights, smoothing))
    if cell.size <= _LARGEST_GRAM and math.prod(terms_of(cell).box) << cell.dim <= _MOST_MOMENTS:
        return _joint(cell, *data)
    if len(x) < cell.size:
        # The data change the penalty's own system only by a low rank.
        return lambda column: column / like(1 + roughness(cell), x)
    return _separable(cell, *data)
