"""Where the descents start: in a grid's valleys or at the ends of sweeps, then near the best."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.rounding import rounding_level
from .._cell.sparse import SparseModes
from .._evaluate import evaluate
from .._jax.arrays import like
from .._kernels.dct import fast_period
from .descent import MOST_STEPS, descend
from .landscape import Landscape, landscape_of
from .sweeps import swept


class _MultistartTuning(NamedTuple):
    """How thorough the search is. The problems of tests/support/optimisation.py judge these."""

    # On each axis, the grid has so many points per degree, and a few more.
    points_per_degree: int = 3
    spare_points: int = 8
    # It is thinned to this many in all, or to so many for each coefficient if that is more.
    grid_points: int = 2**22
    points_per_coefficient: int = 8
    # Starts × coefficients, within these bounds on the starts. Beyond 4-D the most is halved.
    work: int = 2**26
    fewest_starts: int = 64
    most_starts: int = 4096
    # A batch has so many starts for each corner of the box, or one for so many degrees of a long
    # axis.
    starts_per_corner: int = 8
    degrees_per_start: int = 8
    # Each batch gets half the steps of the one before, down to these.
    fewest_steps: int = 12
    # A *hop* is a batch of starts around the best point, from this share of the half width away.
    most_hops: int = 8
    shortest_hop: float = 2**-8
    # A sparse grid of more axes takes so many sweeps instead, from starts × coefficients × axes.
    most_grid_axes: int = 4
    sweeps: int = 3
    sweep_work: int = 2**27
    # The Hessians of a batch have at most so many entries.
    hessian_entries: int = 2**16


_TUNING = _MultistartTuning()


class _MultistartState(NamedTuple):
    x: Float[Array, " dim"]
    value: Float[Array, ""]
    batch: Int[Array, ""]
    """The next batch of starts: those of the grid come first, then the hops."""


def _grid_shape(cell: Cell) -> list[int]:
    """Six points per shortest wave, thinned where that many would not fit in memory."""
    counts = np.array(terms_of(cell).box, float)
    shape = np.where(counts > 1, _TUNING.points_per_degree * counts + _TUNING.spare_points, 1)
    room = max(_TUNING.grid_points, _TUNING.points_per_coefficient * cell.size) / shape.prod()
    shape *= min(1, room ** (1 / max(1, np.sum(shape > 1))))
    return [fast_period(2 * math.ceil(count), 2) // 2 for count in shape]


def _valleys(
    landscape: Landscape, count: int
) -> tuple[Float[Array, "count dim"], Float[Array, " count"]]:
    """A grid's local minima, the deepest by a fitted parabola first, and then its lowest points.

    Each comes with a floor. The global minimum is above the floor of the grid's local minimum that
    lies downhill from it.
    """
    cell = landscape.cell
    terms = landscape.terms
    shape = _grid_shape(cell)
    values = landscape.on_grid(shape)
    depth = values
    lowest = jnp.ones(shape, bool)
    for axis, n in enumerate(shape):
        padded = jnp.pad(values, [(int(i == axis),) * 2 for i in range(cell.dim)], mode="edge")
        left, right = (lax.slice_in_dim(padded, i, i + n, axis=axis) - values for i in (0, 2))
        lowest &= (left >= 0) & (right >= 0)
        # A parabola through three points has its vertex this far below the middle one.
        depth -= (left - right) ** 2 / (8 * jnp.where(left + right > 0, left + right, 1))
    # Measured from the least value, scores keep their order in float32, whose `top_k` is quick.
    least = values.min()
    step = np.pi / np.array([shape])
    spread = values.max() - least
    score = jnp.where(lowest, depth, values + spread) - least
    scores, places = lax.top_k(-score.ravel().astype(jnp.float32), min(count, score.size))
    scores, places = (jnp.pad(a, (0, count - len(a)), mode="edge") for a in (scores, places))
    strides = np.array([[math.prod(shape[axis + 1 :]) for axis in range(cell.dim)]], np.int32)
    index = lax.rem(lax.div(places[:, None], strides), np.array([shape], np.int32))
    # In the angles arccos x every minimum is stationary, and half a step from a grid point at most.
    # That bounds the rise of each mode, and by Bernstein's inequality that of the whole series.
    rises = (terms.modes * step / 2).sum(axis=1) ** 2 / 2
    rise = (abs(landscape.plain) * like(rises, values)).sum()
    share = float(rises.max())
    if share < 1:
        rise = jnp.minimum(rise, share / (1 - share) * spread / 2)
    floors = least - scores.astype(values.dtype) - rise
    return jnp.cos((index.astype(values.dtype) + 0.5) * like(step, values)), floors


def _ends_of_sweeps(
    cell: Cell, modes: SparseModes, coefficients: Array, count: int
) -> tuple[Float[Array, "count dim"], Float[Array, " count"]]:
    """The lowest ends of sweeps from random points. They have no floor, so each gets a descent."""
    tried = max(count, min(_TUNING.most_starts, _TUNING.sweep_work // (cell.size * cell.dim)))
    starts = like(
        np.cos(np.random.RandomState(0).uniform(0, np.pi, (tried, cell.dim))), coefficients
    )
    points = _TUNING.points_per_degree * int(modes.degrees.max()) + _TUNING.spare_points
    ends = swept(modes, coefficients, starts, _TUNING.sweeps, points)
    values = evaluate(cell, coefficients, ends)
    order = values.argsort()
    # Many sweeps end at one point, which needs only one descent.
    is_repeat = jnp.diff(values[order], prepend=-jnp.inf) == 0
    return ends[order[is_repeat.argsort()][:count]], jnp.full_like(values, -jnp.inf, shape=count)


def _hops(width: int, dim: int) -> Float[np.ndarray, "hops width dim"]:
    """Fixed offsets of all lengths, half of them nearly along one axis."""
    directions = np.random.RandomState(0).standard_cauchy((_TUNING.most_hops, width, dim))
    directions[:, ::2] **= 3
    directions /= abs(directions).max(axis=2, keepdims=True)
    ranks = np.arange(width * _TUNING.most_hops).reshape(width, _TUNING.most_hops).T
    return directions * _TUNING.shortest_hop ** (ranks / ranks.size)[..., None]


def search(cell: Cell, coefficients: Array) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The lowest point found and its value, for coefficients of size about 1.

    The grid cannot tell apart minima whose depth is tiny beside the series' size, as on a wide box.
    Those lie close together, so the search ends with hops from the best point, while they pay.
    """
    landscape = landscape_of(cell, coefficients)
    terms = terms_of(cell)
    dim = cell.dim
    most = _TUNING.most_starts if dim <= 4 else _TUNING.most_starts // 2
    count = max(_TUNING.fewest_starts, min(cell.size, most, _TUNING.work // cell.size))
    for_corners = min(_TUNING.starts_per_corner * 2**dim, _TUNING.fewest_starts)
    # On a long axis, many points cost hardly more than a few.
    width = min(max(for_corners, max(terms.box) // _TUNING.degrees_per_start), count)
    if cell.sparse and dim > _TUNING.most_grid_axes:
        width = max(1, min(width, _TUNING.hessian_entries // dim**2))
        batches = 1
        valleys, floors = _ends_of_sweeps(cell, cell.sparse, coefficients, width)
    else:
        batches = count // width
        valleys, floors = _valleys(landscape, batches * width)
    hops = like(_hops(width, dim), coefficients)
    table = jnp.concatenate([valleys.reshape(batches, width, dim), hops])
    eps = float(jnp.finfo(coefficients.dtype).eps)
    noise = jnp.maximum(rounding_level(terms.modes, landscape.plain, eps), eps)

    def advance(state: _MultistartState) -> _MultistartState:
        hopping = state.batch >= batches
        starts = lax.dynamic_index_in_dim(table, state.batch, keepdims=False)
        starts = jnp.where(hopping, state.x[None] + starts, starts).clip(-1, 1)
        # A long valley is shallow, and draws in the first starts. Later ones would only follow.
        most_steps = jnp.where(
            hopping, MOST_STEPS, jnp.maximum(MOST_STEPS >> state.batch, _TUNING.fewest_steps)
        )
        ends, values = descend(landscape, noise, starts, state.value, most_steps)
        best = values.argmin()
        improved = values[best] < state.value - noise
        x = jnp.where(improved, ends[best], state.x)
        value = jnp.where(improved, values[best], state.value)
        batch = state.batch + 1
        floor = lax.dynamic_index_in_dim(floors[::width], batch, keepdims=False)
        onward = jnp.where(hopping, improved, floor <= value)
        return _MultistartState(
            x, value, jnp.where(onward, batch, jnp.where(hopping, len(table), batches))
        )

    first = _MultistartState(
        valleys[0], jnp.full_like(noise, jnp.inf), jnp.zeros_like(noise, jnp.int32)
    )
    last = lax.while_loop(lambda state: state.batch < len(table), advance, first)
    return last.x, last.value
