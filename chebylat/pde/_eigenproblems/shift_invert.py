"""The eigenvalues nearest to zero of any pencil A v = λ M v, by shift and invert.

For a shift σ and any P ≈ (A − σ M)⁻¹, the same vectors solve

    N v = μ K v,    with K = P (A − σ M),  N = σ P M  and  μ = σ / (λ − σ).

The λ near σ have the largest μ, and the infinite λ of a singular M have μ = 0. If P is exact and
the problem small, N is diagonalised whole. Otherwise a block Davidson method adds the residuals to
a subspace, and takes the harmonic Ritz pairs, whose residuals are orthogonal to K times it. Each
restart keeps the best Ritz vectors and the previous ones, as in Stathopoulos and Saad, *Restarting
techniques for the (Jacobi-)Davidson symmetric eigenvalue methods* (1998). The block is larger than
the number of eigenvalues wanted, so it finds every copy of a repeated one.

A real problem is solved in real numbers, which is several times quicker.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._jax.arrays import matmul
from .. import _tolerances as tolerances
from .._compiling import replaced_if
from .._linalg.vectors import Scalar
from .eigenpairs import Rows
from .lobpcg import block_size, orthonormal

Number = Inexact[Array, ""]
Eigenvalues = Complex[Array, " block"]

# The subspace holds so many blocks of Ritz vectors, one of previous ones, and one of residuals.
_RITZ_BLOCKS = 2
_BLOCKS = _RITZ_BLOCKS + 2
_MOST_ITERATIONS = 500
# A shift moves to the first share of the eigenvalues' range, if it is beyond the second, or within
# the third of zero or of an eigenvalue. The first is irrational, so that it hits none of them.
_SHIFT_SHARE = 1 / (20 * np.pi)
_MOST_SHIFT_SHARE = 1 / 8
_LEAST_SHIFT_SHARE = 1 / 1024
# Of eigenvalues that are equally near, the one furthest in this direction comes first.
_TIE_DIRECTION = complex(np.exp(1.9j))


class _DavidsonTuning(NamedTuple):
    """These steer the work. They are tuned, and judged by `benchmarks/eigenmodes.py`."""

    # N is diagonalised whole up to this many unknowns, or this many for each vector of a block.
    most_whole: int = 400
    most_whole_per_vector: int = 8
    # An iteration makes progress if it takes the error below this share of its best so far.
    progress: float = 0.5
    # After so many iterations without progress, residuals are corrected by K⁻¹, or the search ends.
    most_stalled_residuals: int = 6
    most_stalled: int = 40


_TUNING = _DavidsonTuning()


class ShiftedPencil(Protocol):
    """A pencil at a shift, whose type is that of its vectors."""

    @property
    def shift(self) -> Number: ...

    @property
    def is_exact(self) -> bool:
        """Whether K is the identity."""
        ...

    def images(self, vectors: Rows) -> tuple[Rows, Rows]:
        """K and N times each row."""
        ...

    def corrections(self, residuals: Rows) -> tuple[Rows, Bool[Array, ""]]:
        """Roughly K⁻¹ times each row, and whether that succeeded."""
        ...


class Nearest(NamedTuple):
    """A block of eigenvalues, nearest to zero first, and vectors of norm 1 as rows.

    Only the wanted pairs, and those that tie with them, are accurate.

    Attributes:
        error: The largest |N v / μ − K v| of those.
    """

    values: Eigenvalues
    vectors: Rows
    error: Scalar
    iterations: Int[Array, ""]


def is_whole(size: int, count: int) -> bool:
    return size <= max(_TUNING.most_whole, _TUNING.most_whole_per_vector * block_size(count))


def first_gap(values: Eigenvalues) -> Scalar:
    """About the gap after the first value, even a repeated one, if the gaps grow as a string's."""
    later = min(len(values), block_size(1)) - 1
    return abs(values[later] - values[0]) / max(later, 1) ** 2


def ranges_of(values: Eigenvalues) -> Float[Array, " block"]:
    """For each value, a size with which to compare its gaps, even if it is zero."""
    return abs(values) + first_gap(values)


def are_copies(values: Eigenvalues, errors: Array | float = 0.0) -> Bool[Array, "block block"]:
    """Which values are the same, as far as rounding and their `errors` tell."""
    blur = tolerances.repeated_eigenvalue(values.dtype) * ranges_of(values) + errors
    return abs(values[:, None] - values) <= blur[:, None] + blur


