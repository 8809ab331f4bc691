"""Where to cut a piece that failed.

Lines through its roughest node show which axis is resolved worst. Its own coefficients cannot,
since a lattice aliases a high mode of one axis to a mixed one. If the line along that axis meets a
jump or a kink that lies in a plane, the cut goes exactly there. Otherwise the piece is halved.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .._lattice.breaks import rounded
from .._lattice.lattice import Lattice
from .._sampling.cache import Points
from .._sampling.direct import cosines
from .._sampling.sampler import Sampler
from .edges import Edges, Kind, SearchLines, find_edges
from .pieces import Fitted, Pieces, precision
from .probe import probe

# Derived: a `Series` needs a box of this many floating-point steps.
_FEWEST_STEPS = 32
# At zero, numbers would allow a thousand halvings. A piece keeps this power of eps of the box,
# which resolves x^(1/4) to rounding.
_FINEST_POWER = 4
# The rest only choose the cuts, and benchmarks/pieces.py judges them.
# Lines whose last coefficients are below this share of a piece's error do not explain it.
_UNEXPLAINED = 1e-4
# An axis needs no cut while its last coefficients are below this share of the error allowed.
_NEGLIGIBLE = 1 / 16


def finest_share() -> float:
    return float(precision().eps) ** _FINEST_POWER


def least_widths(pieces: Pieces, sides: Float[np.ndarray, " dim"]) -> np.ndarray:
    """The widths below which floating-point numbers cannot resolve a part of each piece."""
    return np.maximum(_FEWEST_STEPS * pieces.steps, finest_share() * sides)


@dataclass(frozen=True, eq=False)
class Cuts:
    """The outcome for a batch of pieces.

    Attributes:
        parts: The pieces to try next.
        is_too_thin: Which of the batch have no parts, since they are too thin.
        lines: The lines that were searched.
    """

    parts: Pieces
    is_too_thin: Bool[np.ndarray, " count"]
    lines: SearchLines
    edges: Edges


class Cutter:
    def __init__(self, f: Sampler, lattice: Lattice, min_width: Float[np.ndarray, " dim"]) -> None:
        self._f = f
        self._min_width = min_width
        self._sides = np.ptp(f.domain, axis=1)
        degree = self._degree = lattice.euclidean_degree
        steps = np.arange(degree + 1)
        self._nodes = cosines(steps, degree)
        # The trapezoidal rule in the angle, for the last even and the last odd coefficient.
        weights = np.where(steps % degree, 2, 1) / degree
        self._to_tail = weights * cosines(np.outer([degree - 1, degree], steps), degree)

    def can_halve(self, pieces: Pieces) -> Bool[np.ndarray, "count dim"]:
        return self._leaves_room(pieces, rounded(pieces.centres))

    def _leaves_room(self, pieces: Pieces, places: np.ndarray) -> Bool[np.ndarray, "count dim"]:
        room = np.minimum(places - pieces.boxes[..., 0], pieces.boxes[..., 1] - places)
        return room >= np.maximum(least_widths(pieces, self._sides), self._min_width)

    def _tails(self, pieces: Fitted, through: Points) -> Float[np.ndarray, "count dim"]:
        """The size of the last Chebyshev coefficients on a line along each axis."""
        dim = self._f.dim
        if dim == 1:
            return pieces.errors[:, None]
        nodes = pieces.spread(self._nodes[:, None])[:, None]
        points = np.where(np.eye(dim, dtype=bool)[:, None], nodes, through[:, None, None])
        _, values = probe(self._f, pieces, points.reshape(len(pieces), -1, dim), self._degree)
        lines = values.reshape(*points.shape[:3], -1)
        return abs(self._to_tail @ lines).max(axis=(2, 3), initial=0)

    def __call__(self, pieces: Fitted, allowed: Float[np.ndarray, " count"]) -> Cuts:
        through = np.where(
            (pieces.estimates <= allowed)[:, None], pieces.worst_points, pieces.roughest
        )
        tails = self._tails(pieces, through)
        # Where the lines miss the trouble, the piece only has to shrink around it.
        is_unseen = tails.max(axis=1, keepdims=True) < _UNEXPLAINED * pieces.errors[:, None]
        needs = np.where(is_unseen, pieces.widths / self._sides, tails)
        lines = SearchLines(self._f, pieces, needs.argmax(axis=1), through)
        edges = find_edges(lines)

        is_at_edge = edges.is_plane & lines.along(self._leaves_room(pieces, edges.places[:, None]))
        margins = self._margins_over_jumps(lines, edges)
        is_widened = (margins > pieces.margins).any(axis=(1, 2))

        # Once the neediest axis is too short, cutting a smooth one would only multiply the pieces.
        is_curved = np.isin(edges.kinds, [Kind.JUMP, Kind.KINK]) & ~edges.is_plane
        helps = (tails > _NEGLIGIBLE * allowed[:, None]) | is_unseen | is_curved[:, None]
        helps[np.arange(len(pieces)), lines.axes] = True
        options = helps & self.can_halve(pieces)
        axes = np.where(is_at_edge, lines.axes, np.where(options, needs, -1).argmax(axis=1))
        middles = rounded(pieces.centres[np.arange(len(pieces)), axes])
        places = np.where(is_at_edge, edges.places, middles)

        is_cut = (is_at_edge | options.any(axis=1)) & ~is_widened
        is_at_jump = is_at_edge & (edges.kinds == Kind.JUMP)
        halves = _halves(pieces[is_cut], axes[is_cut], places[is_cut], is_at_jump[is_cut])
        widened = Pieces(pieces.boxes, margins, pieces.worst_points, pieces.stalls)[is_widened]
        return Cuts(Pieces.joined([*halves, widened]), ~is_cut & ~is_widened, lines, edges)

    def _margins_over_jumps(self, lines: SearchLines, edges: Edges) -> np.ndarray:
        """A jump too close to a face for a piece of its own becomes part of that face."""
        pieces = lines.pieces
        steps = abs(lines.along(pieces.boxes) - edges.places[:, None])
        steps /= lines.along(pieces.steps)[:, None]
        is_jump = edges.is_plane & (edges.kinds == Kind.JUMP)
        needed = np.where(is_jump[:, None] & (steps < _FEWEST_STEPS), np.ceil(steps) + 1, 0)
        margins = pieces.margins.copy()
        margins[np.arange(len(pieces)), lines.axes] = np.maximum(lines.along(margins), needed)
        return margins


def _halves(
    pieces: Pieces, axes: np.ndarray, places: np.ndarray, margin: np.ndarray
) -> list[Pieces]:
    """The parts below the cuts, and those above. A worst point stays with a part that holds it."""
    rows = np.arange(len(pieces))
    parts = []
    for end, sign in (1, 1), (0, -1):
        boxes = pieces.boxes.copy()
        margins = pieces.margins.copy()
        boxes[rows, axes, end] = places
        margins[rows, axes, end] = margin
        is_held = sign * pieces.worst_points[rows, axes] <= sign * places
        worst_points = np.where(is_held[:, None], pieces.worst_points, np.nan)
        parts.append(Pieces(boxes, margins, worst_points, pieces.stalls))
    return parts
