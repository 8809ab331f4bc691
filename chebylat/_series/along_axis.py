"""Sums of a piecewise function's pieces along one axis, over the overlay of the other axes.

A polynomial on a part of its box needs no new modes. So it moves there exactly, by its values at
the nodes of that part.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Cell
from .._jax.arrays import along, columnwise, like, take
from .._jax.sharding import jit_anywhere
from .._lattice.arguments import MOST_NODES
from .._lattice.overlay import overlay_of
from .._lattice.partition import Partition
from .._lattice.tree import Boxes
from .._transform import to_coefficients
from .piece_errors import Stack
from .piecewise import Piecewise
from .resample import at_grids

rows_of = jit_anywhere(take)


class _Parts(NamedTuple):
    """Parts of pieces: the piece of each, and its bounds on that piece's own [-1, 1]^dim."""

    pieces: Int[np.ndarray, " parts"]
    bounds: Float[np.ndarray | Array, "parts dim 2"]

    @staticmethod
    def of(boxes: Boxes, pieces: np.ndarray, parts: Boxes, stack: Stack) -> "_Parts":
        if len(pieces) * math.prod(stack.shape[1:]) > MOST_NODES:
            raise ValueError(
                f"Along this axis the pieces cut each other into {len(pieces):,} parts, with over "
                "2^31 coefficients. Build the function with a larger `tol`."
            )
        low, high = np.split(boxes[pieces] / 2, 2, axis=2)
        return _Parts(pieces, 2 * ((parts / 2 - low) / (high - low)) - 1)


def _values_on(cell: Cell, stack: Stack, parts: _Parts) -> Stack:
    """At the cell's nodes on each part."""

    def on_part(coefficients: Array, bounds: Array) -> Array:
        low, high = bounds.astype(stack.real.dtype).T
        centres = (high + low) / 2
        radii = (high - low) / 2
        grids = [
            [centres[i] + radii[i] * like(axis.nodes(), low) for i, axis in enumerate(grid)]
            for grid in cell.grids
        ]
        return at_grids(cell, coefficients, grids)

    return jax.vmap(on_part)(take(stack, parts.pieces), jnp.asarray(parts.bounds))


def _transformed(cell: Cell, values: Stack) -> Stack:
    return jax.vmap(functools.partial(columnwise, functools.partial(to_coefficients, cell)))(values)


@functools.partial(jit_anywhere, static_argnums=1)
def _sums(cell: Cell, count: int, stack: Stack, parts: _Parts, cells: Int[Array, " n"]) -> Stack:
    values = _values_on(cell, stack, parts)
    return _transformed(cell, jax.ops.segment_sum(values, cells, count, indices_are_sorted=True))


@functools.partial(jit_anywhere, static_argnums=1)
def _running_sums(
    cell: Cell, axis: int, stack: Stack, parts: _Parts, is_lowest: Bool[Array, " n"]
) -> Stack:
    def advance(below: Array, part: tuple[Array, Array]) -> tuple[Array, Array]:
        top, starts_anew = part
        below = jnp.where(starts_anew, 0, below)
        return below + top, below

    is_along = along(np.arange(cell.dim) == axis, 1, 3)
    tops = _values_on(cell, stack, parts._replace(bounds=jnp.where(is_along, 1, parts.bounds)))
    _, offsets = lax.scan(advance, jnp.zeros_like(tops[0]), (tops, is_lowest))
    return _transformed(cell, _values_on(cell, stack, parts) + offsets)


def summed(cell: Cell, boxes: Boxes, stack: Stack) -> Piecewise:
    """The sum of polynomials on boxes that overlap, each of which is zero outside its own."""
    cells, cell_of_pair, pieces = overlay_of(boxes)
    parts = _Parts.of(boxes, pieces, cells[cell_of_pair], stack)
    return Piecewise(Partition.of(cell, cells), _sums(cell, len(cells), stack, parts, cell_of_pair))


def accumulated(cell: Cell, boxes: Boxes, stack: Stack, axis: int) -> Piecewise:
    """Each piece, plus the values of all below it along the axis on their upper faces."""
    cells, cell_of_pair, pieces = overlay_of(np.delete(boxes, axis, axis=1))
    pieces = pieces[np.lexsort([boxes[pieces, axis, 0], cell_of_pair])]
    new = np.insert(cells[cell_of_pair], axis, boxes[pieces, axis], axis=1)
    is_lowest = np.diff(cell_of_pair, prepend=-1) > 0
    found = _running_sums(cell, axis, stack, _Parts.of(boxes, pieces, new, stack), is_lowest)
    order = np.lexsort(new[:, ::-1, 0].T)
    return Piecewise(Partition.of(cell, new[order]), rows_of(found, order))
