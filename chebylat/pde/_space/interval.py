"""Quadrature and graded polynomial bases on [-1, 1], as static tables.

The functions with zeros of order p at −1 and q at 1 are (x + 1)ᵖ (x − 1)^q Pₖ(x), for the Jacobi
polynomials of the weight (1 + x)²ᵖ (1 − x)²^q. They are orthogonal in L², and meet the essential
conditions. See Shen, Tang and Wang, *Spectral Methods* (2011), on generalised Jacobi polynomials.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev, legendre, polynomial

NodeTable = Float[np.ndarray, "nodes count"]
Square = Float[np.ndarray, "count count"]

# The highest derivative that an equation can read.
HIGHEST_ORDER = 4


@functools.lru_cache(maxsize=32)
def lobatto(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Increasing Gauss-Lobatto nodes, and weights that average degree 2 count − 3 exactly.

    The inner nodes are the zeros of L', for Legendre's L of degree count − 1. They are the
    eigenvalues of a Jacobi matrix (Golub and Welsch, 1969), and the weights go as 1 / L².
    """
    k = np.arange(1, count - 2)
    recurrence = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    x = np.concatenate([[-1], np.linalg.eigvalsh(recurrence)[: count - 2], [1]])
    # One Newton step on (1 − x²) L' takes the eigenvalues to full precision.
    before, last = legendre.legvander(x, count - 1).T[-2:]
    x = x - (x * last - before) / (count * last)
    weights = legendre.legvander(x, count - 1)[:, -1] ** -2
    return x, weights / weights.sum()


@functools.lru_cache(maxsize=32)
def nodal_derivative(count: int) -> Square:
    """From values at the Lobatto nodes to slopes there, by the barycentric formula."""
    x, weights = lobatto(count)
    barycentric = (-1.0) ** np.arange(count) * np.sqrt(weights)
    identity = np.eye(count)
    matrix = barycentric / barycentric[:, None] / (x[:, None] - x + identity) * (1 - identity)
    # A constant has no slope, which gives the diagonal.
    return matrix - np.diag(matrix.sum(axis=1))


def discrete_delta(count: int, side: int) -> Float[np.ndarray, " count"]:
    """The values at the Lobatto nodes whose integral against any v is v at one end."""
    return (np.arange(count) == side * (count - 1)) / (2 * lobatto(count)[1])


@dataclass(frozen=True)
class Ends:
    """The conditions of one component along one axis.

    Attributes:
        essential: How many of u and u' the basis fixes, at the lower end and at the upper.
        natural: Whether each end has a lone Neumann or Robin condition, which holds weakly.
        periodic: Whether the basis has equal values at the ends. Its slopes agree weakly.
    """

    essential: tuple[int, int] = (0, 0)
    natural: tuple[bool, bool] = (False, False)
    periodic: bool = False

    @property
    def count(self) -> int:
        """How many conditions there are. A periodic axis counts as two."""
        return sum(self.essential) + sum(self.natural) + 2 * self.periodic

    @property
    def open_sides(self) -> list[int]:
        """The ends with no condition."""
        bare = (side for side in range(2) if not self.essential[side] + self.natural[side])
        return [] if self.periodic else list(bare)

    def free(self, count: int) -> Bool[np.ndarray, " count"]:
        """The degrees of the graded functions that meet the homogeneous conditions."""
        degree = np.arange(count)
        return degree != 1 if self.periodic else degree >= sum(self.essential)


def _jacobi(x: np.ndarray, zeros: tuple[int, int], count: int) -> np.ndarray:
    """Orthogonal polynomials with zeros of the given orders at −1 and 1: (order, nodes, count).

    They follow  bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁,  whose d-th derivative gains the term d pₖ⁽ᵈ⁻¹⁾.
    """
    alpha = 2 * zeros[1]
    beta = 2 * zeros[0]
    orders = np.arange(HIGHEST_ORDER + 1)
    first = polynomial.polyfromroots([-1] * zeros[0] + [1] * zeros[1])
    now = np.stack([polynomial.polyval(x, polynomial.polyder(first, d)) for d in orders])
    # In factors, the values are exactly zero at the ends.
    now[0] = (x + 1) ** zeros[0] * (x - 1) ** zeros[1]
    before = np.zeros_like(now)
    b = 0.0
    table = np.empty((count, *now.shape))
    for k in range(count):
        table[k] = now
        s = 2 * k + alpha + beta
        a = (beta**2 - alpha**2) / (s * (s + 2)) if s else 0.0
        after = (x - a) * now + orders[:, None] * np.roll(now, 1, axis=0) - b * before
        n = k + 1
        product = 4 * n * (n + alpha) * (n + beta) * (n + alpha + beta)
        b = (product / (s + 1) / (s + 3)) ** 0.5 / (s + 2)
        before = now
        now = after / b
    return table.transpose(1, 2, 0)


