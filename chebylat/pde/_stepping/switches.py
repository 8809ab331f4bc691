"""Data that switch on an output time.

Rounding decides whether `t > 0.3` holds at the fourth of `linspace(0, 1, 11)`. If it does, the
interval before ends with a pulse of one rounding. From rest that is all of the state, and no step
can follow it. So the clock of such an interval stops a few roundings early, and its result is the
state from before the switch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._linalg.vectors import Scalar, block_norms
from .dynamics import Dynamics, Span

# Derived: a time from `linspace` or `arange` is up to two roundings off its decimal.
_ROUNDINGS = 4
# A rate has switched if it changes this many times more than just before. A choice: smooth data
# give about 1, and a wrong answer only stops the clock early where they hardly change.
_SUDDEN = 1024


def last_times(dynamics: Dynamics) -> Float[Array, " intervals"]:
    """The time in each interval up to which the data are read."""
    initial = dynamics.initial
    eps = float(np.finfo(initial.dtype).eps)
    # A switch may multiply a component that starts from rest.
    states = jnp.stack([initial, initial + 1])

    def norms(rates: Float[Array, "states n"]) -> Float[Array, "states components"]:
        return jax.vmap(block_norms, (0, None))(rates[:, : sum(dynamics.blocks)], dynamics.blocks)

    def last_time(span: Span) -> Scalar:
        end = span.end
        # A time is rounded as the first one is too, to which steps were added.
        margin = _ROUNDINGS * eps * jnp.maximum(abs(end), abs(dynamics.start))
        times = end - jnp.minimum(margin, span.length / 2) * jnp.arange(3, dtype=end.dtype)
        rates = jax.vmap(jax.vmap(dynamics.rate, (None, 0)), (0, None))(times, states)
        at_end, before, earlier = rates
        latest, usual, size = map(norms, (at_end - before, before - earlier, before))
        has_switched = latest > _SUDDEN * (usual + eps * size)
        return jnp.where(has_switched.any(), times[1], end)

    return lax.map(last_time, dynamics.spans)
