"""The lowest eigenpairs of a small Hermitian operator, from its whole matrix.

With a mass M, the matrix is taken on vectors that are orthonormal in M, by Cholesky's method.

The highest eigenvalues would drown the lowest in their rounding error, so the matrix is shifted and
inverted first: (A + σ)⁻¹ has the same vectors, and the lowest pairs are its largest.

Where A's own entries are huge, as beside a steep potential, forming the matrix has lost the lowest
pairs already. The vectors still part the high modes from the low. So the matrix is formed again on
them, where it is graded: each entry is accurate relative to the diagonal in its row and column.
That determines the small eigenvalues well (Demmel and Veselić, *Jacobi's method is more accurate
than QR*, 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._jax.arrays import matmul
from .. import _tolerances as tolerances
from .._linalg.vectors import Scalar

Rows = Inexact[Array, "rows size"]
Hermitian = Callable[[Inexact[Array, " size"]], Inexact[Array, " size"]]

# A budget. One pass is the rule, and each more gains about the digits of the type.
_MOST_PASSES = 4
# The shift over the size of the low eigenvalues. It is irrational, so that it hits none of them.
_SHIFT = np.pi / 3


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, and vectors as rows, which are orthonormal in the mass.

    Attributes:
        spread: The range of the wanted eigenvalues and a few more.
        definite: Whether the mass proved positive, as far as the iteration saw it.
    """

    values: Float[Array, " rows"]
    vectors: Rows
    spread: Scalar
    converged: Bool[Array, ""]
    definite: Bool[Array, ""]
    iterations: Int[Array, ""]


def rayleigh_quotients(vectors: Rows, images: Rows) -> Float[Array, " rows"]:
    return jnp.sum(vectors.conj() * images, axis=1).real


def orthonormalising(vectors: Rows, weighed: Rows) -> Inexact[Array, "rows rows"]:
    """The triangular matrix that makes rows orthonormal in a mass, or NaN if that is indefinite.

    The diagonal is raised by its rounding, so that a mass may all but vanish in places.
    """
    gram = matmul(vectors, weighed.conj().T)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    margin = tolerances.vanishing_coefficient(gram.dtype) * jnp.maximum(abs(jnp.diag(gram)), 1)
    return solve_triangular(jnp.linalg.cholesky(gram + margin * identity), identity, lower=True)


class _Pass(NamedTuple):
    """Orthonormal vectors, the operator's matrix on them, and the error of the wanted ones."""

    vectors: Rows
    matrix: Inexact[Array, "size size"]
    error: Scalar
    number: Int[Array, ""]


def all_eigenpairs(
    apply: Hermitian, size: int, block: int, dtype: np.dtype, weigh: Hermitian | None = None
) -> Eigenpairs:
    """Every pair of an operator whose least gaps are about 1 or more. `block` are made accurate.

    `weigh` applies a mass of about size 1.
    """
    identity = jnp.eye(size, dtype=dtype)

    def orthonormal(vectors: Rows) -> Rows:
        if weigh is None:
            return vectors
        return matmul(orthonormalising(vectors, jax.vmap(weigh)(vectors)), vectors)

    def rotated(state: _Pass) -> Rows:
        diagonal = jnp.diag(state.matrix).real
        shift = _SHIFT * jnp.maximum(abs(jnp.sort(diagonal)[:block]).max(), 1)
        # Scaled to a unit diagonal, a graded matrix is inverted with relative accuracy.
        scales = lax.rsqrt(abs(diagonal) + shift)
        scales = (scales[:, None] * scales).astype(dtype)
        inverse = scales * jnp.linalg.inv(scales * (state.matrix + shift * identity))
        rotation = jnp.linalg.eigh(inverse)[1].T
        values = rayleigh_quotients(rotation, matmul(rotation, state.matrix.T))
        return matmul(rotation[jnp.argsort(values)], state.vectors)

    def projected(vectors: Rows) -> Array:
        matrix = matmul(vectors.conj(), jax.vmap(apply)(vectors).T)
        # Of an entry's two values, the one from the image of the lower vector has less rounding.
        below = jnp.tril(matrix, -1)
        return below + below.conj().T + jnp.diag(jnp.diag(matrix).real).astype(dtype)

    def improve(state: _Pass) -> _Pass:
        vectors = orthonormal(rotated(state))
        matrix = projected(vectors)
        values = jnp.diag(matrix).real
        # By perturbation theory, an entry over its gap is the error of a vector.
        gaps = abs(values[:, None] - values[:block]) + jnp.maximum(abs(values[:block]).max(), 1)
        couplings = abs(matrix * (1 - identity))[:, :block]
        error = jnp.linalg.norm(couplings / gaps, axis=0).max()
        return _Pass(vectors, matrix, error, state.number + 1)

    def unfinished(state: _Pass) -> Array:
        return (state.error > tolerances.mode_target(dtype)) & (state.number < _MOST_PASSES)

    unknown = jnp.asarray(np.inf, np.finfo(dtype).dtype)
    start = orthonormal(identity)
    first = _Pass(start, projected(start), unknown, jnp.int32(0))
    last = lax.while_loop(unfinished, improve, first)
    values = jnp.diag(last.matrix).real
    order = jnp.argsort(values)
    values = values[order]
    converged = last.error <= tolerances.trusted_error(dtype)
    definite = jnp.isfinite(start).all()
    spread = jnp.ptp(values[:block])
    return Eigenpairs(values, last.vectors[order], spread, converged, definite, last.number)
