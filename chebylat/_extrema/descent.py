"""Trust-region Newton descents within [-1, 1]^dim, from many points at once.

In scaled coordinates, with the gradient g and the Hessian Σ λ_i v_i v_iᵀ, a step is

    s = −Σ v_i clip(v_i·g / |λ_i|, ±radius),

projected on the box. It is Newton's step near a minimum, and downhill everywhere. An accepted step
lets the radius grow to twice its length, and a failed one cuts the radius to a quarter of it. See
Nocedal and Wright, "Numerical Optimization", section 3.4 and chapter 4.

Optimistix's minimisers take neither bounds nor an exact Hessian, and stall in narrow valleys.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import like
from .landscape import Landscape

# These are choices. The standard problems of tests/support/optimisation.py judge them.
MOST_STEPS = 256
# A step along a curved valley climbs its wall, so it gets this many steps to come back down.
_CORRECTIONS = 2
# When the value has stopped falling, the point is still wrong by √eps. Each step squares that.
_CALM_STEPS = 3
# A fall of no more than so many times the noise is no progress.
_NOISE_MARGIN = 4


class _Descents(NamedTuple):
    """The state of m descents.

    Attributes:
        best: The last point that was accepted.
        level: The lowest value so far.
        trial: The point to evaluate next.
        radius: The trust region's half width, in scaled coordinates.
        stride: The length of the step from `best`.
        misses: How many trials in a row were not accepted.
        calm: How many accepted steps promised no progress, since the last that made some.
    """

    best: Float[Array, "m dim"]
    level: Float[Array, " m"]
    trial: Float[Array, "m dim"]
    radius: Float[Array, " m"]
    stride: Float[Array, " m"]
    misses: Int[Array, " m"]
    calm: Int[Array, " m"]
    steps: int | Int[Array, ""]


def pressed(x: Float[Array, "*m dim"], slope: Float[Array, "*m dim"]) -> Bool[Array, "*m dim"]:
    """The coordinates that a face holds back."""
    return (abs(x) == 1) & (slope * x < 0)


def _principal_axes(
    matrices: Float[Array, "m dim dim"],
) -> tuple[Float[Array, "m dim dim"], Float[Array, "m dim"]]:
    """Eigenvectors in columns, and eigenvalues. In 2-D a formula saves loading LAPACK."""
    if matrices.shape[1] != 2:
        return lax.linalg.eigh(matrices, symmetrize_input=False, sort_eigenvalues=False)
    a = matrices[:, :1, 0]
    b = matrices[:, :1, 1]
    c = matrices[:, 1:, 1]
    angle = jnp.arctan2(2 * b, a - c)[..., None] / 2
    axes = jnp.cos(angle) * like([np.eye(2)], a) + jnp.sin(angle) * like([[[0, -1], [1, 0]]], a)
    return axes, (a + c) / 2 + jnp.hypot((a - c) / 2, b) * like([[1, -1]], a)


def descend(
    landscape: Landscape,
    noise: Float[Array, ""],
    starts: Float[Array, "m dim"],
    record: Float[Array, ""],
    most_steps: Int[Array, ""],
) -> tuple[Float[Array, "m dim"], Float[Array, " m"]]:
    """A local minimum from each start, and its value. Values are known to within `noise`.

    The descents give up after `most_steps` steps, unless one of them has beaten the `record`.
    """
    degree = like([landscape.terms.box], starts)

    def advance(state: _Descents) -> _Descents:
        x = state.trial
        value, slope, curvature = landscape.jet(x)
        accepted = (value <= state.level + noise) & (state.calm < _CALM_STEPS)
        misses = jnp.where(accepted, 0, state.misses + 1)
        retreat = misses > _CORRECTIONS
        radius = jnp.where(accepted, jnp.maximum(state.radius, 2 * state.stride), state.radius)

        # In these units the shortest wave turns by about a radian per unit, near the faces too.
        unit = jnp.where(pressed(x, slope), 0, (jnp.sqrt(1 - x * x) + 1 / degree) / degree)
        scaled = curvature * unit[:, None] * unit[..., None]
        axes, stiffness = _principal_axes(scaled)
        force = -(axes * (slope * unit)[..., None]).sum(axis=1)
        # Along each principal axis, Newton's step but always downhill, and none where all is flat.
        flat = (abs(force) <= noise) & (stiffness**2 <= noise)
        newton = jnp.where(flat, 0, force / jnp.maximum(abs(stiffness), noise))
        # After a miss, only the short steps across the valley are taken, to regain its floor.
        stiff = jnp.where(abs(newton) < state.stride[:, None] / 2, newton, 0)
        move = jnp.where(accepted[:, None], newton.clip(-radius[:, None], radius[:, None]), stiff)
        trial = (x + unit * (axes * move[:, None]).sum(axis=2)).clip(-1, 1)

        settled = (force * newton.clip(-1, 1)).sum(axis=1) <= _NOISE_MARGIN * noise
        calm = jnp.where(accepted & (value < state.level - _NOISE_MARGIN * noise), 0, state.calm)
        return _Descents(
            best=jnp.where(accepted[:, None], x, state.best),
            level=jnp.where(accepted, jnp.minimum(value, state.level), state.level),
            trial=jnp.where(retreat[:, None], state.best, trial),
            radius=jnp.where(retreat, state.stride / 4, radius),
            stride=jnp.where(accepted, abs(move).max(axis=1), jnp.where(retreat, 0, state.stride)),
            misses=misses,
            calm=calm + (accepted & settled).astype(calm.dtype),
            steps=state.steps + 1,
        )

    def unfinished(state: _Descents) -> Array:
        limit = jnp.where(state.level < record - noise, MOST_STEPS, most_steps)
        return ((state.steps < limit) & (state.calm < _CALM_STEPS)).any() & jnp.isfinite(noise)

    zero = jnp.zeros_like(starts[:, 0])
    count = zero.astype(jnp.int32)
    first = _Descents(
        best=starts,
        level=zero + jnp.inf,
        trial=starts,
        radius=zero + 1,
        stride=zero,
        misses=count,
        calm=count,
        steps=0,
    )
    last = lax.while_loop(unfinished, advance, first)
    return last.best, last.level
