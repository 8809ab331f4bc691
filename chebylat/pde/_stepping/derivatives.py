"""A solution in time that can be differentiated, in either mode and to any order.

A derivative has two phases. First the steps are chosen and checked, with tangents riding along.
Then the fine solution takes those steps again, and Diffrax differentiates that, with checkpoints.
All intervals take the last attempt's steps, so a later time can refine an earlier state.
"""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._kernels.arrays import like
from .._compiling import promoting
from .._iterations.newton import Tolerance
from .._iterations.vectors import Vector
from .attempts import Attempt, attempt_until_confirmed
from .control import Limits
from .dynamics import Dynamics, Span, State, Step
from .tangents import Levels, directions_in
from .trial import stage_tolerance

# The tangent of an attempt, none of whose parts changes.
_CONSTANT = Attempt(*[None] * len(Attempt._fields))  # pyright: ignore[reportArgumentType]


class _Replay(diffrax.AbstractSolver):
    """The fine solution's steps on a mesh. The time that Diffrax sees is the step's number."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    dynamics: Dynamics
    span: Span
    mesh: Float[Array, " most_steps"]
    tolerance: Tolerance

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Vector:
        return self.dynamics.first_rate(self.span.start, y0)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: Any,
        solver_state: Vector,
        made_jump: Any,
    ) -> tuple:
        number = jnp.round(t0).astype(jnp.int32)
        share = self.mesh[number]
        length = self.mesh[number + 1] - share
        # Under `vmap`, a member that has arrived is stepped on, and must stay finite.
        step = Step(self.span, share, jnp.where(length > 0, length, self.mesh[1]))
        after = self.dynamics.halves(step, State(y0, solver_state), self.tolerance)
        return after.y, None, {"y0": y0, "y1": after.y}, after.rate, diffrax.RESULTS.successful


class _Counter(diffrax.AbstractStepSizeController):
    """Steps of 1. Diffrax's constant steps check their size, through a host callback."""

    def wrap(self, direction: Any) -> "_Counter":
        return self

    def init(self, terms: Any, t0: Any, *rest: Any, **named: Any) -> tuple[Any, None]:
        return t0 + 1, None

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any, **named: Any) -> Any:
        return True, t1, t1 + 1, False, None, diffrax.RESULTS.successful


def _replay(dynamics: Dynamics, attempt: Attempt, most_steps: int) -> Float[Array, "intervals n"]:
    tolerance = stage_tolerance(attempt.step_tolerance)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def advance(y: Vector, interval: tuple[Span, Array, Int[Array, ""]]) -> tuple[Vector, Vector]:
        span, mesh, steps = interval
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda number, y, args: y),
            _Replay(dynamics, span, mesh, tolerance),
            like(0, y),
            steps.astype(y.dtype),
            None,
            y,
            stepsize_controller=_Counter(),
            # The one adjoint that also has a forward mode. Its memory is logarithmic in the steps.
            adjoint=diffrax.DirectAdjoint(),
            max_steps=most_steps,
            throw=False,
        )
        return solution.ys[0], solution.ys[0]

    # After a failure the result is NaN anyway.
    steps = jnp.where(attempt.status < 0, attempt.steps, 0)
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
