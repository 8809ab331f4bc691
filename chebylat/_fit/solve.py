"""Penalised least squares for real columns of data on [-1, 1]^dim, and its derivatives.

With the Vandermonde matrix V, the weights W and R = diag ‖k‖², the fit c minimises
(y − V c)ᵀ W (y − V c) + s ‖R c‖². With its residual r it solves the augmented system

    r + V c = y,    Vᵀ W r − s R² c = 0

(Björck, "Numerical Methods for Least Squares Problems"). Its derivatives follow from these.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell
from .._evaluate import evaluate
from .._jax.arrays import like, pad_to
from .gram import Columns, adjoint
from .inverse import LeastSquaresSystem, PseudoInverse
from .precondition import roughness

# Larger weights are first divided by this, exactly, since their sum could overflow in float32.
_HUGE_WEIGHT = 2.0**64
# A fit is trusted if known coefficients come back to within this power of eps: a third of the
# digits. It is a choice, which tests/fit judges on data that do and do not determine a series.
_TRUSTED_POWER = 1 / 3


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
    shrink = jnp.where(weights.max() > _HUGE_WEIGHT, like(1 / _HUGE_WEIGHT, x), 1)
    total = lax.stop_gradient((shrink * weights).sum())
    relative_smoothing = None if smoothing is None else shrink * smoothing / total
    system = LeastSquaresSystem(cell, x, shrink * weights / total, relative_smoothing)
    fixed, data = lax.stop_gradient((system, y))
    inverse = PseudoInverse(fixed)
    known = like(np.random.default_rng(0).normal(size=(cell.size, 1)), x)
    solution = inverse(jnp.hstack([fixed(known), fixed.right_side(data)]))
    solved = abs(solution[:, :1] - known).max() < float(jnp.finfo(x.dtype).eps) ** _TRUSTED_POWER
    return _differentiable(system, y, solution[:, 1:], inverse), solved


def _conditions(system: LeastSquaresSystem, unknowns: Columns) -> Columns:
    """A linear map of the residuals above the coefficients, which is y above zeros at the best fit.

    Unlike the matrix it takes no root, so it is smooth at a weight or a smoothing of zero.
    """
    residuals, coefficients = jnp.split(unknowns, [system.x.shape[0]])
    slope = adjoint(system.cell, system.x, system.weights[:, None] * residuals)
    if system.smoothing is not None:
        slope -= system.smoothing * like(roughness(system.cell)[:, None] ** 2, slope) * coefficients
    return jnp.vstack([residuals + evaluate(system.cell, coefficients, system.x), slope])


@eqx.filter_custom_jvp
def _differentiable(
    system: LeastSquaresSystem, y: Columns, coefficients: Columns, inverse: PseudoInverse
) -> Columns:
    """The best fit's `coefficients`, with the derivatives that its conditions imply."""
    return coefficients


@_differentiable.def_jvp
def _change(primals: Any, tangents: Any) -> tuple[Columns, Columns]:
    system, y, _, inverse = primals
    d_system, dy, _, _ = tangents
    coefficients = _differentiable(*primals)
    fixed = inverse.system
    m = y.shape[0]
    unknowns = jnp.vstack([y - evaluate(system.cell, coefficients, system.x), coefficients])

    def defect(system: LeastSquaresSystem, y: Columns) -> Columns:
        return pad_to(y, unknowns.shape) - _conditions(system, unknowns)

    # Neither solve forms the normal equations, which would square the condition number.
    def solve(_: Any, right: Columns) -> Columns:
        change = inverse(fixed.right_side(right[:m]) - inverse(right[m:], transposed=True))
        return jnp.vstack([right[:m] - evaluate(fixed.cell, change, fixed.x), change])

    def solve_transposed(_: Any, right: Columns) -> Columns:
        rows = inverse(adjoint(fixed.cell, fixed.x, right[:m]) - right[m:], transposed=True)
        return jnp.vstack([right[:m] - fixed.weigh(rows[:m]), inverse(rows)])

    _, right = eqx.filter_jvp(defect, (system, y), (d_system, dy))
    conditions = functools.partial(_conditions, system)
    return coefficients, lax.custom_linear_solve(conditions, right, solve, solve_transposed)[m:]
