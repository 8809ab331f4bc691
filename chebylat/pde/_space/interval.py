"""Quadrature and graded polynomial bases on [-1, 1], as static tables.

The functions with zeros of order p at −1 and q at 1 are (x + 1)ᵖ (x − 1)^q Pₖ(x), for the Jacobi
polynomials of the weight (1 + x)²ᵖ (1 − x)²^q. They are orthogonal in L², and meet the essential
conditions. See Shen, Tang and Wang, *Spectral Methods* (2011), on generalised Jacobi polynomials.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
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
    def orthonormal(self) -> "Interval":
        """The basis for the same ends whose mass matrix is the identity."""
        return interval(self.count, self.ends, 0)

    @property
    def nodes(self) -> Float[np.ndarray, " nodes"]:
        return lobatto(self.count + 1)[0]

    @property
    def degrees(self) -> Int[np.ndarray, " count"]:
        """That of each function."""
        return np.arange(self.count)

    @property
    def wave_unit(self) -> float:
        """About the size of a function's slope over its own."""
        return self.count

    def delta(self, side: int) -> Float[np.ndarray, " nodes"]:
        """The values at the nodes whose integral against any v is v at one end."""
        weights = self.weights
        return (np.arange(len(weights)) == side * (len(weights) - 1)) / (2 * weights)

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
            delta = (self.delta(0) + self.delta(1)) / 2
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
            parts.append(root * self._derivative(self.stiffness) / self.wave_unit**self.stiffness)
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


@dataclass(frozen=True)
class BrokenInterval(Interval):
    """Continuous functions that are polynomials of one degree between breaks.

    After the two linear ones come a hat at each break, and then the polynomials that vanish outside
    one block, by degree. So the degrees still never fall. Each block has its own Lobatto nodes. See
    Szabó and Babuška, *Finite Element Analysis* (1991), on such hierarchical bases.

    Attributes:
        shares: Each block's part of the length.
    """

    shares: tuple[float, ...]

    @property
    def orthonormal(self) -> Interval:
        return interval(self.count, self.ends, 0, self.shares)

    @property
    def _degree(self) -> int:
        return (self.count - 1) // len(self.shares)

    @property
    def nodes(self) -> Float[np.ndarray, " nodes"]:
        starts = np.cumsum([0, *self.shares[:-1]])[:, None]
        return (2 * starts - 1 + np.outer(self.shares, lobatto(self._degree + 2)[0] + 1)).ravel()

    @property
    def weights(self) -> Float[np.ndarray, " nodes"]:
        return np.outer(self.shares, lobatto(self._degree + 2)[1]).ravel()

    @property
    def degrees(self) -> Int[np.ndarray, " count"]:
        return -(-np.arange(self.count) // len(self.shares))

    @property
    def wave_unit(self) -> float:
        """Halfway between the widest waves and the thinnest block's, so that both keep digits."""
        return (self._degree + 1) / min(self.shares) ** 0.5

    @cached_property
    def _raw(self) -> Float[np.ndarray, "orders nodes more"]:
        """Up to the second derivative, with one more degree, so that they interpolate the nodes."""
        blocks = len(self.shares)
        local = lobatto(self._degree + 2)[0]
        halves = np.stack([1 - local, 1 + local], axis=1) / 2
        hats = np.stack([halves, np.broadcast_to([-0.5, 0.5], halves.shape), 0 * halves])
        bubbles = _jacobi(local, (1, 1), self._degree)[:3]
        table = np.zeros((3, blocks, len(local), blocks + 1 + blocks * self._degree))
        for block, share in enumerate(self.shares):
            scales = share ** -np.arange(3.0)[:, None, None]
            table[:, block, :, block : block + 2] = scales * hats
            table[:, block, :, blocks + 1 + block :: blocks] = scales * bubbles
        table = table.reshape(3, blocks * len(local), -1)
        zeros = (1, 1) if self.ends.periodic else self.ends.essential
        x = np.append(self.nodes[:-1], 1)
        whole = np.concatenate([_jacobi(x, (0, 0), sum(zeros)), _jacobi(x, zeros, 2)], axis=2)
        return np.concatenate([whole[:3, :, :2], np.delete(table, [0, blocks], axis=2)], axis=2)

    @property
    def _sides(self) -> tuple[Int[np.ndarray, " breaks"], Int[np.ndarray, " breaks"]]:
        """The node just below each break, and that just above."""
        above = np.arange(1, len(self.shares)) * (self._degree + 2)
        return above - 1, above

    def _derivative(self, order: int) -> NodeTable:
        """A jump in the slope counts in the second as a discrete delta, shared by its two sides."""
        table = self._raw[min(order, 2), :, : self.count] * (order <= 2)
        below, above = self._sides
        if self.ends.periodic:
            below, above = np.append(below, -1), np.append(above, 0)
        if order == 2:
            jumps = (self._raw[1, above] - self._raw[1, below])[:, : self.count]
            for side in (below, above):
                table[side] += jumps / (4 * self.weights[side, None])
        return table

    @cached_property
    def to_chebyshev(self) -> Float[np.ndarray, "blocks*degrees count"]:
        """To the coefficients on each block in turn."""
        nodes = self._degree + 2
        vandermonde = chebyshev.chebvander(lobatto(nodes)[0], nodes - 1)
        each = np.linalg.solve(vandermonde, self.table(0).reshape(-1, nodes, self.count))
        return each[:, :-1].reshape(-1, self.count)

    @cached_property
    def expand(self) -> Float[np.ndarray, "count nodes"]:
        """From the values at the nodes to coefficients. At a break, the two sides are averaged."""
        below, above = self._sides
        means = np.eye(len(self.weights))
        means[below] = (means[below] + means[above]) / 2
        matrix = np.linalg.solve(*(np.delete(own, above, axis=0) for own in (self._raw[0], means)))
        if self.ends.periodic:
            matrix[:, [0, -1]] = matrix[:, [0, -1]].mean(axis=1, keepdims=True)
        return self._factor @ matrix[: self.count]


def interval(count: int, ends: Ends, stiffness: int, shares: tuple[float, ...] = (1,)) -> Interval:
    whole = Interval(count, ends, stiffness)
    return _kept(whole if len(shares) == 1 else BrokenInterval(count, ends, stiffness, shares))


@functools.lru_cache(maxsize=32)
def _kept(made: Interval) -> Interval:
    """The first of its equals, which has its tables already."""
    return made
