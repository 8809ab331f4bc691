"""Eigenfunctions of an axis that is not periodic, accurate enough to stand for its derivative.

In the basis that is orthonormal in L², Galerkin's matrix of −∂², or of ∂⁴ between clamped ends, is
K = Bᵀ B. The rows of B are the weighted derivatives at the nodes, and √alpha u at a Robin end. From

    [B; I] = Q R,    R⁻¹ = U S Wᵀ,

U holds the eigenvectors of K, the lowest first. Their error grows only as the root of the
eigenvalue, where an eigensolver on K itself would lose the lowest ones to the rounding of the
highest.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._jax.arrays import like, matmul
from ..._space.basis import Basis
from ..._space.interval import Ends, Interval


def diagonal_order(ends: Ends) -> int | None:
    """The derivative that these ends make self-adjoint, if there is one."""
    if ends.essential == (2, 2):
        return 4
    return 2 if ends.count == 2 and not ends.open_sides else None


def _eigenpairs(roots: Any, backend: Any) -> tuple[Any, Any]:
    identity = backend.eye(roots.shape[1], dtype=roots.dtype)
    upper = backend.linalg.qr(backend.concatenate([roots, identity]), mode="r")
    vectors = backend.linalg.svd(backend.linalg.inv(upper))[0]
    return ((roots @ vectors) ** 2).sum(axis=0), vectors


@functools.lru_cache(maxsize=16)
def _without_robin(interval: Interval) -> tuple[np.ndarray, np.ndarray]:
    order = (diagonal_order(interval.ends) or 2) // 2
    roots = np.sqrt(interval.weights)[:, None] * interval.table(order)[:, interval.free]
    return _eigenpairs(roots, np)


class Wall(eqx.Module):
    """One component's functions on one axis: those that carry data, and then the eigenfunctions.

    Attributes:
        eigenvalues: Those of −∂² or ∂⁴, and zero for the functions that carry data.
        alphas: The Robin coefficient that the eigenfunctions have at each end, if there is one.
    """

    basis: Basis
    eigenvalues: Float[Array, " count"]
    alphas: Float[Array, " 2"] | None

    @staticmethod
    def of(basis: Basis, half_width: Float[Array, ""], alphas: Array | None) -> "Wall":
        """From the graded basis that is orthonormal in L²."""
        interval = basis.interval
        fixed = sum(interval.ends.essential)
        values, vectors = _without_robin(interval)
        at_ends = like(interval.table(0)[[0, -1], fixed:] @ vectors, half_width)
        values = like(values, half_width)
        vectors = like(vectors, half_width)
        if alphas is not None:
            # The mean over [-1, 1] halves a term at the ends.
            robin = jnp.sqrt(alphas * lax.stop_gradient(half_width) / 2)[:, None] * at_ends
            with jax.default_matmul_precision("highest"):
                values, turned = _eigenpairs(jnp.vstack([robin, jnp.diag(values**0.5)]), jnp)
            vectors = matmul(vectors, turned)
        change = jnp.eye(interval.count, dtype=vectors.dtype).at[fixed:, fixed:].set(vectors)
        order = diagonal_order(interval.ends) or 2
        eigenvalues = jnp.pad(values, (fixed, 0)) / half_width**order
        return Wall(basis.changed(change, change.T), eigenvalues, alphas)

    def symbol(self, order: int) -> Float[Array, " count"]:
        """What a derivative of order 0, or of the diagonal order, does to each eigenfunction."""
        if not order:
            return like(self.basis.interval.free, self.eigenvalues)
        return (-1) ** (order // 2) * self.eigenvalues
