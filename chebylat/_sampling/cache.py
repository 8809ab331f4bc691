"""The samples that are paid for, found again by their points."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, UInt64

Points = Float[np.ndarray, "m dim"]
Values = Inexact[np.ndarray, "m *value"]


def _hashes(points: Points) -> UInt64[np.ndarray, " m"]:
    """Keys that sort far faster than rows do. Equal keys only suggest equal points."""
    keys = np.zeros(len(points), np.uint64)
    for column in points.T:
        keys = (keys ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def first_occurrences(points: Points) -> Int[np.ndarray, " m"]:
    """For each point, the first row that equals it."""
    _, first, inverse = np.unique(_hashes(points), return_index=True, return_inverse=True)
    rows = first[inverse]
    repeats = np.flatnonzero(rows != np.arange(len(points)))
    collisions = repeats[(points[rows[repeats]] != points[repeats]).any(axis=1)]
    rows[collisions] = collisions
    return rows


@dataclass(frozen=True, eq=False)
class _Block:
    points: Points
    values: Values
    keys: UInt64[np.ndarray, " m"]
    order: Int[np.ndarray, " m"]


class Memory:
    """Points and their values, in a few sorted blocks of falling size."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []

    def add(self, points: Points, values: Values) -> None:
        while self._blocks and len(self._blocks[-1].points) <= 2 * len(points) < 2**20:
            last = self._blocks.pop()
            points = np.concatenate([last.points, points])
            values = np.concatenate([last.values, values])
        if len(points):
            keys = _hashes(points)
            order = keys.argsort()
            self._blocks.append(_Block(points, values, keys[order], order))

    def find(
        self, points: Points
    ) -> tuple[Bool[np.ndarray, " m"], list[tuple[np.ndarray, Values]]]:
        """Which points are unknown, and some groups of the others' rows and values."""
        keys, unknown, groups = _hashes(points), np.ones(len(points), bool), []
        # Sorted keys are found with far fewer cache misses.
        order = keys.argsort()
        keys = keys[order]
        for block in self._blocks:
            places = np.searchsorted(block.keys, keys).clip(max=len(block.keys) - 1)
            found = block.keys[places] == keys
            rows, stored = order[found], block.order[places[found]]
            equal = (block.points[stored] == points[rows]).all(axis=1)
            groups.append((rows[equal], block.values[stored[equal]]))
            unknown[rows[equal]] = False
        return unknown, groups
