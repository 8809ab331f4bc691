"""Penalised least squares for real columns of data on [-1, 1]^dim."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._cell.basis import terms_of
from .._cell.calculus import change_basis
from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._kernels.arrays import columnwise, like, take

_MOST_DENSE_ENTRIES = 2**23
_LONGEST_PRECONDITIONED_AXIS = 1024
_MOST_STEPS = 10_000


def _roughness(cell: Cell) -> Float[np.ndarray, " size"]:
    return (terms_of(cell).modes[: cell.size].astype(float) ** 2).sum(axis=1)


def _orthonormal(
    x: Float[Array, " m"], weights: Float[Array, " m"], smoothing: Array, count: int
) -> Float[Array, "count count"]:
    """Polynomials of one variable that are orthonormal on the data, unless the penalty rules."""
    line = Cell((max(1, 4 * count - 4),), ((0.0,),), (1,))
    moments = jax.grad(lambda c: weights @ evaluate(line, c, x[:, None]))(
        jnp.zeros(line.size, x.dtype)
    )
    k = np.arange(count)
    gram = (take(moments, k + k[:, None]) + take(moments, abs(k - k[:, None]))) / 2
    penalty = smoothing * like(k**4.0, x)
    # The floor keeps the factorisation finite where the data leave part of the axis bare.
    floor = float(jnp.finfo(x.dtype).eps) ** 0.5
    factor = jnp.linalg.cholesky(gram + jnp.diag(penalty + floor), upper=True)
    return solve_triangular(factor, jnp.diag(jnp.sqrt(1 + 2 * penalty)))


def _preconditioner(cell: Cell, x: Array, weights: Array, smoothing: Array) -> Callable:
    """A basis that would be orthonormal if the data's coordinates were independent."""
    terms = terms_of(cell)
    x, weights, smoothing = lax.stop_gradient((x, weights, smoothing))
    if len(x) < cell.size:
        # The data change the penalty's own system only by a low rank.
        return lambda column: column / like(1 + _roughness(cell), x)
    matrices = [
        _orthonormal(x[:, axis], weights, smoothing, count)
        if count <= _LONGEST_PRECONDITIONED_AXIS
        else None
        for axis, count in enumerate(terms.box)
    ]
    scale = lax.rsqrt(1 + 2**cell.dim * smoothing * like(_roughness(cell) ** 2, x))
    return lambda column: terms.collapse(change_basis(cell, matrices, terms.expand(scale * column)))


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
    penalty = jnp.sqrt(strength) * like(_roughness(cell), x)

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
        basis = functools.partial(columnwise, _preconditioner(cell, x, weights, strength))
        unknown = jax.ShapeDtypeStruct((cell.size, right.shape[1]), x.dtype)
        operator = lx.FunctionLinearOperator(lambda z: system(basis(z)), unknown)
        solver = lx.LSMR(rtol=eps, atol=0, max_steps=_MOST_STEPS, conlim=1 / eps)
        solution = basis(lx.linear_solve(operator, right, solver, throw=False).value)
    return solution[:, 1:] * sizes, abs(solution[:, :1] - known).max() < eps ** (1 / 3)
