"""A bound on what XLA fuses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def unfused(compute: Callable[[], Array], like: Array | jax.ShapeDtypeStruct) -> Array:
    """`compute()`, an array of the shape and type of `like`, stored before it is used.

    On a CPU, XLA repeats cheap operations inside each of their users, however many there are, and
    it drops an `optimization_barrier` before it does so. It does not reach into a branch.
    """
    taken = lax.optimization_barrier(np.int32(1))
    return lax.switch(taken, [lambda: jnp.zeros_like(like), compute])