def are_wanted(values: Eigenvalues, count: int) -> Bool[Array, " block"]:
    """The first `count`, and any that tie with the last."""
    slack = tolerances.close_eigenvalue(values.dtype) * ranges_of(values)[count - 1]
    return abs(values) <= abs(values[count - 1]) + slack


def better_shift(shift: Number, values: Eigenvalues, count: int) -> Number:
    """The shift itself if it suits these eigenvalues, or else one on the other side that does.

    One too near an eigenvalue drowns the others in its rounding error. One too far from zero no
    longer gives the nearest eigenvalues the largest μ.
    """
    reach = abs(values[count - 1])
    width = abs(values[-1])
    clearance = jnp.minimum(abs(values - shift).min(), abs(shift))
    too_near = clearance < _LEAST_SHIFT_SHARE * reach
    too_far = abs(shift) > _MOST_SHIFT_SHARE * width
    size = _SHIFT_SHARE * jnp.where(too_near, reach, width)
    moves = (too_near | too_far) & jnp.isfinite(size) & (size > 0)
    return jnp.where(moves, -size * jnp.sign(shift), shift)


def _eigenpairs(matrix: Array, shift: Number) -> tuple[Eigenvalues, Eigenvalues, Rows]:
    """The μ of a matrix that acts on rows, their λ and their vectors, nearest first."""
    ratios, vectors = jnp.linalg.eig(matrix.T)
    # An infinite eigenvalue becomes one that is merely too far to matter.
    least = float(np.finfo(matrix.dtype).eps) ** 2
    ratios = jnp.where(abs(ratios) < least, least, ratios)
    values = shift + shift / ratios
    bias = tolerances.repeated_eigenvalue(matrix.dtype) * (values / _TIE_DIRECTION).real
    order = jnp.argsort(abs(values) - bias)
    return ratios[order], values[order], vectors.T[order]


def _whole(pencil: ShiftedPencil, size: int, count: int) -> Nearest:
    shift = pencil.shift
    _, matrix = pencil.images(jnp.eye(size, dtype=shift.dtype))
    _, values, vectors = _eigenpairs(matrix, shift)
    block = block_size(count)
    return Nearest(values[:block], vectors[:block], jnp.zeros_like(shift.real), jnp.int32(0))


def _combined(weights: Rows, rows: Rows) -> Rows:
    """Complex combinations of rows, in real products if those are real."""
    if jnp.iscomplexobj(rows):
        return matmul(weights, rows)
    return lax.complex(matmul(weights.real, rows), matmul(weights.imag, rows))


def _spanning(rows: Rows, values: Eigenvalues, dtype: np.dtype) -> Rows:
    """Rows of that type with the same span. A conjugate pair becomes its two real parts."""
    return rows if dtype.kind == "c" else jnp.where(values.imag[:, None] < 0, rows.imag, rows.real)


class _Subspace(NamedTuple):
    """An orthonormal basis and its images, with zeros in the blocks that are empty."""

    basis: Rows
    under_k: Rows
    under_n: Rows


class _DavidsonState(NamedTuple):
    """The search between two iterations.

    Attributes:
        directions: The rows that the subspace takes in next.
        stalled_for: The iterations since the last progress.
        slow: Whether the residuals themselves have proved to be poor directions.
        solved: Whether every correction has succeeded.
    """

    subspace: _Subspace
    directions: Rows
    found: Nearest
    best_error: Scalar
    stalled_for: Int[Array, ""]
    slow: Bool[Array, ""]
    solved: Bool[Array, ""]


def _filled(
    pencil: ShiftedPencil, subspace: _Subspace, directions: Rows, first: Array
) -> _Subspace:
    """The subspace with its blocks from the `first` on: the directions, then their images."""

    def extend(index: Array, carry: tuple[_Subspace, Rows]) -> tuple[_Subspace, Rows]:
        subspace, rows = carry

        def orthogonalise(_: Array, rows: Rows) -> Rows:
            shares = matmul(rows.conj(), subspace.basis.T).conj()
            return orthonormal(rows - matmul(shares, subspace.basis))

        fresh = lax.fori_loop(0, 2, orthogonalise, rows)
        block = _Subspace(fresh, *pencil.images(fresh))

        def stored(old: Rows, new: Rows) -> Rows:
            return lax.dynamic_update_slice_in_dim(old, new, index * len(new), 0)

        return jax.tree.map(stored, subspace, block), block.under_n

    return lax.fori_loop(first, _BLOCKS, extend, (subspace, directions))[0]


