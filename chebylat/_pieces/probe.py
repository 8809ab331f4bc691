"""Samples within pieces: off their margins, within the budget, and finite."""

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.processes import finite_rows
from .._sampling.cache import Point, Values
from .._sampling.sampler import Sampler
from .pieces import Pieces, precision

# A sample that is not finite is tried again this many times further away, and again.
_WIDENING = 16


class BudgetSpent(Exception):
    """The next samples would exceed `max_points`."""


class Undefined(Exception):
    """The function is not finite at a point, nor near it."""

    def __init__(self, point: Point, value: Values) -> None:
        self.point = point
        self.value = value


def _sampled(f: Sampler, points: Float[np.ndarray, "m dim"]) -> tuple[np.ndarray, Values]:
    points = points.astype(f.caller.precision).astype(float) + 0
    if len(points) > f.budget and f.count_unknown(points) > f.budget:
        raise BudgetSpent
    return points, f.finite_or_not(points)


def probe(
    f: Sampler, pieces: Pieces, points: Float[np.ndarray, "count m dim"]
) -> tuple[Float[np.ndarray, "count m dim"], Inexact[np.ndarray, "count m *value"]]:
    """Where f was sampled for some points of each piece, and its values.

    A point where it is not finite gives way to one slightly nearer the piece's centre: a rounding
    error away, or at most √eps of the coordinate.
    """
    shape = points.shape[:2]
    inner = pieces.inner[:, None]
    wanted = points.clip(inner[..., 0], inner[..., 1]).reshape(-1, f.dim)
    places, values = _sampled(f, wanted)
    # Unequal strides leave a diagonal too.
    stride = np.sqrt(1 + np.arange(f.dim))
    while len(rows := np.flatnonzero(~finite_rows(values))):
        if stride[0] ** 2 * precision().eps > 1:
            raise Undefined(wanted[rows[0]], values[rows[0]])
        own = pieces[rows // shape[1]]
        distance = np.minimum(stride * own.steps, own.widths / 4)
        aside = wanted[rows] + np.where(wanted[rows] > own.centres, -distance, distance)
        places[rows], values[rows] = _sampled(f, aside)
        stride *= _WIDENING
    return places.reshape(points.shape), values.reshape(*shape, *values.shape[1:])
