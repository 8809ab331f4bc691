"""The pseudo-inverse of a fit's matrix, factorised or iterative.

A small matrix is factorised by QR. A large one is solved by LSMR (Fong and Saunders, SIAM J. Sci.
Comput. 33, 2011), as min ‖A B z − b‖ with c = B z, where the basis B makes A B nearly orthonormal.

Lineax's solvers are called directly. `lineax.linear_solve` would bring its own derivatives, which
raise an error for a whole batch where one member is undetermined.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._kernels.arrays import columnwise, like
from .precondition import preconditioner, roughness

Columns = Float[Array, "n columns"]

# The largest matrix that is formed: 64 MiB in float64. Both ways give the same fit.
_MOST_DENSE_ENTRIES = 2**23
# This only ends an iteration that stalls. `least_squares` checks the result by itself.
_MOST_STEPS = 2000


class System(eqx.Module):
    """The matrix: a weighted row for each point and, with smoothing, one for each coefficient."""

    cell: Cell
    x: Float[Array, "m dim"]
    weights: Float[Array, " m"]
    smoothing: Float[Array, ""] | None

    @property
    def height(self) -> int:
        return len(self.x) + (0 if self.smoothing is None else self.cell.size)

    @property
    def _penalty(self) -> Float[Array, " size"] | None:
        if self.smoothing is None:
            return None
        return jnp.sqrt(self.smoothing) * like(roughness(self.cell), self.x)

    def weigh(self, data: Columns) -> Columns:
        return jnp.sqrt(self.weights)[:, None] * data

    def right_side(self, data: Columns) -> Columns:
        return jnp.pad(self.weigh(data), [(0, self.height - len(data)), (0, 0)])

    def __call__(self, coefficients: Columns) -> Columns:
        data = self.weigh(evaluate(self.cell, coefficients, self.x))
        penalty = self._penalty
        return data if penalty is None else jnp.vstack([data, penalty[:, None] * coefficients])

    def matrix(self) -> Float[Array, "height size"]:
        data = self.weigh(vandermonde(self.cell, self.x))
        penalty = self._penalty
        return data if penalty is None else jnp.vstack([data, jnp.diag(penalty)])


class Inverse(eqx.Module):
    """Holds the QR factors of a small system, or the preconditioning basis of a large one."""

    system: System
    factors: Any = None
    basis: lx.FunctionLinearOperator | None = None

    def __init__(self, system: System) -> None:
        self.system = system
        x = system.x
        if system.height * system.cell.size <= _MOST_DENSE_ENTRIES:
            self.factors = lx.QR().init(lx.MatrixLinearOperator(system.matrix()), {})
        else:
            smoothing = like(0, x) if system.smoothing is None else system.smoothing
            basis = preconditioner(system.cell, x, system.weights, smoothing)
            column = jax.ShapeDtypeStruct((system.cell.size,), x.dtype)
            self.basis = lx.FunctionLinearOperator(basis, column)

    def __call__(self, right: Columns, transposed: bool = False) -> Columns:
        # Equal sizes, so that one tolerance serves every column. A NaN would stall the iteration,
        # so it returns by way of its column's size.
        sizes = abs(right).max(axis=0, keepdims=True)
        sizes = jnp.where(sizes == 0, 1, sizes)
        right = jnp.where(jnp.isfinite(sizes), right / sizes, 0)
        solve = self._factorised if self.basis is None else self._iterative
        return solve(right, transposed) * sizes

    def _factorised(self, right: Columns, transposed: bool) -> Columns:
        factors = lx.QR().transpose(self.factors, {})[0] if transposed else self.factors
        return columnwise(lambda column: lx.QR().compute(factors, column, {})[0], right)

    def _iterative(self, right: Columns, transposed: bool) -> Columns:
        basis: Any = self.basis
        eps = float(jnp.finfo(right.dtype).eps)
        solver = lx.LSMR(rtol=eps, atol=0, max_steps=_MOST_STEPS, conlim=1 / eps)
        unknown = jax.ShapeDtypeStruct((self.system.cell.size, right.shape[1]), right.dtype)
        expand = functools.partial(columnwise, basis.mv)
        operator = lx.FunctionLinearOperator(lambda z: self.system(expand(z)), unknown)
        if transposed:
            return solver.compute(operator.T, columnwise(basis.T.mv, right), {})[0]
        return expand(solver.compute(operator, right, {})[0])
