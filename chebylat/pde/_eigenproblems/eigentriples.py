"""A pencil's eigenvalues nearest to zero with their right and left vectors: checks and slopes.

A small residual does not show that an eigenvalue is accurate, unless the operator is normal. So the
problem is solved twice, for the right vectors, A v = λ M v, and for the left, wᵀ A = λ wᵀ M. The
two sets of eigenvalues must agree, and with wᵀ M v = 1 the error of each is wᵀ (A − λ M) v. An
infinite eigenvalue that rounding has made finite fails both tests. The left vectors also give the
derivatives. See Trefethen and Embree, *Spectra and Pseudospectra* (2005).
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import matmul, pad_to, transpose
from .. import _tolerances as tolerances
from .._compiling import promoting
from .._failures import Failure, status_of
from .._linalg.newton import NewtonOptions
from .._linalg.roots import solve_linear
from .._linalg.vectors import Vector
from .._space.galerkin import Unknowns
from .._space.layout import from_real, to_real
from .._space.truncation import tails
from .eigenpairs import Rows
from .shift_invert import (
    Eigenvalues,
    Nearest,
    Number,
    are_copies,
    are_wanted,
    better_shift,
    first_gap,
    nearest_eigenpairs,
    ranges_of,
)
from .shifted import Pencil, Shifted, on_reals

# A budget. One shift is the rule, and each more can move it by many decades.
_MOST_SHIFTS = 8


class _ShiftSearch(NamedTuple):
    """The pencil's right or left eigenpairs, in its own units.

    Attributes:
        errors: The error of each vector that its residual shows.
        tails: The share of each that lies at the edge of the set of modes.
        constants: The share of each that is a free constant, which should be none.
    """

    found: Nearest
    errors: Float[Array, " block"]
    tails: Float[Array, " block"]
    constants: Float[Array, " block"]


def _search(pencil: Pencil, shift: Number, transposed: Array, count: int) -> _ShiftSearch:
    layout = pencil.space.layout
    inverted = Shifted.of(pencil, shift, transposed)
    side = inverted.side
    found = nearest_eigenpairs(inverted, layout.size, count)

    def measure(pair: tuple[Number, Unknowns]) -> tuple[Array, Array, Array]:
        value, vector = pair
        error = inverted.precondition(side.residual(value, vector))
        parts = error, tails(layout, vector), side.free_constants(vector)
        return tuple(map(jnp.linalg.norm, parts))

    measures = lax.map(measure, (found.values, found.vectors))
    return _ShiftSearch(found._replace(vectors=found.vectors * side.units), *measures)


class _ShiftedResult(NamedTuple):
    """A search at a shift, and the shift that it recommends."""

    search: _ShiftSearch
    shift: Number
    better: Number
    number: Int[Array, ""]


def _both_sides(
    pencil: Pencil, shift: Number, count: int
) -> tuple[Number, _ShiftSearch, _ShiftSearch]:
    """A shift that suits the eigenvalues, and the right and left pairs. It compiles one search."""
    search = jax.jit(functools.partial(_search, count=count))
    blank = jax.tree.map(jnp.zeros_like, search.eval_shape(pencil, shift, jnp.bool_(False)))

    def settle(shift: Number, transposed: Array) -> tuple[Number, _ShiftSearch]:
        def again(last: _ShiftedResult) -> _ShiftedResult:
            new = search(pencil, last.better, transposed)
            better = better_shift(last.better, new.found.values, count)
            return _ShiftedResult(new, last.better, better, last.number + 1)

        def stalled_error(last: _ShiftedResult) -> Array:
            moves = (last.better != last.shift) & (last.number < _MOST_SHIFTS)
            return moves | (last.number == 0)

        last = lax.while_loop(
            stalled_error, again, _ShiftedResult(blank, shift, shift, jnp.int32(0))
        )
        return last.shift, last.search

    shift, both = lax.scan(settle, shift, jnp.array([False, True]))
    right, left = (jax.tree.map(operator.itemgetter(side), both) for side in range(2))
    return shift, right, left


class _Report(NamedTuple):
    """What the search found out besides the eigenvalues and vectors. It has no derivative.

    Attributes:
        copies: Which eigenvalues are the same, as far as their accuracy tells.
    """

    shift: Number
    copies: Bool[Array, "block block"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


class _Triples(NamedTuple):
    """Eigenvalues with their right and left vectors, where wᵢᵀ M vⱼ is 1 if i = j and else 0."""

    values: Eigenvalues
    right: Rows
    left: Rows


def _dual(pencil: Pencil, right: Nearest, left: Nearest, close: Bool[Array, "block block"]) -> Rows:
    """For each right vector, its partner among the left ones whose eigenvalues are `close`."""
    overlaps = jnp.where(close, matmul(jax.vmap(pencil.weighed)(right.vectors), left.vectors.T), 0)
    # Rows of size 1 keep the partners of a well-conditioned value from hiding those of another.
    sizes = abs(overlaps).max(axis=1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    return matmul(jnp.linalg.pinv(overlaps / sizes).T / sizes, left.vectors)


@eqx.filter_custom_jvp
def nearest_triples(
    pencil: Pencil, origin: Number, shift: Number, count: int
) -> tuple[_Triples, _Report]:
    """The triples nearest to zero, and the verdict on the first `count`.

    The user's eigenvalues are these plus the `origin`, and their errors are relative to that sum.
    """
    shift, right, left = _both_sides(pencil, shift, count)
    values = right.found.values
    vectors = right.found.vectors
    dtype = values.dtype
    trusted = tolerances.trusted_error(dtype)
    allowed = trusted * jnp.maximum(abs(values + origin), first_gap(values))

    wanted = are_wanted(values, count)
    distances = abs(values[:, None] - left.found.values)
    radii = jnp.maximum(tolerances.close_eigenvalue(dtype) * ranges_of(values), allowed)
    close = wanted[:, None] & (distances <= radii[:, None])
    partners = _dual(pencil, right.found, left.found, close)
    corrections = jnp.sum(partners * jax.vmap(pencil.residual)(values, vectors), axis=1)
    # Equal distances in order show that neither side has missed an eigenvalue of the other.
    missed = abs(abs(values) - abs(left.found.values))
    errors = jnp.stack([abs(corrections), distances.min(axis=1), missed]).max(axis=0)

    copies = wanted & are_copies(values, errors)
    # A copy beyond the count may have mixed with one within it.
    unresolved = copies[:count] & (right.tails > tolerances.MOST_MODE_TAIL)
    confirmed = (errors <= allowed) & (jnp.maximum(right.errors, left.errors) <= trusted)
    # A penalty that holds a constant away from zero has changed the equation.
    confirmed &= right.constants <= tolerances.MOST_MODE_ERROR
    last_error = jnp.maximum(right.found.error, left.found.error)
    failed = {
        Failure.NEAREST: last_error > tolerances.mode_accepted(dtype),
        Failure.ILL_CONDITIONED: ~confirmed[:count].all(),
        Failure.UNRESOLVED: unresolved.any(),
    }
    report = _Report(shift, copies, status_of(failed), right.found.iterations)
    return _Triples(values + corrections, vectors, partners), report


def _vector_changes(
    pencil: Pencil, triples: _Triples, report: _Report, changes: Rows, left: bool
) -> Rows:
    """The derivatives dv of the right vectors or the left, from the `changes` (dA − λ dM) v.

    With Π = Σ v wᵀ M over the copies of λ, they solve (A − λ M) dv = −(1 − M Σ v wᵀ) changes and
    Π dv = 0. Adding (λ − σ) M Π makes that operator regular, and equal to A − σ M on the copies.
    """
    count, size = changes.shape
    frozen = Shifted.of(lax.stop_gradient(pencil), report.shift, jnp.bool_(left))
    side = dataclasses.replace(frozen.side, pencil=pencil)
    own, partners = (triples.left, triples.right) if left else (triples.right, triples.left)
    weighed = jax.vmap(side.weighed)(own / side.units)
    partners *= side.load_units

    def precondition(residual: Vector, transposed: bool) -> Vector:
        inverse = on_reals(frozen.precondition, size)
        return transpose(inverse, residual)(residual) if transposed else inverse(residual)

    def change_of(arguments: tuple[Number, Array, Unknowns]) -> Unknowns:
        value, copies, change = arguments

        def within(load: Unknowns) -> Unknowns:
            return matmul(copies * matmul(partners, load), weighed)

        def apply(y: Unknowns) -> Unknowns:
            return side.residual(value, y) + (value - report.shift) * within(side.weighed(y))

        load = to_real(within(change) - change)
        solution = solve_linear(
            on_reals(apply, size), load, precondition, NewtonOptions(frozen.cycle)
        )
        return from_real(solution, size)

    arguments = triples.values[:count], report.copies[:count], changes / side.load_units
    return lax.map(change_of, arguments) * side.units


@nearest_triples.def_jvp
@promoting
def _perturb(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """First-order perturbation theory: dλ = wᵀ (dA − λ dM) v.

    The left vectors get a derivative too, so that this rule can be differentiated again.
    """
    pencil, _, _, count = primals
    triples, report = nearest_triples(*primals)
    values, right, left = (part[:count] for part in triples)

    def images(pencil: Pencil) -> tuple[Rows, Rows, Rows]:
        def transposed(value: Number, y: Unknowns) -> Unknowns:
            return transpose(functools.partial(pencil.residual, value), y)(y)

        of_right = jax.vmap(pencil.residual)(values, right)
        return of_right, jax.vmap(transposed)(values, left), jax.vmap(pencil.weighed)(right)

    _, changes = eqx.filter_jvp(images, (pencil,), tangents[:1])
    of_right, of_left, of_mass = (jnp.zeros_like(right) if c is None else c for c in changes)
    # This keeps wᵀ M v as it is.
    rescaling = matmul(report.copies[:count, :count] * matmul(left, of_mass.T), left)
    slopes = _Triples(
        values=jnp.sum(left * of_right, axis=1),
        right=_vector_changes(pencil, triples, report, of_right, left=False),
        left=_vector_changes(pencil, triples, report, of_left, left=True) - rescaling,
    )
    padded = jax.tree.map(lambda slope, part: pad_to(slope, part.shape), slopes, triples)
    return (triples, report), (padded, jax.tree.map(lambda _: None, report))
