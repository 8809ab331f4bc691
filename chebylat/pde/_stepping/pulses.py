"""What a step's stages would miss of a source or a boundary value that changes quickly.

At a frozen state, the rate g(t) = f(t, y) costs no solve, so it can be sampled densely. A step
treats g as about a polynomial. With p the one through six nodes, the step then misses

    h × mean over the samples of wⱼ (g − p)(tⱼ).

This is a null rule (Berntsen and Espelid, 1991): zero for a polynomial of degree 5, and of the size
of a pulse's integral for a pulse. One rule has the weights 1. Two more have random ones, so that a
pulse of zero mean shows too, and so does a jump, wherever it falls.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import like, matmul
from .._linalg.vectors import Vector
from .._tolerances import PULSE_SAMPLES
from .dynamics import Dynamics, Step

# Chebyshev's points on [0, 1], ends included, so that a jump at either end of a step shows.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
# Samples are taken in batches of the nodes' number, so that one loop serves both.
_BATCH = len(_NODES)
_MOST_SAMPLES = PULSE_SAMPLES + _BATCH
_WEIGHTS = np.vstack(
    [np.ones(_MOST_SAMPLES), np.random.default_rng(0).normal(size=(2, _MOST_SAMPLES))]
)


def _lagrange(x: Float[Array, " n"]) -> Float[Array, "n nodes"]:
    """The Lagrange polynomials of the nodes, at points."""
    is_own = np.eye(len(_NODES), dtype=bool)
    gaps = like(np.where(is_own, 1, _NODES[:, None] - _NODES), x)
    factors = (x[:, None, None] - like(_NODES, x)[None, None]) / gaps[None]
    return jnp.where(is_own[None], 1, factors).prod(axis=2)


def missed_forcing(
    dynamics: Dynamics, step: Step, y: Vector, wanted: Bool[Array, ""] | bool = True
) -> Float[Array, "rules unknowns"]:
    """What the null rules on a step would leave in the unknowns, if they are `wanted`."""
    batches = jnp.ceil(step.length * (PULSE_SAMPLES / _BATCH)).astype(jnp.int32)
    count = (_BATCH * batches).astype(y.dtype)
    serial = like(np.arange(_MOST_SAMPLES), y)
    is_used = serial < count
    samples = jnp.where(is_used, (serial + 0.5) / count, 0)
    weights = jnp.where(is_used[None], like(_WEIGHTS, y) / count, 0)
    points = jnp.concatenate([like(_NODES, y), samples])
    weights = jnp.concatenate([-matmul(weights, _lagrange(samples)), weights], axis=1)

    def add_batch(batch: Array, total: Array) -> Array:
        own_points = lax.dynamic_slice_in_dim(points, batch * _BATCH, _BATCH)
        own_weights = lax.dynamic_slice_in_dim(weights, batch * _BATCH, _BATCH, axis=1)
        rates = jax.vmap(lambda x: dynamics.rate(step.time(x), y))(own_points)
        return total + matmul(own_weights, rates)

    passes = jnp.where(wanted, batches + 1, 0)
    zeros = jnp.zeros_like(y, shape=(len(_WEIGHTS), len(y)))
    impulses = step.duration * lax.fori_loop(jnp.int32(0), passes, add_batch, zeros)
    return jax.vmap(dynamics.response(step.time(1.0), y, step.duration))(impulses)
