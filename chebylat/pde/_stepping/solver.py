"""The compiled program that steps an equation in time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _tolerances as tolerances
from .._compiling import compiled
from .._failures import SUCCESS, Failure, Outcome, Status, earliest, status_of
from .._space.posedness import is_underdetermined
from .attempts import Attempt
from .control import Limits
from .derivatives import integrate
from .dynamics import Dynamics, Faults, Span
from .exponential.setup import exponential_dynamics
from .implicit.setup import implicit_dynamics
from .problem import Evolution
from .progress import attempt_and_report
from .schedule import Schedule
from .switches import last_times


def _faults(problem: Evolution, dynamics: Dynamics, schedule: Schedule) -> Faults:
    """What is wrong with the problem before any step."""
    times = schedule.times
    y = dynamics.initial
    rate = dynamics.rate(times[0], y)
    terms = dynamics.linearised(times[0], y).strong()
    rounding = float(np.finfo(times.dtype).eps) * abs(times[1:])
    blurred = jnp.cumsum(schedule.lengths) < tolerances.LEAST_ROUNDINGS_ELAPSED * rounding
    return {
        Failure.TIMES: ~(jnp.all(schedule.lengths > 0) & jnp.isfinite(times).all()),
        Failure.MAX_STEP: ~(schedule.max_step > 0),
        Failure.ROUNDED_TIMES: blurred.any() & (dynamics.reads_time | ~schedule.exact_lengths),
        Failure.UNDEFINED: ~(jnp.isfinite(y).all() & jnp.isfinite(rate).all()),
        Failure.UNDERDETERMINED: is_underdetermined(dynamics.bare, problem.joint, terms),
    }


class _Start(NamedTuple):
    """An evolution before its first step.

    Attributes:
        times: Those at which the results take their data.
        status: What is wrong with it already.
    """

    dynamics: Dynamics
    limits: Limits
    times: Float[Array, " times"]
    status: Status


def _set_up(problem: Evolution, schedule: Schedule, most_steps: int, snapshots: int) -> _Start:
    dtype = problem.rate.dtype
    schedule = schedule.in_precision(np.finfo(dtype).dtype)
    times = schedule.times
    tol = jnp.maximum(schedule.tol, tolerances.least_time_tolerance(dtype))
    spans = Span(times[:-1], lax.stop_gradient(times[1:]), schedule.lengths)
    build = implicit_dynamics if problem.linear is None else exponential_dynamics
    dynamics, faults = build(problem, times[0], spans, tol)
    faults |= _faults(problem, *lax.stop_gradient((dynamics, schedule)))
    first, of_first = dynamics.consistent(dynamics.initial)
    dynamics = dataclasses.replace(dynamics, initial=first)
    status = status_of(faults | of_first)
    if len(times) > 1 and dynamics.reads_time:
        last = last_times(lax.stop_gradient(dynamics))
        dynamics = dataclasses.replace(dynamics, spans=spans._replace(end=last))
        times = times.at[1:].add(last - spans.end)
    limits = Limits(tol, schedule.max_step, status != SUCCESS, most_steps, snapshots)
    return _Start(dynamics, limits, times, status)


def _outcome(start: _Start, attempt: Attempt | None) -> tuple[Outcome, Any]:
    """The coefficients at each time, and the times and coefficients of any snapshots.

    With one time, there is no attempt.
    """
    dynamics, _, times, status = start
    states = dynamics.initial[None]
    reached = times[0]
    trials = jnp.int32(0)
    if attempt is not None:
        status = jnp.where(status != SUCCESS, status, attempt.status)
        states = jnp.concatenate([states, attempt.states])
        reached = attempt.time
        trials = attempt.trials
    history, faults = dynamics.results(times, states)
    between = None
    if attempt is not None and attempt.snapshots is not None:
        between = attempt.snapshots.times, dynamics.on_lattice(*attempt.snapshots)
    return Outcome(history, earliest(status, status_of(faults)), trials, reached), between


@functools.partial(compiled, static_argnums=(2, 3))
def step_in_time(
    problem: Evolution, schedule: Schedule, most_steps: int, snapshots: int
) -> tuple[Outcome, Any]:
    start = _set_up(problem, schedule, most_steps, snapshots)
    return _outcome(start, integrate(*start[:2]) if len(start.times) > 1 else None)


_set_up_alone = compiled(_set_up, static_argnums=(2, 3))
_outcome_alone = compiled(_outcome)


def step_and_report(
    problem: Evolution, schedule: Schedule, most_steps: int, snapshots: int
) -> tuple[Outcome, Any]:
    """The same in several programs, for a call that is not traced."""
    start = _set_up_alone(problem, schedule, most_steps, snapshots)
    return _outcome_alone(start, attempt_and_report(*start[:2]) if len(start.times) > 1 else None)
