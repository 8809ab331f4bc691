"""The separable operator nearest to an equation's, which is inverted one axis at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from ..._kernels.arrays import along, like, matmul
from .._statement.equation import Term, term_along
from .basis import Basis, Field, contract, total
from .galerkin import Galerkin
from .lines import Line, Medium, diagonalise
from .setting import Setting

# The coefficient of each term in each row.
Coefficients = Mapping[tuple[int, Term], Field]


def _fit_logarithm(space: Galerkin, field: Field | None) -> tuple[Any, list[Any]]:
    """The mean of log |field|, and what each axis adds to it."""
    dim = space.layout.cell.dim
    if field is None:
        return 0.0, [0.0] * dim
    size = abs(field)
    largest = jnp.where(size.max() > 0, size.max(), 1)
    # A coefficient that vanishes on a face says little about its neighbourhood.
    vanishes = size <= float(np.finfo(size.dtype).eps) * largest
    logarithm = jnp.log(jnp.where(vanishes, 1e-3 * largest, size))
    if field.size == 1:
        return logarithm.reshape(()), [0.0] * dim
    logarithm, mean = jnp.broadcast_to(logarithm, space.layout.grid), space.mean(logarithm)
    rows = [basis.interval.weights[None] for basis in space.bases[0]]
    others = ([*rows[axis + 1 :], *rows[:axis]] for axis in range(dim))
    turned = (logarithm.transpose(np.roll(range(dim), -axis - 1)) for axis in range(dim))
    return mean, [part.ravel() - mean for part in map(contract, others, turned)]


def _media(
    space: Galerkin, i: int, orders: Sequence[int], leading: Sequence[Field | None]
) -> list[Medium]:
    """A component's operator on each axis, from the coefficient of its highest derivative there."""
    dim, real = len(orders), space.half_widths.dtype
    fits = {
        id(field): _fit_logarithm(space, field) for field in {id(f): f for f in leading}.values()
    }
    means, parts = zip(*(fits[id(field)] for field in leading), strict=True)
    # Each axis's symbol at the edge of the set of modes, where the coupling matters. Fitted.
    reach = [
        (n**3 / 18) ** 0.5 / space.half_widths[axis] for axis, n in enumerate(space.layout.box)
    ]
    symbols = [means[axis] + (orders[axis] or 2) * jnp.log(reach[axis]) for axis in range(dim)]
    media = []
    for axis, nodes in enumerate(space.layout.grid):
        others = [other for other in range(dim) if other != axis] or [axis]
        logarithms = parts[axis][axis], sum(parts[other][axis] for other in others) / len(others)
        stiff, heavy = (jnp.exp(jnp.zeros(nodes, real) + part) for part in logarithms)
        robin, half_width = jnp.zeros(2, real), space.half_widths[axis]
        for face in space.natural_faces(i):
            if face.axis == axis and face.alpha is not None and orders[axis] <= 2:
                alpha = abs(face.alpha.field(jnp.result_type(face.alpha.values, real))).astype(real)
                robin = robin.at[face.side].set(
                    stiff[-face.side] * space.mean(alpha) / half_width / 2
                )
        symbol = sum(symbols[other] for other in others) / len(others)
        edge = jnp.exp((symbol - means[axis]) / (orders[axis] or 2))
        edge = jnp.clip(edge, reach[axis] / 30, 30 * reach[axis])
        media.append(Medium(half_width, stiff, heavy, robin, edge))
    return media


def own_orders(
    coefficients: Coefficients | Sequence[tuple[int, Term]], i: int, dim: int
) -> list[int]:
    """The highest unmixed derivative of component i along each axis, in its own row."""
    return [
        max(k for k in range(5) if not k or (i, term_along(i, dim, axis, k)) in coefficients)
        for axis in range(dim)
    ]


