"""The lowest eigenpairs of a small Hermitian operator, from its whole matrix.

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
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._kernels.arrays import matmul
from .. import _tolerances as tolerances
from .vectors import Scalar

Rows = Inexact[Array, "rows size"]
Hermitian = Callable[[Inexact[Array, " size"]], Inexact[Array, " size"]]

# A budget. One pass is the rule, and each more gains about the digits of the type.
_MOST_PASSES = 4
# The shift over the size of the low eigenvalues. It is irrational, so that it hits none of them.
_SHIFT = np.pi / 3


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, and orthonormal vectors as rows.

    Attributes:
        spread: The range of the wanted eigenvalues and a few more.
    """

    values: Float[Array, " rows"]
    vectors: Rows
    spread: Scalar
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def rayleigh_quotients(vectors: Rows, images: Rows) -> Float[Array, " rows"]:
    return jnp.sum(vectors.conj() * images, axis=1).real


class _Pass(NamedTuple):
    """Orthonormal vectors, the operator's matrix on them, and the error of the wanted ones."""

    vectors: Rows
    matrix: Inexact[Array, "size size"]
    error: Scalar
    number: Int[Array, ""]


def all_eigenpairs(apply: Hermitian, size: int, block: int, dtype: np.dtype) -> Eigenpairs:
    """Every pair of an operator whose least gaps are about 1 or more. `block` are made accurate."""
    identity = jnp.eye(size, dtype=dtype)

    def rotated(state: _Pass) -> Rows:
        diagonal = jnp.diag(state.matrix).real
        shift = _SHIFT * jnp.maximum(abs(jnp.sort(diagonal)[:block]).max(), 1)
        # Scaled to a unit diagonal, a graded matrix is inverted with relative accuracy.
        scales = lax.rsqrt(abs(diagonal) + shift)
        scales = (scales[:, None] * scales).astype(dtype)
        inverse = scales * jnp.linalg.inv(scales * (state.matrix + shift * identity))
        turns = jnp.linalg.eigh(inverse)[1].T
        values = rayleigh_quotients(turns, matmul(turns, state.matrix.T))
        return matmul(turns[jnp.argsort(values)], state.vectors)

    def projected(vectors: Rows) -> Array:
        matrix = matmul(vectors.conj(), jax.vmap(apply)(vectors).T)
        # Of an entry's two values, the one from the image of the lower vector has less rounding.
        below = jnp.tril(matrix, -1)
        return below + below.conj().T + jnp.diag(jnp.diag(matrix).real).astype(dtype)

    def improve(state: _Pass) -> _Pass:
        vectors = rotated(state)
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
    first = _Pass(identity, projected(identity), unknown, jnp.int32(0))
    last = lax.while_loop(unfinished, improve, first)
    values = jnp.diag(last.matrix).real
    order = jnp.argsort(values)
    values = values[order]
    converged = last.error <= tolerances.trusted_error(dtype)
    return Eigenpairs(values, last.vectors[order], jnp.ptp(values[:block]), converged, last.number)
