"""Whether boundary conditions fit an equation's order."""

import itertools
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._statement.equation import Equation, term_along
from .galerkin import Galerkin
from .layout import Layout
from .separable import Coefficients


def _is_coupled(equation: Equation, i: int, axis: int) -> bool:
    """Whether derivatives along the axis tie component i to another."""
    return any(
        term.orders[axis] and (row == i) != (term.component == i)
        for row, terms in enumerate(equation.couplings)
        for term in terms
    )


def _deficit(layout: Layout, equation: Equation, i: int, axis: int) -> int:
    """How many conditions a component lacks along an axis, as far as its own row tells."""
    order, ends = equation.order(axis, i, i), layout.ends[i][axis]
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


def check_orders(layout: Layout, equation: Equation, *, strict: bool) -> None:
    """Refuse conditions that cannot fit, whatever the equation's coefficients are.

    Unless `strict`, they may hold along an axis on which the equation has no derivative.
    """
    for i, axis in itertools.product(range(len(layout.ends)), range(layout.cell.dim)):
        ends, order, own = layout.ends[i][axis], equation.order(axis), equation.order(axis, i, i)

        def refuse(order: int, amount: str, remedy: str, i: int = i, axis: int = axis) -> NoReturn:
            raise ValueError(
                f"The equation is of order {order} along axis {axis}"
                f"{f' in component {i}' if layout.shape else ''}, and the "
                f"{layout.ends[i][axis].count} boundary conditions on that axis are too {amount}. "
                f"Give one for each order. {remedy}"
            )

        if ends.periodic:
            continue
        if _is_pinned_multiplier(layout, equation, i, axis):
            raise ValueError(
                f"Component {i} enforces a constraint, as a pressure does, so it takes no "
                "condition on a face where all the others are fixed: that is too many. Write "
                "`None` for it."
            )
        if _deficit(layout, equation, i, axis) > len(ends.open_sides):
            refuse(own, "few", "A tuple puts two on one face: `(Dirichlet(0.0), Neumann(0.0))`.")
        most = max(order, 2) if _is_coupled(equation, i, axis) else own
        if order == 1 and len(layout.ends) > 1:
            # A system of first order takes one condition for each component that it differentiates.
            counts = [
                each[axis].count for j, each in enumerate(layout.ends) if equation.order(axis, j)
            ]
            most = most if sum(counts) <= len(counts) or not strict else min(most, 1)
        if ends.count > most and (most or strict or ends.count > 2):
            refuse(most, "many", "Write `None` on a face that has none, such as an outflow.")
        if any(ends.natural) and order == 1:
            raise ValueError(
                f"The equation is of order 1 along axis {axis}, so it takes no Neumann or Robin "
                "condition there. Give a Dirichlet one at the inflow, and `None` at the outflow."
            )


def is_underdetermined(space: Galerkin, equation: Equation, terms: Coefficients) -> Bool[Array, ""]:
    """Whether a condition is lacking, on a face where the highest derivative makes itself felt.

    It does not where its coefficient vanishes, or at an outflow whose layer no node can see.
    """
    layout, lacking = space.layout, jnp.bool_(False)
    dim, eps = layout.cell.dim, float(np.finfo(space.half_widths.dtype).eps)
    for i, axis in itertools.product(range(len(layout.ends)), range(dim)):
        if not (deficit := _deficit(layout, equation, i, axis)):
            continue
        order = equation.order(axis, i, i)
        highest = [
            c
            for (row, t), c in terms.items()
            if row == t.component == i and t.orders[axis] == order
        ]
        size, excused = sum(map(abs, highest), jnp.zeros(layout.grid, space.half_widths.dtype)), 0
        first, second = (terms.get((i, term_along(i, dim, axis, k))) for k in (1, 2))
        for side in layout.ends[i][axis].open_sides:
            felt = size > 16 * eps * size.max()
            if order == 2 and first is not None and second is not None:
                gap = space.half_widths[axis] / layout.box[axis] ** 2
                felt &= ~((1 - 2 * side) * (first * second.conj()).real * 8 * gap > size**2)
            excused += (~lax.index_in_dim(felt, -side, axis).any()).astype(jnp.int32)
        lacking |= excused < deficit
    return lacking
