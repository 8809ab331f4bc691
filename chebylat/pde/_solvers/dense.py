"""A factorised Jacobian, as the preconditioner of a small problem that no separable one suits."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.arrays import take
from .krylov import Operator, Vector

_COLUMNS_AT_ONCE = 64


class Dense(eqx.Module):
    """LU factors, transposed so that each solve reads them in LAPACK's order as they lie."""

    factors: Float[Array, "n n"]
    permutation: Int[Array, " n"]

    @staticmethod
    def empty(like: Vector) -> "Dense":
        size = len(like)
        return Dense(jnp.eye(size, dtype=like.dtype), jnp.arange(size, dtype=jnp.int32))

    def renewed(self, stale: Bool[Array, ""], apply: Operator) -> "Dense":
        """The factors of `apply` if these are `stale`."""
        size, dtype = len(self.factors), self.factors.dtype

        def factorise(carry: tuple) -> tuple:
            columns = jnp.arange(size + -size % _COLUMNS_AT_ONCE).reshape(-1, _COLUMNS_AT_ONCE)
            images = lax.map(
                jax.vmap(lambda j: apply(jax.nn.one_hot(j, size, dtype=dtype))), columns
            )
            factors, *_, permutation = lax.linalg.lu(images.reshape(-1, size)[:size].T)
            return jnp.bool_(False), Dense(factors.T, permutation)

        # Unlike `cond`, a loop also skips the work under `vmap` when no member needs it.
        return lax.while_loop(lambda carry: carry[0], factorise, (stale, self))[1]

    def __call__(self, vector: Vector) -> Vector:
        factors = self.factors.T
        half = solve_triangular(
            factors, take(vector, self.permutation), lower=True, unit_diagonal=True
        )
        return solve_triangular(factors, half)
