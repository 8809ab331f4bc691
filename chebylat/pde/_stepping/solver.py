"""The compiled program that steps an equation in time."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import _tolerances as tolerances
from .._failures import SUCCESS, Failure, Outcome, earliest, status_of
from .._space.posedness import is_underdetermined
from .control import Limits
from .derivatives import integrate
from .dynamics import Dynamics, Faults, Span
from .exponential.setup import exponential_dynamics
from .implicit.setup import implicit_dynamics
from .problem import Evolution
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


def step_in_time(problem: Evolution, schedule: Schedule, most_steps: int) -> Outcome:
    """The coefficients at each time."""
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
    states = first[None]
    reached = times[0]
    trials = jnp.int32(0)
    if len(times) > 1:
        if dynamics.reads_time:
            last = last_times(lax.stop_gradient(dynamics))
            dynamics = dataclasses.replace(dynamics, spans=spans._replace(end=last))
            times = times.at[1:].add(last - spans.end)
        attempt = integrate(dynamics, Limits(tol, schedule.max_step, status != SUCCESS, most_steps))
        status = jnp.where(status != SUCCESS, status, attempt.status)
        states = jnp.concatenate([states, attempt.states])
        reached = attempt.time
        trials = attempt.trials
    history, faults = dynamics.results(times, states)
    return Outcome(history, earliest(status, status_of(faults)), trials, reached)
