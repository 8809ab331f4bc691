"""An interpolant that grows by one mode and one sample at a time, on the host.

It is Σ s_k Π_i h_(k_i)(x_i), with the surpluses s and the polynomials h of `_kernels/nested.py`. A
new mode leaves the older surpluses as they are. On Leja points |h| ≤ 1, so its own surplus is the
most by which it changes the interpolant.

Each axis's points start off its centre. At the centre a symmetric function has surpluses of zero,
which hide its terms: x₀x₁x₂ vanishes on every plane through it.
"""

import functools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._cell.cell import Cell
from .._cell.sparse import MOST_DEGREE, SparseModes, packed, tidied
from .._cell.staircase import distinct_modes
from .._kernels import nested
from .._sampling.cache import Points

# The axes on which a mode varies, in order, each with its degree.
Mode = tuple[tuple[int, int], ...]
Columns = Inexact[np.ndarray, "n components"]

# Tuned, and judged by benchmarks/sparse.py: how far from the centre the first points lie. Further
# out, weak interactions look stronger. No two axes share one, or x₀ − x₁ would hide terms too.
_OFFSETS = 0.1, 0.3
# Derived: four to each gap between the points of the highest degree.
_CANDIDATES = 4 * MOST_DEGREE + 1
# This bounds the memory of an evaluation.
_CHUNK_ENTRIES = 2**20


class _Sequence(NamedTuple):
    """An axis's points, its Newton polynomials at their own points, L⁻¹ and U⁻¹."""

    points: nested.Vector
    peaks: nested.Vector
    to_surpluses: nested.Matrix
    to_chebyshev: nested.Matrix

    @staticmethod
    def of(first: float, count: int) -> "_Sequence":
        points = nested.leja_sequence(first, count, _CANDIDATES)
        lower, upper = nested.triangular_factors(points)
        inverses = nested.inverted(lower, lower=True), nested.inverted(upper, lower=False)
        return _Sequence(points, nested.newton_table(points, points).diagonal(), *inverses)


def moved(mode: Mode, axis: int, step: int) -> Mode:
    """`mode` with its degree on one axis changed."""
    degrees = dict(mode)
    degrees[axis] = degrees.get(axis, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))


class Hierarchy:
    """Modes on [-1, 1]^dim, in an order in which each comes after all below it."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        # Multiples of the golden ratio are spread evenly, however many there are.
        offsets = np.interp(np.arange(dim) * (math.sqrt(5) - 1) / 2 % 1, (0, 1), _OFFSETS)
        self.modes: list[Mode] = []
        self._sequences = [_Sequence.of(first, 3) for first in offsets * (-1) ** np.arange(dim)]
        self._rows: dict[Mode, int] = {}
        # For each axis, the rows of its lines, by the mode of degree zero there.
        self._lines: list[dict[Mode, list[int]]] = [{} for _ in range(dim)]
        # Entry [j, row] has had L⁻¹ along the first j axes on which its mode varies.
        self._stages = np.zeros((1, 0, 0))
        # The same modes as an array: each factor's axis and degree, and then zeros.
        self._factors = np.zeros((0, 1, 2), int)

    @property
    def surpluses(self) -> Columns:
        return self._stages[-1, : len(self.modes)]

    def _sequence(self, axis: int, degree: int) -> _Sequence:
        if degree >= len(self._sequences[axis].points):
            first = self._sequences[axis].points[0]
            self._sequences[axis] = _Sequence.of(first, min(2 * degree, MOST_DEGREE + 1))
        return self._sequences[axis]

    def nodes(self, modes: list[Mode]) -> Points:
        points = np.tile([own.points[0] for own in self._sequences], (len(modes), 1))
        for row, mode in enumerate(modes):
            for axis, degree in mode:
                points[row, axis] = self._sequence(axis, degree).points[degree]
        return points

    def amplification(self, mode: Mode) -> float:
        """The deviation of its surplus, for independent errors of deviation 1 in the samples."""
        rows = (self._sequences[axis].to_surpluses[degree] for axis, degree in mode)
        return math.prod(math.sqrt(row @ row) for row in rows)

    def add(self, modes: list[Mode], values: Columns) -> None:
        """More modes, with the values at their `nodes`."""
        self._make_room(max(map(len, modes)), values)
        for mode, value in zip(modes, values, strict=True):
            row = self._rows[mode] = len(self.modes)
            self.modes.append(mode)
            self._stages[:, row] = value
            self._factors[row, : len(mode)] = mode or 0
            for slot, (axis, degree) in enumerate(mode):
                start = mode[:slot] + mode[slot + 1 :]
                line = self._lines[axis].setdefault(start, [self._rows[start]])
                line.append(row)
                weights = self._sequences[axis].to_surpluses[degree, : degree + 1]
                self._stages[slot + 1 :, row] = weights @ self._stages[slot].take(line, axis=0)

    def _make_room(self, width: int, values: Columns) -> None:
        depth, room, _ = self._stages.shape
        needed = len(self.modes) + len(values)
        dtype = np.result_type(self._stages, values)
        if needed > room or width >= depth or dtype != self._stages.dtype:
            old = self._stages[np.minimum(np.arange(max(depth, width + 1)), depth - 1)]
            self._stages = np.zeros((len(old), 2 * needed, values.shape[1]), dtype)
            self._stages[:, : len(self.modes), : old.shape[2]] = old[:, : len(self.modes)]
            factors = self._factors[: len(self.modes)]
            more = 2 * needed - len(factors), max(0, width - factors.shape[1]), 0
            self._factors = np.pad(factors, [(0, count) for count in more])

    def sum_at(self, points: Points, rows: slice) -> Columns:
        """What the modes in these rows add to the interpolant."""
        surpluses = self.surpluses[rows]
        total = np.zeros((len(points), surpluses.shape[1]), surpluses.dtype)
        if not (len(points) and len(surpluses)):
            return total
        axes, degrees = np.moveaxis(self._factors[: len(self.modes)][rows], -1, 0)
        counts = np.zeros(self.dim, int)
        np.maximum.at(counts, axes, degrees + 1)
        tables = [
            nested.newton_table(own.points[:count], x).T / own.peaks[:count, None]
            for own, count, x in zip(self._sequences, counts, points.T, strict=True)
            if count
        ]
        table = np.concatenate(tables)
        places = (counts.cumsum() - counts)[axes] + degrees
        step = max(1, _CHUNK_ENTRIES // len(points))
        for start in range(0, len(places), step):
            factors = (table[own] for own in places[start : start + step].T)
            total += functools.reduce(np.multiply, factors).T @ surpluses[start : start + step]
        return total

    def chebyshev(self, count: int) -> tuple[Cell, Columns]:
        """The interpolant of the first modes, as a sparse grid and its coefficients."""
        coefficients = self.surpluses.copy()
        coefficients[count:] = 0
        for sequence, lines in zip(self._sequences, self._lines, strict=True):
            by_length = defaultdict(list)
            for line in lines.values():
                by_length[len(line)].append(line)
            for length, rows in by_length.items():
                coefficients[rows] = sequence.to_chebyshev[:length, :length] @ coefficients[rows]
        factors, places = distinct_modes(tidied(packed(*np.moveaxis(self._factors[:count], -1, 0))))
        return Cell.of_modes(SparseModes(self.dim, factors)), coefficients[places.argsort()]
