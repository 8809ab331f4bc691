"""The *jet* of u at a point is its value and its derivatives there. A *term* is one entry of it."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """A partial derivative of one component: how often it is taken along each axis."""

    component: int
    orders: tuple[int, ...]


def term_along(component: int, dim: int, axis: int = 0, order: int = 0) -> Term:
    """The derivative of that `order` along one axis. By default, the component itself."""
    return Term(component, tuple(order * (i == axis) for i in range(dim)))


def highest_order(terms: Iterable[Term]) -> int:
    """The most derivatives along any one axis."""
    return max((order for term in terms for order in term.orders), default=0)


@functools.cache
def terms_of_order(shape: tuple[int, ...], dim: int, order: int) -> list[Term]:
    """What each entry of the argument of that order holds, in C order."""
    return [
        Term(component, tuple(map(axes.count, range(dim))))
        for component in range(math.prod(shape))
        for axes in np.ndindex((dim,) * order)
    ]
