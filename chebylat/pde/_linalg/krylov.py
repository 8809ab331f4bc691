"""Preconditioned Krylov iterations for A y = b that stop on the preconditioned residual.

With a preconditioner P ≈ A⁻¹, the residual P (b − A y) is about the error, which Lineax's methods
do not measure. Its GMRES also runs each cycle to the end, so the long cycles that a boundary layer
needs would be paid by every problem. See Saad, *Iterative Methods for Sparse Linear Systems*
(2003), algorithms 9.1 and 9.4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import matmul
from .vectors import Operator, Scalar, Vector, norm

# A budget: a solve that needs more has a preconditioner that does not suit it.
MOST_ITERATIONS = 3000
# GMRES gives up after a cycle that leaves more than this share of the residual.
_STAGNATION = 0.99
# How many vectors Gram-Schmidt takes at once. Tuned, and judged by `benchmarks/pde.py`.
_SHORT_CYCLE = 128
_BLOCK_OF_SHORT_CYCLE = 8
_BLOCK_OF_LONG_CYCLE = 32


class Approximation(NamedTuple):
    """An approximate solution, its preconditioned residual over that of zero, and the work."""

    solution: Vector
    reduction: Scalar
    iterations: Int[Array, ""]


class _Goal(NamedTuple):
    """The reduction to reach, and the most iterations to spend on it."""

    reduction: Scalar
    budget: Int[Array, ""] | int

    def is_open(self, found: Approximation) -> Bool[Array, ""]:
        return (found.reduction > self.reduction) & (found.iterations < self.budget)


def _length(vector: Vector) -> Scalar:
    """The norm of a vector that is known to be of moderate size."""
    return jnp.sqrt(matmul(vector, vector))


class _ConjugateState(NamedTuple):
    found: Approximation
    residual: Vector
    direction: Vector
    energy: Scalar


def _conjugate_gradients(
    apply: Operator, precondition: Operator, load: Vector, first: Vector, goal: _Goal
) -> Approximation:
    """For positive definite A and P, and `first` = P b of norm 1. With the energy ρ = rᵀ P r:

    α = ρ / pᵀ A p,    y += α p,    r −= α A p,    p = P r + (ρ_new / ρ) p.
    """

    def advance(state: _ConjugateState) -> _ConjugateState:
        image = apply(state.direction)
        alpha = state.energy / matmul(state.direction, image)
        residual = state.residual - alpha * image
        correction = precondition(residual)
        energy = matmul(residual, correction)
        found = Approximation(
            solution=state.found.solution + alpha * state.direction,
            reduction=_length(correction),
            iterations=state.found.iterations + 1,
        )
        direction = correction + energy / state.energy * state.direction
        return _ConjugateState(found, residual, direction, energy)

    def unfinished(state: _ConjugateState) -> Array:
        return goal.is_open(state.found)

    nothing = Approximation(jnp.zeros_like(load), _length(first), jnp.int32(0))
    start = _ConjugateState(nothing, residual=load, direction=first, energy=matmul(load, first))
    return lax.while_loop(unfinished, advance, start).found


def _orthogonalise(basis: Array, count: Array, vector: Vector, block: int) -> tuple[Vector, Array]:
    """What the first `count` rows leave of a vector, and its coefficients in them.

    This is classical Gram-Schmidt, done twice on each block of rows while that is in the cache.
    """

    def sweep(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        vector, coefficients = carry
        start = index * block
        rows = lax.dynamic_slice_in_dim(basis, start, block, allow_negative_indices=False)
        found = matmul(rows, vector)
        vector -= matmul(found, rows)
        missed = matmul(rows, vector)
        coefficients = lax.dynamic_update_slice_in_dim(coefficients, found + missed, start, 0)
        return vector - matmul(missed, rows), coefficients

    sweeps = (count + block - 1) // block
    return lax.fori_loop(jnp.int32(0), sweeps, sweep, (vector, jnp.zeros(len(basis), vector.dtype)))


class _Arnoldi(NamedTuple):
    """Arnoldi's relation A Vₖ = Vₖ₊₁ H after k = `count` steps, in arrays of a fixed size.

    Attributes:
        basis: The columns of Vₖ, as rows.
        newest: The last column of Vₖ₊₁.
        columns: The columns of the Hessenberg matrix H, as rows.
        null: The z with zᵀ H = 0 and z₀ = 1. The least residual is Vₖ₊₁ z / |z|², of norm 1 / |z|.
    """

    basis: Float[Array, "size unknowns"]
    newest: Vector
    columns: Float[Array, "size size"]
    null: Float[Array, " size"]
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]


def _arnoldi(apply: Operator, start: Vector, goal: _Goal, size: int) -> _Arnoldi:
    """Steps from a vector of norm 1, until the least residual is small or `size` vectors exist."""
    block = _BLOCK_OF_SHORT_CYCLE if size <= _SHORT_CYCLE else _BLOCK_OF_LONG_CYCLE
    size += -size % block
    index = np.arange(size)
    eps = float(jnp.finfo(start.dtype).eps)

    def extend(state: _Arnoldi) -> _Arnoldi:
        count = state.count + 1
        basis = lax.dynamic_update_index_in_dim(state.basis, state.newest, state.count, 0)
        rest, column = _orthogonalise(basis, count, apply(state.newest), block)
        # At an exact solution nothing is left, and the floor ends the loop without a division by 0.
        height = jnp.maximum(_length(rest), eps * _length(column))
        null = jnp.where(index == count, -matmul(state.null, column) / height, state.null)
        column = jnp.where(index == count, height, column)
        columns = lax.dynamic_update_index_in_dim(state.columns, column, state.count, 0)
        return _Arnoldi(basis, rest / height, columns, null, count)

    def unfinished(state: _Arnoldi) -> Array:
        has_room = state.count < jnp.minimum(size - 1, goal.budget)
        return has_room & (_length(state.null) * goal.reduction < 1)

    empty = _Arnoldi(
        basis=jnp.zeros((size, len(start)), start.dtype),
        newest=start,
        columns=jnp.zeros((size, size), start.dtype),
        null=jnp.asarray(index == 0, start.dtype),
        count=jnp.int32(0),
    )
    return lax.while_loop(unfinished, extend, empty)


def _least_residual(arnoldi: _Arnoldi) -> tuple[Approximation, Vector]:
    """The y = Vₖ c that minimises |e₀ − H c|, and its residual.

    Givens's rotations make H triangular. With lⱼ = |z₀ … zⱼ|, the j-th has the cosine zⱼ₊₁ / lⱼ₊₁
    and the sine −lⱼ / lⱼ₊₁, so partial sums along z apply them all at once.
    """
    null = arnoldi.null
    columns = arnoldi.columns
    index = np.arange(len(null))
    used = index < arnoldi.count
    sums = lax.cumsum(jnp.concatenate([null[None], columns]) * null[None], axis=1)
    lengths = jnp.sqrt(sums[0])
    cosines = jnp.roll(null / lengths, -1)
    sines = -lengths / jnp.roll(lengths, -1)
    lower = (cosines / lengths)[None] * sums[1:] + sines[None] * jnp.roll(columns, -1, axis=1)
    lower = jnp.where(used[:, None], lower, index == index[:, None])
    rotated_load = jnp.where(used, cosines / lengths, 0)
    coefficients = solve_triangular(lower, rotated_load, trans="T", lower=True)
    left = null / sums[0, -1]
    solution, residual = matmul(jnp.stack([coefficients, left]), arnoldi.basis)
    residual += left[arnoldi.count] * arnoldi.newest
    return Approximation(solution, 1 / lengths[-1], arnoldi.count), residual


class _RestartState(NamedTuple):
    found: Approximation
    residual: Vector
    progressing: Bool[Array, ""]


def _gmres(apply: Operator, load: Vector, goal: _Goal, cycle: int) -> Approximation:
    """Restarted GMRES for a load of norm 1, in cycles of `cycle` vectors."""

    def restart(state: _RestartState) -> _RestartState:
        size = state.found.reduction
        rest = _Goal(goal.reduction / size, goal.budget - state.found.iterations)
        more, residual = _least_residual(_arnoldi(apply, state.residual / size, rest, cycle))
        found = Approximation(
            solution=state.found.solution + size * more.solution,
            reduction=size * more.reduction,
            iterations=state.found.iterations + more.iterations,
        )
        return _RestartState(found, size * residual, more.reduction < _STAGNATION)

    def unfinished(state: _RestartState) -> Array:
        return state.progressing & goal.is_open(state.found)

    nothing = Approximation(jnp.zeros_like(load), _length(load), jnp.int32(0))
    return lax.while_loop(unfinished, restart, _RestartState(nothing, load, jnp.bool_(True))).found


def solve_krylov(
    apply: Operator,
    precondition: Operator,
    load: Vector,
    tolerance: Callable[[Scalar], Scalar],
    cycle: int,
    budget: Int[Array, ""] | int = MOST_ITERATIONS,
    known: Vector | None = None,
) -> tuple[Approximation, Vector]:
    """An approximate solution, and P b.

    Args:
        apply: The operator A.
        precondition: The preconditioner P.
        load: The right side b.
        tolerance: The reduction to reach, as a function of |P b|.
        cycle: The length of GMRES's cycle, or 0 for conjugate gradients.
        budget: The most iterations.
        known: P b, if the caller has it.
    """
    # At size 1, the residuals of a solution that has all but decayed do not underflow.
    load_size = norm(load)
    unit = jnp.where(load_size > 0, load_size, 1)
    load = load / unit
    first = precondition(load) if known is None else known / unit
    first_size = norm(first)
    divisor = jnp.where(first_size > 0, first_size, 1)
    size = first_size * load_size
    goal = _Goal(tolerance(size), budget)
    if cycle:
        found = _gmres(lambda v: precondition(apply(v)), first / divisor, goal, cycle)
    else:
        found = _conjugate_gradients(apply, precondition, load / divisor, first / divisor, goal)
    return found._replace(solution=size * found.solution), load_size * first
