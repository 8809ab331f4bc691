"""The polynomial space of any cell, and how much of each degree it holds."""

import functools

import numpy as np
from jaxtyping import Int

from .cell import Cell
from .code import bravais_basis, code_of
from .composite import composite_basis
from .staircase import BLOCK_COST_IF_USED_ONCE, Staircase, distinct_modes
from .terms import Terms


def terms_of(cell: Cell) -> Terms:
    """The cell's basis functions as sums of plain modes."""
    code = code_of(cell.motif)
    return composite_basis(cell).terms if code is None else bravais_basis(cell, code)[0]


@functools.lru_cache(maxsize=32)
def staircase_of(cell: Cell, row_axes: tuple[int, ...]) -> Staircase:
    """The cell's terms as a matrix whose rows are the modes of `row_axes`."""
    return Staircase(terms_of(cell).modes, row_axes)


@functools.lru_cache(maxsize=32)
def lines_of(cell: Cell, axis: int) -> Staircase:
    """The cell's terms as a matrix whose columns are their lines along `axis`."""
    return Staircase(terms_of(cell).modes, (axis,), BLOCK_COST_IF_USED_ONCE)


@functools.lru_cache(maxsize=32)
def frontier(cell: Cell) -> Int[np.ndarray, "modes dim"]:
    """Modes that the cell does not reproduce, among them the least one in any monotone norm."""
    modes = terms_of(cell).pure_modes
    missing = []
    for axis in reversed(range(cell.dim)):
        # The reproduced modes are downward closed, so a line's length is its first missing mode.
        lines, line = distinct_modes(modes[:, :axis])
        beyond = np.column_stack([lines, np.bincount(line)])
        missing.append(np.pad(beyond, [(0, 0), (0, cell.dim - 1 - axis)]))
        modes = lines
    return np.concatenate(missing)
