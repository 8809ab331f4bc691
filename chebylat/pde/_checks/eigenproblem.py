"""Whether an operator and its conditions make a linear eigenproblem with a lowest eigenvalue."""

from collections.abc import Iterable
from itertools import combinations

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._discrete.forms import Coefficients, Linear, Strong, own_orders
from .._discrete.galerkin import Galerkin
from .._statement.equation import Term, term_along
from .failures import Failure
from .posedness import is_underdetermined


def _anywhere(flags: Iterable[Array]) -> Bool[Array, ""]:
    return jnp.stack([jnp.bool_(False), *(jnp.any(flag) for flag in flags)]).any()


def _is_linear(space: Galerkin, form: Strong, linear: Linear) -> Bool[Array, ""]:
    """Whether it is affine, has no source, and does not read the conjugate of u."""
    dtype = form.equation.dtype
    sources = form(space, {term: jnp.zeros((), dtype) for term in form.reads})
    conjugates = [
        abs(mirrored) > tolerances.same_coefficient(dtype) * abs(linear.factors[pair])
        for pair, mirrored in linear.mirrored.items()
    ]
    return form.is_affine(space) & ~_anywhere([*(f != 0 for f in sources.values()), *conjugates])


def _is_hyperbolic(terms: Coefficients, i: int, dim: int) -> Bool[Array, ""]:
    """Whether a u_xx + b u_xy + c u_yy has b² > 4 a c, on any two axes of a row of second order."""
    axes = [axis for axis, order in enumerate(own_orders(terms, i, dim)) if order == 2]
    wrong = []
    for pair in combinations(axes, 2):
        mixed = terms.get((i, Term(i, tuple(int(axis in pair) for axis in range(dim)))))
        if mixed is not None:
            first, second = (jnp.sqrt(abs(terms[i, term_along(i, dim, k, 2)])) for k in pair)
            wrong.append(abs(mixed) - 2 * first * second > tolerances.WRONG_SIGN * abs(mixed).max())
    return _anywhere(wrong)


def _is_unbounded(terms: Coefficients, count: int, dim: int) -> Bool[Array, ""]:
    """Whether any highest derivative has an odd order or the wrong sign, in some direction."""
    wrong = []
    for i in range(count):
        wrong.append(_is_hyperbolic(terms, i, dim))
        for axis, order in enumerate(own_orders(terms, i, dim)):
            if not order:
                continue
            field = (-1) ** (order // 2) * terms[i, term_along(i, dim, axis, order)]
            negative = field.real < -tolerances.WRONG_SIGN * abs(field).max()
            wrong.append(field != 0 if order % 2 else negative)
    return _anywhere(wrong)


def eigenproblem_faults(space: Galerkin, form: Strong, linear: Linear) -> dict[Failure, Array]:
    """What is wrong with a form, whose derivative at zero is `linear`."""
    layout = space.layout
    terms = linear.strong()
    has_conditions = any(line.count for ends in layout.ends for line in ends)
    has_derivative = _anywhere(c != 0 for (_, term), c in terms.items() if any(term.orders))
    data = [face.g.values for faces in space.faces for face in faces]
    return {
        Failure.UNDEFINED: _anywhere(~jnp.isfinite(field) for field in terms.values()),
        Failure.UNDERDETERMINED: is_underdetermined(space, form.equation, terms),
        Failure.NOT_LINEAR: ~_is_linear(space, form, linear),
        Failure.INHOMOGENEOUS: _anywhere(values != 0 for values in data),
        Failure.NO_DERIVATIVE: has_conditions & ~has_derivative,
        Failure.UNBOUNDED: _is_unbounded(terms, len(layout.ends), layout.cell.dim),
    }
