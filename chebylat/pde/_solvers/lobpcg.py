"""The lowest eigenpairs of a Hermitian operator, as the rows of a matrix.

This is Knyazev's LOBPCG, on a basis that is kept orthonormal as Hetmaniuk and Lehoucq advise.
JAX's own finds the highest eigenvalues, and takes no preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._kernels.arrays import matmul

Rows = Inexact[Array, "rows size"]
Operator = Callable[[Inexact[Array, " size"]], Inexact[Array, " size"]]
# A rough inverse of the operator, shifted to suit eigenvalues that are spread over a given width.
Inverse = Callable[[Float[Array, ""], Inexact[Array, " size"]], Inexact[Array, " size"]]

_MOST_ITERATIONS, _PATIENCE = 1000, 30
_SETTLED = 1e-3
_ALWAYS_DENSE, _DENSE_RATIO = 400, 8


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues and their vectors. `spread` is that of these and a few more."""

    values: Float[Array, " count"]
    vectors: Rows
    spread: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def _orthonormal(rows: Rows) -> Rows:
    return jnp.linalg.qr(rows.T)[0].T


def _quotients(vectors: Rows, images: Rows) -> Float[Array, " rows"]:
    return jnp.sum(vectors.conj() * images, axis=1).real


def _dense(apply: Operator, size: int, count: int, block: int, dtype: np.dtype) -> Eigenpairs:
    matrix = jax.vmap(apply, out_axes=1)(jnp.eye(size, dtype=dtype))
    # The highest eigenvalues would drown the lowest in their rounding error, so invert first.
    shift = np.pi / 3 * abs(jnp.sort(jnp.diag(matrix).real)[:block]).max()
    shifted = matrix + jnp.where(shift > 0, shift, 1) * jnp.eye(size, dtype=dtype)
    vectors = jnp.linalg.eigh(jnp.linalg.inv(shifted))[1].T
    values = _quotients(vectors, matmul(vectors, matrix.T))
    order = jnp.argsort(values)[:block]
    values, found = values[order], jnp.isfinite(values).all()
    return Eigenpairs(values[:count], vectors[order[:count]], jnp.ptp(values), found, jnp.int32(0))


def lowest_eigenpairs(apply: Operator, inverse: Inverse, guesses: Rows) -> Eigenpairs:
    """As many as there are `guesses`, which need not be good."""
    (count, size), dtype = guesses.shape, guesses.dtype
    # The spare vectors keep the last wanted ones from converging slowly within a cluster.
    block, eps = count + max(6, count // 2), float(np.finfo(dtype).eps)
    if size <= max(_ALWAYS_DENSE, _DENSE_RATIO * block):
        return _dense(apply, size, count, block, dtype)

    def improve(carry: tuple) -> tuple:
        basis, images, _, _, best, waited, iterations = carry
        small = jnp.linalg.eigh(matmul(basis.conj(), images.T))[1].T[:block]
        # The next directions are what the new vectors add to the old.
        turns = _orthonormal(jnp.concatenate([small, small.at[:, :block].set(0)]))
        basis, images = matmul(turns, basis), matmul(turns, images)
        values = _quotients(basis[:block], images[:block])
        defects = images[:block] - values[:, None] * basis[:block]
        corrections = lax.map(lambda defect: inverse(jnp.ptp(values), defect), defects)
        errors = jnp.linalg.norm(corrections, axis=1)
        # The guesses may be exact but not the lowest, so the next vector must settle too.
        error = jnp.maximum(errors[:count].max(), errors[count] * (errors[count] > _SETTLED))
        fresh = _orthonormal(jnp.concatenate([basis, corrections]))[2 * block :]
        basis, images = (
            jnp.concatenate([basis, fresh]),
            jnp.concatenate([images, lax.map(apply, fresh)]),
        )
        better = error < 0.8 * best
        progress = jnp.where(better, error, best), jnp.where(better, 0, waited + 1)
        return basis, images, values, error, *progress, iterations + 1

    def unfinished(carry: tuple) -> Array:
        *_, error, _, waited, iterations = carry
        patience = jnp.where(error <= eps**0.6, _PATIENCE // 10, _PATIENCE)
        stalled = (waited >= patience) & (error <= eps**0.45)
        return (error > eps**0.75) & ~stalled & (iterations < _MOST_ITERATIONS)

    real = np.finfo(dtype).dtype
    noise = jax.random.normal(jax.random.key(0), (3 * block - count, size), dtype)
    smoothed = lax.map(lambda row: inverse(jnp.zeros((), real), row), noise)
    basis = _orthonormal(jnp.concatenate([guesses, smoothed]))
    never, none = jnp.asarray(np.inf, real), jnp.int32(0)
    start = basis, lax.map(apply, basis), jnp.zeros(block, real), never, never, none, none
    basis, _, values, error, *_, iterations = lax.while_loop(unfinished, improve, start)
    order = jnp.argsort(values[:count])
    return Eigenpairs(values[order], basis[order], jnp.ptp(values), error <= eps**0.45, iterations)
