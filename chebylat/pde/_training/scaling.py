"""The inverse square root of a space's own separable operator, for both sides of a residual.

The loss |A y − f|² has the square of A's condition number, which grows as a power of the degree.
With B ≈ A^(−1/2), the loss |B (A B z − f)|² has a bounded one, so gradient descent on z works.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import along
from .._space.basis import total
from .._space.discretisation import Unknowns
from .._space.eigenbases import Eigenbasis
from .._space.galerkin import Galerkin
from .._space.layout import Layout
from .._space.separable import Separable

# The order of each component's equation along each axis.
SystemOrders = tuple[tuple[int, ...], ...]


def orders_from_conditions(layout: Layout) -> SystemOrders:
    """The order along each axis of the equation that each component's conditions suit."""

    def orders(i: int) -> tuple[int, ...]:
        # A component that has given up degrees everywhere is a multiplier, with no derivative.
        if all(layout.trims[i]):
            return (0,) * layout.cell.dim
        # A periodic axis suits any order, so it follows a clamped one.
        clamped = any(ends.count == 4 for ends in layout.ends[i])
        return tuple(4 if ends.periodic and clamped else ends.count for ends in layout.ends[i])

    return tuple(map(orders, range(len(layout.ends))))


class Scaling(eqx.Module):
    """A symmetric matrix B on the unknowns, such that B A B is near a multiple of the identity.

    Here A is the sum over the axes of −∂², or of ∂⁴ between clamped faces. In the bases that
    `Separable.fit` gives, the eigenvectors on the bounding box are orthogonal, so B is a function
    of A there, cut down to the unknowns.

    Attributes:
        balances: For each component, one over the product of its eigenvectors' lengths.
        length: The box's longest half width.
    """

    layout: Layout = eqx.field(static=True)
    orders: SystemOrders = eqx.field(static=True)
    separable: Separable
    balances: list[Float[Array, "*free"]]
    length: Float[Array, ""]

    @staticmethod
    def of(space: Galerkin, separable: Separable, orders: SystemOrders) -> "Scaling":
        def balance(lines: list[Eigenbasis]) -> Array:
            lengths = [
                along(jnp.linalg.norm(line.vectors, axis=0), axis, len(lines))
                for axis, line in enumerate(lines)
            ]
            return 1 / functools.reduce(operator.mul, lengths)

        balances = list(map(balance, separable.lines))
        return Scaling(space.layout, orders, separable, balances, space.half_widths.max())

    def _symbol(self, i: int, orders: Sequence[int]) -> Float[Array, "..."]:
        """The eigenvalues for these orders, raised if need be so that the least is not zero."""
        if not any(orders):
            return jnp.ones((1,) * len(orders), self.length.dtype)
        powers = [self.separable.waves(i, axis) ** k for axis, k in enumerate(orders) if k]
        values = total(powers)
        return values + jnp.maximum(0, self.length ** -max(orders) - values.ravel()[0])

    def _apply(self, diagonals: Sequence[Array], vector: Unknowns) -> Unknowns:
        balanced = list(map(operator.mul, diagonals, self.balances))
        return self.layout.pack(self.separable.apply(balanced, self.layout.unpack(vector)))

    def _roots(self) -> list[Array]:
        """The root of each eigenvalue over the least, so that a parameter is an amplitude."""
        symbols = [self._symbol(i, own) for i, own in enumerate(self.orders)]
        roots = [jnp.sqrt(symbol / symbol.ravel()[0]) for symbol in symbols]
        # A multiplier balances a first derivative of the others.
        least = jnp.sqrt(symbols[0].ravel()[0]) if any(self.orders[0]) else 1
        return [
            root if any(own) else root / least for root, own in zip(roots, self.orders, strict=True)
        ]

    def unknowns(self, parameters: Unknowns) -> Unknowns:
        """B times the parameters."""
        return self._apply([1 / root for root in self._roots()], parameters)

    def rough_parameters(self, unknowns: Unknowns) -> Unknowns:
        """Nearly the inverse of `unknowns`: it is exact on the whole bounding box."""
        pairs = zip(self._roots(), self.balances, strict=True)
        return self._apply([root * balance**2 for root, balance in pairs], unknowns)

    def rows(self, moments: Unknowns, orders: Sequence[Sequence[int]]) -> Unknowns:
        """B times the moments, over the least eigenvalue, for an equation of these orders."""

        def diagonal(i: int, root: Array, own: Sequence[int]) -> Array:
            symbol = self._symbol(i, own)
            if any(own) and tuple(own) == self.orders[i]:
                # The usual case shares its costly root with `unknowns`.
                return 1 / root * (1 / symbol.ravel()[0])
            return root / symbol

        return self._apply(list(map(diagonal, itertools.count(), self._roots(), orders)), moments)
