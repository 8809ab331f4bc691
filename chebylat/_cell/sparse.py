"""Sets of modes in which few axes vary at once, stored by their non-zero degrees.

A mode is a row of *factors*, each of which packs an axis and its degree into one integer. They are
in the order of their axes, and zeros fill the row. So rows sort as the modes themselves would, and
the work on a set follows the width of its rows, however many axes there are.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .staircase import BLOCK_COST_IF_USED_ONCE, Staircase, distinct_modes, find
from .terms import Modes

Factors = Int[np.ndarray, "n width"]

MOST_AXES = 1000
# These bound memory: a transform has matrices of degree² entries, and `points` has size × dim.
MOST_DEGREE = 2**11
_MOST_MODES = 2**22
_MOST_COORDINATES = 2**29
# These bound the time and the memory of a product, which adds up pairs of modes.
_MOST_PAIRS = 2**26
_PAIRS_AT_ONCE = 2**21
_DEGREE_BITS = 16


def most_modes(dim: int) -> int:
    return min(_MOST_MODES, _MOST_COORDINATES // dim)


def check_size(size: int, dim: int, degree: int = 0) -> None:
    """Refuse a set with at least so many modes, or with this degree."""
    if degree > MOST_DEGREE:
        raise ValueError(
            f"A sparse grid has a degree of at most {MOST_DEGREE:,} on each axis, and this one "
            f"would have {degree:,}. Lower the degree, or take a lattice such as `cartesian`."
        )
    if size > (most := most_modes(dim)):
        raise ValueError(
            f"This sparse grid would be too large: it would have at least {size:,} nodes, and the "
            f"most in {dim}-D is {most:,}. Lower the degree, on some axes or on all."
        )


def packed(axes: Any, degrees: Any) -> Any:
    """The factor of each degree on its axis."""
    return np.where(degrees > 0, (MOST_AXES - axes) << _DEGREE_BITS | degrees, 0).astype(np.int32)


def axes_of(factors: Factors) -> Factors:
    """A factor that only fills its row counts as T_0 on axis 0."""
    return np.where(factors > 0, MOST_AXES - (factors >> _DEGREE_BITS), 0)


def degrees_of(factors: Factors) -> Factors:
    return factors & (1 << _DEGREE_BITS) - 1


def tidied(factors: Factors) -> Factors:
    """Rows of factors in any order, some of degree zero, in their proper form."""
    factors = -np.sort(-factors * (degrees_of(factors) > 0), axis=1)
    return factors[:, : max(1, np.count_nonzero(factors.any(axis=0)))]


def widened(*sets: Factors) -> list[Factors]:
    width = max(factors.shape[1] for factors in sets)
    return [np.pad(factors, [(0, 0), (0, width - factors.shape[1])]) for factors in sets]


def union(*sets: Factors) -> Factors:
    return distinct_modes(np.concatenate(widened(*sets)))[0]


def nonzero_degrees(modes: Modes) -> tuple[Factors, Factors]:
    """The axes on which each mode varies, and its degrees there."""
    rows, axes = np.nonzero(modes)
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.zeros((2, len(modes), slots.max(initial=0) + 1), np.int32)
    table[:, rows, slots] = axes, modes[rows, axes]
    return table[0], table[1]


def factors_of(modes: Modes) -> Factors:
    check_size(len(modes), modes.shape[1], int(modes.max()))
    return packed(*nonzero_degrees(modes))


def lowered(factors: Factors) -> tuple[Int[np.ndarray, " pairs"], Factors]:
    """Each mode with one of its degrees lowered by one, and the row that it came from."""
    rows, slots = np.nonzero(factors)
    lower = factors[rows]
    lower[np.arange(len(rows)), slots] -= 1
    return rows, tidied(lower)


class LineBlock(NamedTuple):
    """Lines of modes that differ only along one axis. Row k holds the modes of degree k there.

    Beyond a line's end, the entries point one past the last mode.
    """

    modes: Int[np.ndarray, "height lines"]
    axes: Int[np.ndarray, " lines"]


@dataclass(frozen=True, eq=False)
class SparseModes:
    """A downward-closed set: with each mode, it holds all those of lower degrees. It is sorted."""

    dim: int
    factors: Factors

    def __post_init__(self) -> None:
        check_size(len(self.factors), self.dim, int(self.degrees.max()))
        self.factors.flags.writeable = False

    @functools.cached_property
    def _key(self) -> tuple[int, int, bytes]:
        return self.dim, len(self.factors), self.factors.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseModes) and self._key == other._key

    def __repr__(self) -> str:
        return f"SparseModes(dim={self.dim}, size={len(self.factors)})"

    @staticmethod
    def constant(dim: int) -> "SparseModes":
        return SparseModes(dim, np.zeros((1, 1), np.int32))

    @staticmethod
    def checked(dim: int, factors: Factors) -> "SparseModes":
        """From rows in any order, which must be distinct and downward closed."""

        def written(row: np.ndarray) -> str:
            if dim > len(row) + 20:
                degrees = zip(degrees_of(row[row > 0]), axes_of(row), strict=False)
                return " ".join(f"T_{k}(x_{axis})" for k, axis in degrees) or "0"
            return str(tuple(np.bincount(axes_of(row), degrees_of(row), dim).astype(int).tolist()))

        distinct, places = distinct_modes(factors)
        if len(distinct) < len(factors):
            repeated = written(distinct[np.bincount(places).argmax()])
            raise ValueError(f"`modes` holds {repeated} more than once. Give each mode once.")
        rows, lower = lowered(distinct)
        lower, distinct = widened(lower, distinct)
        if (missing := find(lower, distinct) == len(distinct)).any():
            raise ValueError(
                f"`modes` must be downward closed: it holds {written(distinct[rows[missing][0]])}, "
                f"but not {written(lower[missing][0])}. Add every mode of lower degrees."
            )
        return SparseModes(dim, distinct)

    @staticmethod
    def closure(dim: int, factors: Factors) -> "SparseModes":
        """These modes, and all below them."""
        totals = degrees_of(factors).sum(axis=1)
        layers = [factors[totals == totals.max()]]
        for total in reversed(range(totals.max())):
            layers.append(union(lowered(layers[-1])[1], factors[totals == total]))
            check_size(sum(map(len, layers[1:])), dim)
        return SparseModes(dim, tidied(union(*layers)))

    @staticmethod
    def within(costs: Sequence[np.ndarray], budget: int) -> "SparseModes":
        """The modes k with Σ costs[i][k_i − 1] ≤ budget. Degree 0 is free, and no cost falls."""
        dim = len(costs)
        cheapest = min((cost[0] for cost in costs if len(cost)), default=math.inf)
        # The modes that have room for another factor, and how much.
        growing = SparseModes.constant(dim).factors
        room = np.array([budget], costs[0].dtype)
        found = [growing]
        for axis, cost in enumerate(costs):
            counts = np.searchsorted(cost, room, side="right")
            check_size(sum(map(len, found)) + int(counts.sum()), dim)
            rows = np.repeat(np.arange(len(counts)), counts)
            degrees = np.arange(len(rows)) - np.searchsorted(rows, rows) + 1
            found.append(tidied(np.column_stack([growing[rows], packed(axis, degrees)])))
            left = room[rows] - cost[degrees - 1]
            growing = np.concatenate(widened(growing, found[-1][left >= cheapest]))
            room = np.append(room, left[left >= cheapest])
        return SparseModes(dim, union(*found))

    @functools.cached_property
    def axes(self) -> Factors:
        return axes_of(self.factors)

    @functools.cached_property
    def degrees(self) -> Factors:
        return degrees_of(self.factors)

    def dense(self) -> Modes:
        modes = np.zeros((len(self.factors), self.dim), np.int32)
        rows, slots = np.nonzero(self.factors)
        modes[rows, self.axes[rows, slots]] = self.degrees[rows, slots]
        return modes

    def rows_of(self, factors: Factors) -> Int[np.ndarray, " n"]:
        """The place of each of these modes in the set, or one past the last."""
        return find(*widened(factors, self.factors))

    def without(self, axes: Sequence[int]) -> tuple["SparseModes", Int[np.ndarray, " size"]]:
        """The set with these axes left out, and what each mode becomes."""
        is_kept = ~np.isin(np.arange(self.dim), axes)
        left = packed(is_kept.cumsum()[self.axes] - 1, self.degrees * is_kept[self.axes])
        distinct, places = distinct_modes(tidied(left))
        return SparseModes(int(is_kept.sum()), distinct), places

    def _maximal(self) -> Factors:
        return np.delete(self.factors, self.rows_of(lowered(self.factors)[1]), axis=0)

    def times(self, other: "SparseModes") -> "SparseModes":
        """The modes of any product of two sums: all below a sum of two maximal modes."""
        first, second = self._maximal(), other._maximal()
        if len(first) * len(second) > _MOST_PAIRS:
            raise ValueError(
                f"The exact product of series on sparse grids of {len(self.factors):,} and "
                f"{len(other.factors):,} nodes would be too large. `truncate` them first, or call "
                "`chebylat.approximate` on the product. For its integral, use `chebylat.inner`."
            )
        tops = first[:0]
        for part in np.array_split(first, math.ceil(len(first) * len(second) / _PAIRS_AT_ONCE)):
            pairs = [np.repeat(part, len(second), axis=0), np.tile(second, (len(part), 1))]
            sums = np.sort(np.hstack(pairs), axis=1)
            is_shared = np.diff(sums >> _DEGREE_BITS, axis=1) == 0
            sums[:, 1:] += is_shared * degrees_of(sums[:, :-1])
            sums[:, :-1] *= ~is_shared
            tops = union(tops, tidied(sums))
            check_size(len(tops), self.dim, int(degrees_of(tops).max()))
        return SparseModes.closure(self.dim, tops)

    @functools.cached_property
    def lines(self) -> list[list[LineBlock]]:
        """For each j, the lines along the j-th axis on which their modes vary."""
        size, width = self.factors.shape
        steps = []
        for slot in range(width if size > 1 else 0):
            rows = np.flatnonzero(self.factors[:, slot])
            starts = self.rows_of(np.delete(self.factors[rows], slot, axis=1))
            keys, line = distinct_modes(np.column_stack([starts, self.axes[rows, slot]]))
            degrees = np.append(self.degrees[rows, slot], np.zeros(len(keys), int))
            entries = np.column_stack([degrees, np.append(line, np.arange(len(keys)))])
            stairs = Staircase(entries, (0,), BLOCK_COST_IF_USED_ONCE)
            modes = np.concatenate([rows, keys[:, 0], [size]]).astype(np.int32)
            axes = keys[stairs.columns[:, 0], 1]
            steps.append([LineBlock(modes[b.terms], axes[b.columns]) for b in stairs.blocks])
        return steps
