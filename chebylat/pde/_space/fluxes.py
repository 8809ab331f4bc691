"""The divergence of a flux in the weak sense, with the terms that it leaves on the faces.

    ∫ (∇·F) v = −∫ F·∇v + ∮ (n·F) v.

A `Flux` condition says what n·F is. On a Neumann or Robin face, F gets the condition's normal slope
in place of u's own. On a face with no condition, it is u's own. No term stands between two blocks,
which is what makes the normal flux continuous there.
"""

import itertools
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._jax.arrays import grid_points
from .._tracing.equation import Equation
from .._tracing.terms import Term, term_along
from .basis import Field
from .discretisation import Fields
from .galerkin import FACE_TERM, Galerkin

# A derivative of a test function, and one of u.
Pair = tuple[Term, Term]
Parts = Iterator[tuple[Term, Field]]


def _at(equation: Equation, axes: list[Array], jet: Fields, time: tuple = ()) -> Field:
    """Each entry of a function on a grid, along a last axis."""
    grid = tuple(map(len, axes))
    flat = {term: jnp.broadcast_to(jet[term], grid).ravel() for term in equation.reads}
    return equation(grid_points(axes, jnp), flat, *time).astype(equation.dtype).reshape(*grid, -1)


def _on_face(space: Galerkin, jet: Fields, axis: int, side: int) -> tuple[list[Array], dict]:
    axes = [x[-side, None] if own == axis else x for own, x in enumerate(space.axes)]
    whole = {term: jnp.broadcast_to(field, space.grid) for term, field in jet.items()}
    return axes, {term: lax.index_in_dim(field, -side, axis) for term, field in whole.items()}


def given_fluxes(space: Galerkin, jet: Fields, dtype: np.dtype) -> Parts:
    """The face terms of the `Flux` conditions."""
    for i in range(len(space.bases)):
        for face in space.flux_faces(i):
            value = face.g.field(dtype)
            if face.law is not None:
                value += _at(face.law, *_on_face(space, jet, face.axis, face.side))[..., 0]
            value = value.astype(dtype) * space.delta(face.axis, face.side)
            yield Term(i, FACE_TERM), jnp.broadcast_to(value, space.grid)


def given_pairs(space: Galerkin) -> list[Pair]:
    """What those read."""
    laws = [(i, face.law) for i in range(len(space.bases)) for face in space.flux_faces(i)]
    return [(Term(i, FACE_TERM), term) for i, law in laws if law for term in law.reads]


def _rows_left_to_the_flux(space: Galerkin, axis: int, side: int) -> list[int]:
    """Those whose test functions reach a face on which nothing says what n·F is."""

    def is_left(i: int) -> bool:
        ends = space.layout.ends[i][axis]
        is_given = any((face.axis, face.side) == (axis, side) for face in space.flux_faces(i))
        return not (ends.periodic or ends.essential[side] or is_given)

    return list(filter(is_left, range(len(space.bases))))


def _faces(space: Galerkin) -> Iterable[tuple[int, int]]:
    return itertools.product(range(len(space.grid)), range(2))


def weak_divergence(space: Galerkin, flux: Equation, jet: Fields, time: tuple) -> Parts:
    """All but the terms of the `Flux` conditions. The jet must hold u itself."""
    dim = len(space.grid)
    entries = jnp.unstack(_at(flux, space.axes, jet, time), axis=-1)
    for place, entry in enumerate(entries):
        yield term_along(place // dim, dim, place % dim, 1), -entry
    for axis, side in _faces(space):
        if not (rows := _rows_left_to_the_flux(space, axis, side)):
            continue
        axes, own = _on_face(space, jet, axis, side)
        outward = 2 * side - 1
        for j in range(len(space.bases)):
            for face in space.natural_faces(j):
                if (face.axis, face.side) == (axis, side):
                    slope = face.g.field(flux.dtype)
                    if face.alpha is not None:
                        slope = slope - face.alpha.field(flux.dtype) * own[term_along(j, dim)]
                    own[term_along(j, dim, axis, 1)] = outward * slope
        values = outward * _at(flux, axes, own, time)
        for i in rows:
            yield Term(i, FACE_TERM), values[..., i * dim + axis] * space.delta(axis, side)


def divergence_pairs(space: Galerkin, flux: Equation) -> list[Pair]:
    """What that reads."""
    dim = len(space.grid)
    pairs = [
        (term_along(place // dim, dim, place % dim, 1), term)
        for place, terms in enumerate(flux.couplings)
        for term in terms
    ]
    for axis, side in _faces(space):
        slopes = {
            term_along(j, dim, axis, 1): [] if face.alpha is None else [term_along(j, dim)]
            for j in range(len(space.bases))
            for face in space.natural_faces(j)
            if (face.axis, face.side) == (axis, side)
        }
        for i in _rows_left_to_the_flux(space, axis, side):
            read = (slopes.get(term, [term]) for term in flux.couplings[i * dim + axis])
            pairs += [(Term(i, FACE_TERM), term) for terms in read for term in terms]
    return pairs
