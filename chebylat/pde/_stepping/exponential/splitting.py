"""Which terms of `linear` act as numbers on the axes' eigenfunctions, and which are refused."""

from typing import NamedTuple, NoReturn

from ..._space.layout import Layout
from ..._tracing.equation import Equation
from ..._tracing.terms import Term, term_along
from .walls import diagonal_order

_GENERAL_PATH = "Or leave out `linear`, and write the whole equation in `rate`."


class Splitting(NamedTuple):
    """The terms of `linear`, each with its row.

    Attributes:
        diagonal: Those that are integrated exactly.
        mild: Those of a lower order across walls, such as advection. They join the rate.
        leaders: For each component, the first of those that the diagonal terms tie it to.
    """

    diagonal: tuple[tuple[int, Term], ...]
    mild: tuple[tuple[int, Term], ...]
    leaders: tuple[int, ...]


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"{reason} {_GENERAL_PATH}")


def _check_faces(layout: Layout, equation: Equation) -> None:
    periodic = {tuple(ends.periodic for ends in own) for own in layout.ends}
    if len(periodic) > 1:
        _refuse("With `linear`, all components must be periodic along the same axes.")
    for component, orders in equation.reads:
        across = [
            k for k, ends in zip(orders, layout.ends[component], strict=True) if any(ends.natural)
        ]
        if max(across, default=0) >= 2 and sum(orders) > 2:
            _refuse(
                f"With `linear`, the derivative of orders {orders} cannot be taken at a Neumann or "
                "Robin face. Write a system of second order, as for u and Δu."
            )


def _is_diagonal(layout: Layout, row: int, term: Term) -> bool:
    """Whether the term is diagonal. If it is not, and not mild either, it is refused."""
    own = layout.ends[term.component]
    if layout.ends[row] != own:
        _refuse(
            f"`linear` ties component {row} to component {term.component}, which has other kinds "
            "of conditions. Give both the same kinds on each face, as for a wave and its "
            "velocity, or move that term to `rate` if it is mild."
        )
    pairs = zip(own, term.orders, strict=True)
    return all(ends.periodic or order in (0, diagonal_order(ends)) for ends, order in pairs)


def _check_mild(layout: Layout, linear: Equation, row: int, term: Term) -> None:
    for axis, (ends, order) in enumerate(zip(layout.ends[row], term.orders, strict=True)):
        leading = diagonal_order(ends) or 0
        dominated = (
            term_along(term.component, len(term.orders), axis, leading) in linear.couplings[row]
        )
        if order and not ends.periodic and not (dominated and sum(term.orders) < leading):
            _refuse(
                f"`linear` has a derivative of orders {term.orders}, which the eigenfunctions of "
                f"axis {axis} do not separate. Across walls it can take ∂² with one condition at "
                "each end, or ∂⁴ with two, and beside that any derivative of a lower total order. "
                "Move the term to `rate` if it is mild."
            )


def split_linear(layout: Layout, linear: Equation, rate: Equation) -> Splitting:
    if linear.reads_point:
        _refuse(
            "`linear` must have constant coefficients, but it reads x. Put the largest value of "
            "each coefficient in `linear`, and the rest, with any source, in `rate`."
        )
    _check_faces(layout, rate.with_terms_of(linear))
    terms = [(row, term) for row, own in enumerate(linear.couplings) for term in own]
    diagonal = [entry for entry in terms if _is_diagonal(layout, *entry)]
    mild = [entry for entry in terms if entry not in diagonal]
    for entry in mild:
        _check_mild(layout, linear, *entry)

    leaders = list(range(len(layout.ends)))
    for row, term in diagonal:
        first, second = sorted([leaders[row], leaders[term.component]])
        leaders = [first if leader == second else leader for leader in leaders]
    return Splitting(tuple(diagonal), tuple(mild), tuple(leaders))
