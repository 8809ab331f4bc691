"""The polynomial space of any cell, and how much of each degree it holds."""

import functools
import itertools

import numpy as np
from jaxtyping import Int

from .cell import Cell
from .code import bravais_basis, code_of
from .composite import composite_basis
from .sparse import SparseModes, factors_of, union
from .staircase import BLOCK_COST_IF_USED_ONCE, Staircase, distinct_modes
from .terms import Terms


def terms_of(cell: Cell) -> Terms:
    """The cell's basis functions as sums of plain modes."""
    if cell.sparse:
        return _plain_terms(cell.sparse)
    code = code_of(cell.motif)
    return composite_basis(cell).terms if code is None else bravais_basis(cell, code)[0]


@functools.lru_cache(maxsize=8)
def _plain_terms(modes: SparseModes) -> Terms:
    size = len(modes.factors)
    return Terms(size, modes.dense(), np.arange(size), np.ones(size))


def as_sparse(cell: Cell) -> SparseModes:
    """The modes of all the cell's terms."""
    return cell.sparse or SparseModes(cell.dim, union(factors_of(terms_of(cell).modes)))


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


def least_missing(cell: Cell, power: int) -> int:
    """The least Σ k_i^power of a mode that the cell does not reproduce."""
    modes = cell.sparse
    if not modes:
        return int((frontier(cell) ** power).sum(axis=1).min())
    # The least missing mode is one above a present one. Counting is quicker than listing those.
    is_pure = (np.count_nonzero(modes.factors, axis=1) == 1)[:, None] & (modes.degrees > 0)
    on_an_axis = (int(np.bincount(modes.axes[is_pure], minlength=cell.dim).min()) + 1) ** power
    norms = (modes.degrees.astype(np.int64) ** power).sum(axis=1)
    if cell.dim == 1:
        return on_an_axis
    present = np.bincount(norms[norms < on_an_axis], minlength=on_an_axis)
    counts = np.zeros(on_an_axis, np.int64)
    counts[0] = 1
    for _ in range(cell.dim):
        before = counts.clip(max=cell.size + 1)
        for step in itertools.takewhile(on_an_axis.__gt__, (k**power for k in itertools.count(1))):
            counts[step:] += before[:-step]
    return int(np.append(counts > present, True).argmax())
