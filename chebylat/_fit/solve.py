"""Penalised least squares for real columns of data on [-1, 1]^dim."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._kernels.arrays import columnwise, like
from .precondition import preconditioner, roughness

_MOST_DENSE_ENTRIES = 2**23
_MOST_STEPS = 2000


def least_squares(
    cell: Cell,
    x: Float[Array, "m dim"],
    y: Float[Array, "m columns"],
    weights: Float[Array, " m"],
    smoothing: Float[Array, ""] | None,
) -> tuple[Float[Array, "size columns"], Bool[Array, ""]]:
    """The coefficients, and whether they can be trusted.

    One more column holds the data of known coefficients. Getting those back shows at once that
    the problem has full rank and that the solver has converged.
    """
    eps = float(jnp.finfo(x.dtype).eps)
    total = lax.stop_gradient(weights.sum())
    weights = weights / total
    strength = jnp.zeros((), x.dtype) if smoothing is None else smoothing / total
    rows = jnp.sqrt(weights)[:, None]
    penalty = jnp.sqrt(strength) * like(roughness(cell), x)

    def system(coefficients: Float[Array, "size columns"]) -> Array:
        data = rows * evaluate(cell, coefficients, x)
        return data if smoothing is None else jnp.vstack([data, penalty[:, None] * coefficients])

    known = like(np.random.default_rng(0).normal(size=(cell.size, 1)), x)
    probe = lax.stop_gradient(system(known))
    # Equal sizes, so that one tolerance serves every column.
    sizes = lax.stop_gradient(abs(rows * y).max(axis=0, keepdims=True))
    sizes = jnp.where(sizes > 0, sizes, 1) / abs(probe).max()
    right = jnp.hstack([probe, jnp.pad(rows * y / sizes, [(0, len(probe) - len(x)), (0, 0)])])

    if len(probe) * cell.size <= _MOST_DENSE_ENTRIES:
        matrix = rows * vandermonde(cell, x)
        matrix = matrix if smoothing is None else jnp.vstack([matrix, jnp.diag(penalty)])
        solve = functools.partial(lx.linear_solve, lx.MatrixLinearOperator(matrix), throw=False)
        solution = jax.vmap(lambda column: solve(column, lx.QR()).value, 1, 1)(right)
    else:
        basis = functools.partial(columnwise, preconditioner(cell, x, weights, strength))
        unknown = jax.ShapeDtypeStruct((cell.size, right.shape[1]), x.dtype)
        operator = lx.FunctionLinearOperator(lambda z: system(basis(z)), unknown)
        solver = lx.LSMR(rtol=eps, atol=0, max_steps=_MOST_STEPS, conlim=1 / eps)
        solution = basis(lx.linear_solve(operator, right, solver, throw=False).value)
    return solution[:, 1:] * sizes, abs(solution[:, :1] - known).max() < eps ** (1 / 3)
