"""Sums of Chebyshev modes at scattered points, in NumPy.

This is the twin of `evaluate` for code that is never traced and that meets each series, or each
number of points, only once. There a compilation would cost far more than the arithmetic.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from .._cell.staircase import distinct_modes

Tabulator = Callable[[Float[np.ndarray, " m"], int], Float[np.ndarray, "m count"]]

# Beyond this |x| the three-term recurrence loses more digits than the angle does.
_NEAR_AN_END = 0.99


def table_at_angles(angles: Float[np.ndarray, " m"], count: int) -> Float[np.ndarray, "m count"]:
    """T_k(cos θ) = cos kθ at each angle θ, for k below `count`."""
    return np.cos(np.outer(angles, np.arange(count)))


def quick_table(x: Float[np.ndarray, " m"], count: int) -> Float[np.ndarray, "m count"]:
    """T_k at each x in [-1, 1], with no loop over k."""
    return table_at_angles(np.arccos(x), count)


def careful_table(x: Float[np.ndarray, " m"], count: int) -> Float[np.ndarray, "m count"]:
    """T_k at any real x, by T_(k+1) = 2 x T_k − T_(k−1).

    Unlike `quick_table`, it holds beyond ±1, and keeps the digits of a tiny x that arccos rounds
    away. The search for roots needs both.
    """
    table = np.ascontiguousarray(chebvander(x, count - 1))
    near = (abs(x) > _NEAR_AN_END) & (abs(x) < 1)
    table[near] = quick_table(abs(x[near]), count)
    table[near & (x < 0), 1::2] *= -1
    return table


def modes_at(
    points: Float[np.ndarray, "m dim"],
    modes: Int[np.ndarray, "n dim"],
    tabulate: Tabulator = quick_table,
) -> Float[np.ndarray, "m n"]:
    """Each mode at each point."""
    products = np.ones((len(points), len(modes)))
    for x, degrees in zip(points.T, modes.T, strict=True):
        varying = np.flatnonzero(degrees)
        chosen = varying if 2 * len(varying) < len(modes) else slice(None)
        products[:, chosen] *= tabulate(x, degrees.max() + 1).take(degrees[chosen], axis=1)
    return products


class ModeSum:
    """The function Σ c_k T_k over any distinct modes k, in at least float64.

    The first half of the axes name the row of a matrix C, and the others its column. With r(x) and
    s(x) the modes of each half at a point, the sum is r(x)ᵀ C s(x): mostly one matrix product.
    """

    def __init__(
        self,
        modes: Int[np.ndarray, "n dim"],
        coefficients: Inexact[np.ndarray, "n *value"],
        tabulate: Tabulator = quick_table,
    ) -> None:
        self._tabulate = tabulate
        self._row_axes = (modes.shape[1] + 1) // 2
        self._rows, row = distinct_modes(modes[:, : self._row_axes])
        self._columns, column = distinct_modes(modes[:, self._row_axes :])
        shape = len(self._rows), len(self._columns), *coefficients.shape[1:]
        self._matrix = np.zeros(shape, np.result_type(coefficients.dtype, float))
        self._matrix[row, column] = coefficients

    def __call__(
        self, points: Float[np.ndarray, "m dim"], points_at_once: int = 512
    ) -> Inexact[np.ndarray, "m *value"]:
        """The sum at the points. `points_at_once` only bounds the memory."""
        chunks = np.split(points, range(points_at_once, len(points), points_at_once))
        return np.concatenate([self._at(chunk) for chunk in chunks])

    def _at(self, points: Float[np.ndarray, "m dim"]) -> Inexact[np.ndarray, "m *value"]:
        rows = modes_at(points[:, : self._row_axes], self._rows, self._tabulate)
        columns = modes_at(points[:, self._row_axes :], self._columns, self._tabulate)
        return np.einsum("mc,mc...->m...", columns, np.tensordot(rows, self._matrix, 1))
