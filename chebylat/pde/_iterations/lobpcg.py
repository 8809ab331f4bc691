"""The lowest eigenpairs of a large Hermitian operator, by Knyazev's LOBPCG (2001).

Each iteration takes the lowest Ritz pairs (λ, x) of A in the span of three blocks: the vectors X,
the directions P in which they last moved, and the preconditioned residuals W = T (A x − λ x). The
basis is kept orthonormal, as Hetmaniuk and Lehoucq advise (2006). JAX's own LOBPCG finds the
highest eigenvalues, and takes no preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..._kernels.arrays import matmul
from .. import _tolerances as tolerances
from .eigenpairs import Eigenpairs, Hermitian, Rows, rayleigh_quotients
from .vectors import Scalar

# A rough inverse of the operator, shifted to suit eigenvalues that are spread over a given width.
Inverse = Callable[[Scalar, Inexact[Array, " size"]], Inexact[Array, " size"]]

# These steer the work. They are tuned, and judged by `benchmarks/pde.py`.
_MOST_ITERATIONS = 1000
_LEAST_SPARE_VECTORS = 6
# An iteration makes progress if it takes the error below this share of its best so far.
_PROGRESS = 0.8
# How many iterations without progress end a run whose error is acceptable, or near its target.
_PATIENCE = 30
_PATIENCE_NEAR_TARGET = 3
# The error at which the first unwanted vector is known to lie above the wanted ones.
_NEXT_VECTOR_ERROR = 1e-3


class _State(NamedTuple):
    """The basis [X, P, W] with its images under A, and the iterations since the last progress."""

    basis: Rows
    images: Rows
    values: Float[Array, " block"]
    error: Scalar
    best_error: Scalar
    waited: Int[Array, ""]
    iterations: Int[Array, ""]


def block_size(count: int) -> int:
    """The spare vectors keep the last wanted ones from converging slowly within a cluster."""
    return count + max(_LEAST_SPARE_VECTORS, count // 2)


def _orthonormal(rows: Rows) -> Rows:
    return jnp.linalg.qr(rows.T)[0].T


def lobpcg(apply: Hermitian, inverse: Inverse, guesses: Rows) -> Eigenpairs:
    """As many pairs as there are `guesses`, which need not be good."""
    count, size = guesses.shape
    block = block_size(count)
    dtype = guesses.dtype
    real = np.finfo(dtype).dtype

    def improve(state: _State) -> _State:
        ritz = jnp.linalg.eigh(matmul(state.basis.conj(), state.images.T))[1].T[:block]
        # The next directions are what the new vectors add to the old.
        turns = _orthonormal(jnp.concatenate([ritz, ritz.at[:, :block].set(0)]))
        basis = matmul(turns, state.basis)
        images = matmul(turns, state.images)
        values = rayleigh_quotients(basis[:block], images[:block])

        residuals = images[:block] - values[:, None] * basis[:block]
        corrections = lax.map(lambda residual: inverse(jnp.ptp(values), residual), residuals)
        fresh = _orthonormal(jnp.concatenate([basis, corrections]))[2 * block :]

        errors = jnp.linalg.norm(corrections, axis=1)
        # The guesses may be exact but not the lowest, so the next vector must settle too.
        next_error = errors[count] * (errors[count] > _NEXT_VECTOR_ERROR)
        error = jnp.maximum(errors[:count].max(), next_error)
        progressed = error < _PROGRESS * state.best_error
        return _State(
            basis=jnp.concatenate([basis, fresh]),
            images=jnp.concatenate([images, lax.map(apply, fresh)]),
            values=values,
            error=error,
            best_error=jnp.where(progressed, error, state.best_error),
            waited=jnp.where(progressed, 0, state.waited + 1),
            iterations=state.iterations + 1,
        )

    def unfinished(state: _State) -> Array:
        near_target = state.error <= tolerances.mode_near_target(dtype)
        patience = jnp.where(near_target, _PATIENCE_NEAR_TARGET, _PATIENCE)
        stalled = (state.waited >= patience) & (state.error <= tolerances.mode_accepted(dtype))
        above_target = state.error > tolerances.mode_target(dtype)
        return above_target & ~stalled & (state.iterations < _MOST_ITERATIONS)

    noise = jax.random.normal(jax.random.key(0), (3 * block - count, size), dtype)
    smoothed = lax.map(lambda row: inverse(jnp.zeros((), real), row), noise)
    basis = _orthonormal(jnp.concatenate([guesses, smoothed]))
    first = _State(
        basis=basis,
        images=lax.map(apply, basis),
        values=jnp.zeros(block, real),
        error=jnp.asarray(np.inf, real),
        best_error=jnp.asarray(np.inf, real),
        waited=jnp.int32(0),
        iterations=jnp.int32(0),
    )
    last = lax.while_loop(unfinished, improve, first)
    order = jnp.argsort(last.values[:count])
    converged = last.error <= tolerances.mode_accepted(dtype)
    spread = jnp.ptp(last.values)
    return Eigenpairs(last.values[order], last.basis[order], spread, converged, last.iterations)
