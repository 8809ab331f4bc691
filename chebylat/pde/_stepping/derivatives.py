"""A solution in time that can be differentiated, in either mode and to any order.

A derivative has two phases. First the steps are chosen and checked, with tangents beside u.
Then the fine solution takes those steps again, and JAX differentiates that, with checkpoints.
All intervals take the last attempt's steps, so a later time can refine an earlier state.
"""

from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._compiling import promoting
from .._failures import SUCCESS
from .._linalg.vectors import Vector
from .attempts import Attempt, attempt_until_confirmed
from .control import Limits
from .dynamics import Dynamics, Span, State, Step
from .tangents import Levels, directions_in
from .trial import stage_tolerance

# The tangent of an attempt, none of whose parts changes.
_CONSTANT = Attempt(*[None] * len(Attempt._fields))  # pyright: ignore[reportArgumentType]


def _replay(dynamics: Dynamics, attempt: Attempt, most_steps: int) -> Float[Array, "intervals n"]:
    tolerance = stage_tolerance(attempt.step_tolerance)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def advance(y: Vector, interval: tuple[Span, Array, Int[Array, ""]]) -> tuple[Vector, Vector]:
        span, mesh, steps = interval

        def take_step(carry: tuple[Array, State]) -> tuple[Array, State]:
            number, state = carry
            length = mesh[number + 1] - mesh[number]
            # Under `vmap`, a member that has arrived is stepped on, and must stay finite.
            step = Step(span, mesh[number], jnp.where(length > 0, length, mesh[1]))
            return number + 1, dynamics.halves(step, state, tolerance)

        first = jnp.int32(0), State(y, dynamics.first_rate(span.start, y))
        # This kind of loop has both modes of derivative. Its memory is logarithmic in the steps.
        _, last = eqxi.while_loop(
            lambda carry: carry[0] < steps, take_step, first, max_steps=most_steps, kind="bounded"
        )
        return last.y, last.y

    # After a failure the result is NaN anyway.
    steps = jnp.where(attempt.status == SUCCESS, attempt.steps, 0)
    _, states = lax.scan(advance, dynamics.initial, (dynamics.spans, attempt.meshes, steps))
    # JAX takes a rule's results to have their mapped axis where the function's have it: in front.
    return states.ravel().reshape(states.shape)


def _one_level_more(levels: Levels, dynamics: Dynamics, tangents: Any) -> Levels:
    directions = directions_in(dynamics, tangents)
    return (*levels, directions) if directions else levels


@eqx.filter_custom_jvp
def _choose_steps(dynamics: Dynamics, limits: Limits, levels: Levels) -> Attempt:
    """Steps that suit these levels of tangents, and those of any further derivative."""
    return attempt_until_confirmed(dynamics, limits, levels)


@_choose_steps.def_jvp
@promoting
def _choose_steps_for_more(primals: Any, tangents: Any) -> tuple[Attempt, Any]:
    dynamics, limits, levels = primals
    levels = _one_level_more(levels, dynamics, tangents[0])
    return _choose_steps(dynamics, limits, levels), _CONSTANT


@eqx.filter_custom_jvp
def integrate(dynamics: Dynamics, limits: Limits) -> Attempt:
    """The confirmed attempt, or else the last, whose `states` are differentiable."""
    return attempt_until_confirmed(dynamics, limits, ())


@integrate.def_jvp
@promoting
def _differentiate(primals: Any, tangents: Any) -> tuple[Attempt, Any]:
    dynamics, limits = primals
    levels = _one_level_more((), dynamics, tangents[0])
    if not levels:
        return integrate(dynamics, limits), _CONSTANT
    attempt = _choose_steps(dynamics, limits, levels)
    states, slopes = eqx.filter_jvp(
        lambda own: _replay(own, attempt, limits.most_steps), (dynamics,), tangents[:1]
    )
    return attempt._replace(states=states, meshes=None), _CONSTANT._replace(states=slopes)
