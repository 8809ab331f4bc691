"""Whether an operator, a mass and conditions make an eigenproblem, and one with a lowest value."""

from itertools import combinations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._failures import Failure
from .._space.forms import Coefficients, Linear, own_orders
from .._space.galerkin import Galerkin
from .._space.linearity import anywhere, is_linear, linearised_at_zero, mass_faults
from .._space.posedness import is_underdetermined
from .._tracing.terms import Term, term_along
from .conditions import holds_a_singular_face, is_initial_value_problem
from .pencil import Eigenproblem, own_sizes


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


def _is_pointwise_indefinite(terms: Coefficients, count: int, dim: int) -> Bool[Array, ""]:
    """Whether, at any point, the coefficients of the components that have no derivative are."""
    plain = [i for i in range(count) if not any(own_orders(terms, i, dim))]
    if not plain:
        return jnp.bool_(False)
    zero = jnp.zeros_like(next(iter(terms.values())))
    rows = [jnp.stack([terms.get((i, term_along(j, dim)), zero) for j in plain]) for i in plain]
    matrices = jnp.moveaxis(jnp.stack(rows).reshape(len(plain), len(plain), -1), -1, 0)
    roots = jnp.sqrt(abs(jnp.diagonal(matrices, axis1=1, axis2=2)).max(axis=0))
    margin = tolerances.WRONG_SIGN * jnp.eye(len(plain), dtype=zero.dtype)
    return ~jnp.isfinite(jnp.linalg.cholesky(matrices / roots / roots[:, None] + margin)).all()


def _faults(
    space: Galerkin, problem: Eigenproblem, operator: Linear, mass: Linear | None
) -> dict[Failure, Array]:
    """What is wrong with any eigenproblem, whose sides have these derivatives at zero."""
    terms = operator.strong()
    undefined = anywhere(~jnp.isfinite(field) for field in terms.values())
    faults = {}
    if problem.mass is not None and mass is not None:
        faults = mass_faults(space, problem.mass, mass)
        # The conditions belong to the highest derivatives, on whichever side they are.
        terms = mass.strong() | terms
    has_conditions = any(line.count for ends in space.layout.ends for line in ends)
    has_derivative = anywhere(c != 0 for (_, term), c in terms.items() if any(term.orders))
    data = [face.g.values for faces in space.faces for face in faces]
    return faults | {
        Failure.UNDEFINED: undefined,
        Failure.UNDERDETERMINED: is_underdetermined(space, problem.outline, terms),
        Failure.NO_SPECTRUM: is_initial_value_problem(space, problem.outline, terms),
        Failure.SINGULAR_FACE: holds_a_singular_face(space, operator.strong()),
        Failure.NOT_LINEAR: ~is_linear(space, problem.operator, operator),
        Failure.INHOMOGENEOUS: anywhere(values != 0 for values in data),
        Failure.NO_DERIVATIVE: has_conditions & ~has_derivative,
    }


def linear_sides(
    space: Galerkin, problem: Eigenproblem
) -> tuple[Linear, Linear | None, dict[Failure, Array]]:
    """The coefficients of the operator and the mass, and what is wrong with the problem."""
    operator = linearised_at_zero(space, problem.operator)
    mass = None if problem.mass is None else linearised_at_zero(space, problem.mass)
    return operator, mass, _faults(*lax.stop_gradient((space, problem, operator, mass)))


def definiteness_faults(
    space: Galerkin, operator: Linear, mass: Linear | None
) -> dict[Failure, Array]:
    """What the coefficients show of a problem that has no lowest eigenvalue."""
    shape = len(space.bases), space.layout.cell.dim
    faults = {Failure.UNBOUNDED: _is_unbounded(operator.strong(), *shape)}
    if mass is not None:
        terms = mass.strong()
        absent = jnp.any(own_sizes(space, terms) == 0)
        wrong = _is_unbounded(terms, *shape) | _is_pointwise_indefinite(terms, *shape)
        faults[Failure.INDEFINITE_MASS] = absent | wrong
    return faults
