"""One step of the implicit half of Kennedy and Carpenter's ARK5(4)8L[2]SA (2003).

It is of fifth order and L-stable. With the rates kⱼ = f(t + cⱼ h, Yⱼ), stage i solves

    Yᵢ = y + h Σⱼ<ᵢ aᵢⱼ kⱼ + γ h kᵢ.

The last stage is the new state, and h Σⱼ eⱼ kⱼ is its distance from a solution of fourth order.
Unlike Kværnø's, the stages stay within the step, where data are defined.

That solution is not L-stable, and meets no constraint. To *filter* the estimate, the last stage is
solved again with it added to the sum. That multiplies it by (M − γ h J)⁻¹, as in Hairer and Wanner,
*Solving Ordinary Differential Equations II* (1996), section IV.8.

Diffrax has the tableau. Its own loop over the stages takes a root finder, but differentiates each
root by a dense decomposition of the Jacobian, with no way to pass another solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...._jax.arrays import like, matmul
from ..._linalg.vectors import Scalar, Vector
from ..dynamics import Convergence, State, Step

_TABLEAU: Any = next(table for table in diffrax.KenCarp5.tableau.tableaus if table.implicit)
_STAGES = _TABLEAU.num_stages
ORDER = 5
GAMMA = float(_TABLEAU.a_diagonal[-1])
# An error in a stage moves the new state by up to this factor, which is max |b| / γ.
STAGE_SENSITIVITY = float(abs(_TABLEAU.b_sol).max()) / GAMMA

# From a time, the sum over the earlier stages and a guess, to the stage.
Solve = Callable[[Scalar, Vector, Vector], tuple[Vector, Convergence]]


class _Row(NamedTuple):
    """A stage's row of the tableau. `predictor` guesses its rate from the earlier ones."""

    stage: Any
    node: Any
    lower: Any
    predictor: Any


def _rows(filtered: bool) -> _Row:
    def padded(row: np.ndarray) -> np.ndarray:
        return np.pad(row, (0, _STAGES + filtered - len(row)))

    rows = [
        _Row(stage, node, padded(lower), padded(predictor))
        for stage, node, lower, predictor in zip(
            range(1, _STAGES), _TABLEAU.c, _TABLEAU.a_lower, _TABLEAU.a_predictor, strict=True
        )
    ]
    if filtered:
        error = padded(_TABLEAU.b_error)
        same_stage = padded(np.eye(_STAGES)[-1]) - error / GAMMA
        rows.append(_Row(_STAGES, 1.0, rows[-1].lower + error, same_stage))
    return _Row(*map(np.array, zip(*rows, strict=True)))


def step(
    solve: Solve, step: Step, state: State, filtered: bool
) -> tuple[State, Vector, Convergence]:
    """The state after the step, and its error estimate."""
    h = step.duration
    weight = GAMMA * h

    def advance(rates: Array, row: _Row) -> tuple[Array, tuple[Vector, Convergence]]:
        base = state.y + h * matmul(row.lower, rates)
        guess = base + weight * matmul(row.predictor, rates)
        value, convergence = solve(step.time(row.node), base, guess)
        # Evaluating f at the root would multiply the root's error by the stiffness.
        return rates.at[row.stage].set((value - base) / weight), (value, convergence)

    table = _rows(filtered)
    rows = jax.tree.map(lambda column: like(column, h), table)._replace(stage=table.stage)
    first = jnp.pad(state.rate[None], [(0, len(table.stage)), (0, 0)])
    rates, (values, stages) = lax.scan(advance, first, rows)
    new = values[_STAGES - 2]
    error = values[-1] - new if filtered else h * matmul(like(_TABLEAU.b_error, rates), rates)
    stalled_error = stages.stalled_error.max(axis=0)
    convergence = Convergence(stages.solved.all(), stages.linear_failure.any(), stalled_error)
    return State(new, rates[_STAGES - 1]), error, convergence
