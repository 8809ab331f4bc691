"""A factorised Jacobian, or its coarse part, where no separable preconditioner suits it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._jax.arrays import matmul, put, take
from .._compiling import replaced_if
from .vectors import Operator, Vector

# It bounds the memory for the fields of the columns, and has no effect on the result.
_COLUMNS_AT_ONCE = 64


def _matrix_of(apply: Operator, size: int, dtype: np.dtype) -> Inexact[Array, "size size"]:
    """The matrix of a linear function."""

    def column(j: Array) -> Array:
        return apply(jax.nn.one_hot(j, size, dtype=dtype))

    batches = jnp.arange(size + -size % _COLUMNS_AT_ONCE).reshape(-1, _COLUMNS_AT_ONCE)
    return lax.map(jax.vmap(column), batches).reshape(-1, size)[:size].T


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

    @staticmethod
    def of(apply: Operator, row_units: Vector) -> "LU":
        matrix = _matrix_of(lambda v: apply(v) / row_units, len(row_units), row_units.dtype)
        factors, _, permutation = lax.linalg.lu(matrix)
        return LU(factors.T, permutation, row_units)

    def renewed(self, stale: Bool[Array, ""], apply: Operator, row_units: Vector) -> "LU":
        """The factors of `apply` if these are `stale`, or else these."""
        return replaced_if(stale, lambda: LU.of(apply, row_units), self)

    def __call__(self, vector: Vector) -> Vector:
        """The matrix's inverse times a vector."""
        factors = self.factors.T
        permuted = take(vector / self.row_units, self.permutation)
        half = solve_triangular(factors, permuted, lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)


class CoarseInverse(eqx.Module):
    """The inverse of a large matrix on its smoothest unknowns, once it has been asked for.

    A separable preconditioner holds the highest derivatives, and so suits the rough unknowns. What
    it leaves out, such as advection or a constraint, weighs most on the smooth ones. Solving for
    those exactly is a two-level method, whose iterations hardly grow with the degree. It serves
    many of them, and a product with it is several times quicker than two triangular solves.

    Attributes:
        places: Where the coarse unknowns lie.
        ready: Whether there is an inverse. A singular matrix has none.
    """

    places: tuple[int, ...] = eqx.field(static=True)
    matrix: Float[Array, "coarse coarse"]
    ready: Bool[Array, ""]

    @staticmethod
    def empty(places: tuple[int, ...], dtype: np.dtype) -> "CoarseInverse":
        return CoarseInverse(places, jnp.zeros((len(places),) * 2, dtype), jnp.bool_(False))

    @staticmethod
    def of(places: tuple[int, ...], apply: Operator, row_units: Vector) -> "CoarseInverse":
        index = np.array(places)

        def coarse(vector: Vector) -> Vector:
            return take(apply(put(jnp.zeros_like(row_units), index, vector)), index)

        identity = jnp.eye(len(places), dtype=row_units.dtype)
        matrix = jax.vmap(LU.of(coarse, take(row_units, index)), out_axes=1)(identity)
        return CoarseInverse(places, matrix, jnp.isfinite(matrix).all())

    def renewed(
        self, stale: Bool[Array, ""], apply: Operator, row_units: Vector
    ) -> "CoarseInverse":
        """That of `apply` if this one is `stale`, or else this one."""
        return replaced_if(stale, lambda: CoarseInverse.of(self.places, apply, row_units), self)

    def __call__(self, rough: Operator, vector: Vector) -> Vector:
        """A `rough` inverse times a vector, but with this one's answer for the coarse unknowns."""
        places = np.array(self.places)

        def corrected(result: Vector) -> Vector:
            return put(result, places, matmul(self.matrix, take(vector, places)))

        return lax.cond(self.ready, corrected, lambda result: result, rough(vector))
