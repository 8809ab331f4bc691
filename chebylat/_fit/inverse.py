"""The pseudo-inverse of a fit's matrix, factorised or iterative.

A small matrix is factorised by QR. A large one is solved by LSMR (Fong and Saunders, SIAM J. Sci.
Comput. 33, 2011), as min ‖A B z − b‖ with c = B z, where the basis B makes A B nearly orthonormal.

Between the two, QR is slow but is the only way for the worst conditioned matrices. So it runs only
if B Bᵀ is too far from (Aᵀ A)⁻¹ for the iteration to converge in a few steps.

Lineax's solver is called directly. `lineax.linear_solve` would bring its own derivatives, which
raise an error for a whole batch where one member is undetermined.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._jax.arrays import columnwise, like, matmul
from .gram import Columns, rounding_floor
from .precondition import has_joint_basis, preconditioner, roughness

# The largest matrix that is formed: 64 MiB in float64. Both ways give the same fit.
_MOST_DENSE_ENTRIES = 2**23
# This only ends an iteration that stalls. `least_squares` checks the result by itself.
_MOST_STEPS = 2000
# This decides only the time: a QR of fewer rows × columns² takes under a tenth of a second.
_MOST_QUICK_WORK = 2**30
# Derived: if a step leaves at most this share of the error, six reach 1e-18.
_CONTRACTION = 1e-3
# A choice: the steps of the power method that estimate that share.
_POWER_STEPS = 4


class LeastSquaresSystem(eqx.Module):
    """The matrix: a weighted row for each point and, with smoothing, one for each coefficient."""

    cell: Cell
    x: Float[Array, "m dim"]
    weights: Float[Array, " m"]
    smoothing: Float[Array, ""] | None

    @property
    def height(self) -> int:
        return self.x.shape[0] + (0 if self.smoothing is None else self.cell.size)

    @property
    def _penalty(self) -> Float[Array, " size"] | None:
        if self.smoothing is None:
            return None
        return jnp.sqrt(self.smoothing) * like(roughness(self.cell), self.x)

    def weigh(self, data: Columns) -> Columns:
        return jnp.sqrt(self.weights)[:, None] * data

    def right_side(self, data: Columns) -> Columns:
        return jnp.pad(self.weigh(data), [(0, self.height - data.shape[0]), (0, 0)])

    def __call__(self, coefficients: Columns) -> Columns:
        data = self.weigh(evaluate(self.cell, coefficients, self.x))
        penalty = self._penalty
        return data if penalty is None else jnp.vstack([data, penalty[:, None] * coefficients])

    def matrix(self) -> Float[Array, "height size"]:
        data = self.weigh(vandermonde(self.cell, self.x))
        penalty = self._penalty
        return data if penalty is None else jnp.vstack([data, jnp.diag(penalty)])


def _qr(matrix: Float[Array, "height size"]) -> tuple[Array, Array]:
    """With Q formed. Lineax applies its reflections by a routine that JAX will not export."""
    return lax.linalg.qr(matrix, full_matrices=False)


def _basis(system: LeastSquaresSystem) -> lx.FunctionLinearOperator:
    x = system.x
    smoothing = like(0, x) if system.smoothing is None else system.smoothing
    basis = preconditioner(system.cell, x, system.weights, smoothing)
    return lx.FunctionLinearOperator(basis, jax.ShapeDtypeStruct((system.cell.size,), x.dtype))


def _contracts(basis: lx.FunctionLinearOperator, floor: float) -> Bool[Array, ""]:
    """Whether the iteration converges fast. The `floor` in B leaves floor ‖B Bᵀ‖ of each error."""

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        image = basis.mv(basis.T.mv(vector))
        length = jnp.linalg.norm(image)
        return image / length, length

    column = basis.in_structure()
    start = jnp.asarray(np.random.default_rng(0).normal(size=column.shape), column.dtype)
    _, lengths = lax.scan(step, start, length=_POWER_STEPS)
    return floor * lengths[-1] < _CONTRACTION


class PseudoInverse(eqx.Module):
    """Holds the QR factors of a small system, or the preconditioning basis of a large one.

    A system between them has both. Its factors are zeros if it `iterates`.
    """

    system: LeastSquaresSystem
    factors: Any = None
    basis: lx.FunctionLinearOperator | None = None
    iterates: Bool[Array, ""] | None = None

    def __init__(self, system: LeastSquaresSystem) -> None:
        self.system = system
        size = system.cell.size
        floor = rounding_floor(size, system.x.dtype)
        # In float32 the floor alone rules out quick convergence.
        promising = system.x.dtype == np.float64
        # Lineax cannot iterate on a symbolic number of rows.
        entries = 0 if is_symbolic_dim(system.height) else system.height * size
        if entries > _MOST_DENSE_ENTRIES:
            self.basis = _basis(system)
        elif entries * size > _MOST_QUICK_WORK and promising and has_joint_basis(system.cell):
            self.basis = _basis(system)
            self.iterates = _contracts(self.basis, floor)

            def factorise() -> tuple[Array, Array]:
                return _qr(system.matrix())

            shapes = jax.eval_shape(factorise)
            skip = functools.partial(jax.tree.map, jnp.zeros_like, shapes)
            self.factors = lax.cond(self.iterates, skip, factorise)
        else:
            self.factors = _qr(system.matrix())

    def __call__(self, right: Columns, transposed: bool = False) -> Columns:
        # Equal sizes, so that one tolerance serves every column. A NaN would stall the iteration,
        # so it returns by way of its column's size.
        sizes = abs(right).max(axis=0, keepdims=True)
        sizes = jnp.where(sizes == 0, 1, sizes)
        right = jnp.where(jnp.isfinite(sizes), right / sizes, 0)
        if self.iterates is None:
            solve = self._factorised if self.basis is None else self._iterative
            return solve(right, transposed) * sizes
        iterative = functools.partial(self._iterative, transposed=transposed)
        factorised = functools.partial(self._factorised, transposed=transposed)
        return lax.cond(self.iterates, iterative, factorised, right) * sizes

    def _factorised(self, right: Columns, transposed: bool) -> Columns:
        orthonormal, upper = self.factors
        if transposed:
            return matmul(orthonormal, solve_triangular(upper, right, trans="T"))
        return solve_triangular(upper, matmul(orthonormal.T, right))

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
