"""Adaptive steps through one interval, by Diffrax's loop and its step-size controller.

A step is kept if each component of u, and of each tangent, has an error in the maximum norm below

    min(tolerance × peak, looser tolerance × present size) + rounding.

The *peak* is the largest size that the component has had. The second term follows a decayed
component roughly: an L-stable method in long steps would otherwise hide that it grows again.

A component that starts from zero has no peak yet, so a share of its *outlook* stands in. That is
the size which the sources ahead, and the trial steps so far, suggest it reaches in the interval.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.arrays import select
from .._compiling import replaced_if
from .._discrete.coupling import Couplings
from .._iterations.vectors import Scalar
from .dynamics import State
from .trial import Sizes, Solutions, Stacked, Survey, Trial

# These steer the work, and are tuned on the problems of `tests/pde/stepping`.
# The share of its outlook that a component is measured against.
OUTLOOK_SHARE = 2.0**-10
# The first trial step, as a share of the first interval.
FIRST_STEP = 0.01
# A decay is followed through this many times the digits of the type.
_FOLLOWED_DIGITS = 3

# A jump can need a step shorter than the times can tell apart. The shortest is then taken anyway,
# and the check judges it. Derived: for each solution, a jump touches at most two steps.
_MOST_FORCED_STEPS = 4


class Record(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        size: The present size of each component.
        peak: The largest size that it has had.
        outlook: The size that it may reach within this interval.
        rounding: The rounding errors of all steps, added as a random walk.
        couplings: Those of the last step.
        next_step: The length of the next step, as a share of this interval.
        forced: How many steps in a row were taken only because they were the shortest.
        fault: What was wrong with the last state, as from `status_of`.
        defeats: In how many trials of this interval a linear solver failed.
        mesh: The shares at which the steps of this interval ended, after a 0, if they are wanted.
        steps: How many steps of this interval were kept.
    """

    size: Sizes
    peak: Sizes
    outlook: Sizes
    rounding: Sizes
    couplings: Couplings | None
    next_step: Scalar
    forced: Int[Array, ""]
    fault: Int[Array, ""]
    defeats: Int[Array, ""]
    mesh: Float[Array, " most_steps"] | None
    steps: Int[Array, ""]


# The rates of the two solutions, and the last survey.
_SolverState = tuple[Solutions, Survey]


