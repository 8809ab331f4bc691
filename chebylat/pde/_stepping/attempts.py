"""The check of a solution in time, and tighter attempts until it passes.

At each output time, the coarse and the fine solution must differ by at most

    CONFIRMING_DIFFERENCE × (tol × peak + rounding)

in each component. The fine one is then the result. If they differ by more, all starts again with a
tighter step tolerance. A state that has been confirmed is kept, so none depends on a later time.
`control.py` defines the peak and the outlook.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._checks.failures import Failure, earliest, status_for, status_of
from .._iterations.vectors import Scalar
from .._tolerances import CONFIRMING_DIFFERENCE
from .control import FIRST_STEP, OUTLOOK_SHARE, Accuracy, Crossing, Limits, Record, cross_interval
from .dynamics import COARSE, FINE, Dynamics
from .tangents import Levels
from .trial import Sizes, Solutions, Stacked, Survey, spread_by

# The first step tolerance over `tol`. It is tuned so that most diffusions pass at once.
_FIRST_SHARE = 0.5
# The tolerance relative to a decayed component, over that share. Tuned: its steps span an e-fold.
_FIRST_LOOSE_TOLERANCE = 0.01
# A run that fails is the linear solver's fault if that failed in this share of the trials. Derived:
# when it limits the steps, each of its failures is followed by a few shorter steps that succeed.
_TELLING_DEFEATS = 1 / 8


def _tightening(dynamics: Dynamics) -> int:
    """Each attempt about doubles the steps, so all the failed ones cost less than the last."""
    return 2**dynamics.order


class Attempt(NamedTuple):
    """A pass through all the intervals.

    Attributes:
        gave_up: Whether it ran out of steps, where an earlier one had not.
        states: The fine solution at the end of each interval.
        peaks: The peaks there, or infinity where the attempt did not arrive.
        meshes: The ends of each interval's steps, if tangents ride along.
        steps: How many steps each interval has.
        confirmed: How many of the states have passed the check.
        status: Why the attempt ended early, as from `status_of`.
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
    status: Int[Array, ""]
    time: Scalar
    trials: Int[Array, ""]


class _Progress(NamedTuple):
    """An attempt at the start of an interval.

    Attributes:
        record: The record of the last interval, but with `next_step` in units of time.
        emerging: Whether a component is zero, or has far outgrown its earlier peak.
    """

    y: Solutions
    record: Record
    emerging: Bool[Array, ""]
    confirmed: Int[Array, ""]
    status: Int[Array, ""]
    time: Scalar
    trials: Int[Array, ""]


def _agree(stacked: Stacked, crossing: Crossing, tol: Scalar, elapsed: Scalar) -> Bool[Array, ""]:
    """The check."""
    record = crossing.record
    difference = crossing.y[:, COARSE] - crossing.y[:, FINE]
    difference = stacked.sizes(stacked.beyond_truncation(difference[:, None], crossing.y, 1.0))
    rounding = spread_by(record.couplings, elapsed, record.rounding)
    close = difference <= CONFIRMING_DIFFERENCE * (tol * record.peak + rounding)
    # An outlook that did not come true has let through errors, and pulses, that both may share.
    realistic = OUTLOOK_SHARE * record.outlook <= record.peak + rounding / tol
    return jnp.all(close & realistic)


def _status(crossing: Crossing, agree: Bool[Array, ""], peak_before: Sizes) -> Int[Array, ""]:
    record = crossing.record
    # Growth by all the digits is a blow-up too, even if the steps run out before it overflows.
    eps = float(np.finfo(peak_before.dtype).eps)
    exploded = jnp.any((peak_before[0] > 0) & (eps * record.peak[0] > peak_before[0]))
    failed = {
        Failure.STAGES: ~crossing.arrived & (record.defeats > _TELLING_DEFEATS * crossing.trials),
        Failure.BLOW_UP: ~crossing.arrived & (~crossing.out_of_steps | exploded),
        Failure.STEP_LIMIT: ~crossing.arrived,
        Failure.UNCONFIRMED: ~agree,
    }
    return earliest(record.fault, status_of(failed))


def _first_progress(stacked: Stacked, limits: Limits, with_mesh: bool) -> _Progress:
    y = stacked.initial()
    spans = stacked.dynamics.spans
    peak = stacked.sizes(y)
    survey = Survey.none_yet(peak)
    record = Record(
        size=peak,
        peak=peak,
        outlook=jnp.zeros_like(peak),
        rounding=jnp.zeros_like(peak),
        couplings=survey.couplings,
        next_step=FIRST_STEP * spans.length[0],
        forced=jnp.int32(0),
        fault=survey.fault,
        defeats=jnp.int32(0),
        mesh=jnp.zeros(limits.most_steps + 1, y.dtype) if with_mesh else None,
        steps=jnp.int32(0),
    )
    return _Progress(
        y=y,
        record=record,
        emerging=jnp.any(peak == 0),
        confirmed=jnp.int32(0),
        # The caller knows the cause of a refusal, and any status stops the steps.
        status=status_of({Failure.UNDEFINED: limits.refused}),
        time=spans.start[0],
        trials=jnp.int32(0),
    )


