"""What a form needs of a space of functions, which has polynomials or eigenfunctions as bases."""

from collections.abc import Iterable, Mapping
from typing import Protocol, Self

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from .._tracing.terms import Term
from .basis import Field
from .layout import Layout

Unknowns = Inexact[Array, " size"]
# Derivatives of u on the grid. Those that an equation reads are its *jet*.
Fields = Mapping[Term, Field]


class Grid(Protocol):
    """The points at which an equation is evaluated."""

    @property
    def grid(self) -> tuple[int, ...]: ...

    @property
    def points(self) -> Float[Array, "m dim"]: ...


class PointGrid(eqx.Module):
    """A grid with no space on it."""

    grid: tuple[int, ...] = eqx.field(static=True)
    points: Float[Array, "m dim"]


class Discretisation(Grid, Protocol):
    """Functions that meet a boundary's conditions: from `size` unknowns to fields, and back."""

    @property
    def layout(self) -> Layout: ...

    @property
    def size(self) -> int: ...

    @property
    def half_widths(self) -> Float[Array, " dim"]: ...

    def without_data(self) -> Self: ...

    def fields(self, y: Unknowns, terms: Iterable[Term]) -> dict[Term, Field]: ...

    def values(self, y: Unknowns) -> list[Field]: ...

    def moments(self, fields: Fields) -> Unknowns: ...
