"""Preconditioned Krylov iterations that stop on the preconditioned residual.

That residual is about the error, which Lineax's methods do not measure. Its GMRES also runs each
cycle to the end, so the long cycles that a boundary layer needs would be paid by every problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..._kernels.arrays import matmul

Vector = Float[Array, " unknowns"]
Operator = Callable[[Vector], Vector]

_MOST_ITERATIONS = 3000
_BLOCK = 8
_LONG_BLOCK = 32


class Step(NamedTuple):
    """An approximate solution, its preconditioned residual over that of zero, and the work."""

    solution: Vector
    reduction: Float[Array, ""]
    iterations: Int[Array, ""]


def norm(vector: Vector) -> Float[Array, ""]:
    """The Euclidean norm, without overflow or underflow. It has no derivative.

    As in Blue's method, the squares are summed at three scales, which takes only one kernel.
    """
    vector, exponent = lax.stop_gradient(vector), jnp.finfo(vector.dtype).maxexp
    gain, limit = 2.0 ** (exponent * 5 // 8), 2.0 ** (exponent * 3 // 4)
    squares = (vector * gain) ** 2, vector**2, (vector / gain) ** 2
    zeros = (np.zeros((), vector.dtype),) * 3
    small, plain, large = lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))
    scaled = jnp.where(plain < 1, jnp.sqrt(small) / gain, jnp.sqrt(large) * gain)
    return jnp.where((1 / limit < plain) & (plain < limit), jnp.sqrt(plain), scaled)


def _length(vector: Vector) -> Float[Array, ""]:
    return jnp.sqrt(matmul(vector, vector))


def conjugate_gradients(
    apply: Operator, precondition: Operator, load: Vector, first: Vector, tolerance: Array
) -> Step:
    """For a positive definite operator. `first` is the preconditioned load, of norm 1."""

    def advance(carry: tuple) -> tuple:
        y, residual, direction, energy, _, count = carry
        image = apply(direction)
        length = energy / matmul(direction, image)
        residual -= length * image
        correction = precondition(residual)
        new = matmul(residual, correction)
        turned = correction + new / energy * direction
        return y + length * direction, residual, turned, new, _length(correction), count + 1

    start = jnp.zeros_like(load), load, first, matmul(load, first), _length(first), jnp.int32(0)
    y, *_, reduction, count = lax.while_loop(
        lambda carry: (carry[4] > tolerance) & (carry[5] < _MOST_ITERATIONS), advance, start
    )
    return Step(y, reduction, count)


def _orthogonalise(basis: Array, count: Array, vector: Vector, block: int) -> tuple[Vector, Array]:
    """Gram and Schmidt against the first `count` rows: twice on each block, while in cache."""

    def sweep(index: Array, carry: tuple) -> tuple:
        (vector, shares), start = carry, index // 2 * block
        rows = lax.dynamic_slice_in_dim(basis, start, block, allow_negative_indices=False)
        found = matmul(rows, vector)
        known = lax.dynamic_slice_in_dim(shares, start, block, allow_negative_indices=False)
        shares = lax.dynamic_update_slice_in_dim(shares, known + found, start, 0)
        return vector - matmul(found, rows), shares

    sweeps = 2 * ((count + block - 1) // block)
    return lax.fori_loop(jnp.int32(0), sweeps, sweep, (vector, jnp.zeros(len(basis), vector.dtype)))


def _cycle(apply: Operator, start: Vector, tolerance: Array, size: int) -> tuple[Step, Vector]:
    """Up to `size` − 1 steps of GMRES from a residual of norm 1, and the residual that is left."""
    block, eps = _BLOCK if size <= 128 else _LONG_BLOCK, float(jnp.finfo(start.dtype).eps)
    size += -size % block
    index = np.arange(size)

    # The least residual is 1 / |null|, for the left null vector of the Hessenberg matrix.
    def extend(carry: tuple) -> tuple:
        basis, columns, null, vector, count = carry
        basis = lax.dynamic_update_index_in_dim(basis, vector, count, 0)
        vector, column = _orthogonalise(basis, count + 1, apply(vector), block)
        height = jnp.maximum(_length(vector), eps * _length(column))
        null = jnp.where(index == count + 1, -matmul(null, column) / height, null)
        column = jnp.where(index == count + 1, height, column)
        columns = lax.dynamic_update_index_in_dim(columns, column, count, 0)
        return basis, columns, null, vector / height, count + 1

    empty = jnp.zeros((size, len(start)), start.dtype), jnp.zeros((size, size), start.dtype)
    basis, columns, null, last, count = lax.while_loop(
        lambda carry: (_length(carry[2]) * tolerance < 1) & (carry[4] < size - 1),
        extend,
        (*empty, jnp.asarray(index == 0, start.dtype), start, jnp.int32(0)),
    )
    # The partial sums of that vector also give all of Givens's rotations at once.
    sums = lax.cumsum(jnp.concatenate([null[None], columns]) * null[None], axis=1)
    lengths, used = jnp.sqrt(sums[0]), index < count
    cosines, sines = jnp.roll(null / lengths, -1), -lengths / jnp.roll(lengths, -1)
    lower = (cosines / lengths)[None] * sums[1:] + sines[None] * jnp.roll(columns, -1, axis=1)
    lower = jnp.where(used[:, None], lower, index == index[:, None])
    shares = solve_triangular(lower, jnp.where(used, cosines / lengths, 0), trans="T", lower=True)
    left = null / sums[0, -1]
    solution, residual = matmul(jnp.stack([shares, left]), basis)
    return Step(solution, 1 / lengths[-1], count), residual + left[count] * last


def gmres(
    apply: Operator, precondition: Operator, first: Vector, tolerance: Array, size: int
) -> Step:
    """Cycles of `size` vectors while they make progress, from a preconditioned load of norm 1."""

    def restart(carry: tuple) -> tuple:
        (y, before, count), residual, _ = carry
        (step, gain, more), residual = _cycle(
            lambda v: precondition(apply(v)), residual / before, tolerance / before, size
        )
        return Step(y + before * step, before * gain, count + more), before * residual, gain < 0.99

    def unfinished(carry: tuple) -> Array:
        return (
            carry[2] & (carry[0].reduction > tolerance) & (carry[0].iterations < _MOST_ITERATIONS)
        )

    start = Step(jnp.zeros_like(first), _length(first), jnp.int32(0))
    return lax.while_loop(unfinished, restart, (start, first, jnp.bool_(True)))[0]
