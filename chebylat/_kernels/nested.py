"""Interpolation on the first points of a sequence, by triangular factors.

On the points z_0 to z_n, the Vandermonde matrix T_k(z_j) is L U. Column k of L holds the values of
the *hierarchical* polynomial h_k(x) = Π_(i<k) (x − z_i) / (z_k − z_i). So L⁻¹ takes values to the
*surpluses* s in Σ s_k h_k, and U⁻¹ takes those to Chebyshev coefficients. More points only add rows
and columns. See Chkifa, Cohen and Schwab, Found. Comput. Math. 14, 2014.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]


def lobatto_sequence(count: int) -> Vector:
    """0, 1, −1, cos π/4, −cos π/4, ...: each 2^l + 1 of them are Chebyshev-Lobatto points.

    They are the real parts of Leja points of the circle, which keeps interpolation stable at every
    count (Chkifa, J. Approx. Theory 166, 2013). They decide the nodes, so they never change.
    """
    angles = [0.5, 0.0, 1.0, 0.25, 1.25]
    while len(angles) < count:
        half = angles[(len(angles) + 1) // 2] / 2
        angles += [half, half + 1]
    folded = 1 - abs(1 - np.array(angles[:count]))
    return np.sin(np.pi * (0.5 - folded))


def newton_table(points: Vector, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m n"]:
    """Π_(i<k) 2 (x − z_i) for each k. The twos keep it in range."""
    table = np.ones((len(x), len(points)))
    np.cumprod(2 * (x[:, None] - points[:-1]), axis=1, out=table[:, 1:])
    return table


def triangular_factors(points: Vector) -> tuple[Matrix, Matrix]:
    """L and U."""
    products = newton_table(points, points)
    lower = products / products.diagonal()
    vandermonde = np.polynomial.chebyshev.chebvander(points, len(points) - 1)
    return lower, np.triu(solve_triangular(lower, vandermonde, lower=True))


def inverted(matrix: Matrix, *, lower: bool) -> Matrix:
    return solve_triangular(matrix, np.eye(len(matrix)), lower=lower)


def leja_sequence(first: float, count: int, candidates: int) -> Vector:
    """Each point after the first is where the next h_k peaks, among so many Chebyshev points."""
    grid = np.cos(np.linspace(0, np.pi, candidates))
    points = [first]
    product = np.ones(candidates)
    while len(points) < count:
        product *= 2 * abs(grid - points[-1])
        points.append(grid[product.argmax()])
    return np.array(points)
