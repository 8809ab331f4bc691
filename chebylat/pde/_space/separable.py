"""The separable operator nearest to an equation's, which is inverted one axis at a time.

On the products of the axes' eigenfunctions, such an operator acts as a number: its *symbol*. With V
the Kronecker product of their vectors, its inverse is  V diag(1 / symbol) Vᵀ.  This is the fast
diagonalisation of Lynch, Rice and Thomas (1964).
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from ..._jax.arrays import along, like, matmul
from .._tracing.terms import term_along
from .basis import Basis, Field, contract, map_alike, total, weighted_total
from .eigenbases import Eigenbasis, diagonalise
from .forms import Coefficients, own_orders
from .galerkin import Galerkin
from .media import fit_media
from .setting import Setting


def stiffness_for(orders: Sequence[Sequence[int]]) -> list[list[int]]:
    """The derivative whose square is the energy of each order."""
    return [[max(1, (order + 1) // 2) for order in own] for own in orders]


def derivative_terms(coefficients: Coefficients) -> Coefficients:
    """All but the reactions."""
    return {(row, term): field for (row, term), field in coefficients.items() if any(term.orders)}


class Separable(eqx.Module):
    """Products of eigenfunctions, on which an operator is taken to act as a number.

    Attributes:
        lines: The eigenbasis of each component along each axis.
    """

    lines: list[list[Eigenbasis]]

    @staticmethod
    def fit(
        space: Galerkin,
        orders: Sequence[Sequence[int]],
        coefficients: Coefficients,
        rebase: bool = True,
        mass: Coefficients | None = None,
    ) -> tuple["Separable", Galerkin]:
        """Eigenbases that follow the leading coefficients, and the space in bases to suit them."""
        dim = space.layout.cell.dim
        media = []
        for i, own in enumerate(orders):
            terms = [term_along(i, dim, axis, order) for axis, order in enumerate(own)]
            leading = [coefficients.get((i, term)) if any(term.orders) else None for term in terms]
            one = jnp.ones((1,) * dim, space.half_widths.dtype)
            density = None if mass is None else mass.get((i, term_along(i, dim)), one)
            media += fit_media(space, i, own, leading, density)
        static = [basis for own in space.bases for basis in own]
        lines, bases = diagonalise(static, media, rebase and not space.layout.is_tensor)

        def by_component(flat: list) -> list[list]:
            return [flat[start : start + dim] for start in range(0, len(flat), dim)]

        return Separable(by_component(lines)), dataclasses.replace(space, bases=by_component(bases))

    @staticmethod
    def for_orthonormal(
        setting: Setting,
        orders: Sequence[Sequence[int]],
        coefficients: Coefficients,
        dtype: DTypeLike,
        mass: Coefficients | None = None,
    ) -> "Separable":
        """Eigenbases whose vectors are in the bases that are orthonormal in L².

        Those fit a lattice's set of modes less well, which costs the edge of it some iterations.
        """
        space = Galerkin.bare(setting, stiffness_for(orders), 0, dtype)

        def converted(line: Eigenbasis, basis: Basis) -> Eigenbasis:
            matrix = like(basis.orthonormal.convert_from(basis.interval), line.vectors)
            return dataclasses.replace(line, vectors=matmul(matrix, line.vectors))

        fitted, _ = Separable.fit(space, orders, coefficients, rebase=False, mass=mass)
        pairs = zip(fitted.lines, space.bases, strict=True)
        return Separable([list(map(converted, lines, bases)) for lines, bases in pairs])

    def shape(self, i: int) -> tuple[int, ...]:
        """How many eigenfunctions component i has along each axis."""
        return tuple(len(line.waves) for line in self.lines[i])

    def waves(self, i: int, axis: int) -> Float[Array, "..."]:
        """The wave numbers of component i, lying along their axis."""
        return along(self.lines[i][axis].waves, axis, len(self.lines[i]))

    def effective(self, i: int, field: Field, axis: int | None = None) -> Inexact[Array, ""]:
        """The number that stands for a coefficient: its mean on the lowest mode.

        For a derivative along `axis`, it is relative to the stiffness that the eigenbasis holds.
        """
        lines = self.lines[i]
        if field.size == 1:
            mean = field.reshape(())
        else:
            mean = weighted_total([line.lowest for line in lines], field)
        return mean if axis is None else mean / lines[axis].stiffness

    def symbol(self, coefficients: Coefficients, i: int, j: int) -> Inexact[Array, "..."] | None:
        """The symbol of the even, unmixed terms of component j in row i, if there are any."""
        dim = len(self.lines[i])
        parts = []
        for (row, (component, orders)), field in coefficients.items():
            order = sum(orders)
            axis = int(np.argmax(orders))
            if (row, component) == (i, j) and order == orders[axis] and order % 2 == 0:
                number = self.effective(i, field, axis if order else None)
                waves = self.waves(i, axis) ** order if order else jnp.ones((1,) * dim)
                parts.append((-1) ** (order // 2) * number * waves.astype(number.dtype))
        return total(parts) if parts else None

    def odd_symbol(self, coefficients: Coefficients, i: int) -> Float[Array, "..."] | float:
        """The size of the symbol of row i's highest derivatives, on the axes where they are odd.

        An odd derivative has no real eigenfunctions, so its size stands in for its symbol.
        """
        dim = len(self.lines[i])
        size = 0.0
        for axis, order in enumerate(own_orders(coefficients, i, dim)):
            if order % 2:
                field = abs(coefficients[i, term_along(i, dim, axis, order)])
                size += self.effective(i, field, axis) * self.waves(i, axis) ** order
        return size

    def analyse(self, i: int, moments: Inexact[Array, "*box"]) -> Inexact[Array, "*free"]:
        """Each eigenfunction's share of a component's moments: Vᵀ times them."""
        return contract([line.vectors.T for line in self.lines[i]], moments)

    def synthesise(self, i: int, shares: Inexact[Array, "*free"]) -> Inexact[Array, "*box"]:
        """The coefficients of a sum of eigenfunctions: V times their shares."""
        return contract([line.vectors for line in self.lines[i]], shares)

    def apply(self, diagonals: Sequence[Array], boxes: Sequence[Array]) -> list[Array]:
        """V diag(diagonal) Vᵀ for each component, from moments to coefficients."""

        def one(vectors: list[Array], diagonal: Array, box: Array) -> Array:
            shares = contract([own.T for own in vectors], box)
            return contract(vectors, diagonal.astype(box.dtype) * shares)

        vectors = [[line.vectors for line in lines] for lines in self.lines]
        return map_alike(one, vectors, diagonals, boxes)
