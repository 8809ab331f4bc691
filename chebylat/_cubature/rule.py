"""Rules on [-1, 1]^dim that average Gauss and anti-Gauss rules over the words of a code."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._kernels.arrays import grid_points
from .._lattice.periods import Integers, Motif

Vector = Float[np.ndarray, " n"]


@functools.lru_cache(maxsize=64)
def gauss(order: int, anti: bool = False) -> tuple[Vector, Vector]:
    """Gauss-Legendre's `order` nodes and weights, or the `order + 1` of Laurie's anti-Gauss rule.

    The second has the opposite error of the first on every polynomial up to degree 2 order + 1.
    """
    k = np.arange(1.0, order + anti)
    couplings = k / np.sqrt(4 * k**2 - 1)
    couplings[order - 1 :] *= math.sqrt(2)
    nodes = np.linalg.eigvalsh(np.diag(couplings, -1))
    nodes = (nodes - nodes[::-1]) / 2
    # The recurrence gives the eigenvectors, and with them even the least weight to all its digits.
    below, current, squares = 0 * nodes, 1 + 0 * nodes, 1 + 0 * nodes
    for before, coupling in zip([0, *couplings], couplings, strict=False):
        below, current = current, (nodes * current - before * below) / coupling
        squares += current**2
    return nodes, 2 / squares / (1 / squares).sum()


@dataclass(frozen=True)
class Rule:
    """For each word, the product of Gauss rules on its zeros and anti-Gauss rules on its ones.

    Attributes:
        motif: The words, halved, as for a lattice.
        orders: The nodes of the Gauss rule along each axis.
        panels: The equal parts of each axis, each with a rule of that order.
    """

    motif: Motif
    orders: Integers
    panels: Integers

    @staticmethod
    def of(motif: Motif, counts: Integers, longest: int) -> "Rule":
        """At most `counts` Gauss nodes per axis, in as few panels as `longest` allows."""
        panels = tuple(-(-count // longest) for count in counts)
        return Rule(motif, tuple(n // m for n, m in zip(counts, panels, strict=True)), panels)

    @property
    def shapes(self) -> list[Integers]:
        axes = list(zip(self.orders, self.panels, strict=True))
        return [
            tuple(m * (n + (bit > 0)) for (n, m), bit in zip(axes, word, strict=True))
            for word in self.motif
        ]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def line(self, axis: int, anti: bool) -> tuple[Vector, Vector]:
        """The nodes along one axis, and weights that add up to 1."""
        (nodes, weights), count = gauss(self.orders[axis], anti), self.panels[axis]
        centres = np.arange(1.0 - count, count, 2)[:, None]
        return ((centres + nodes) / count).ravel(), np.tile(weights / (2 * count), count)

    def _grids(self, part: int) -> list[list[Vector]]:
        return [[self.line(i, bit > 0)[part] for i, bit in enumerate(word)] for word in self.motif]

    def points(self) -> Float[np.ndarray, "size dim"]:
        return np.concatenate([grid_points(axes) for axes in self._grids(0)])

    def weights(self) -> Float[np.ndarray, " size"]:
        """They add up to 1."""
        products = [functools.reduce(np.multiply.outer, axes).ravel() for axes in self._grids(1)]
        return np.concatenate(products) / len(products)


@functools.cache
def shifted(motif: Motif) -> Motif:
    """The code, with the two rules swapped on the axes where that leaves the fewest nodes.

    That changes only the errors' signs, and words with as many ones as zeros make the least grids.
    """
    dim = len(motif[0])
    shifts = itertools.product((0.0, 0.5), repeat=dim)
    motifs = [tuple(map(tuple, abs(np.subtract(motif, shift)).tolist())) for shift in shifts]
    return min(motifs, key=lambda words: Rule(words, (2,) * dim, (1,) * dim).size)
