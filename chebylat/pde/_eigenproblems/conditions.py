"""Conditions that fit an operator's order, but leave it no eigenmodes.

Galerkin's matrix has eigenvalues all the same, with small residuals and modes that look smooth. So
these cases are read off the coefficients.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._space.basis import Field
from .._space.forms import Coefficients, own_orders
from .._space.galerkin import Galerkin
from .._space.linearity import anywhere
from .._tracing.equation import Equation
from .._tracing.terms import Term, term_along

# Limits on a face are extrapolated from so many nodes. More would gain little on a coarse lattice.
_LIMIT_NODES = 4
# An exponent below this counts as zero. A choice: it is far above the error of those limits, and
# d^0.05 is still ½ at a distance of 1e-6, where no lattice has a node.
_LEAST_EXPONENT = 0.05


def _vanishing(field: Field) -> Bool[Array, "*grid"]:
    return abs(field) <= tolerances.vanishing_coefficient(field.dtype) * abs(field).max()


def _is_regular(field: Field) -> Bool[Array, ""]:
    """Whether it stays in one open half of the complex plane, so that it has no zero."""
    turned = field * jnp.sign(field.mean()).conj()
    return jnp.all((turned.real > 0) & ~_vanishing(field))


def is_initial_value_problem(
    space: Galerkin, equation: Equation, terms: Coefficients
) -> Bool[Array, ""]:
    """Whether one face has all the conditions of its axis, so that only zero meets them.

    That is so for every eigenvalue, unless a highest derivative's coefficient has a zero.
    """
    found = []
    for axis, side in itertools.product(range(space.layout.cell.dim), range(2)):
        ends = [own[axis] for own in space.layout.ends]
        orders = [equation.order(axis, i) for i in range(len(ends))]
        pairs = zip(ends, orders, strict=True)
        if all(side in own.open_sides and own.count >= order > 0 for own, order in pairs):
            leading = [c for (_, t), c in terms.items() if t.orders[axis] == orders[t.component]]
            found.append(jnp.stack(list(map(_is_regular, leading))).all())
    return anywhere(found)


def _can_vanish(space: Galerkin, terms: Coefficients, i: int, axis: int, side: int) -> Array:
    """Whether a component of second order across a face has modes that are zero there.

    At a distance d from a face on which a vanishes, a u″ + b u′ + c u has solutions that go as d^s.
    By Frobenius's method s (s − 1) + β s + γ = 0, for the limits β of d b / a and γ of d² c / a.
    A mode can vanish only if a root is positive. Any other term counts as a c that helps it to.
    """
    dim = len(space.grid)
    x = space.bases[i][axis].interval.nodes
    nodes = np.arange(1, min(1 + _LIMIT_NODES, space.layout.counts[axis]))
    distances = 1 - x[len(x) - 1 - nodes] if side else 1 + x[nodes]
    weights = np.linalg.inv(np.vander(distances, increasing=True))[0]

    def limit(field: Field, power: int) -> Array:
        """Of d^power times the field, on [-1, 1]."""
        near = jnp.broadcast_to(field, space.grid).take(len(x) - 1 - nodes if side else nodes, axis)
        return jnp.tensordot((weights * distances**power).astype(near.dtype), near, (0, axis))

    def relative(row: int, term: Term) -> Field:
        """A coefficient over a, on [-1, 1]."""
        ratio = terms[row, term] / leading
        for along, order in enumerate(term.orders):
            ratio *= space.half_widths[along] ** (2 * (along == axis) - order)
        return ratio

    held = {face.axis for face in space.faces[i] if not face.slope or face.alpha is not None}

    def acts_on_a_constant(term: Term) -> bool:
        """It does not if it is a derivative along the face, in which a mode can be constant."""
        return term.component != i or held.issuperset(np.flatnonzero(term.orders).tolist())

    second, first = (term_along(i, dim, axis, order) for order in (2, 1))
    leading = jnp.broadcast_to(terms[i, second], space.grid)
    if (i, first) not in terms:
        return jnp.bool_(True)
    others = [t for row, t in terms if row == i and t not in (second, first)]
    potential = sum(abs(relative(i, term)) for term in others if acts_on_a_constant(term))
    beta = (1 - 2 * side) * limit(relative(i, first).real, 1)
    gamma = -jnp.maximum(limit(potential + jnp.zeros_like(leading.real), 2), 0)
    exponent = (1 - beta) / 2 + jnp.sqrt((1 - beta) ** 2 / 4 - gamma)
    is_singular = lax.index_in_dim(_vanishing(leading), -side, axis).all()
    return ~(is_singular & jnp.all(exponent < _LEAST_EXPONENT))


def holds_a_singular_face(space: Galerkin, terms: Coefficients) -> Bool[Array, ""]:
    """Whether a Dirichlet condition stands on a face that takes none, such as a polar axis."""
    layout = space.layout
    faces = itertools.product(range(len(layout.ends)), range(layout.cell.dim), range(2))
    return anywhere(
        ~_can_vanish(space, terms, i, axis, side)
        for i, axis, side in faces
        if layout.ends[i][axis].essential[side] and own_orders(terms, i, layout.cell.dim)[axis] == 2
    )
