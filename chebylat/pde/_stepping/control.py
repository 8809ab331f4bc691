"""Adaptive steps through one interval between two output times.

A step is kept if each component of u, and of each tangent, has an error in the maximum norm below

    min(tolerance × peak, looser tolerance × present size) + rounding.

The *peak* is the largest size that the component has had. The second term follows a decayed
component roughly: an L-stable method in long steps would otherwise hide that it grows again. A
component that starts from zero has no peak yet, so a share of its *expected* size stands in: what
the sources ahead, and the trial steps so far, suggest that it reaches in the interval.

With the error e over what is allowed, the next step is h × safety × e^(−1 / order), within bounds.
See Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I* (1993), section II.4.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select
from .._failures import SUCCESS, Status
from .._linalg.vectors import Scalar
from .._space.coupling import Couplings
from .dynamics import FINE, Dynamics, Span, State
from .trial import AugmentedSystem, Diagnostics, Sizes, Solutions, TrialStep


class StepControl(NamedTuple):
    """The controller's parameters. They were tuned on the problems of `tests/pde/stepping`.

    Attributes:
        first_step: The first trial step, as a share of the first interval.
        safety: The factor that keeps the next error below what is allowed.
        least_factor: The most that a step shrinks at once.
        most_factor: The most that it grows.
        stretch: A step grows by up to this factor to end the interval, and leave no tiny one.
        expected_share: The share of its expected size that a component is measured against.
        followed_digits: A decay is followed through this many times the digits of the type.
        most_shortest_steps: A jump can need a step shorter than the times can tell apart. The
            shortest is then kept anyway, and the check judges it. For each of the two solutions, a
            jump touches at most two steps.
    """

    first_step: float = 0.01
    safety: float = 0.9
    least_factor: float = 0.2
    most_factor: float = 10.0
    stretch: float = 1.0001
    expected_share: float = 2.0**-10
    followed_digits: int = 3
    most_shortest_steps: int = 4


CONTROL = StepControl()


class Limits(eqx.Module):
    """What the caller asks of the steps.

    Attributes:
        max_step: The longest step, which may be infinite.
        most_steps: The most trial steps in one interval.
        refused: Whether the problem is refused already, so that no step need be taken.
        snapshots: How many states to keep on the way.
    """

    tol: Scalar
    max_step: Scalar
    refused: Bool[Array, ""]
    most_steps: int = eqx.field(static=True)
    snapshots: int = eqx.field(static=True)


class Snapshots(NamedTuple):
    """The last state in each of some equal parts of the run. A part with no step has the first."""

    times: Float[Array, " snapshots"]
    states: Float[Array, "snapshots state"]

    @staticmethod
    def of_start(dynamics: Dynamics, count: int) -> "Snapshots | None":
        first = lax.broadcast(dynamics.start, (count,)), lax.broadcast(dynamics.initial, (count,))
        return Snapshots(*first) if count else None

    def after(self, dynamics: Dynamics, span: Span, position: Scalar, y: Array) -> "Snapshots":
        share = dynamics.elapsed(span, position) / dynamics.spans.length.sum()
        part = jnp.clip(jnp.ceil(share * len(self.times)) - 1, 0).astype(jnp.int32)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=part, axis=0)
        return Snapshots(put(self.times, span.time(position)), put(self.states, y))


class Accuracy(NamedTuple):
    """What one attempt asks of each step.

    Attributes:
        of_peak: The error allowed, relative to a component's peak.
        of_present: The same, relative to its present size. It is far looser.
        most_expected: A bound on the expected size, from an earlier attempt.
    """

    of_peak: Scalar
    of_present: Scalar
    most_expected: Sizes


class History(NamedTuple):
    """What the accepted steps have shown.

    Attributes:
        size: The present size of each component.
        peak: The largest size that it has had.
        expected: The size that it may reach within this interval.
        rounding: The rounding errors of all steps, added as a random walk.
        couplings: Those of the last step.
        status: What was wrong with the last state.
    """

    size: Sizes
    peak: Sizes
    expected: Sizes
    rounding: Sizes
    couplings: Couplings | None
    status: Status

    def after(self, trial: TrialStep, accuracy: Accuracy) -> "History":
        """The history if the trial is accepted."""
        return History(
            size=trial.size,
            peak=jnp.maximum(self.peak, trial.size),
            expected=jnp.minimum(jnp.maximum(self.expected, trial.size), accuracy.most_expected),
            rounding=jnp.hypot(self.rounding, trial.diagnostics.rounding),
            couplings=trial.diagnostics.couplings,
            status=trial.diagnostics.status,
        )


class StepCounts(NamedTuple):
    """Counts within one interval.

    Attributes:
        linear_failures: The trials in which a linear solver failed.
        shortest: How many steps in a row were accepted only because they were the shortest.
    """

    trials: Int[Array, ""]
    accepted: Int[Array, ""]
    linear_failures: Int[Array, ""]
    shortest: Int[Array, ""]


class IntervalState(NamedTuple):
    """The loop's state. Positions and lengths are shares of the interval.

    Attributes:
        mesh: Where the accepted steps ended, after a 0, if that is wanted.
        stopped: Whether the steps shrank to nothing, or reached a faulty state.
    """

    position: Scalar
    next_step: Scalar
    state: State
    history: History
    diagnostics: Diagnostics
    counts: StepCounts
    mesh: Float[Array, " most_steps"] | None
    snapshots: Snapshots | None
    stopped: Bool[Array, ""]

    @property
    def arrived(self) -> Bool[Array, ""]:
        return (self.position >= 1) & ~self.stopped


def _allowed_error(
    accuracy: Accuracy, before: History, after: History, is_short: Bool[Array, ""]
) -> Sizes:
    """The error that a step may have, besides rounding."""
    depth = float(np.finfo(after.peak.dtype).eps) ** CONTROL.followed_digits
    present = jnp.maximum(jnp.maximum(before.size, after.size), depth * after.peak)
    of_peak = accuracy.of_peak * after.peak
    # A source that switches on in a decayed component would be followed to the shortest step.
    of_present = jnp.where(is_short, np.inf, accuracy.of_present * present)
    expected = CONTROL.expected_share * after.expected
    has_no_peak = expected > after.peak
    return jnp.where(has_no_peak, accuracy.of_peak * expected, jnp.minimum(of_peak, of_present))


def _step_factor(error: Scalar, order: int) -> Scalar:
    """An accepted step is followed by no shorter one, and a rejected step by a shorter one."""
    least = jnp.where(error < 1, 1, CONTROL.least_factor)
    return jnp.clip(CONTROL.safety * error ** (-1 / order), least, CONTROL.most_factor)


def _longest(dynamics: Dynamics, index: Int[Array, ""], limits: Limits) -> Scalar:
    span = dynamics.span(index)
    return jnp.minimum(limits.max_step, dynamics.longest_step(span)) / span.length


def start_of_interval(
    system: AugmentedSystem,
    index: Int[Array, ""],
    y: Solutions,
    history: History,
    first_step: Scalar,
    limits: Limits,
    wanted: Bool[Array, ""],
    snapshots: Snapshots | None,
) -> IntervalState:
    """The state before any step, which is stopped unless `wanted`. Tangents need the mesh."""
    return IntervalState(
        position=jnp.zeros_like(first_step),
        next_step=jnp.minimum(first_step, _longest(system.dynamics, index, limits)),
        state=system.state(index, y),
        history=history,
        diagnostics=Diagnostics.none_yet(history.size),
        counts=StepCounts(*[jnp.int32(0)] * len(StepCounts._fields)),
        mesh=jnp.zeros(limits.most_steps + 1, y.dtype) if system.levels else None,
        snapshots=snapshots,
        stopped=~wanted,
    )


def step_on(
    system: AugmentedSystem,
    index: Int[Array, ""],
    state: IntervalState,
    accuracy: Accuracy,
    limits: Limits,
    most_trials: Int[Array, ""] | int,
) -> IntervalState:
    """Step to the end of an interval, or until it has had so many trials."""
    dynamics = system.dynamics
    longest = _longest(dynamics, index, limits)
    eps = float(np.finfo(longest.dtype).eps)

    def try_step(now: IntervalState) -> IntervalState:
        start = now.position
        end = jnp.where(start + CONTROL.stretch * now.next_step >= 1, 1, start + now.next_step)
        length = end - start
        state, trial = system.trial(
            index, start, length, now.state, now.diagnostics, accuracy.of_peak
        )
        history = now.history.after(trial, accuracy)

        allowed = _allowed_error(accuracy, now.history, history, length < eps**0.5 * start)
        allowed += trial.diagnostics.rounding
        stage_error = (trial.stage_error / allowed[0]).max()
        error = jnp.maximum((trial.error / allowed).max(), stage_error)
        error = jnp.where(trial.solved & ~jnp.isnan(error), error, np.inf)
        stages_converged = trial.solved & (stage_error < 1)

        shortest = eps * (start + eps**2)
        is_shortest = (error >= 1) & (length <= 2 * shortest)
        in_a_row = jnp.where(is_shortest, now.counts.shortest + 1, 0)
        underflows = is_shortest & ~(stages_converged & (in_a_row <= CONTROL.most_shortest_steps))
        accepted = (error < 1) | (is_shortest & ~underflows)
        position = jnp.where(accepted, end, start)

        # A retry must be shorter by more than rounding, or it would be the same step again.
        most = jnp.where(accepted, longest, length - shortest)
        proposed = length * _step_factor(error, dynamics.order)
        next_step = jnp.maximum(jnp.minimum(proposed, most), shortest)
        # A last step that was cut to fit says nothing about the next.
        next_step = jnp.where(position >= 1, jnp.maximum(next_step, now.next_step), next_step)

        expected = jnp.where(stages_converged, history.expected, now.history.expected)
        history = select(accepted, history, now.history)._replace(expected=expected)
        counts = StepCounts(
            trials=now.counts.trials + 1,
            accepted=now.counts.accepted + accepted.astype(jnp.int32),
            linear_failures=now.counts.linear_failures + trial.linear_failure.astype(jnp.int32),
            shortest=in_a_row,
        )
        state = select(accepted, state, now.state)
        snapshots = now.snapshots
        if snapshots is not None:
            snapshots = snapshots.after(dynamics, dynamics.span(index), position, state.y[0, FINE])
        return IntervalState(
            position=position,
            next_step=next_step,
            state=state,
            snapshots=snapshots,
            history=history,
            diagnostics=select(accepted, trial.diagnostics, now.diagnostics),
            counts=counts,
            mesh=None if now.mesh is None else now.mesh.at[counts.accepted].set(position),
            stopped=underflows | (history.status != SUCCESS),
        )

    def goes_on(now: IntervalState) -> Bool[Array, ""]:
        return (now.position < 1) & ~now.stopped & (now.counts.trials < most_trials)

    return lax.while_loop(goes_on, try_step, state)
