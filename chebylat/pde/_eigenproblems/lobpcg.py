"""The lowest eigenpairs of a large Hermitian operator, by Knyazev's LOBPCG (2001).

Each iteration takes the lowest Ritz pairs of A x = λ M x in the span of three blocks: the vectors
X, the directions P in which they last moved, and the preconditioned residuals W = T (A x − λ M x).
The basis is kept orthonormal, as Hetmaniuk and Lehoucq advise (2006). JAX's own LOBPCG finds the
highest eigenvalues, and takes no mass and no preconditioner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._jax.arrays import matmul
from .. import _tolerances as tolerances
from .._linalg.vectors import Scalar
from .eigenpairs import Eigenpairs, Hermitian, Rows, orthonormalising, rayleigh_quotients

# A rough inverse of the operator, shifted to suit eigenvalues that are spread over a given width.
Preconditioner = Callable[[Scalar, Inexact[Array, " size"]], Inexact[Array, " size"]]


class _LobpcgTuning(NamedTuple):
    """These steer the work. They are tuned, and judged by `benchmarks/pde.py`."""

    most_iterations: int = 1000
    least_spare_vectors: int = 6
    # An iteration makes progress if it takes the error below this share of its best so far.
    progress: float = 0.8
    # How many iterations without progress end a run whose error is acceptable, or near its target.
    most_stalled: int = 30
    most_stalled_near_target: int = 3
    # The error at which the first unwanted vector is known to lie above the wanted ones.
    next_vector_error: float = 1e-3


_TUNING = _LobpcgTuning()


class _LobpcgState(NamedTuple):
    """The basis [X, P, W], and the Ritz pairs that span X.

    Attributes:
        images: A times the basis.
        weighed: M times the basis, if there is a mass.
        stalled_for: The iterations since the last progress.
    """

    basis: Rows
    images: Rows
    weighed: Rows | None
    vectors: Rows
    values: Float[Array, " block"]
    error: Scalar
    best_error: Scalar
    definite: Bool[Array, ""]
    stalled_for: Int[Array, ""]
    iterations: Int[Array, ""]


def block_size(count: int) -> int:
    """The spare vectors keep the last wanted ones from converging slowly within a cluster."""
    return count + max(_TUNING.least_spare_vectors, count // 2)


def orthonormal(rows: Rows) -> Rows:
    return jnp.linalg.qr(rows.T)[0].T


def _ritz_vectors(state: _LobpcgState) -> tuple[Rows, Bool[Array, ""]]:
    """Their coefficients in the basis, from the lowest, and whether the mass is positive on it."""
    matrix = matmul(state.basis.conj(), state.images.T)
    if state.weighed is None:
        return jnp.linalg.eigh(matrix)[1].T, state.definite
    change = orthonormalising(state.basis, state.weighed)
    vectors = jnp.linalg.eigh(matmul(matmul(change.conj(), matrix), change.T))[1].T
    return matmul(vectors, change), jnp.isfinite(change).all()


def lobpcg(
    apply: Hermitian, inverse: Preconditioner, guesses: Rows, weigh: Hermitian | None = None
) -> Eigenpairs:
    """As many pairs as there are `guesses`, which need not be good. `weigh` applies the mass."""
    count, size = guesses.shape
    block = block_size(count)
    dtype = guesses.dtype
    real = np.finfo(dtype).dtype

    def improve(state: _LobpcgState) -> _LobpcgState:
        ritz, definite = _ritz_vectors(state)
        ritz = ritz[:block]
        vectors = matmul(ritz, state.basis)
        images = matmul(ritz, state.images)
        weighed = vectors if state.weighed is None else matmul(ritz, state.weighed)
        values = rayleigh_quotients(vectors, images) / rayleigh_quotients(vectors, weighed)
        residuals = images - values[:, None] * weighed
        corrections = lax.map(lambda residual: inverse(jnp.ptp(values), residual), residuals)

        # The next directions are what the new vectors add to the old.
        rotation = orthonormal(jnp.concatenate([ritz, ritz.at[:, :block].set(0)]))
        basis = matmul(rotation, state.basis)
        fresh = orthonormal(jnp.concatenate([basis, corrections]))[2 * block :]

        def carried(old: Any, function: Hermitian) -> Rows:
            return jnp.concatenate([matmul(rotation, old), lax.map(function, fresh)])

        errors = jnp.linalg.norm(corrections, axis=1) / jnp.linalg.norm(vectors, axis=1)
        # The guesses may be exact but not the lowest, so the next vector must settle too.
        next_error = errors[count] * (errors[count] > _TUNING.next_vector_error)
        error = jnp.maximum(errors[:count].max(), next_error)
        progressed = error < _TUNING.progress * state.best_error
        return _LobpcgState(
            basis=jnp.concatenate([basis, fresh]),
            images=carried(state.images, apply),
            weighed=None if weigh is None else carried(state.weighed, weigh),
            vectors=vectors,
            values=values,
            error=error,
            best_error=jnp.where(progressed, error, state.best_error),
            definite=definite,
            stalled_for=jnp.where(progressed, 0, state.stalled_for + 1),
            iterations=state.iterations + 1,
        )

    def unfinished(state: _LobpcgState) -> Array:
        near_target = state.error <= tolerances.mode_near_target(dtype)
        most_stalled = jnp.where(
            near_target, _TUNING.most_stalled_near_target, _TUNING.most_stalled
        )
        stalled = (state.stalled_for >= most_stalled) & (
            state.error <= tolerances.mode_accepted(dtype)
        )
        above_target = state.error > tolerances.mode_target(dtype)
        return above_target & ~stalled & (state.iterations < _TUNING.most_iterations)

    noise = jax.random.normal(jax.random.key(0), (3 * block - count, size), dtype)
    smoothed = lax.map(lambda row: inverse(jnp.zeros((), real), row), noise)
    basis = orthonormal(jnp.concatenate([guesses, smoothed]))
    first = _LobpcgState(
        basis=basis,
        images=lax.map(apply, basis),
        weighed=None if weigh is None else lax.map(weigh, basis),
        vectors=basis[:block],
        values=jnp.zeros(block, real),
        error=jnp.asarray(np.inf, real),
        best_error=jnp.asarray(np.inf, real),
        definite=jnp.bool_(True),
        stalled_for=jnp.int32(0),
        iterations=jnp.int32(0),
    )
    last = lax.while_loop(unfinished, improve, first)
    order = jnp.argsort(last.values[:count])
    converged = last.error <= tolerances.mode_accepted(dtype)
    spread = jnp.ptp(last.values)
    pairs = last.values[order], last.vectors[order]
    return Eigenpairs(*pairs, spread, converged, last.definite, last.iterations)
