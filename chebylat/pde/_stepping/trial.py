"""One trial step of both solutions, and the measures by which it is judged.

The *coarse* solution takes the step whole, and the *fine* one in two halves. They never meet again,
so their difference measures all the error that has built up, however the steps were chosen. This is
global extrapolation, as in Shampine and Watts, *Global error estimation for ordinary differential
equations* (1976). The coarse one also reads the clock one rounding late, so that the difference
shows if the rounding of t matters.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import like
from .. import _tolerances as tolerances
from .._compiling import replaced_if
from .._failures import Status, status_of
from .._linalg.newton import Tolerance
from .._linalg.units import driven_sizes
from .._linalg.vectors import Scalar, Vector
from .._space.coupling import Couplings, over_duration
from .dynamics import FINE, Dynamics, State, Step
from .implicit.runge_kutta import STAGE_SENSITIVITY
from .pulses import missed_forcing
from .rounding import rate_errors, state_errors
from .tangents import Levels, smooth_part, with_tangents

# A number for each component, of u and of each tangent.
Sizes = Float[Array, "stack components"]
# The coarse and the fine solution, of u and of each tangent.
Solutions = Float[Array, "stack 2 state"]

# These steer the work, and are tuned on the problems of `tests/pde/stepping`.
# Newton's last step and its error, over the step tolerance.
_NEWTON_STEP = 100
_NEWTON_ERROR = 0.01


def stage_tolerance(step_tolerance: Scalar) -> Tolerance:
    """How well the stages are solved. The square of Newton's last step is below its error."""
    least = tolerances.least_error(step_tolerance.dtype)
    error = _NEWTON_ERROR * step_tolerance
    step = jnp.minimum(_NEWTON_STEP * step_tolerance, jnp.sqrt(error))
    return Tolerance(jnp.maximum(error, least), jnp.maximum(step, least))


class Diagnostics(NamedTuple):
    """What changes little from step to step.

    Attributes:
        rounding: The error that rounding leaves in any step.
        couplings: How the components drive each other, if there are several.
        status: What is wrong with the state.
        size: The size of the state that was diagnosed.
        length: The length of its step.
        age: How many steps ago that was.
    """

    rounding: Sizes
    couplings: Couplings | None
    status: Status
    size: Sizes
    length: Scalar
    age: Int[Array, ""]

    @staticmethod
    def none_yet(size: Sizes) -> "Diagnostics":
        count = size.shape[1]
        couplings = jnp.zeros((2, count, count), size.dtype) if count > 1 else None
        zeros = jnp.zeros_like(size)
        return Diagnostics(zeros, couplings, status_of({}), zeros, like(0, size), jnp.int32(0))

    def suits(self, size: Sizes, length: Scalar) -> Bool[Array, ""]:
        """Whether it was made of a like step: within a factor of 2."""
        pairs = (size, self.size), (length, self.length)
        return jnp.array([jnp.all((a <= 2 * b) & (b <= 2 * a)) for a, b in pairs]).all()


class TrialStep(NamedTuple):
    """What is known of a step.

    Attributes:
        solved: Whether every stage was solved, to a finite state.
        linear_failure: Whether a linear solver failed on the way.
        size: The size of the new state.
        error: The largest estimate of the step's error.
        stage_error: What stalled Newton iterations add to u's error, beyond rounding.
    """

    solved: Bool[Array, ""]
    linear_failure: Bool[Array, ""]
    size: Sizes
    error: Sizes
    stage_error: Float[Array, " components"]
    diagnostics: Diagnostics


def spread_by(couplings: Couplings | None, duration: Scalar, errors: Sizes) -> Sizes:
    """Errors, with what they do to the other components within a duration."""
    if couplings is None:
        return errors
    return jax.vmap(driven_sizes, (None, 0))(over_duration(couplings, duration), errors)