def _attempt(stacked: Stacked, limits: Limits, first: _Progress, last: Attempt) -> Attempt:
    dynamics = stacked.dynamics
    step_tolerance = last.step_tolerance / _tightening(dynamics)
    loose_tolerance = jnp.maximum(
        _FIRST_LOOSE_TOLERANCE * step_tolerance / limits.tol, step_tolerance
    )

    def advance(progress: _Progress, index: Array) -> tuple[_Progress, Any]:
        span = dynamics.span(index)
        running = progress.status < 0
        before = progress.record
        outlook = jnp.zeros_like(before.peak)
        if dynamics.reads_time:
            outlook = stacked.forcing_ahead(index, progress.y, running & progress.emerging)
        record = before._replace(
            outlook=outlook,
            next_step=before.next_step / span.length,
            steps=jnp.int32(0),
            defeats=jnp.int32(0),
        )
        accuracy = Accuracy(step_tolerance, loose_tolerance, last.peaks[index])
        crossing = cross_interval(stacked, index, progress.y, record, accuracy, limits, running)
        record = crossing.record

        elapsed = dynamics.elapsed(span, 1.0)
        agree = _agree(stacked, crossing, limits.tol, elapsed) | (index < last.confirmed)
        status = jnp.where(running, _status(crossing, agree, before.peak), progress.status)
        after = _Progress(
            y=crossing.y,
            record=record._replace(next_step=record.next_step * span.length),
            emerging=jnp.any(before.peak <= OUTLOOK_SHARE * record.peak),
            confirmed=progress.confirmed + (status < 0).astype(jnp.int32),
            status=status,
            time=jnp.where(running, span.time(crossing.share), progress.time),
            trials=progress.trials + crossing.trials,
        )
        state = jnp.where(index < last.confirmed, last.states[index], crossing.y[0, FINE])
        peak = jnp.where(crossing.arrived, record.peak, np.inf)
        return after, (state, peak, record.mesh, record.steps)

    end, (states, peaks, meshes, steps) = lax.scan(advance, first, jnp.arange(len(last.states)))
    # If tighter steps run out, the cause is still the state that was left unconfirmed.
    gave_up = (last.trials > 0) & (end.status == status_for(Failure.STEP_LIMIT))
    return Attempt(
        step_tolerance=step_tolerance,
        gave_up=gave_up,
        states=states,
        peaks=peaks,
        meshes=meshes,
        steps=steps,
        confirmed=end.confirmed,
        status=jnp.where(gave_up, last.status, end.status),
        time=jnp.where(gave_up, last.time, end.time),
        trials=last.trials + end.trials,
    )


def attempt_until_confirmed(dynamics: Dynamics, limits: Limits, levels: Levels) -> Attempt:
    """The last attempt, without its peaks, whose shape depends on the levels."""
    dynamics, limits = lax.stop_gradient((dynamics, limits))
    stacked = Stacked.of(dynamics, levels, limits.tol)
    first = _first_progress(stacked, limits, with_mesh=bool(levels))
    unconfirmed = status_for(Failure.UNCONFIRMED)
    eps = float(np.finfo(limits.tol.dtype).eps)

    def is_worth_another(last: Attempt) -> Array:
        # Below eps, only rounding decides the steps.
        return (last.status == unconfirmed) & ~last.gave_up & (last.step_tolerance > eps)

    def for_each_interval(example: Any) -> Any:
        count = len(dynamics.spans.start)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), example)

    none_yet = Attempt(
        step_tolerance=_tightening(dynamics) * _FIRST_SHARE * limits.tol,
        gave_up=jnp.bool_(False),
        states=for_each_interval(dynamics.initial),
        peaks=for_each_interval(jnp.full_like(first.record.peak, np.inf)),
        meshes=for_each_interval(first.record.mesh),
        steps=for_each_interval(first.record.steps),
        confirmed=jnp.int32(0),
        status=unconfirmed,
        time=first.time,
        trials=jnp.int32(0),
    )
    another = functools.partial(_attempt, stacked, limits, first)
    return lax.while_loop(is_worth_another, another, none_yet)._replace(peaks=None)
