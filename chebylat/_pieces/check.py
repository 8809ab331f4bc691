"""The checks of `piecewise`, which compare pieces with samples that did not shape them.

A piece is done once it matches a few fresh points of its own. When all are, they must match every
other sample that was ever taken in them, and then fresh points all over the box, as many as
`approximate` draws, and a point in each cell between the planes of the edges and breaks. A piece
that fails is cut, and its parts must match the sample that failed it.
The sums here are NumPy's, so they also owe nothing to the code that evaluates the result.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from .._accuracy.spectrum import magnitudes
from .._adaptive.check import check_count
from .._cell.basis import terms_of
from .._evaluate.numpy_sums import ModeSum
from .._lattice.lattice import Lattice, cell_of
from .._lattice.tree import locate_in_numpy, tree_of
from .._sampling.cache import Points, Values
from .._sampling.sampler import Sampler
from .._sampling.scatter import spread_evenly
from .pieces import Fitted, Pieces
from .probe import probe

# A piece gets one fresh point for so many nodes, and at least so many. These are choices, which
# benchmarks/trust.py judges.
_NODES_PER_POINT = 8
_FEWEST_POINTS = 6
# The box is not smooth as a piece is, so a limit in it is taken over only this share of it.
_SHORT_REACH = 1e-3
# Any seed but those of `approximate`.
_SEED = 2


def points_per_piece(lattice: Lattice) -> int:
    return max(_FEWEST_POINTS, lattice.size // _NODES_PER_POINT)


def _values_at(
    lattice: Lattice, pieces: Fitted, owners: Int[np.ndarray, " m"], points: Points
) -> Values:
    """At each point, the interpolant of the piece that owns it."""
    terms = terms_of(cell_of(lattice))
    reference = 2 * ((points - pieces.boxes[owners, :, 0]) / pieces.widths[owners]) - 1
    coefficients = pieces.coefficients
    values = np.empty((len(points), *coefficients.shape[2:]), np.result_type(coefficients, float))
    order = owners.argsort()
    present, starts = np.unique(owners[order], return_index=True)
    for owner, rows in zip(present, np.split(order, starts[1:]), strict=False):
        series = ModeSum(terms.modes, terms.expand_in_numpy(coefficients[owner]))
        values[rows] = series(reference[rows].clip(-1, 1))
    return values


class PieceCheck:
    """Each method returns its pieces with `measured` and `worst_points` brought up to date."""

    def __init__(self, f: Sampler, lattice: Lattice) -> None:
        self._f = f
        self._lattice = lattice
        self._random = np.random.default_rng(_SEED)

    def within_each(self, pieces: Fitted) -> Fitted:
        """At the worst point, and at fresh points that crowd towards the faces as the nodes do."""
        even = spread_evenly(points_per_piece(self._lattice), self._f.dim, self._random)
        fresh = pieces.spread(np.sin(np.pi / 2 * even))
        worst_points = np.where(np.isnan(pieces.worst_points), fresh[:, 0], pieces.worst_points)
        wanted = np.hstack([fresh, worst_points[:, None]])
        points, values = probe(self._f, pieces, wanted, self._lattice.euclidean_degree)
        owners = np.repeat(np.arange(len(pieces)), points.shape[1])
        return self._compared(pieces, owners, np.concatenate(points), np.concatenate(values))

    def against_all_samples(self, pieces: Fitted) -> Fitted:
        """A sample on a cut counts for both sides, so a fine piece guards a coarse neighbour."""
        return self._located(pieces, *self._f.samples())

    def over_the_box(self, pieces: Fitted, box: Pieces, looks_constant: bool) -> Fitted:
        count = check_count(self._f, looks_constant)
        return self._at(pieces, box, box.spread(spread_evenly(count, self._f.dim, self._random))[0])

    def between(self, pieces: Fitted, box: Pieces, planes: list[set[float]]) -> Fitted:
        """In each cell of the planes' grid, or in a random choice of them if they are very many.

        Two edges that were found far apart may cross, and enclose a cell too small for any sample.
        """
        ends = [np.array(sorted(own)) for own in planes]
        shape = [len(own) - 1 for own in ends]
        cells = math.prod(shape)
        count = min(cells, len(pieces) * self._lattice.size, self._f.budget)
        if sum(length > 1 for length in shape) < 2 or not count:
            return pieces
        places = np.unravel_index(self._random.choice(cells, count, replace=False), shape)
        shares = self._random.uniform(1 / 4, 3 / 4, (len(shape), count))
        points = map(np.interp, places + shares, map(np.arange, np.add(shape, 1)), ends)
        return self._at(pieces, box, np.column_stack(list(points)))

    def _at(self, pieces: Fitted, box: Pieces, fresh: Points) -> Fitted:
        degree = self._lattice.euclidean_degree
        (points,), (values,) = probe(self._f, box, fresh[None], degree, _SHORT_REACH)
        return self._located(pieces, points, values)

    def _located(self, pieces: Fitted, points: Points, values: Values) -> Fitted:
        domain = np.array(self._f.domain)
        points = points.clip(*domain.T)
        tree, depth = tree_of(pieces.boxes, domain)
        above = locate_in_numpy(tree, depth, points)
        on_cut = np.flatnonzero((points == pieces.boxes[above, :, 0]).any(axis=1))
        below = locate_in_numpy(tree, depth, np.nextafter(points[on_cut], -np.inf))
        rows = np.append(np.arange(len(points)), on_cut)
        owners = np.append(above, below)
        low, high = np.moveaxis(pieces.inner[owners], -1, 0)
        counts = ((low <= points[rows]) & (points[rows] <= high)).all(axis=1)
        return self._compared(pieces, owners[counts], points[rows[counts]], values[rows[counts]])

    def _compared(
        self, pieces: Fitted, owners: np.ndarray, points: Points, values: Values
    ) -> Fitted:
        errors = magnitudes(_values_at(self._lattice, pieces, owners, points) - values)
        measured = pieces.measured.copy()
        np.maximum.at(measured, owners, errors)
        is_worst = errors == measured[owners]
        worst_points = pieces.worst_points.copy()
        worst_points[owners[is_worst]] = points[is_worst]
        return replace(pieces, measured=measured, worst_points=worst_points)
