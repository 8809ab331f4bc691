"""The coefficients' posterior for one set of penalties, through a triangular factor.

With the Vandermonde matrix V, weights W that sum to 1, and the penalties P on a diagonal, let
A = Vᵀ W V + P = L Lᵀ. The posterior has the mean A⁻¹ Vᵀ W y, and a covariance in proportion to A⁻¹
(Rasmussen and Williams, "Gaussian Processes for Machine Learning", section 2.1). All that follows
needs only products with the factor F = L⁻¹, as A⁻¹ = Fᵀ F.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell
from .._evaluate import evaluate, vandermonde
from .._jax.arrays import matmul, pad_to
from .gram import CHUNK_ENTRIES, Columns, adjoint

Factor = Float[Array, "size size"]

# A choice: ‖F‖ is kept this far below 1 / eps of its type, so that each solve gains two digits.
MARGIN = 100
# Derived: the solves that reach each type's precision. In float64 the margin is far wider.
_SOLVES = {"float32": 4, "float64": 2}


def inverse_factor(gram: Float[Array, "size size"], penalties: Float[Array, " size"]) -> Factor:
    """F, or NaN where the matrix is not positive."""
    lower = lax.linalg.cholesky(gram + jnp.diag(penalties), symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


def is_usable(factor: Float[Array, "... size size"]) -> Bool[Array, ""]:
    """Whether F has half its margin. It may not, if it was made in float64 and then rounded."""
    # The floor on the penalties does not bound the column of the constant, which has none.
    return abs(factor[..., 1:]).max(initial=0) * float(jnp.finfo(factor.dtype).eps) < 2 / MARGIN


def posterior_mean(
    cell: Cell,
    x: Float[Array, "m dim"],
    weights: Float[Array, " m"],
    penalties: Float[Array, " size"],
    factor: Factor,
    y: Columns,
) -> Columns:
    """The coefficients, by the corrected seminormal equations.

    One solve squares the condition number. Solving again for what the residual asks wins those
    digits back (Björck, Linear Algebra Appl. 88/89, 1987).
    """

    solves = _SOLVES[factor.dtype.name]
    factor = factor.astype(y.dtype)

    def corrected(coefficients: Columns, _: None) -> tuple[Columns, None]:
        residuals = y - evaluate(cell, coefficients, x)
        slope = adjoint(cell, x, weights[:, None] * residuals) - penalties[:, None] * coefficients
        return coefficients + matmul(matmul(factor, slope).T, factor).T, None

    zero = jnp.zeros((cell.size, y.shape[1]), y.dtype)
    return lax.scan(corrected, zero, length=solves)[0]


def relative_deviations(
    cell: Cell, factors: Float[Array, "components size size"], x: Float[Array, "m dim"]
) -> Float[Array, "m components"]:
    """‖F v‖ for the basis functions v at each point: the fit's deviation over that of the mean."""
    components = len(factors)

    # Reverse mode would otherwise store the whole matrix of points by modes.
    @jax.checkpoint
    def deviations(points: Float[Array, "length dim"]) -> Array:
        whitened = matmul(factors.reshape(-1, cell.size), vandermonde(cell, points).T)
        return jnp.linalg.norm(whitened.reshape(components, cell.size, points.shape[0]), axis=1).T

    length = max(1, CHUNK_ENTRIES // (components * cell.size))
    count: Any = x.shape[0]
    if not is_symbolic_dim(count) and count <= length:
        return deviations(x)
    # Unlike the loop of `map_chunks`, a `map` has a reverse mode for a symbolic count too.
    chunks: Any = (count + length - 1) // length
    found = lax.map(deviations, pad_to(x, (chunks * length, cell.dim)).reshape(chunks, length, -1))
    return lax.dynamic_slice_in_dim(found.reshape(chunks * length, components), 0, x.shape[0])
