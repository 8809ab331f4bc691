"""The attempts of an eager call, with their loops on the host so that it can report on them."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

from .._compiling import compiled
from .._failures import SUCCESS
from .attempts import Attempt, Attempts, is_worth_another
from .control import IntervalState, Limits
from .dynamics import Dynamics

# A choice: the seconds between two reports within an interval.
_PAUSE = 1.0

_none_yet = compiled(lambda dynamics, limits: Attempts.none_yet(dynamics, limits, ()))
_begin, _step, _finish = map(compiled, (Attempts.begin, Attempts.step, Attempts.finish))


def _reported_steps(
    attempts: Attempts, state: IntervalState, index: int, label: str
) -> IntervalState:
    """One interval, in runs of steps that double until one lasts about the pause."""
    starts, ends, lengths = map(np.asarray, attempts.system.dynamics.spans)
    most = attempts.limits.most_steps
    run = 1
    while True:
        began = time.perf_counter()
        state = _step(attempts, state, index, min(int(state.counts.trials) + run, most))
        position, trials = float(state.position), int(state.counts.trials)
        is_over = position >= 1 or bool(state.stopped) or trials >= most
        if is_over or time.perf_counter() - began > _PAUSE / 2:
            now = starts[index] + position * lengths[index]
            print(f"evolve: t = {now:.6g} of {ends[-1]:.6g}{label}", file=sys.stderr, flush=True)
        else:
            run *= 2
        if is_over:
            return state


def attempt_and_report(dynamics: Dynamics, limits: Limits) -> Attempt:
    """`attempt_until_confirmed`, with the time reached on standard error."""
    attempts = _none_yet(dynamics, limits)
    label = ""
    while is_worth_another(attempts.last):
        progress = attempts.first
        kept = []
        for index in range(len(attempts.last.states)):
            state = _begin(attempts, progress, index)
            if progress.status == SUCCESS:
                state = _reported_steps(attempts, state, index, label)
            progress, own = _finish(attempts, progress, index, state)
            kept.append(own)
        stacked = jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *kept)
        attempts = attempts.after(attempts.result(progress, stacked))
        label = ", again with shorter steps"
    return attempts.last
