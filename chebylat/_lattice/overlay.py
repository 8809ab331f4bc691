"""The overlay of boxes that overlap: a tiling in which each cell lies in a box or outside it.

Seen along one axis, the pieces of a partition overlap. A function of the other variables that they
all add to, such as an integral along that axis, is a polynomial on each cell of their overlay.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .tree import Boxes, hull_of


class Overlay(NamedTuple):
    """The cells, sorted by their lower corners, and each pair of a cell and a box that holds it."""

    cells: Boxes
    cell_of_pair: Int[np.ndarray, " pairs"]
    box_of_pair: Int[np.ndarray, " pairs"]


def _best_cut(region: np.ndarray, boxes: Boxes) -> tuple[int, float] | None:
    """The axis and place of a face within the region that crosses fewest boxes, most evenly."""
    options = []
    for axis, (low, high) in enumerate(region):
        places = np.unique(boxes[:, axis])
        places = places[(low < places) & (places < high)]
        below = np.searchsorted(np.sort(boxes[:, axis, 0]), places)
        above = len(boxes) - np.searchsorted(np.sort(boxes[:, axis, 1]), places, "right")
        if len(places):
            best = np.lexsort([abs(below - above), below + above])[0]
            options.append((below[best] + above[best], axis, places[best]))
    return min(options)[1:] if options else None


def overlay_of(boxes: Boxes) -> Overlay:
    """Of boxes whose union is a box."""
    pending = [(hull_of(boxes), np.arange(len(boxes)))]
    found = []
    while pending:
        region, rows = pending.pop()
        if (cut := _best_cut(region, boxes[rows])) is None:
            found.append((region, rows))
            continue
        axis, place = cut
        for end, reaches in (1, boxes[rows, axis, 0] < place), (0, boxes[rows, axis, 1] > place):
            part = region.copy()
            part[axis, end] = place
            pending.append((part, rows[reaches]))
    found.sort(key=lambda cell: cell[0][:, 0].tolist())
    cells, holders = zip(*found, strict=True)
    cell_of_pair = np.repeat(np.arange(len(cells)), list(map(len, holders)))
    return Overlay(np.array(cells), cell_of_pair, np.concatenate(holders))