def _davidson(pencil: ShiftedPencil, size: int, count: int) -> Nearest:
    block = block_size(count)
    shift = pencil.shift
    dtype = shift.dtype

    def improve(state: _DavidsonState) -> _DavidsonState:
        iterations = state.found.iterations
        first = jnp.where(iterations == 0, 0, _BLOCKS - 1)
        subspace = _filled(pencil, state.subspace, state.directions, first)
        basis, under_k, under_n = subspace
        gram = matmul(under_k.conj(), under_k.T)
        matrix = jnp.linalg.solve(gram, matmul(under_k.conj(), under_n.T)).T
        ratios, values, ritz = _eigenpairs(matrix, shift)

        best = ritz[:block]
        residuals = _combined(best / ratios[:block, None], under_n) - _combined(best, under_k)
        errors = jnp.linalg.norm(residuals, axis=1)
        error = jnp.where(are_wanted(values[:block], count), errors, 0 * errors).max()
        found = Nearest(values[:block], _combined(best, basis), error, iterations + 1)
        progressed = error < _TUNING.progress * state.best_error

        directions = _spanning(residuals, found.values, dtype)
        slow = state.slow | (state.stalled_for >= _TUNING.most_stalled_residuals)
        solved = state.solved
        if not pencil.is_exact:
            directions, solved = replaced_if(
                slow, lambda: pencil.corrections(directions), (directions, solved)
            )

        # The first block of the basis spans the previous Ritz vectors.
        previous = jnp.eye(block, len(basis), dtype=dtype)
        leading = _spanning(ritz, values, dtype)[: _RITZ_BLOCKS * block]
        kept = jnp.pad(orthonormal(jnp.concatenate([leading, previous])), [(0, block), (0, 0)])
        return _DavidsonState(
            subspace=jax.tree.map(lambda rows: matmul(kept, rows), subspace),
            directions=directions,
            found=found,
            best_error=jnp.where(progressed, error, state.best_error),
            stalled_for=jnp.where(progressed, 0, state.stalled_for + 1),
            slow=slow,
            solved=solved,
        )

    def unfinished(state: _DavidsonState) -> Array:
        found = state.found
        suits = (found.iterations == 0) | (better_shift(shift, found.values, count) == shift)
        near_target = found.error <= tolerances.mode_near_target(dtype)
        progressing = state.stalled_for < jnp.where(
            near_target, _TUNING.most_stalled_residuals, _TUNING.most_stalled
        )
        hopeful = suits & progressing & state.solved & (found.iterations < _MOST_ITERATIONS)
        return hopeful & (found.error > tolerances.mode_target(dtype))

    noise = jax.random.normal(jax.random.key(0), (block, size), dtype)
    empty = jnp.zeros((_BLOCKS * block, size), dtype)
    vectors = jnp.zeros((block, size), np.result_type(dtype, np.complex64))
    unknown = jnp.full_like(shift.real, np.inf)
    first = _DavidsonState(
        subspace=_Subspace(empty, empty, empty),
        directions=noise,
        found=Nearest(vectors[:, 0], vectors, unknown, jnp.int32(0)),
        best_error=unknown,
        stalled_for=jnp.int32(0),
        slow=jnp.bool_(False),
        solved=jnp.bool_(True),
    )
    return lax.while_loop(unfinished, improve, first).found


def _with_copies_apart(found: Nearest) -> Nearest:
    """The same, with orthogonal vectors for a repeated eigenvalue, unless it is defective.

    `eig` may return any basis, in which one mode can hide behind another.
    """
    vectors = found.vectors
    gram = jnp.where(are_copies(found.values), matmul(vectors, vectors.conj().T), 0)
    # With this margin, what is left of a vector that repeats an earlier one comes out short.
    margin = tolerances.trusted_error(gram.dtype) * jnp.eye(len(gram), dtype=gram.dtype)
    rests = solve_triangular(jnp.linalg.cholesky(gram + margin), vectors, lower=True)
    lengths = jnp.linalg.norm(rests, axis=1, keepdims=True)
    return found._replace(vectors=jnp.where(lengths > 1 / 2, rests / lengths, vectors))


def nearest_eigenpairs(pencil: ShiftedPencil, size: int, count: int) -> Nearest:
    """The `count` pairs nearest to zero, and a few more. A `better_shift` ends the search early."""
    method = _whole if pencil.is_exact and is_whole(size, count) else _davidson
    return _with_copies_apart(method(pencil, size, count))
