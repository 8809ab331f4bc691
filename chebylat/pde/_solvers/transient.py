"""The compiled program that steps an equation in time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _tolerances as tolerances
from .._checks.failures import Failure, Outcome, status_of
from .._checks.posedness import is_underdetermined
from .._discrete.galerkin import Galerkin
from .._discrete.layout import Layout, real_sizes, to_real
from .._discrete.setting import Setting
from .._iterations.newton import NewtonOptions
from .._preconditioners.resolvent import groups_of, shared_eigenbases
from .._statement.data import Samples
from .._statement.equation import Equation
from .._statement.program import Program
from .._stepping.control import Limits
from .._stepping.derivatives import integrate
from .._stepping.dynamics import Dynamics, Span
from .._stepping.schedule import Schedule

# These steer the work. They are tuned, and judged by `benchmarks/stepping.py` and the tests.
# Every stage factorises anew, so only up to this many real unknowns does that pay.
_MOST_DENSE = 300
_MOST_CYCLE = 64
_MOST_NEWTON_TRIALS = 10


def _options(layout: Layout, equation: Equation) -> NewtonOptions:
    blocks = real_sizes(layout, equation.dtype)
    # Dispersion, and waves between unlike bases, are beyond the separable preconditioner.
    dispersive = any(sum(term.orders) == 3 for term in equation.reads)
    awkward = dispersive or len(groups_of(layout)) > 1
    return NewtonOptions(
        cycle=min(sum(blocks) + 1, _MOST_CYCLE),
        blocks=blocks,
        dense=awkward and sum(blocks) <= _MOST_DENSE,
        in_time_step=True,
        most_trials=_MOST_NEWTON_TRIALS,
    )


def _faults(dynamics: Dynamics, schedule: Schedule) -> dict[Failure, Array]:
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
        Failure.UNDERDETERMINED: is_underdetermined(dynamics.space, dynamics.equation, terms),
    }


def step_in_time(
    setting: Setting,
    equation: Equation,
    moving: Program | None,
    initial: Samples,
    schedule: Schedule,
    most_steps: int,
) -> Outcome:
    """The coefficients at each time. `moving` gives the boundary data, unless they are fixed."""
    dtype = equation.dtype
    schedule = schedule.in_precision(np.finfo(dtype).dtype)
    times = schedule.times
    bare = Galerkin.orthonormal(setting, equation.reads, dtype)
    space = bare.with_data(setting.faces, dtype).with_orthogonal_lifts()
    dynamics = Dynamics(
        # Data that move replace the first ones, which must then take no tangents.
        space=space if moving is None else lax.stop_gradient(bare),
        moving=moving,
        equation=equation,
        separable=shared_eigenbases(setting, equation),
        initial=to_real(space.project(initial, dtype)),
        spans=Span(times[:-1], lax.stop_gradient(times[1:]), schedule.lengths),
        options=_options(setting.layout, equation),
        reads_time=equation.reads_time or moving is not None,
    )
    status = status_of(_faults(*lax.stop_gradient((dynamics, schedule))))
    states = dynamics.initial[None]
    reached = times[0]
    trials = jnp.int32(0)
    if len(times) > 1:
        tol = jnp.maximum(schedule.tol, tolerances.least_time_tolerance(dtype))
        attempt = integrate(dynamics, Limits(tol, schedule.max_step, status >= 0, most_steps))
        status = jnp.where(status >= 0, status, attempt.status)
        states = jnp.concatenate([states, attempt.states])
        reached = attempt.time
        trials = attempt.trials
    history = jax.vmap(dynamics.coefficients, out_axes=1)(times, states)
    return Outcome(history, status, trials, reached)
