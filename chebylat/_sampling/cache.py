"""The samples that are paid for, found again by their points."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, UInt64

Points = Float[np.ndarray, "m dim"]
Point = Float[np.ndarray, " dim"]
Values = Inexact[np.ndarray, "m *value"]
# Some rows of an array of points, and the values there.
Group = tuple[Int[np.ndarray, " m"], Values]

# Multiplicative hashing by 2^64 over the golden ratio, and a shift that mixes the high bits down.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SHIFT = np.uint64(29)
# A block of this many points is not merged again, which spares a copy of it.
_LARGEST_MERGED = 2**19


def _hashes(points: Points) -> UInt64[np.ndarray, " m"]:
    """Keys that sort far faster than rows do. Equal keys only suggest equal points."""
    keys = np.zeros(len(points), np.uint64)
    for column in points.T:
        keys = (keys ^ column.view(np.uint64)) * _MULTIPLIER
        keys ^= keys >> _SHIFT
    return keys


def first_occurrences(points: Points) -> Int[np.ndarray, " m"]:
    """For each point, the first row that equals it."""
    _, first, inverse = np.unique(_hashes(points), return_index=True, return_inverse=True)
    rows = first[inverse]
    repeats = np.flatnonzero(rows != np.arange(len(points)))
    collisions = repeats[(points[rows[repeats]] != points[repeats]).any(axis=1)]
    rows[collisions] = collisions
    return rows


def assembled(count: int, groups: list[Group]) -> Values:
    """One array of `count` values, from groups of its rows."""
    dtype = np.result_type(*{values.dtype for _, values in groups})
    whole = np.empty((count, *groups[0][1].shape[1:]), dtype)
    for rows, values in groups:
        whole[rows] = values
    return whole


@dataclass(frozen=True, eq=False)
class SampleBlock:
    """Samples, their sorted keys, and the row of each key."""

    points: Points
    values: Values
    keys: UInt64[np.ndarray, " m"]
    order: Int[np.ndarray, " m"]


class SampleCache:
    """Points and their values, in sorted blocks of at least halving sizes, so that they are few."""

    def __init__(self) -> None:
        self._blocks: list[SampleBlock] = []

    @property
    def is_empty(self) -> bool:
        return not self._blocks

    def everything(self) -> tuple[Points, Values]:
        points = np.concatenate([block.points for block in self._blocks])
        return points, np.concatenate([block.values for block in self._blocks])

    def add(self, points: Points, values: Values) -> None:
        while self._blocks and len(self._blocks[-1].points) / 2 <= len(points) < _LARGEST_MERGED:
            last = self._blocks.pop()
            points = np.concatenate([last.points, points])
            values = np.concatenate([last.values, values])
        if len(points):
            keys = _hashes(points)
            order = keys.argsort()
            self._blocks.append(SampleBlock(points, values, keys[order], order))

    def find(self, points: Points) -> tuple[Bool[np.ndarray, " m"], list[Group]]:
        """Which points are unknown, and the others' values."""
        unknown = np.ones(len(points), bool)
        groups = []
        keys = _hashes(points)
        # Sorted keys are found with far fewer cache misses.
        order = keys.argsort()
        keys = keys[order]
        for block in self._blocks:
            places = np.searchsorted(block.keys, keys).clip(max=len(block.keys) - 1)
            found = block.keys[places] == keys
            rows = order[found]
            stored = block.order[places[found]]
            equal = (block.points[stored] == points[rows]).all(axis=1)
            groups.append((rows[equal], block.values[stored[equal]]))
            unknown[rows[equal]] = False
        return unknown, groups
