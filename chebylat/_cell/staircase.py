"""A set of modes packed into a few dense blocks, in place of its much larger bounding box."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.rearranging import rearrange
from .cell import split

# All these decide only the time (benchmarks/evaluation.py).
_MOST_BLOCKS = 6
# To pay for its own kernel launches, a further block must save this many padded entries, and one
# in so many of all entries. The first holds for a block that many points use, the second for one
# that is multiplied once.
_BLOCK_COST = 1000
BLOCK_COST_IF_USED_ONCE = 8000
_LEAST_SAVING_ONE_IN = 50
# Modes that fill one in so many places of their bounding box are told apart without sorting.
_DENSE_ONE_IN = 8


def distinct_modes(
    modes: Int[np.ndarray, "n axes"],
) -> tuple[Int[np.ndarray, "distinct axes"], Int[np.ndarray, " n"]]:
    """The distinct rows of `modes` in lexicographic order, and the place of each row among them."""
    keys = np.zeros(len(modes), np.int64)
    box = 1
    for column in modes.T:
        extent = int(column.max(initial=0)) + 1
        if box * extent > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
            box = len(modes)
        keys = keys * extent + column
        box = box * extent
    if box <= _DENSE_ONE_IN * len(modes):
        occupied = np.zeros(box, bool)
        occupied[keys] = True
        places = (occupied.cumsum() - 1)[keys]
    else:
        places = np.unique(keys, return_inverse=True)[1]
    examples = np.empty(places.max(initial=-1) + 1, np.int64)
    examples[places] = np.arange(len(modes))
    return modes[examples], places


def find(
    wanted: Int[np.ndarray, "n dim"], modes: Int[np.ndarray, "m dim"]
) -> Int[np.ndarray, " n"]:
    """The row of `modes` that equals each wanted mode, or `len(modes)` for none."""
    distinct, places = distinct_modes(np.concatenate([modes, wanted]))
    rows = np.full(len(distinct), len(modes), np.int32)
    rows[places[: len(modes)]] = np.arange(len(modes))
    return rows[places[len(modes) :]]


def _edges(heights: Int[np.ndarray, " columns"], block_cost: int) -> list[int]:
    """Where to cut columns of descending heights into blocks that waste little padding."""
    edges = [0, len(heights)]
    column = np.arange(len(heights))
    while len(edges) <= _MOST_BLOCKS:
        block = np.searchsorted(edges, column, side="right")
        saving = (heights[np.take(edges, block - 1)] - heights) * (np.take(edges, block) - column)
        if saving.max() < max(block_cost, heights.sum() // _LEAST_SAVING_ONE_IN):
            break
        edges = sorted([*edges, int(saving.argmax())])
    return edges


@dataclass(frozen=True, eq=False)
class Block:
    """The first `height` rows of some columns, and the term at each entry."""

    columns: slice
    terms: Int[np.ndarray, "height width"]

    @property
    def height(self) -> int:
        return len(self.terms)


class Staircase:
    """Modes as a matrix: some axes name the row, and the others the column.

    Rows go by increasing norm and columns by decreasing height, so the modes fill a staircase.
    With one row axis and a downward-closed set of modes, row k is the degree k.

    Attributes:
        rows: Each row's degrees on `row_axes`.
        columns: Each column's degrees on `column_axes`.
        blocks: Rectangles that cover the staircase. Padding points one past the last term.
        places: Where each term lies in the blocks, flattened and joined.
    """

    def __init__(
        self,
        modes: Int[np.ndarray, "terms dim"],
        row_axes: tuple[int, ...],
        block_cost: int = _BLOCK_COST,
    ) -> None:
        self.row_axes = row_axes
        self.column_axes = tuple(axis for axis in range(modes.shape[1]) if axis not in row_axes)

        rows, row = distinct_modes(modes[:, self.row_axes])
        order = np.argsort(((rows / (rows.max(axis=0) + 1)) ** 2).sum(axis=1), kind="stable")
        self.rows = rows[order]
        row = order.argsort()[row]

        columns, column = distinct_modes(modes[:, self.column_axes])
        heights = np.zeros(len(columns), np.int64)
        np.maximum.at(heights, column, row + 1)
        # Within a block, lexicographic order keeps neighbouring columns close in memory.
        edges = np.array(_edges(np.sort(heights)[::-1], block_cost))
        tops = np.sort(heights)[::-1][edges[:-1]]
        block = np.searchsorted(-tops, -heights, side="right") - 1
        order = np.argsort(block, kind="stable")
        self.columns = columns[order]

        widths = np.diff(edges)
        starts = np.concatenate([[0], np.cumsum(tops * widths)])
        first_row = starts[block] + order.argsort() - edges[block]
        self.places = (first_row[column] + row * widths[block][column]).astype(np.int32)
        terms = np.full(starts[-1], len(modes), np.int32)
        terms[self.places] = np.arange(len(modes))
        self.blocks = [
            Block(slice(edges[i], edges[i + 1]), terms[starts[i] : starts[i + 1]].reshape(top, -1))
            for i, top in enumerate(tops)
        ]

    @property
    def area(self) -> int:
        return sum(math.prod(block.terms.shape) for block in self.blocks)

    def pack(self, terms: Float[Array, "terms *rest"]) -> list[Float[Array, "height width *rest"]]:
        """The blocks, filled with each term's number and padded with zeros."""
        sources = np.concatenate([block.terms.ravel() for block in self.blocks])
        return split(rearrange(terms, sources), [block.terms.shape for block in self.blocks])

    def unpack(self, blocks: list[Float[Array, "height width"]]) -> Float[Array, " terms"]:
        """Each term's number, read back from the blocks."""
        return rearrange(jnp.concatenate([block.ravel() for block in blocks]), self.places)
