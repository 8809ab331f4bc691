"""One step of the implicit half of Kennedy and Carpenter's ARK5(4)8L[2]SA (2003).

It is of fifth order and L-stable. With the rates kⱼ = f(t + cⱼ h, Yⱼ), stage i solves

    Yᵢ = y + h Σⱼ<ᵢ aᵢⱼ kⱼ + γ h kᵢ.

The last stage is the new state, and h Σⱼ eⱼ kⱼ is its distance from a solution of fourth order.
Unlike Kværnø's, the stages stay within the step, where data are defined.

Diffrax has the tableau. Its own loop over the stages takes a root finder, but differentiates each
root by a dense decomposition of the Jacobian, with no way to pass another solver.
"""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._kernels.arrays import like, matmul
from .._iterations.newton import Tolerance
from .._iterations.vectors import PerBlock, Scalar, Vector
from .dynamics import Dynamics, Span

_TABLEAU: Any = next(table for table in diffrax.KenCarp5.tableau.tableaus if table.implicit)
ORDER = 5
GAMMA = float(_TABLEAU.a_diagonal[-1])
# An error in a stage moves the new state by up to this factor, which is max |b| / γ.
STAGE_SENSITIVITY = float(abs(_TABLEAU.b_sol).max()) / GAMMA


class State(NamedTuple):
    """The unknowns and their rate, which the last stage of one step hands to the next."""

    y: Vector
    rate: Vector


class Convergence(NamedTuple):
    """Whether all stages were solved, and the largest error that a stalled iteration has left."""

    solved: Bool[Array, ""]
    unsettled: PerBlock


class _Row(NamedTuple):
    """A stage's row of the tableau. `predictor` guesses its rate from the earlier ones."""

    stage: Any
    node: Any
    lower: Any
    predictor: Any


def _rows(example: Vector) -> _Row:
    def square(rows: Any) -> Array:
        return like([np.pad(row, (0, _TABLEAU.num_stages - len(row))) for row in rows], example)

    return _Row(
        stage=jnp.arange(1, _TABLEAU.num_stages),
        node=like(_TABLEAU.c, example),
        lower=square(_TABLEAU.a_lower),
        predictor=square(_TABLEAU.a_predictor),
    )


def step(
    dynamics: Dynamics,
    span: Span,
    share: Scalar,
    length: Scalar,
    state: State,
    tolerance: Tolerance,
    delay: Scalar | float = 0.0,
) -> tuple[State, Vector, Convergence]:
    """The state after a step from `share` of the span, of that `length`, and its error estimate."""
    h = length * span.length
    weight = GAMMA * h

    def advance(rates: Array, row: _Row) -> tuple[Array, tuple[Vector, Convergence]]:
        base = state.y + h * matmul(row.lower, rates)
        guess = base + weight * matmul(row.predictor, rates)
        time = span.time(share + row.node * length, delay)
        root = dynamics.solve_stage(time, weight, base, guess, tolerance)
        # Evaluating f at the root would multiply the root's error by the stiffness.
        rates = rates.at[row.stage].set((root.value - base) / weight)
        return rates, (root.value, Convergence(root.converged, root.unsettled))

    first = jnp.pad(state.rate[None], [(0, _TABLEAU.num_stages - 1), (0, 0)])
    rates, (values, stages) = lax.scan(advance, first, _rows(state.y))
    error = h * matmul(like(_TABLEAU.b_error, rates), rates)
    convergence = Convergence(stages.solved.all(), stages.unsettled.max(axis=0))
    return State(values[-1], rates[-1]), error, convergence
