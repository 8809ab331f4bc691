"""The polynomials through a rule's samples: one for each word's grid, on each box of panels."""

import functools

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from .._evaluate.numpy_sums import quick_table
from .._sampling.cache import Points, Values
from .rule import Rule, gauss

# It only bounds the memory: the entries of the largest table.
_MOST_ENTRIES = 2**22

CardinalTable = Float[np.ndarray, "m nodes"]


@functools.lru_cache(maxsize=32)
def to_chebyshev(order: int, kinds: tuple[bool, ...]) -> Float[np.ndarray, "degrees nodes"]:
    """The matrix from values to Chebyshev coefficients, on [-1, 1].

    The nodes are, for each of `kinds` in turn, Gauss's (`False`) or the anti-Gauss rule's (`True`).
    """
    nodes = np.concatenate([gauss(order, anti)[0] for anti in kinds])
    return np.linalg.inv(chebvander(nodes, len(nodes) - 1))


def _lagrange(x: Float[np.ndarray, " m"], order: int, anti: bool) -> CardinalTable:
    return quick_table(x, order + anti) @ to_chebyshev(order, (anti,))


def _products(tables: list[CardinalTable], count: int) -> CardinalTable:
    """At each point, all products of one column of each table."""
    products = np.ones((count, 1))
    for table in tables:
        products = (products[:, :, None] * table[:, None]).reshape(count, -1)
    return products


def _contract(block: np.ndarray, tables: list[CardinalTable]) -> Values:
    """Σ block[i, j, ...] tables[0][:, i] tables[1][:, j] ..., mostly as one matrix product.

    Unlike `ModeSum`, this takes values on a full grid, and so needs no transform and no index.
    """
    count = len(tables[0])
    half = (len(tables) + 1) // 2
    rows = _products(tables[:half], count)
    columns = _products(tables[half:], count)
    matrix = block.reshape(rows.shape[1], columns.shape[1], *block.shape[len(tables) :])
    return np.einsum("mc,mc...->m...", columns, np.tensordot(rows, matrix, 1))


def _groups(panels: Int[np.ndarray, "m dim"], most: int) -> list[Int[np.ndarray, " rows"]]:
    """The rows of the points that share a box of panels, at most `most` at a time."""
    order = np.lexsort(panels.T)
    changes = 1 + np.flatnonzero(np.diff(panels[order], axis=0).any(axis=1))
    return np.split(order, np.union1d(changes, np.arange(most, len(order), most)))


def interpolate(
    rule: Rule, values: Values, points: Points
) -> Inexact[np.ndarray, "words m *value"]:
    """Each word's interpolant at points of [-1, 1]^dim. The rule integrates their mean exactly."""
    positions = (points + 1) / 2 * rule.panels
    panels = np.minimum(positions.astype(int), np.subtract(rule.panels, 1))
    local = np.clip(2 * (positions - panels) - 1, -1, 1)
    widest = (max(rule.orders) + 1) ** ((len(rule.orders) + 1) // 2) * max(1, values[0].size)
    groups = _groups(panels, max(1, _MOST_ENTRIES // widest))
    shape = len(rule.motif), len(points), *values.shape[1:]
    results = np.empty(shape, np.result_type(values.dtype, float))
    for result, word, grid in zip(results, rule.motif, rule.grids_of(values), strict=True):
        axes = zip(local.T, rule.orders, word, strict=True)
        tables = [_lagrange(x, order, bit > 0) for x, order, bit in axes]
        widths = np.array([table.shape[1] for table in tables])
        for rows in groups:
            starts = panels[rows[0]] * widths
            block = grid[tuple(map(slice, starts, starts + widths))]
            result[rows] = _contract(block, [table[rows] for table in tables])
    return results