class _Solver(diffrax.AbstractAdaptiveSolver):
    """Trial steps for Diffrax. Its error estimate is a whole `Trial`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    stacked: Stacked
    index: Int[Array, ""]
    step_tolerance: Scalar
    survey: Survey

    def order(self, terms: Any) -> int:
        return self.stacked.dynamics.order

    def func(self, terms: Any, t0: Any, y0: Solutions, args: Any) -> Solutions:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Solutions, args: Any) -> _SolverState:
        return self.stacked.state(self.index, y0).rate, self.survey

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Solutions,
        args: Any,
        solver_state: _SolverState,
        made_jump: Any,
    ) -> tuple:
        rate, survey = solver_state
        before = State(y0, rate)
        after, trial = self.stacked.trial(
            self.index, t0, t1 - t0, before, survey, self.step_tolerance
        )
        # Diffrax takes only floats here.
        floats = jax.tree.map(lambda leaf: leaf.astype(y0.dtype), trial)
        dense = {"y0": y0, "y1": after.y}
        return after.y, floats, dense, (after.rate, trial.survey), diffrax.RESULTS.successful


class Accuracy(NamedTuple):
    """What one attempt asks of each step.

    Attributes:
        of_peak: The error allowed, relative to a component's peak.
        of_present: The same, relative to its present size. It is far looser.
        most_outlook: A bound on the outlook, from an earlier attempt.
    """

    of_peak: Scalar
    of_present: Scalar
    most_outlook: Sizes


class _Controller(diffrax.AbstractStepSizeController):
    """It hands Diffrax's controller one number, the worst error over what is allowed.

    Attributes:
        longest: The longest step, as a share of the interval.
    """

    first: Record
    accuracy: Accuracy
    longest: Scalar
    order: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, *rest: Any, **named: Any) -> tuple[Any, Record]:
        return t0 + jnp.minimum(self.first.next_step, self.longest), self.first

    def _after(self, record: Record, trial: Trial) -> Record:
        """The record if the trial is kept, but for what concerns the steps themselves."""
        return record._replace(
            size=trial.size,
            peak=jnp.maximum(record.peak, trial.size),
            outlook=jnp.minimum(
                jnp.maximum(record.outlook, trial.size), self.accuracy.most_outlook
            ),
            rounding=jnp.hypot(record.rounding, trial.survey.rounding),
            couplings=trial.survey.couplings,
            fault=trial.survey.fault.astype(jnp.int32),
            steps=record.steps + 1,
        )

    def _allowed(self, before: Record, after: Record, is_short: Bool[Array, ""]) -> Sizes:
        """The error that a step may have, besides rounding."""
        depth = float(np.finfo(after.peak.dtype).eps) ** _FOLLOWED_DIGITS
        present = jnp.maximum(jnp.maximum(before.size, after.size), depth * after.peak)
        of_peak = self.accuracy.of_peak * after.peak
        # A decayed component that a source wakes would be followed to the shortest step.
        of_present = jnp.where(is_short, np.inf, self.accuracy.of_present * present)
        expected = OUTLOOK_SHARE * after.outlook
        emerging = expected > after.peak
        return jnp.where(
            emerging, self.accuracy.of_peak * expected, jnp.minimum(of_peak, of_present)
        )

    def _propose(self, length: Scalar, excess: Scalar) -> Scalar:
        """The length of the next trial, after one whose error was `excess` times the allowed."""
        pid: Any = diffrax.PIDController(rtol=0, atol=1, norm=abs)
        zero = jnp.zeros_like(length)
        _, state = pid.init(None, zero, length, zero, length, None, None, self.order)
        # The step is said to end at 0, so that the next one's end is its length, without rounding.
        _, start, end, *_ = pid.adapt_step_size(
            -length, zero, zero, zero, None, excess, self.order, state
        )
        return end - start

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        trial: Trial = y_error
        before: Record = controller_state
        after = self._after(before, trial)
        length = t1 - t0
        eps = float(np.finfo(length.dtype).eps)

        allowed = self._allowed(before, after, length < eps**0.5 * t0) + trial.survey.rounding
        unsettled = (trial.unsettled / allowed[0]).max()
        excess = jnp.maximum((trial.error / allowed).max(), unsettled)
        excess = jnp.where(trial.solved == 1, excess, np.inf)
        settled = (trial.solved == 1) & (unsettled < 1)

        shortest = eps * (t0 + eps**2)
        is_forced = (excess >= 1) & (length <= 2 * shortest)
        forced = jnp.where(is_forced, before.forced + 1, 0)
        vanished = is_forced & ~(settled & (forced <= _MOST_FORCED_STEPS))
        keep = (excess < 1) | (is_forced & ~vanished)
        start = jnp.where(keep, t1, t0)

        # A retry must be shorter by more than rounding, or it would be the same step again.
        longest = jnp.where(keep, self.longest, length - shortest)
        next_step = jnp.maximum(jnp.minimum(self._propose(length, excess), longest), shortest)
        # A last step that was cut to fit says nothing about the next.
        next_step = jnp.where(start >= 1, jnp.maximum(next_step, before.next_step), next_step)

        record = select(keep, after._replace(mesh=None), before._replace(mesh=None))
        record = record._replace(
            outlook=jnp.where(settled, after.outlook, before.outlook),
            next_step=next_step,
            forced=forced,
            defeats=before.defeats + trial.defeated.astype(jnp.int32),
            mesh=None if before.mesh is None else before.mesh.at[record.steps].set(start),
        )
        results = diffrax.RESULTS
        stop = vanished | (record.fault >= 0)
        result = results.where(stop, results.dt_min_reached, results.successful)
        return keep, start, start + next_step, False, record, result


class Crossing(NamedTuple):
    """The solutions where the steps ended, as a `share` of the interval, and why they did."""

    y: Solutions
    share: Scalar
    record: Record
    trials: Int[Array, ""]
    arrived: Bool[Array, ""]
    out_of_steps: Bool[Array, ""]


class Limits(eqx.Module):
    """What the caller asks of the steps.

    Attributes:
        max_step: The longest step, which may be infinite.
        most_steps: The most trial steps in one interval.
        refused: Whether the problem is refused already, so that no step need be taken.
    """

    tol: Scalar
    max_step: Scalar
    refused: Bool[Array, ""]
    most_steps: int = eqx.field(static=True)


def cross_interval(
    stacked: Stacked,
    index: Int[Array, ""],
    y: Solutions,
    record: Record,
    accuracy: Accuracy,
    limits: Limits,
    wanted: Bool[Array, ""],
) -> Crossing:
    """Step through an interval, if that is `wanted`.

    Diffrax saves only the end, since its checks of other times need a host callback.
    """
    dynamics = stacked.dynamics
    span = dynamics.span(index)
    longest = jnp.minimum(limits.max_step, dynamics.longest_step(span)) / span.length
    solver = _Solver(stacked, index, accuracy.of_peak, Survey.none_yet(record.size))
    zero = jnp.zeros_like(longest)

    def cross() -> Crossing:
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda share, y, args: y),
            solver,
            zero,
            zero + 1,
            None,
            y,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_Controller(record, accuracy, longest, dynamics.order),
            # These steps are never differentiated, and this adjoint has the plainest loop.
            adjoint=diffrax.ForwardMode(),
            max_steps=limits.most_steps,
            throw=False,
        )
        return Crossing(
            y=solution.ys[0],
            share=solution.ts[0],
            record=solution.controller_state,
            trials=solution.stats["num_steps"].astype(jnp.int32),
            arrived=solution.result == diffrax.RESULTS.successful,
            out_of_steps=solution.result == diffrax.RESULTS.max_steps_reached,
        )

    no = jnp.bool_(False)
    return replaced_if(wanted, cross, Crossing(y, zero, record, jnp.int32(0), no, no))
