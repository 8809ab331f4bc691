"""Tangents in fixed directions, which are stepped beside u so that steps also suit a derivative.

Steps that suit u can be far too long for its derivative: at a control of zero, u rests and its
derivative does not. Steps that depend on the caller's tangent cannot be transposed, so reverse mode
cannot use it. Instead, fixed pseudo-random directions in the inputs that are being differentiated
stand for it, and the step control and the check see their tangents beside u.

A *stack* is an array whose first axis holds u and then these tangents. For a second derivative,
another level of directions gives each of those its own tangents.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._jax.arrays import like, matmul
from .._linalg.vectors import Scalar, Vector
from .dynamics import Dynamics

# For the place of each differentiated leaf of the dynamics, its change in each direction.
Directions = dict[int, Inexact[Array, "directions ..."]]
# One entry for each order of derivative.
Levels = tuple[Directions, ...]

# Each direction costs a linear solve for every stage. Up to this many numbers get one each, so that
# their units do not matter. More than that share a few.
_MOST_OWN_DIRECTIONS = 16
_SHARED_DIRECTIONS = 4
# Without damping, a tangent's eigenfunction k counts with the weight exp(−(k / this)²). Tuned.
_SMOOTH_MODES = 4


def _changes_of(leaf: Array, random: np.random.Generator) -> Inexact[Array, "changes ..."]:
    """One change for each entry of a small array, or two random ones of a whole large array.

    Of those two, one is in proportion to the entries, which suits unlike units. The other is of one
    size throughout, which also moves the entries that are zero or tiny.
    """
    sizes = jnp.nan_to_num(abs(leaf), posinf=0)
    largest = sizes.max(initial=0)
    largest = jnp.where(largest > 0, largest, 1)
    if leaf.size <= _MOST_OWN_DIRECTIONS:
        entries = like(np.eye(leaf.size).reshape(leaf.size, *leaf.shape), sizes)
        scales = entries * jnp.where(sizes > 0, sizes, largest)[None]
    else:
        scales = jnp.stack([sizes, jnp.full_like(sizes, largest)])
    # Away from zero, so that no entry is left out by chance.
    shape = (2, *scales.shape)
    parts = random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape)
    factors = parts[0] + 1j * parts[1] if jnp.iscomplexobj(leaf) else parts[0]
    return scales.astype(leaf.dtype) * like(factors, leaf)


def directions_in(dynamics: Dynamics, tangents: Any) -> Directions:
    """Directions in the leaves whose tangent is not None."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(dynamics))
    random = np.random.default_rng(0)
    changes = {
        place: _changes_of(leaves[place], random)
        for place, tangent in enumerate(structure.flatten_up_to(tangents))
        if tangent is not None and leaves[place].size
    }
    total = sum(map(len, changes.values()))
    count = total if total <= _MOST_OWN_DIRECTIONS else _SHARED_DIRECTIONS

    # The changes are dealt out to the directions in turn.
    directions = {}
    dealt = 0
    for place, own in changes.items():
        takes = np.arange(count)[:, None] == (dealt + np.arange(len(own))) % count
        summed = matmul(like(takes, own), own.reshape(len(own), -1))
        directions[place] = summed.reshape(count, *own.shape[1:])
        dealt += len(own)
    return directions


def with_tangents(
    function: Callable[[Dynamics, Any], tuple[Any, Any]],
    dynamics: Dynamics,
    levels: Levels,
    stacks: Any,
) -> tuple[Any, Any]:
    """`function(dynamics, arguments)` on stacks. Its first result is stacked, its second is u's."""
    if not levels:
        results, extra = function(dynamics, jax.tree.map(lambda stack: stack[0], stacks))
        return jax.tree.map(lambda result: result[None], results), extra
    *lower, directions = levels
    leaves, structure = jax.tree.flatten(dynamics)
    moved = {place: leaves[place] for place in directions}
    count = len(next(iter(directions.values())))

    def inner(moved: dict[int, Array], stacks: Any) -> tuple[Any, Any]:
        own = structure.unflatten([moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return with_tangents(function, own, tuple(lower), stacks)

    grouped = jax.tree.map(lambda stack: stack.reshape(1 + count, -1, *stack.shape[1:]), stacks)
    values = jax.tree.map(lambda group: group[0], grouped)
    slopes = jax.tree.map(lambda group: group[1:], grouped)

    def push(direction: dict[int, Array], slopes: Any) -> tuple[Any, Any, Any]:
        return jax.jvp(inner, (moved, values), (direction, slopes), has_aux=True)

    values, slopes, extra = jax.vmap(push, out_axes=(None, 0, None))(directions, slopes)
    stacked = jax.tree.map(lambda value, slope: jnp.concatenate([value, *slope]), values, slopes)
    return stacked, extra


def smooth_part(dynamics: Dynamics, tangent: Vector, tol: Scalar) -> Vector:
    """The long waves of a tangent.

    A random direction excites every mode. If nothing damps them, following the shortest takes far
    more steps than any derivative of a smooth solution needs, so only the long ones are followed.
    Where the others could grow without bound, they count just enough to be held to their own size.
    """
    least = 0 if dynamics.is_stable else tol

    def weights(half_waves: np.ndarray) -> Array:
        squares = (half_waves**2).sum(axis=0)
        return jnp.maximum(like(np.exp(-squares / _SMOOTH_MODES**2), tangent), least)

    return dynamics.filtered(tangent, weights)
