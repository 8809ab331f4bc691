"""The check of a solution in time, and tighter attempts until it passes.

At each output time, the coarse and the fine solution must differ by at most

    CONFIRMING_DIFFERENCE × (tol × peak + rounding)

in each component. The fine one is then the result. If they differ by more, all starts again with a
tighter step tolerance. A state that has been confirmed is kept, so none depends on a later time.
`control.py` defines the peak and the expected size.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._failures import SUCCESS, Failure, Status, earliest, status_for, status_of
from .._linalg.vectors import Scalar
from .._tolerances import CONFIRMING_DIFFERENCE
from .control import (
    CONTROL,
    Accuracy,
    History,
    IntervalState,
    Limits,
    Snapshots,
    start_of_interval,
    step_on,
)
from .dynamics import COARSE, FINE, Dynamics
from .tangents import Levels
from .trial import AugmentedSystem, Diagnostics, Sizes, Solutions, spread_by


class _Restarts(NamedTuple):
    """The parameters of the attempts.

    Attributes:
        first_share: The first step tolerance over `tol`. Tuned: most diffusions then pass at once.
        first_loose_tolerance: The tolerance relative to a decayed component, over that share.
            Tuned: its steps then span an e-fold.
        most_failure_rate: A run that fails is the linear solver's fault if that failed in a larger
            share of the trials. When it limits the steps, each of its failures is followed by only
            a few shorter steps that succeed.
    """

    first_share: float = 0.5
    first_loose_tolerance: float = 0.01
    most_failure_rate: float = 1 / 8


_RESTARTS = _Restarts()


def _tightening(dynamics: Dynamics) -> int:
    """Each attempt about doubles the steps, so all the failed ones cost less than the last."""
    return 2**dynamics.order


class Attempt(NamedTuple):
    """A pass through all the intervals.

    Attributes:
        gave_up: Whether it ran out of steps, where an earlier one had not.
        states: The fine solution at the end of each interval.
        peaks: The peaks there, or infinity where the attempt did not arrive.
        meshes: The ends of each interval's steps, if there are tangents.
        steps: How many steps each interval has.
        confirmed: How many of the states have passed the check.
        status: Why the attempt ended early.
        time: Where it ended.
        trials: The trial steps of this and all earlier attempts.
    """

    step_tolerance: Scalar
    gave_up: Bool[Array, ""]
    states: Float[Array, "intervals unknowns"]
    peaks: Any
    meshes: Float[Array, "intervals most_steps"] | None
    steps: Int[Array, " intervals"]
    confirmed: Int[Array, ""]
    status: Status
    time: Scalar
    trials: Int[Array, ""]
    snapshots: Snapshots | None


class _Progress(NamedTuple):
    """An attempt at the start of an interval.

    Attributes:
        next_step: In units of time.
        lacks_a_scale: Whether a component is zero, or has far outgrown its earlier peak.
    """

    y: Solutions
    history: History
    next_step: Scalar
    lacks_a_scale: Bool[Array, ""]
    confirmed: Int[Array, ""]
    status: Status
    time: Scalar
    trials: Int[Array, ""]
    snapshots: Snapshots | None


def _agree(
    system: AugmentedSystem, end: IntervalState, tol: Scalar, elapsed: Scalar
) -> Bool[Array, ""]:
    """The check."""
    history = end.history
    y = end.state.y
    difference = y[:, COARSE] - y[:, FINE]
    difference = system.sizes(system.beyond_truncation(difference[:, None], y, 1.0))
    rounding = spread_by(history.couplings, elapsed, history.rounding)
    close = difference <= CONFIRMING_DIFFERENCE * (tol * history.peak + rounding)
    # Too large an expected size has let through errors, and pulses, that both solutions may share.
    realistic = CONTROL.expected_share * history.expected <= history.peak + rounding / tol
    return jnp.all(close & realistic)


def _status(end: IntervalState, agree: Bool[Array, ""], peak_before: Sizes) -> Status:
    # Growth by all the digits is a blow-up too, even if the steps run out before it overflows.
    eps = float(np.finfo(peak_before.dtype).eps)
    exploded = jnp.any((peak_before[0] > 0) & (eps * end.history.peak[0] > peak_before[0]))
    counts = end.counts
    solver_failed = counts.linear_failures > _RESTARTS.most_failure_rate * counts.trials
    failed = {
        Failure.STAGES: ~end.arrived & solver_failed,
        Failure.BLOW_UP: ~end.arrived & (end.stopped | exploded),
        Failure.STEP_LIMIT: ~end.arrived,
        Failure.UNCONFIRMED: ~agree,
    }
    return earliest(end.history.status, status_of(failed))


def _first_progress(system: AugmentedSystem, limits: Limits) -> _Progress:
    y = system.initial()
    spans = system.dynamics.spans
    peak = system.sizes(y)
    nothing = Diagnostics.none_yet(peak)
    zeros = jnp.zeros_like(peak)
    return _Progress(
        y=y,
        history=History(peak, peak, zeros, zeros, nothing.couplings, nothing.status),
        next_step=CONTROL.first_step * spans.length[0],
        lacks_a_scale=jnp.any(peak == 0),
        confirmed=jnp.int32(0),
        # The caller knows the cause of a refusal, and any failure stops the steps.
        status=status_of({Failure.UNDEFINED: limits.refused}),
        time=spans.start[0],
        snapshots=Snapshots.of_start(system.dynamics, limits.snapshots),
        trials=jnp.int32(0),
    )


class Attempts(eqx.Module):
    """An attempt in parts, for a loop in a compiled program or on the host.

    Attributes:
        first: Where each attempt begins.
        last: The attempt before.
    """

    system: AugmentedSystem
    limits: Limits
    first: _Progress
    last: Attempt

    @staticmethod
    def none_yet(dynamics: Dynamics, limits: Limits, levels: Levels) -> "Attempts":
        system = AugmentedSystem.of(dynamics, levels, limits.tol)
        first = _first_progress(system, limits)
        count = len(dynamics.spans.start)
        last = Attempt(
            step_tolerance=_tightening(dynamics) * _RESTARTS.first_share * limits.tol,
            gave_up=jnp.bool_(False),
            states=lax.broadcast(dynamics.initial, (count,)),
            peaks=lax.broadcast(jnp.full_like(first.history.peak, np.inf), (count,)),
            meshes=jnp.zeros((count, limits.most_steps + 1), first.y.dtype) if levels else None,
            steps=jnp.zeros(count, jnp.int32),
            confirmed=jnp.int32(0),
            status=status_for(Failure.UNCONFIRMED),
            time=first.time,
            snapshots=first.snapshots,
            trials=jnp.int32(0),
        )
        return Attempts(system, limits, first, last)

    def after(self, last: Attempt) -> "Attempts":
        return dataclasses.replace(self, last=last)

    @property
    def step_tolerance(self) -> Scalar:
        return self.last.step_tolerance / _tightening(self.system.dynamics)

    def begin(self, progress: _Progress, index: Array) -> IntervalState:
        system = self.system
        running = progress.status == SUCCESS
        expected = jnp.zeros_like(progress.history.peak)
        if system.dynamics.reads_time:
            expected = system.forcing_ahead(index, progress.y, running & progress.lacks_a_scale)
        history = progress.history._replace(expected=expected)
        first_step = progress.next_step / system.dynamics.span(index).length
        return start_of_interval(
            system, index, progress.y, history, first_step, self.limits, running, progress.snapshots
        )

    def step(self, state: IntervalState, index: Array, most_trials: Array | int) -> IntervalState:
        tight = self.step_tolerance
        loose = jnp.maximum(_RESTARTS.first_loose_tolerance * tight / self.limits.tol, tight)
        accuracy = Accuracy(tight, loose, self.last.peaks[index])
        return step_on(self.system, index, state, accuracy, self.limits, most_trials)

    def finish(
        self, progress: _Progress, index: Array, end: IntervalState
    ) -> tuple[_Progress, Any]:
        """The check at an interval's end, and what the attempt keeps of that interval."""
        dynamics = self.system.dynamics
        span = dynamics.span(index)
        running = progress.status == SUCCESS
        peak_before = progress.history.peak
        was_confirmed = index < self.last.confirmed
        elapsed = dynamics.elapsed(span, 1.0)
        agree = was_confirmed | _agree(self.system, end, self.limits.tol, elapsed)
        status = jnp.where(running, _status(end, agree, peak_before), progress.status)
        after = _Progress(
            y=end.state.y,
            history=end.history,
            next_step=end.next_step * span.length,
            lacks_a_scale=jnp.any(peak_before <= CONTROL.expected_share * end.history.peak),
            confirmed=progress.confirmed + (status == SUCCESS).astype(jnp.int32),
            status=status,
            time=jnp.where(running, span.time(end.position), progress.time),
            trials=progress.trials + end.counts.trials,
            snapshots=end.snapshots,
        )
        state = jnp.where(was_confirmed, self.last.states[index], end.state.y[0, FINE])
        peak = jnp.where(end.arrived, end.history.peak, np.inf)
        return after, (state, peak, end.mesh, end.counts.accepted)

    def result(self, end: _Progress, kept: Any) -> Attempt:
        last = self.last
        states, peaks, meshes, steps = kept
        # If tighter steps run out, the cause is still the state that was left unconfirmed.
        gave_up = (last.trials > 0) & (end.status == status_for(Failure.STEP_LIMIT))
        return Attempt(
            step_tolerance=self.step_tolerance,
            gave_up=gave_up,
            states=states,
            peaks=peaks,
            meshes=meshes,
            steps=steps,
            confirmed=end.confirmed,
            status=jnp.where(gave_up, last.status, end.status),
            time=jnp.where(gave_up, last.time, end.time),
            trials=last.trials + end.trials,
            snapshots=end.snapshots,
        )


def is_worth_another(last: Attempt) -> Bool[Array, ""]:
    # Below eps, only rounding decides the steps.
    is_above_rounding = last.step_tolerance > float(np.finfo(last.step_tolerance.dtype).eps)
    return (last.status == status_for(Failure.UNCONFIRMED)) & ~last.gave_up & is_above_rounding


def attempt_until_confirmed(dynamics: Dynamics, limits: Limits, levels: Levels) -> Attempt:
    """The last attempt, without its peaks, whose shape depends on the levels."""
    dynamics, limits = lax.stop_gradient((dynamics, limits))
    attempts = Attempts.none_yet(dynamics, limits, levels)

    def another(last: Attempt) -> Attempt:
        own = attempts.after(last)

        def advance(progress: _Progress, index: Array) -> tuple[_Progress, Any]:
            end = own.step(own.begin(progress, index), index, limits.most_steps)
            return own.finish(progress, index, end)

        return own.result(*lax.scan(advance, own.first, jnp.arange(len(last.states))))

    return lax.while_loop(is_worth_another, another, attempts.last)._replace(peaks=None)
