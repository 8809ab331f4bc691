"""The inverse square root of a space's own separable operator, for both sides of a residual."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._kernels.arrays import along
from .basis import total
from .galerkin import Galerkin, Unknowns
from .layout import Layout
from .separable import Separable

Orders = tuple[tuple[int, ...], ...]


def orders_from_conditions(layout: Layout) -> Orders:
    """The order along each axis of the equation that each component's conditions suit."""

    def orders(counts: list[int], periodic: list[bool]) -> tuple[int, ...]:
        return tuple(4 if p and 4 in counts else n for n, p in zip(counts, periodic, strict=True))

    # A component that has given up degrees everywhere is a multiplier, with no derivative's energy.
    return tuple(
        orders([line.count for line in ends], [line.periodic for line in ends])
        if not all(trims)
        else (0,) * len(ends)
        for ends, trims in zip(layout.ends, layout.trims, strict=True)
    )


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
    orders: Orders = eqx.field(static=True)
    separable: Separable
    balances: list[Float[Array, "*free"]]
    length: Float[Array, ""]

    @staticmethod
    def of(space: Galerkin, separable: Separable, orders: Orders) -> "Scaling":
        def balance(lines: list) -> Array:
            parts = (jnp.linalg.norm(line.vectors, axis=0) for line in lines)
            return 1 / functools.reduce(
                operator.mul, (along(p, i, len(lines)) for i, p in enumerate(parts))
            )

        balances = list(map(balance, separable.lines))
        return Scaling(space.layout, orders, separable, balances, space.half_widths.max())

    def _spectrum(self, i: int, orders: Sequence[int]) -> Float[Array, "..."]:
        """The eigenvalues for these orders, raised if need be so that the least is not zero."""
        if not any(orders):
            return jnp.ones((1,) * len(orders), self.length.dtype)
        powers = [self.separable.waves(i, axis) ** k for axis, k in enumerate(orders) if k]
        values = total(powers)
        return values + jnp.maximum(0, self.length ** -max(orders) - values.ravel()[0])

    def _apply(self, gains: Sequence[Array], vector: Unknowns) -> Unknowns:
        gains = [gain * balance for gain, balance in zip(gains, self.balances, strict=True)]
        return self.layout.pack(self.separable.apply(gains, self.layout.unpack(vector)))

    def _roots(self) -> list[Array]:
        """The root of each eigenvalue over the least, so that a parameter is an amplitude."""
        spectra = list(map(self._spectrum, range(len(self.orders)), self.orders))
        roots = [jnp.sqrt(values / values.ravel()[0]) for values in spectra]
        # A multiplier balances a first derivative of the others.
        least = jnp.sqrt(spectra[0].ravel()[0]) if any(self.orders[0]) else 1
        return [
            root if any(own) else root / least for root, own in zip(roots, self.orders, strict=True)
        ]

    def unknowns(self, y: Unknowns, power: int = 1) -> Unknowns:
        """B y, or with `power` −1 nearly the inverse."""
        pairs = zip(self._roots(), self.balances, strict=True)
        return self._apply([1 / root if power > 0 else root * own**2 for root, own in pairs], y)

    def rows(self, moments: Unknowns, orders: Sequence[Sequence[int]]) -> Unknowns:
        """B times the moments, over the least eigenvalue, for an equation of these orders."""
        pairs = enumerate(zip(self._roots(), orders, strict=True))
        return self._apply([root / self._spectrum(i, own) for i, (root, own) in pairs], moments)
