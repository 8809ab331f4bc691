"""One trial step of both solutions, and the measures by which it is judged.

The *coarse* solution takes the step whole, and the *fine* one in two halves. They never meet again,
so their difference measures all the error that has built up, however the steps were chosen. This is
global extrapolation, as in Shampine and Watts, *Global error estimation for ordinary differential
equations* (1976). The coarse one also reads the clock one rounding late, so that the difference
shows if the rounding of t matters.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._kernels.arrays import like
from .. import _tolerances as tolerances
from .._checks.inflow import has_open_inflow
from .._discrete.coupling import coupling_of
from .._iterations.newton import Tolerance
from .._iterations.units import Coupling, driven_sizes
from .._iterations.vectors import Scalar, Vector
from . import runge_kutta
from .dynamics import Dynamics, Span, over_duration
from .pulses import missed_forcing
from .rounding import rate_errors, state_errors
from .runge_kutta import GAMMA, STAGE_SENSITIVITY, Convergence, State
from .tangents import Levels, is_damped, smooth_part, with_tangents

COARSE, FINE = 0, 1

# A number for each component, of u and of each tangent.
Sizes = Float[Array, "stack components"]
# The coarse and the fine solution, of u and of each tangent.
Solutions = Float[Array, "stack 2 unknowns"]


class _Substep(NamedTuple):
    """Which solution moves, from where and how far as shares of the step, and its clock's delay."""

    solution: Any
    start: Any
    length: Any
    delay: Any


class Trial(NamedTuple):
    """What is known of a step.

    Attributes:
        solved: Whether every stage was solved, to a finite state.
        size: The size of the new state.
        error: The largest estimate of the step's error.
        unsettled: What stalled Newton iterations add to u's error, beyond rounding.
        rounding: The error that rounding leaves in any step.
        coupling: How the components drive each other, if there are several.
        open_inflow: Whether the flow enters where no condition says what it brings.
    """

    solved: Bool[Array, ""]
    size: Sizes
    error: Sizes
    unsettled: Float[Array, " components"]
    rounding: Sizes
    coupling: Coupling | None
    open_inflow: Bool[Array, ""]


def spread_by(coupling: Coupling | None, duration: Scalar, errors: Sizes) -> Sizes:
    """Errors, with what they do to the other components within a duration."""
    if coupling is None:
        return errors
    return jax.vmap(driven_sizes, (None, 0))(over_duration(coupling, duration), errors)


