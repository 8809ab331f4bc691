"""A factorised Jacobian, as the preconditioner of a small problem that no separable one suits."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.arrays import take
from .vectors import Operator, Vector

# It bounds the memory for the fields of the columns, and has no effect on the result.
_COLUMNS_AT_ONCE = 64


class LU(eqx.Module):
    """The factors of a matrix whose rows were divided by their units, so that pivots are fair.

    They are kept transposed, so that each solve reads them in LAPACK's order as they lie.
    """

    factors: Float[Array, "n n"]
    permutation: Int[Array, " n"]
    row_units: Vector

    @staticmethod
    def identity(like: Vector) -> "LU":
        size = len(like)
        order = jnp.arange(size, dtype=jnp.int32)
        return LU(jnp.eye(size, dtype=like.dtype), order, jnp.ones_like(like))

    def renewed(self, stale: Bool[Array, ""], apply: Operator, row_units: Vector) -> "LU":
        """The factors of `apply` if these are `stale`, or else these."""
        size = len(self.factors)

        def column(j: Array) -> Vector:
            return apply(jax.nn.one_hot(j, size, dtype=self.factors.dtype)) / row_units

        def factorise(carry: tuple) -> tuple[Array, LU]:
            batches = jnp.arange(size + -size % _COLUMNS_AT_ONCE).reshape(-1, _COLUMNS_AT_ONCE)
            columns = lax.map(jax.vmap(column), batches).reshape(-1, size)[:size]
            factors, _, permutation = lax.linalg.lu(columns.T)
            return jnp.bool_(False), LU(factors.T, permutation, row_units)

        # Unlike `cond`, a loop also skips the work under `vmap` when no member needs it.
        _, renewed = lax.while_loop(lambda carry: carry[0], factorise, (stale, self))
        return renewed

    def __call__(self, vector: Vector) -> Vector:
        """The matrix's inverse times a vector."""
        factors = self.factors.T
        permuted = take(vector / self.row_units, self.permutation)
        half = solve_triangular(factors, permuted, lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)
