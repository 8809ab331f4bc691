"""The pseudo-inverse of a fit's matrix, factorised or iterative.

A small matrix is factorised by QR. A large one is solved by LSMR (Fong and Saunders, SIAM J. Sci.
Comput. 33, 2011), as min ‖A B z − b‖ with c = B z, where the basis B makes A B nearly orthonormal.

Between the two, QR is slow but is the only way for the worst conditioned matrices. So it runs only
if B Bᵀ is too far from (Aᵀ A)⁻¹ for the corrected seminormal equations, c += B Bᵀ Aᵀ (b − A c)
(Björck, Linear Algebra Appl. 88/89, 1987).

Lineax's solvers are called directly. `lineax.linear_solve` would bring its own derivatives, which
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
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._kernels.arrays import columnwise, like, matmul, transpose
from .gram import Columns, rounding_floor
from .precondition import has_joint_basis, preconditioner, roughness

# The largest matrix that is formed: 64 MiB in float64. Both ways give the same fit.
_MOST_DENSE_ENTRIES = 2**23
# This only ends an iteration that stalls. `least_squares` checks the result by itself.
_MOST_STEPS = 2000
# This decides only the time: a QR of fewer rows × columns² takes under a tenth of a second.
_MOST_QUICK_WORK = 2**30
# Derived: so many corrections, which each leave at most this share of the error, reach 1e-18.
_CORRECTIONS = 6
_CONTRACTION = 1e-3
# A choice: the steps of the power method that estimate that share.
_POWER_STEPS = 4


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


def _qr(matrix: Float[Array, "height size"]) -> Any:
    return lx.QR().init(lx.MatrixLinearOperator(matrix), {})


def _basis(system: System) -> lx.FunctionLinearOperator:
    x = system.x
    smoothing = like(0, x) if system.smoothing is None else system.smoothing
    basis = preconditioner(system.cell, x, system.weights, smoothing)
    return lx.FunctionLinearOperator(basis, jax.ShapeDtypeStruct((system.cell.size,), x.dtype))


def _contracts(basis: lx.FunctionLinearOperator, floor: float) -> Bool[Array, ""]:
    """Whether corrections converge fast. The `floor` in B leaves floor ‖B Bᵀ‖ of each error."""

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        image = basis.mv(basis.T.mv(vector))
        length = jnp.linalg.norm(image)
        return image / length, length

    column = basis.in_structure()
    start = jnp.asarray(np.random.default_rng(0).normal(size=column.shape), column.dtype)
    _, lengths = lax.scan(step, start, length=_POWER_STEPS)
    return floor * lengths[-1] < _CONTRACTION


class Inverse(eqx.Module):
    """Holds the QR factors of a small system, or the preconditioning basis of a large one.

    A system between them has both, and its matrix. Its factors are zeros if it is `correctable`.
    """

    system: System
    factors: Any = None
    basis: lx.FunctionLinearOperator | None = None
    matrix: Float[Array, "height size"] | None = None
    correctable: Bool[Array, ""] | None = None

    def __init__(self, system: System) -> None:
        self.system = system
        size = system.cell.size
        floor = rounding_floor(size, system.x.dtype)
        slow = system.height * size**2 > _MOST_QUICK_WORK
        # In float32 the floor alone leaves corrections no room.
        promising = system.x.dtype == np.float64
        if system.height * size > _MOST_DENSE_ENTRIES:
            self.basis = _basis(system)
        elif slow and promising and has_joint_basis(system.cell):
            self.basis = _basis(system)
            self.correctable = _contracts(self.basis, floor)
            self.matrix = system.matrix()
            factorise = functools.partial(_qr, self.matrix)
            shapes = jax.eval_shape(factorise)
            skip = functools.partial(jax.tree.map, jnp.zeros_like, shapes)
            self.factors = lax.cond(self.correctable, skip, factorise)
        else:
            self.factors = _qr(system.matrix())

    def __call__(self, right: Columns, transposed: bool = False) -> Columns:
        # Equal sizes, so that one tolerance serves every column. A NaN would stall the iteration,
        # so it returns by way of its column's size.
        sizes = abs(right).max(axis=0, keepdims=True)
        sizes = jnp.where(sizes == 0, 1, sizes)
        right = jnp.where(jnp.isfinite(sizes), right / sizes, 0)
        if self.correctable is None:
            solve = self._factorised if self.basis is None else self._iterative
            return solve(right, transposed) * sizes
        corrected = functools.partial(self._corrected, transposed=transposed)
        factorised = functools.partial(self._factorised, transposed=transposed)
        return lax.cond(self.correctable, corrected, factorised, right) * sizes

    def _corrected(self, right: Columns, transposed: bool) -> Columns:
        basis: Any = self.basis
        matrix: Any = self.matrix
        system = self.system
        zero = jnp.zeros((system.cell.size, right.shape[1]), right.dtype)
        forward = functools.partial(matmul, matrix)
        backward = transpose(forward, zero)
        normal_inverse = functools.partial(columnwise, lambda column: basis.mv(basis.T.mv(column)))

        def improve_fit(_: Any, found: Columns) -> Columns:
            return found + normal_inverse(backward(right - forward(found)))

        def improve_rows(_: Any, found: Columns) -> Columns:
            return found + forward(normal_inverse(right - backward(found)))

        if transposed:
            rows = jnp.zeros((system.height, right.shape[1]), right.dtype)
            return lax.fori_loop(0, _CORRECTIONS, improve_rows, rows)
        return lax.fori_loop(0, _CORRECTIONS, improve_fit, zero)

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
