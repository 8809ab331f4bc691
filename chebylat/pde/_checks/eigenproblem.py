"""Whether an operator and its conditions make a linear eigenproblem with a lowest eigenvalue."""

from itertools import combinations

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._discrete.forms import Coefficients, Linear, Strong, own_orders
from .._discrete.galerkin import Galerkin
from .._statement.equation import Term, term_along
from .failures import Failure
from .linearity import anywhere, is_linear
from .posedness import is_underdetermined


def _is_hyperbolic(terms: Coefficients, i: int, dim: int) -> Bool[Array, ""]:
    """Whether a u_xx + b u_xy + c u_yy has b² > 4 a c, on any two axes of a row of second order."""
    axes = [axis for axis, order in enumerate(own_orders(terms, i, dim)) if order == 2]
    wrong = []
    for pair in combinations(axes, 2):
        mixed = terms.get((i, Term(i, tuple(int(axis in pair) for axis in range(dim)))))
        if mixed is not None:
            first, second = (jnp.sqrt(abs(terms[i, term_along(i, dim, k, 2)])) for k in pair)
            wrong.append(abs(mixed) - 2 * first * second > tolerances.WRONG_SIGN * abs(mixed).max())
    return anywhere(wrong)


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
    return anywhere(wrong)


def eigenproblem_faults(space: Galerkin, form: Strong, linear: Linear) -> dict[Failure, Array]:
    """What is wrong with a form, whose derivative at zero is `linear`."""
    layout = space.layout
    terms = linear.strong()
    has_conditions = any(line.count for ends in layout.ends for line in ends)
    has_derivative = anywhere(c != 0 for (_, term), c in terms.items() if any(term.orders))
    data = [face.g.values for faces in space.faces for face in faces]
    return {
        Failure.UNDEFINED: anywhere(~jnp.isfinite(field) for field in terms.values()),
        Failure.UNDERDETERMINED: is_underdetermined(space, form.equation, terms),
        Failure.NOT_LINEAR: ~is_linear(space, form, linear),
        Failure.INHOMOGENEOUS: anywhere(values != 0 for values in data),
        Failure.NO_DERIVATIVE: has_conditions & ~has_derivative,
        Failure.UNBOUNDED: _is_unbounded(terms, len(layout.ends), layout.cell.dim),
    }