class Stacked(eqx.Module):
    """The dynamics with the tangents that ride along. All its vectors are stacks.

    Attributes:
        damped: Whether tangents are measured whole, and not by their smooth part.
    """

    dynamics: Dynamics
    levels: Levels
    damped: Bool[Array, ""]

    @staticmethod
    def of(dynamics: Dynamics, levels: Levels) -> "Stacked":
        terms = dynamics.linearised(dynamics.spans.start[0], dynamics.initial).strong()
        return Stacked(dynamics, levels, is_damped(dynamics, terms))

    def _run(self, function: Any, stacks: Any) -> tuple[Any, Any]:
        return with_tangents(function, self.dynamics, self.levels, stacks)

    def initial(self) -> Solutions:
        return self._run(lambda dynamics, _: (jnp.stack([dynamics.initial] * 2), None), None)[0]

    def state(self, index: Array, y: Solutions) -> State:
        """The solutions with their rates, at the start of an interval."""

        def rates(dynamics: Dynamics, y: Array) -> tuple[Array, None]:
            return jax.vmap(dynamics.rate, (None, 0))(dynamics.span(index).start, y), None

        return State(y, self._run(rates, y)[0])

    def sizes(self, vectors: Float[Array, "stack count unknowns"]) -> Sizes:
        """The largest magnitude of each component, among several vectors."""
        if self.levels:
            tangents = vectors[1:]
            smooth = jax.vmap(jax.vmap(lambda v: smooth_part(self.dynamics, v)))(tangents)
            vectors = vectors.at[1:].set(jnp.where(self.damped, tangents, smooth))
        return jax.vmap(jax.vmap(self.dynamics.sizes))(vectors).max(axis=1)

    def forcing_ahead(self, index: Array, y: Solutions, wanted: Bool[Array, ""]) -> Sizes:
        """About how far the sources of a whole interval will move each component."""

        def forcing(dynamics: Dynamics, y: Vector) -> tuple[Array, None]:
            span = dynamics.span(index)
            missed = missed_forcing(dynamics, span, like(0, y), like(1, y), y, wanted)
            terms = dynamics.linearised(span.start, y).strong()
            return dynamics.damped(terms, GAMMA * span.length, missed[0])[None], None

        return jnp.nan_to_num(self.sizes(self._run(forcing, y[:, FINE])[0]), posinf=0)

    def trial(
        self, index: Array, share: Scalar, length: Scalar, before: State, tolerance: Tolerance
    ) -> tuple[State, Trial]:
        """A step from `share` of an interval, of that `length`."""

        def advance(dynamics: Dynamics, state: State) -> tuple[tuple[State, Array], Convergence]:
            return _advance_both(dynamics, dynamics.span(index), share, length, state, tolerance)

        def survey(dynamics: Dynamics, vectors: tuple[Vector, Array]) -> tuple[tuple, tuple]:
            return _survey(dynamics, dynamics.span(index), share, length, *vectors)

        (after, errors), convergence = self._run(advance, before)
        fine = after.y[:, FINE]
        change = GAMMA * (fine - before.y[:, FINE])
        blocks = self.dynamics.options.blocks
        noise = jax.vmap(state_errors, (0, 0, None))(fine, change, blocks)
        (missed, noise), (coupling, open_inflow) = self._run(survey, (fine, noise))

        size = self.sizes(after.y)
        rounding = self._rounding(noise, coupling, length * self.dynamics.span(index).length)
        error = self.sizes(errors)
        if self.dynamics.reads_time:
            beyond_rounding = self.sizes(missed) - tolerances.ROUNDING_IN_NULL_RULES * rounding
            error = jnp.maximum(error, tolerances.JUMP_ERROR * beyond_rounding)
        unsettled = jnp.maximum(convergence.unsettled - rounding[0], 0)
        return after, Trial(
            solved=convergence.solved & jnp.isfinite(size + error).all(),
            size=size,
            error=error,
            unsettled=STAGE_SENSITIVITY * unsettled,
            rounding=rounding,
            coupling=coupling,
            open_inflow=open_inflow,
        )

    def _rounding(
        self, noise: Float[Array, "stack 2 draws n"], coupling: Coupling | None, duration: Scalar
    ) -> Sizes:
        """The rounding error of a step, from draws of that of a stage's state and of its rate."""
        # A tangent can be all noise, as that in the diffusion of a uniform u is, so it takes the
        # bound. In u itself the bound would excuse too much of a wave's error in float32.
        noise = noise.at[0, :, -1].set(0).reshape(len(noise), -1, noise.shape[-1])
        stage = jnp.nan_to_num(self.sizes(noise), posinf=0)
        stage = spread_by(coupling, tolerances.SPREADING_STEPS * duration, stage)
        precision = np.finfo(stage.dtype)
        # Differences of numbers this small are flushed to zero.
        underflow = float(precision.tiny) / float(precision.eps) ** 0.5
        return tolerances.ROUNDING_PER_STEP * stage + underflow


def _advance_both(
    dynamics: Dynamics,
    span: Span,
    share: Scalar,
    length: Scalar,
    state: State,
    tolerance: Tolerance,
) -> tuple[tuple[State, Array], Convergence]:
    """Both solutions after the step, and the error estimates. One loop compiles the stages once."""

    def substep(both: State, part: _Substep) -> tuple[State, tuple[Vector, Convergence]]:
        own = State(both.y[part.solution], both.rate[part.solution])
        start = share + part.start * length
        own, error, convergence = runge_kutta.step(
            dynamics, span, start, part.length * length, own, tolerance, part.delay
        )
        both = jax.tree.map(lambda pair, new: pair.at[part.solution].set(new), both, own)
        return both, (error, convergence)

    parts = _Substep(
        solution=jnp.array([COARSE, FINE, FINE]),
        start=like([0, 0, 0.5], length),
        length=like([1, 0.5, 0.5], length),
        delay=like([1, 0, 0], length),
    )
    state, (errors, each) = lax.scan(substep, state, parts)
    return (state, errors), Convergence(each.solved.all(), each.unsettled.max(axis=0))


def _survey(
    dynamics: Dynamics, span: Span, share: Scalar, length: Scalar, y: Vector, noise: Array
) -> tuple[tuple[Array, Array], tuple[Coupling | None, Array]]:
    """At a step's end: what the step missed, its rounding, the coupling and the inflow."""
    t = span.time(share + length)
    weight = GAMMA * length * span.length
    linear = dynamics.linearised(t, y)
    terms = linear.strong()
    damp = jax.vmap(lambda change: dynamics.damped(terms, weight, change))

    missed = jnp.zeros_like(y, shape=(0, len(y)))
    if dynamics.reads_time:
        missed = damp(missed_forcing(dynamics, span, share, length, y))
    from_rate = damp(weight * rate_errors(dynamics, t, y, linear, noise))

    space, terms = lax.stop_gradient((dynamics.space, terms))
    elapsed = dynamics.elapsed(span, share + length)
    open_inflow = has_open_inflow(space, terms, lax.stop_gradient(elapsed))
    return (missed, jnp.stack([noise, from_rate])), (coupling_of(space, terms), open_inflow)
