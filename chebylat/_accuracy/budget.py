"""Lattices that stay within a number of nodes."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from .._lattice.arguments import DomainLike
from .._lattice.codes import best_lattice
from .._lattice.lattice import Lattice

# A degree is found to one part in this many, since each trial searches for a lattice.
_PRECISION = 200


def lattice_within(degree: Sequence[int], most: int, domain: DomainLike = None) -> Lattice | None:
    """`best_lattice` of these degrees, unless it has more than `most` nodes."""
    # It holds at least this box of modes, and the search for a huge lattice is slow.
    if math.prod(int(n / math.sqrt(len(degree))) + 1 for n in degree) > most:
        return None
    try:
        lattice = best_lattice(degree, len(degree), domain=domain)
    except ValueError:
        return None  # It has more nodes than any lattice may.
    return lattice if lattice.size <= most else None


def degree_within(degree: Int[np.ndarray, " dim"], most: int) -> Int[np.ndarray, " dim"]:
    """`degree`, scaled down if need be until its lattice has at most `most` nodes."""
    if lattice_within(degree.tolist(), most):
        return degree
    low = 0
    high = int(degree.max())

    def scaled(top: int) -> np.ndarray:
        return -(-degree * top // degree.max())

    while high - low > 1 + high // _PRECISION:
        middle = (low + high) // 2
        if lattice_within(scaled(middle).tolist(), most):
            low = middle
        else:
            high = middle
    return scaled(low)