class AugmentedSystem(eqx.Module):
    """The dynamics with its tangents. All its vectors are stacks.

    Attributes:
        damped: Whether tangents are measured whole, and not by their smooth part.
    """

    dynamics: Dynamics
    levels: Levels
    tol: Scalar
    damped: Bool[Array, ""] | None

    @staticmethod
    def of(dynamics: Dynamics, levels: Levels, tol: Scalar) -> "AugmentedSystem":
        if not levels:
            return AugmentedSystem(dynamics, levels, tol, None)
        terms = dynamics.linearised(dynamics.start, dynamics.initial).strong()
        return AugmentedSystem(dynamics, levels, tol, dynamics.is_damped(terms))

    def _run(self, function: Any, stacks: Any) -> tuple[Any, Any]:
        return with_tangents(function, self.dynamics, self.levels, stacks)

    def _unknowns(self, y: Solutions) -> Float[Array, "stack unknowns"]:
        """Those of the fine solution."""
        return y[:, FINE, : sum(self.dynamics.blocks)]

    def initial(self) -> Solutions:
        def both(dynamics: Dynamics, _: None) -> tuple[Array, None]:
            # A random direction breaks the constraints.
            state = dynamics.consistent(dynamics.initial)[0] if self.levels else dynamics.initial
            return jnp.stack([state, state]), None

        return self._run(both, None)[0]

    def state(self, index: Array, y: Solutions) -> State:
        """The solutions with their rates, at the start of an interval."""

        def rates(dynamics: Dynamics, y: Array) -> tuple[Array, None]:
            return jax.vmap(dynamics.first_rate, (None, 0))(dynamics.span(index).start, y), None

        return State(y, self._run(rates, y)[0])

    def each_size(self, vectors: Float[Array, "stack count n"]) -> Float[Array, "stack count m"]:
        """The largest magnitude of each component of each vector."""
        vectors = vectors[..., : sum(self.dynamics.blocks)]
        if self.damped is not None:
            tangents = vectors[1:]
            smooth = jax.vmap(jax.vmap(lambda v: smooth_part(self.dynamics, v, self.tol)))(tangents)
            vectors = vectors.at[1:].set(jnp.where(self.damped, tangents, smooth))
        return jax.vmap(jax.vmap(self.dynamics.sizes))(vectors)

    def sizes(self, vectors: Float[Array, "stack count n"]) -> Sizes:
        """The largest among several vectors."""
        return self.each_size(vectors).max(axis=1)

    def beyond_truncation(
        self, errors: Float[Array, "stack count n"], y: Solutions, share: Scalar | float
    ) -> Float[Array, "stack count unknowns"]:
        one = functools.partial(self.dynamics.beyond_truncation, share=share)
        each = jax.vmap(jax.vmap(one, (0, None)))
        return each(errors[..., : sum(self.dynamics.blocks)], self._unknowns(y))

    def _missed(
        self, index: Array, share: Scalar, length: Scalar, y: Solutions, wanted: Any
    ) -> Array:
        def missed(dynamics: Dynamics, y: Vector) -> tuple[Array, None]:
            return missed_forcing(
                dynamics, Step(dynamics.span(index), share, length), y, wanted
            ), None

        return self._run(missed, self._unknowns(y))[0]

    def forcing_ahead(self, index: Array, y: Solutions, wanted: Bool[Array, ""]) -> Sizes:
        """About how far the sources of a whole interval will move each component."""
        missed = self._missed(index, like(0, y), like(1, y), y, wanted)
        return jnp.nan_to_num(self.sizes(missed[:, :1]), posinf=0)

    def trial(
        self,
        index: Array,
        share: Scalar,
        length: Scalar,
        before: State,
        last: Diagnostics,
        step_tolerance: Scalar,
    ) -> tuple[State, TrialStep]:
        """A step from `share` of an interval, of that `length`."""

        def advance(dynamics: Dynamics, both: State) -> Any:
            step = Step(dynamics.span(index), share, length)
            return dynamics.whole_and_halves(step, both, stage_tolerance(step_tolerance))

        (after, errors), convergence = self._run(advance, before)
        errors = self.beyond_truncation(errors, before.y, step_tolerance / self.tol)
        # One transform serves all.
        sizes = self.each_size(jnp.concatenate([self._unknowns(after.y)[:, None], errors], axis=1))
        size = sizes[:, 0]
        error = sizes[:, 1:].max(axis=1)

        def fresh() -> Diagnostics:
            return self._diagnose(index, share, length, before.y, after.y, size)

        if self.dynamics.steps_per_diagnosis == 1:
            diagnostics = fresh()
        else:
            serves = last.suits(size, length) & (last.age < self.dynamics.steps_per_diagnosis)
            # No result is left undiagnosed.
            serves &= share + length < 1
            diagnostics = replaced_if(~serves, fresh, last._replace(age=last.age + 1))

        if self.dynamics.reads_time:
            missed = self.sizes(self._missed(index, share, length, after.y, True))
            beyond_rounding = missed - tolerances.ROUNDING_IN_NULL_RULES * diagnostics.rounding
            error = jnp.maximum(error, tolerances.JUMP_ERROR * beyond_rounding)
        return after, TrialStep(
            solved=convergence.solved & jnp.isfinite(size + error).all(),
            linear_failure=convergence.linear_failure,
            size=jax.vmap(self.dynamics.shared_sizes, (0, None))(size, diagnostics.couplings),
            error=error,
            stage_error=STAGE_SENSITIVITY
            * jnp.maximum(convergence.stalled_error - diagnostics.rounding[0], 0),
            diagnostics=diagnostics,
        )

    def _diagnose(
        self,
        index: Array,
        share: Scalar,
        length: Scalar,
        before: Solutions,
        after: Solutions,
        size: Sizes,
    ) -> Diagnostics:
        def at_end(dynamics: Dynamics, vectors: tuple[Vector, Array]) -> Any:
            return _noise_and_faults(dynamics, Step(dynamics.span(index), share, length), *vectors)

        fine = self._unknowns(after)
        change = self.dynamics.stage_share * (fine - self._unknowns(before))
        noise = jax.vmap(state_errors, (0, 0, None))(fine, change, self.dynamics.blocks)
        noise, (couplings, status) = self._run(at_end, (fine, noise))
        duration = length * self.dynamics.span(index).length
        rounding = self._rounding(noise, couplings, duration)
        rounding += jax.vmap(self.dynamics.hidden_rounding, (0, None, None))(
            fine, couplings, duration
        )
        return Diagnostics(rounding, couplings, status, size, length, jnp.int32(1))

    def _rounding(
        self, noise: Float[Array, "stack 2 draws n"], couplings: Couplings | None, duration: Scalar
    ) -> Sizes:
        """The rounding error of a step, from draws of that of a stage's state and of its rate."""
        # A tangent can be all noise, as that in the diffusion of a uniform u is, so it takes the
        # bound. In u itself the bound would excuse too much of a wave's error in float32.
        noise = noise.at[0, :, -1].set(0).reshape(len(noise), -1, noise.shape[-1])
        stage = jnp.nan_to_num(self.sizes(noise), posinf=0)
        stage = spread_by(couplings, tolerances.SPREADING_STEPS * duration, stage)
        precision = np.finfo(stage.dtype)
        # Differences of numbers this small are flushed to zero.
        underflow = float(precision.tiny) / float(precision.eps) ** 0.5
        return tolerances.ROUNDING_PER_STEP * stage + underflow


def _noise_and_faults(
    dynamics: Dynamics, step: Step, y: Vector, noise: Array
) -> tuple[Array, tuple[Couplings | None, Int[Array, ""]]]:
    """At a step's end: the noise of the state and of its rate, the couplings and the status."""
    t = step.time(1.0)
    linear = dynamics.linearised(t, y)
    impulses = dynamics.stage_share * step.duration * rate_errors(dynamics, t, y, linear, noise)
    from_rate = jax.vmap(dynamics.response(t, y, step.duration))(impulses)

    elapsed = dynamics.elapsed(step.span, step.start + step.length)
    dynamics, t, y, terms, elapsed = lax.stop_gradient((dynamics, t, y, linear.strong(), elapsed))
    status = status_of(dynamics.faults(t, y, terms, elapsed))
    return jnp.stack([noise, from_rate]), (dynamics.couplings(terms), status)
