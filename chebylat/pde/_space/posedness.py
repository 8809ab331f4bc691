"""Whether boundary conditions fit an equation's order."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._tracing.boundary import Face, FluxFace
from .._tracing.equation import Equation
from .._tracing.terms import term_along
from .discretisation import Discretisation
from .forms import Coefficients, Form, own_orders
from .galerkin import Galerkin
from .layout import TOO_HIGH_FOR_BREAKS, Layout


def _is_coupled(equation: Equation, i: int, axis: int) -> bool:
    """Whether derivatives along the axis tie component i to another."""
    return any(
        term.orders[axis] and (row == i) != (term.component == i)
        for row, terms in enumerate(equation.couplings)
        for term in terms
    )


def _deficit(layout: Layout, equation: Equation, i: int, axis: int) -> int:
    """How many conditions a component lacks along an axis, as far as its own row tells."""
    order = equation.order(axis, i, i)
    ends = layout.ends[i][axis]
    certain = not ends.periodic and (order >= 2 or not _is_coupled(equation, i, axis))
    return max(0, order - ends.count) if certain else 0


def _is_pinned_multiplier(layout: Layout, equation: Equation, i: int, axis: int) -> bool:
    """Whether a component such as a pressure has a condition where all the others are fixed."""
    others = [j for j in range(len(layout.ends)) if j != i]
    absent = all(term.component != i for term in equation.couplings[i])
    if not (others and absent and equation.order(axis, i) == 1):
        return False
    return any(
        all(
            layout.ends[j][axis].essential[side] and equation.order(axis, j, j) == 2 for j in others
        )
        for side in {0, 1} - {*layout.ends[i][axis].open_sides}
    )


def _most_conditions(layout: Layout, equation: Equation, i: int, axis: int, strict: bool) -> int:
    """How many conditions a component can take along an axis."""
    order = equation.order(axis)
    most = max(order, 2) if _is_coupled(equation, i, axis) else equation.order(axis, i, i)
    if strict and order == 1 and len(layout.ends) > 1:
        # A system of first order takes one condition for each component that it differentiates.
        counts = [own[axis].count for j, own in enumerate(layout.ends) if equation.order(axis, j)]
        if sum(counts) > len(counts):
            return min(most, 1)
    return most


def _check_axis(layout: Layout, equation: Equation, i: int, axis: int, strict: bool) -> None:
    ends = layout.ends[i][axis]

    def wrong_count(order: int, amount: str, remedy: str) -> ValueError:
        return ValueError(
            f"The equation is of order {order} along axis {axis}"
            f"{f' in component {i}' if layout.shape else ''}, and the {ends.count} boundary "
            f"conditions on that axis are too {amount}. Give one for each order. {remedy}"
        )

    if _is_pinned_multiplier(layout, equation, i, axis):
        raise ValueError(
            f"Component {i} enforces a constraint, as a pressure does, so it takes no condition on "
            "a face where all the others are fixed: that is too many. Write `None` for it."
        )
    if _deficit(layout, equation, i, axis) > len(ends.open_sides):
        remedy = "A tuple puts two on one face: `(Dirichlet(0.0), Neumann(0.0))`."
        raise wrong_count(equation.order(axis, i, i), "few", remedy)
    most = _most_conditions(layout, equation, i, axis, strict)
    harmless = not strict and most == 0 and ends.count <= 2
    if ends.count > most and not harmless:
        raise wrong_count(most, "many", "Write `None` on a face that has none, such as an outflow.")
    if any(ends.natural) and equation.order(axis) == 1:
        raise ValueError(
            f"The equation is of order 1 along axis {axis}, so it takes no Neumann or Robin "
            "condition there. Give a Dirichlet one at the inflow, and `None` at the outflow."
        )


def check_orders(layout: Layout, equation: Equation, *, strict: bool) -> None:
    """Refuse conditions that cannot fit, whatever the equation's coefficients are.

    Unless `strict`, they may hold along an axis on which the equation has no derivative.
    """
    if layout.cuts and any(sum(term.orders) > 2 for term in equation.reads):
        raise ValueError(TOO_HIGH_FOR_BREAKS)
    for i, axis in itertools.product(range(len(layout.ends)), range(layout.cell.dim)):
        if not layout.ends[i][axis].periodic:
            _check_axis(layout, equation, i, axis, strict)


def check_fluxes(faces: list[list[Face]], equation: Equation, dim: int) -> None:
    """Refuse a `Flux` condition on a flux that u has no part in."""
    for i, face in ((i, face) for i, own in enumerate(faces) for face in own):
        if not isinstance(face, FluxFace):
            continue
        if equation.flux is None or not equation.flux.couplings[i * dim + face.axis]:
            whose = f" of component {i}" if equation.shape else ""
            raise ValueError(
                f"The face {face.axis, face.side}{whose} has a `Flux` condition, but there is no "
                "`flux` across it that depends on u. Pass the equation's `flux=`, whose divergence "
                "is added to it, or give the slope by `Neumann` or `Robin`."
            )


def _needs_condition(
    space: Discretisation, terms: Coefficients, i: int, axis: int, order: int, side: int
) -> Bool[Array, ""]:
    """Whether a row's highest derivative, of this order, makes itself felt on a face.

    It does not where its coefficient vanishes, or at an outflow whose layer no node can see.
    """
    layout = space.layout
    real = space.half_widths.dtype
    size = jnp.zeros(space.grid, real)
    for (row, term), coefficient in terms.items():
        if row == term.component == i and term.orders[axis] == order:
            size += abs(coefficient)
    felt = size > tolerances.vanishing_coefficient(real) * size.max()
    first = terms.get((i, term_along(i, layout.cell.dim, axis, 1)))
    second = terms.get((i, term_along(i, layout.cell.dim, axis, 2)))
    if order == 2 and first is not None and second is not None:
        # The layer of a u'' + b u' is |a / b| thick, and lies at the end to which −b / a points.
        outflow = (1 - 2 * side) * (first * jnp.sign(second).conj()).real
        unseen = tolerances.UNSEEN_LAYER * space.half_widths[axis] / layout.box[axis] ** 2
        felt &= ~(outflow * unseen > size)
    return lax.index_in_dim(felt, -side, axis).any()


def is_underdetermined(
    space: Discretisation, equation: Equation, terms: Coefficients
) -> Bool[Array, ""]:
    """Whether more conditions are lacking than there are faces that can do without one."""
    layout = space.layout
    lacking = jnp.bool_(False)
    for i, axis in itertools.product(range(len(layout.ends)), range(layout.cell.dim)):
        if deficit := _deficit(layout, equation, i, axis):
            order = equation.order(axis, i, i)
            sides = layout.ends[i][axis].open_sides
            needed = [_needs_condition(space, terms, i, axis, order, side) for side in sides]
            lacking |= (~jnp.stack(needed)).sum() < deficit
    return lacking


def looks_elliptic(layout: Layout, form: Form) -> bool:
    """Whether it is a scalar of one even order, with its conditions shared between the ends."""
    orders = set(own_orders(form.terms, 0, layout.cell.dim))
    counts = [np.add(ends.essential, ends.natural) for ends in layout.ends[0]]
    even = all(low == high for low, high in counts)
    return len(layout.ends) == 1 and layout.cell.dim > 1 and orders in ({2}, {4}) and even


def pinned(layout: Layout) -> set[int]:
    """The components that have a Dirichlet condition."""
    return {i for i, ends in enumerate(layout.ends) if any(any(line.essential) for line in ends)}


def free_constants(
    space: Galerkin, terms: Coefficients, affine: Bool[Array, ""]
) -> Bool[Array, " components"] | None:
    """The components to which a constant can be added, or None if there surely is none."""
    count = len(space.layout.ends)
    fixed = pinned(space.layout)
    if len(fixed) == count:
        return None

    def is_free(i: int) -> Array:
        if i in fixed:
            return jnp.bool_(False)
        value = term_along(i, space.layout.cell.dim)
        reactions = [field for (_, term), field in terms.items() if term == value]
        alphas = [face.alpha.values for face in space.faces[i] if face.alpha is not None]
        vanishing = [jnp.all(field == 0) for field in reactions + alphas]
        # A nonlinear reaction can vanish at the start alone, as u³ does.
        always = affine | (not reactions)
        return jnp.stack([always, *vanishing]).all()

    return jnp.stack([is_free(i) for i in range(count)])
