"""A bound on what XLA fuses."""

from collections.abc import Callable

import numpy as np
from jax import lax
from jaxtyping import Array


def unfused(compute: Callable[[], Array], like: Callable[[], Array]) -> Array:
    """`compute()`, stored before it is used. `like()` has its shape, type and sharding.

    On a CPU, XLA repeats cheap operations inside each of their users, however many there are, and
    it drops an `optimization_barrier` before it does so. It does not reach into a branch.
    """
    taken = lax.optimization_barrier(np.int32(1))
    return lax.switch(taken, [like, compute])
