"""Rules on [-1, 1]^dim that average Gauss and anti-Gauss rules over the words of a code.

The Gauss nodes are the eigenvalues of Legendre's Jacobi matrix, whose squared couplings are
β_k = k² / (4k² − 1), and each weight is the square of an eigenvector's first entry (Golub and
Welsch, "Calculation of Gauss quadrature rules", 1969). One more row, with β_n doubled, gives the
anti-Gauss rule (Laurie, "Anti-Gaussian quadrature formulas", 1996).
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .._cell.cell import split
from .._jax.arrays import grid_points
from .._lattice.periods import Integers, Motif

PerNode = Float[np.ndarray, " n"]

# `cubature` cuts an axis of more nodes into panels, since it inverts a matrix of twice this size.
_LONGEST_PANEL = 256
# A rule that is too large loses one node, and one for every so many, on its longest axis at a time.
_SHRINKING_STEP = 50


@functools.lru_cache(maxsize=64)
def gauss(order: int, anti: bool = False) -> tuple[PerNode, PerNode]:
    """Gauss-Legendre's `order` nodes and weights, or the `order + 1` of Laurie's anti-Gauss rule.

    The second has the opposite error of the first on every polynomial up to degree 2 order + 1.
    """
    k = np.arange(1.0, order + anti)
    couplings = k / np.sqrt(4 * k**2 - 1)
    couplings[order - 1 :] *= math.sqrt(2)
    nodes = np.linalg.eigvalsh(np.diag(couplings, -1))
    nodes = (nodes - nodes[::-1]) / 2
    # The recurrence gives the eigenvectors, and with them even the least weight to all its digits.
    below = np.zeros_like(nodes)
    current = np.ones_like(nodes)
    squares = np.ones_like(nodes)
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
    def counts(self) -> Int[np.ndarray, " dim"]:
        """The Gauss nodes along each axis."""
        return np.multiply(self.orders, self.panels)

    @property
    def shapes(self) -> list[Integers]:
        """The shape of each word's grid."""
        axes = list(zip(self.orders, self.panels, strict=True))
        return [
            tuple(m * (n + (bit > 0)) for (n, m), bit in zip(axes, word, strict=True))
            for word in self.motif
        ]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def line(self, axis: int, anti: bool) -> tuple[PerNode, PerNode]:
        """The nodes along one axis, and weights that add up to 1."""
        nodes, weights = gauss(self.orders[axis], anti)
        count = self.panels[axis]
        centres = np.arange(1.0 - count, count, 2)[:, None]
        return ((centres + nodes) / count).ravel(), np.tile(weights / (2 * count), count)

    def _lines(self) -> list[list[tuple[PerNode, PerNode]]]:
        """The nodes and weights along each axis, for each word."""
        return [[self.line(i, bit > 0) for i, bit in enumerate(word)] for word in self.motif]

    def points(self) -> Float[np.ndarray, "size dim"]:
        return np.concatenate([grid_points([x for x, _ in lines]) for lines in self._lines()])

    def weights(self) -> Float[np.ndarray, " size"]:
        """They add up to 1."""
        factors = ([weights for _, weights in lines] for lines in self._lines())
        products = [functools.reduce(np.multiply.outer, axes).ravel() for axes in factors]
        return np.concatenate(products) / len(products)

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """The mean over the box, from the values at `points`."""
        # Along a contiguous axis, NumPy sums in pairs.
        return np.multiply(np.moveaxis(values, 0, -1), self.weights(), order="C").sum(axis=-1)

    def grids_of(self, values: np.ndarray) -> list[np.ndarray]:
        """The values at `points`, as one grid for each word."""
        return split(values, self.shapes)

    def shares_a_node(self, other: "Rule") -> bool:
        return any(
            all(np.isin(x, y).any() for (x, _), (y, _) in zip(ours, theirs, strict=True))
            for ours, theirs in itertools.product(self._lines(), other._lines())
        )


def rule_within(motif: Motif, counts: np.ndarray, most: float, fewest: int) -> Rule | None:
    """The rule of these Gauss nodes per axis, with the longest cut down until it has `most` nodes.

    There is none if that leaves an axis with fewer than `fewest`.
    """
    counts = counts.astype(int)
    while counts.min() >= fewest:
        rule = Rule.of(motif, tuple(counts.tolist()), _LONGEST_PANEL)
        if rule.size <= most:
            return rule
        counts[counts.argmax()] -= 1 + counts.max() // _SHRINKING_STEP
    return None


@functools.cache
def shifted(motif: Motif) -> Motif:
    """The code, with the two rules swapped on the axes where that leaves the fewest nodes.

    That changes only the errors' signs, and words with as many ones as zeros make the least grids.
    """
    dim = len(motif[0])
    shifts = itertools.product((0.0, 0.5), repeat=dim)
    motifs = [tuple(map(tuple, abs(np.subtract(motif, shift)).tolist())) for shift in shifts]
    return min(motifs, key=lambda words: Rule(words, (2,) * dim, (1,) * dim).size)
