"""Samples within pieces: off their margins, within the budget, and finite.

Where f is not finite, its limit stands in. A sample right beside the point would not do: it is huge
at a pole, and rubbish where terms cancel, as in (1 − cos x) / x². So the limit is extrapolated from
the other n Chebyshev points of a segment that ends there. Their interpolant has degree n − 1 if

    v_0 = 2 v_1 − 2 v_2 + … ± 2 v_(n−1) ∓ v_n.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float, Inexact

from .._jax.processes import finite_rows
from .._lattice.breaks import rounded
from .._sampling.cache import Point, Points, Values
from .._sampling.direct import cosines
from .._sampling.noise import CLUSTER_SIZE, noise_at
from .._sampling.sampler import Sampler
from .pieces import Pieces, precision

# A segment goes this share of the way. Under half makes a limit more accurate than its piece, and
# an irrational share meets no other special point.
_SHARE_OF_WAY = 1 / math.sqrt(5)
# So many floating-point steps leave a point, whatever the rounding of a formula. A choice.
_FEWEST_STEPS = 4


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
    f: Sampler,
    pieces: Pieces,
    points: Float[np.ndarray, "count m dim"],
    degree: int,
    reach: Float[np.ndarray, "count dim"] | float = 1.0,
) -> tuple[Float[np.ndarray, "count m dim"], Inexact[np.ndarray, "count m *value"]]:
    """Where f was sampled for some points of each piece, and its values.

    A limit is taken with this `degree`, over this share of the way to the farther face.
    """
    shape = points.shape[:2]
    inner = pieces.inner[:, None]
    places, values = _sampled(f, points.clip(inner[..., 0], inner[..., 1]).reshape(-1, f.dim))
    if len(rows := np.flatnonzero(~finite_rows(values))):
        owners = rows // shape[1]
        shares = np.broadcast_to(reach, (len(pieces), f.dim))[owners]
        values[rows] = _limits(f, pieces[owners], places[rows], values[rows], degree, shares)
    return places.reshape(points.shape), values.reshape(*shape, *values.shape[1:])


def _limits(
    f: Sampler, pieces: Pieces, points: Points, values: Values, degree: int, reach: np.ndarray
) -> Values:
    """The limits at one point of each piece, where f has these `values` that are not finite."""
    faces = np.where(points > pieces.centres, pieces.inner[..., 0], pieces.inner[..., 1])
    ways = _SHARE_OF_WAY * (faces - points)
    exits = _ways_out(f, points, values, np.sign(ways) * pieces.steps, abs(ways))
    fractions = (1 - cosines(np.arange(1, degree + 1), degree)) / 2
    lengths = np.maximum(reach * abs(ways), abs(exits) / fractions[0]).clip(max=abs(ways))
    lengths *= np.sign(exits) * np.where(exits.all(axis=1, keepdims=True), _diagonal(f.dim), 1)
    segments = points[:, None] + fractions[:, None] * lengths[:, None]
    places, samples = _sampled(f, segments.reshape(-1, f.dim))
    if not (finite := finite_rows(samples)).all():
        raise Undefined(places[finite.argmin()], samples[finite.argmin()])
    weights = np.append(np.full(degree - 1, 2.0), 1) * (-1) ** np.arange(degree)
    return np.tensordot(weights, samples.reshape(len(points), degree, *values.shape[1:]), (0, 1))


def _diagonal(dim: int) -> Point:
    """Its components are unequal, so that it leaves the plane x = y too."""
    return 1 / np.sqrt(1 + np.arange(dim))


def _ways_out(f: Sampler, points: Points, values: Values, steps: Points, room: Points) -> Points:
    """For each point, a move that makes f finite: a few `steps`, or at most √eps of the coordinate.

    Each axis is tried before the diagonal. So all points of a face leave it in one direction, and
    the errors of their limits vary smoothly. These samples may be rubbish, and are not kept.
    """
    strides = _FEWEST_STEPS, 1 / math.sqrt(precision().eps)
    directions = [*np.eye(f.dim), _diagonal(f.dim)]
    moves = np.zeros_like(points)
    rows = np.arange(len(points))
    for stride, direction in itertools.product(strides, directions):
        if len(rows) > f.budget:
            raise BudgetSpent
        moves[rows] = direction * (stride * steps).clip(-room, room)[rows]
        rows = rows[~finite_rows(f.probe(points[rows] + moves[rows]))]
        if not len(rows):
            return moves
    raise Undefined(points[rows[0]], values[rows[0]])


def noise_beside(
    f: Sampler, pieces: Pieces, points: Points, share: float
) -> Float[np.ndarray, " count"]:
    """The function's own noise, or zero, at a `share` of each piece from one of its points.

    The samples are close enough for any smooth function, and far enough apart that the terms which
    cancel in a formula change by many roundings. They may be rubbish, and are not kept.
    """
    if len(points) * CLUSTER_SIZE > f.budget:
        raise BudgetSpent
    spacings = np.maximum(f.eps ** (2 / 3) * pieces.widths, _FEWEST_STEPS * pieces.steps)
    inward = np.where(points > pieces.centres, -1, 1) * _diagonal(f.dim)
    moves = inward * spacings
    starts = points + share * inward * pieces.widths
    clusters = starts[:, None] + np.arange(1, CLUSTER_SIZE + 1)[:, None] * moves[:, None]
    low, high = np.moveaxis(pieces.inner[:, None], -1, 0)
    values = f.probe(rounded(clusters.clip(low, high)).reshape(-1, f.dim))
    blur = (pieces.steps / abs(moves)).max(axis=1)
    with np.errstate(all="ignore"):
        found, rounding = noise_at(f, values.reshape(*clusters.shape[:2], -1), blur)
    return np.where(found > rounding, found, 0)
