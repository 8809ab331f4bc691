"""Quadrature and graded polynomial bases on [-1, 1], as static tables."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre


@functools.lru_cache(maxsize=32)
def lobatto(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Increasing Gauss-Lobatto nodes, and weights that average degree 2 count − 3 exactly."""
    k = np.arange(1, count - 2)
    recurrence = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    x = np.concatenate([[-1], np.linalg.eigvalsh(recurrence)[: count - 2], [1]])
    # One Newton step on (1 − x²) L' takes the eigenvalues to full precision.
    before, last = legendre.legvander(x, count - 1).T[-2:]
    x = x - (x * last - before) / (count * last)
    weights = legendre.legvander(x, count - 1)[:, -1] ** -2
    return x, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Interval:
    """A basis whose k-th function has degree k, on one more Lobatto node than it has functions.

    The first `fixed` functions carry the values at the Dirichlet ends, and the rest vanish there.
    Being graded, products of such bases span any downward-closed set of modes.

    Attributes:
        weights: The nodes' weights, which sum to 1.
        values: Each function at each node.
        slopes: Its derivative there.
        expand: From values at the nodes to coefficients. The first `fixed` rows read only the ends.
        to_chebyshev: From values at the nodes to Chebyshev coefficients.
    """

    fixed: int
    weights: Float[np.ndarray, " nodes"]
    values: Float[np.ndarray, "nodes count"]
    slopes: Float[np.ndarray, "nodes count"]
    expand: Float[np.ndarray, "count nodes"]
    to_chebyshev: Float[np.ndarray, "count nodes"]


@functools.lru_cache(maxsize=32)
def interval(count: int, dirichlet: tuple[bool, bool]) -> Interval:
    """The basis of `count` functions for Dirichlet data at the lower end, the upper, or both."""
    x, weights = lobatto(count + 1)
    fixed, size = sum(dirichlet), count + 1
    table = legendre.legvander(x, count)
    # Shen's L_k − L_(k−2), whose derivative is (2k − 1) L_(k−1), after 1 and a linear function.
    values = np.column_stack([table[:, :2], table[:, 2:] - table[:, :-2]])
    slopes = np.column_stack([np.zeros(size), table[:, :-1] * (2 * np.arange(1, size) - 1)])
    values[:, 1] += dirichlet[0] - dirichlet[1]
    values[[0, -1], 2:] = 0
    # Orthogonal in the Chebyshev weight, a truncated expansion is near the best uniform one.
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(x, count))
    change = np.linalg.inv(np.linalg.qr(to_chebyshev @ values[:, fixed:], mode="r"))
    values[:, fixed:], slopes[:, fixed:] = values[:, fixed:] @ change, slopes[:, fixed:] @ change
    expand = np.linalg.inv(values)
    return Interval(fixed, weights, values[:, :-1], slopes[:, :-1], expand[:-1], to_chebyshev[:-1])