def stiffness_for(orders: Sequence[Sequence[int]]) -> list[list[int]]:
    """The derivative whose square is the energy of each order."""
    return [[max(1, (order + 1) // 2) for order in own] for own in orders]


class Separable(eqx.Module):
    """Products of eigenfunctions, on which an operator is taken to act as a number."""

    lines: list[list[Line]]

    @staticmethod
    def fit(
        space: Galerkin,
        orders: Sequence[Sequence[int]],
        coefficients: Coefficients,
        rebase: bool = True,
    ) -> tuple["Separable", Galerkin]:
        """Lines that follow the leading coefficients, and the space in the bases that suit them."""
        dim, rebase = space.layout.cell.dim, rebase and not space.layout.is_tensor
        media = []
        for i, own in enumerate(orders):
            terms = [term_along(i, dim, axis, order) for axis, order in enumerate(own)]
            leading = [coefficients.get((i, term)) if any(term.orders) else None for term in terms]
            media += _media(space, i, own, leading)
        fitted = diagonalise([basis for own in space.bases for basis in own], media, rebase)
        lines, bases = (
            [[pair[part] for pair in fitted[i : i + dim]] for i in range(0, len(fitted), dim)]
            for part in range(2)
        )
        return Separable(lines), dataclasses.replace(space, bases=bases)  # pyright: ignore

    @staticmethod
    def for_orthonormal(
        setting: Setting,
        orders: Sequence[Sequence[int]],
        coefficients: Coefficients,
        dtype: DTypeLike,
    ) -> "Separable":
        """Lines whose vectors are in the bases that are orthonormal in L².

        Those fit a lattice's set of modes less well, which costs the edge of it some iterations.
        """
        space = Galerkin.bare(setting, stiffness_for(orders), 0, dtype)

        def converted(line: Line, basis: Basis) -> Line:
            matrix = like(basis.orthonormal.convert_from(basis.interval), line.vectors)
            return dataclasses.replace(line, vectors=matmul(matrix, line.vectors))

        fitted = Separable.fit(space, orders, coefficients, rebase=False)[0].lines
        pairs = zip(fitted, space.bases, strict=True)
        return Separable([list(map(converted, lines, bases)) for lines, bases in pairs])

    def waves(self, i: int, axis: int) -> Float[Array, "..."]:
        return along(self.lines[i][axis].waves, axis, len(self.lines[i]))

    def level(self, i: int, field: Field, axis: int | None = None) -> Inexact[Array, ""]:
        """A coefficient's mean on the lowest mode, over that of the profile which stands for it."""
        lines = self.lines[i]
        if field.size == 1:
            mean = field.reshape(())
        else:
            grid = [len(line.lowest) for line in lines]
            rows = [line.lowest[None] for line in lines]
            mean = contract(rows, jnp.broadcast_to(field, grid)).reshape(())
        return mean if axis is None else mean / lines[axis].stiffness

    def symbol(self, coefficients: Coefficients, i: int, j: int) -> Inexact[Array, "..."] | None:
        """What the even, unmixed terms of component j in row i multiply each eigenfunction by."""
        dim, parts = len(self.lines[i]), []
        for (row, (component, orders)), field in coefficients.items():
            order, axis = sum(orders), int(np.argmax(orders))
            if (row, component) == (i, j) and order == orders[axis] and order % 2 == 0:
                level = self.level(i, field, axis if order else None)
                waves = self.waves(i, axis) ** order if order else jnp.ones((1,) * dim, level.dtype)
                parts.append((-1) ** (order // 2) * level * waves.astype(level.dtype))
        return total(parts) if parts else None

    def analyse(self, i: int, moments: Inexact[Array, "*box"]) -> Inexact[Array, "*free"]:
        """Each eigenfunction's share of a component's moments."""
        return contract([line.vectors.T for line in self.lines[i]], moments)

    def synthesise(self, i: int, shares: Inexact[Array, "*free"]) -> Inexact[Array, "*box"]:
        return contract([line.vectors for line in self.lines[i]], shares)

    def apply(self, gains: Sequence[Array], boxes: Sequence[Array]) -> list[Array]:
        """Scale each eigenfunction's share of the moments, giving coefficients."""
        return [
            self.synthesise(i, gain.astype(box.dtype) * self.analyse(i, box))
            for i, (gain, box) in enumerate(zip(gains, boxes, strict=True))
        ]