@dataclass(frozen=True)
class Interval:
    """A basis whose k-th function has degree k, on one more Lobatto node than it has functions.

    The functions that are not free carry the essential data. Being graded, products of such bases
    span any downward-closed set of modes.

    Attributes:
        stiffness: With 0, the free functions are orthonormal in the mean. Otherwise they are so in
            the energy of that derivative, which keeps the matrices of twice that order well scaled.
    """

    count: int
    ends: Ends
    stiffness: int

    @property
    def weights(self) -> Float[np.ndarray, " nodes"]:
        return lobatto(self.count + 1)[1]

    @property
    def free(self) -> Bool[np.ndarray, " count"]:
        return self.ends.free(self.count)

    @cached_property
    def _raw(self) -> Float[np.ndarray, "orders nodes more"]:
        """Derivatives of enough functions to interpolate the nodes and the essential slopes."""
        zeros = (1, 1) if self.ends.periodic else self.ends.essential
        x, _ = lobatto(self.count + 1)
        fixed = sum(zeros)
        size = len(x) + self.ends.essential.count(2)
        for_data = _jacobi(x, (0, 0), fixed)
        vanishing = _jacobi(x, zeros, size - fixed)
        return np.concatenate([for_data, vanishing], axis=2)

    def _derivative(self, order: int) -> NodeTable:
        table = self._raw[order, :, : self.count]
        if self.ends.periodic:
            # A jump in a lower derivative counts as a discrete delta, shared by the two ends.
            nodes = self.count + 1
            delta = (discrete_delta(nodes, 0) + discrete_delta(nodes, 1)) / 2
            slope = nodal_derivative(nodes) - np.outer(delta, np.eye(nodes)[-1] - np.eye(nodes)[0])
            for lower in reversed(range(1, order)):
                jump = np.diff(self._raw[lower, [0, -1], : self.count], axis=0)[0]
                table = table - np.outer(delta, jump)
                delta = slope @ delta
        return table

    @cached_property
    def _factor(self) -> Square:
        """The triangular matrix that holds the raw functions in the orthonormal ones."""
        root = np.sqrt(self.weights)[:, None]
        parts = [root * self._derivative(0)]
        if self.stiffness:
            parts.append(root * self._derivative(self.stiffness) / self.count**self.stiffness)
        factor = np.eye(self.count)
        upper = np.linalg.qr(np.concatenate(parts)[:, self.free], mode="r")
        factor[np.ix_(self.free, self.free)] = upper * np.sign(np.diag(upper))[:, None]
        return factor

    @cached_property
    def _inverse_factor(self) -> Square:
        return np.linalg.inv(self._factor)

    def table(self, order: int) -> NodeTable:
        """A derivative of each function at each node."""
        return self._derivative(order) @ self._inverse_factor

    def convert_from(self, other: "Interval") -> Square:
        """From the coefficients in another basis for the same ends to those in this one."""
        return self._factor @ other._inverse_factor

    @cached_property
    def to_chebyshev(self) -> Square:
        vandermonde = chebyshev.chebvander(lobatto(self.count + 1)[0], self.count)
        return np.triu(np.linalg.solve(vandermonde, self.table(0))[:-1])

    @cached_property
    def expand(self) -> Float[np.ndarray, "count data"]:
        """From the values at the nodes, followed by the essential slopes, to coefficients."""
        ends = [-side for side in range(2) if self.ends.essential[side] == 2]
        matrix = np.linalg.inv(np.concatenate([self._raw[0], self._raw[1, ends]]))
        if self.ends.periodic:
            matrix[:, [0, -1]] = matrix[:, [0, -1]].mean(axis=1, keepdims=True)
        return self._factor @ matrix[: self.count]


interval = functools.lru_cache(maxsize=32)(Interval)
