"""The separable operator nearest to an equation's, which is inverted one axis at a time."""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from ..._kernels.arrays import along, like, matmul
from .._statement.equation import Term, term_along
from .basis import Basis, Field, contract, total
from .galerkin import Galerkin

# The coefficient of each term in each row.
Coefficients = Mapping[tuple[int, Term], Field]
Profile = Float[Array, " nodes"]


class Line(eqx.Module):
    """The eigenfunctions on one axis of the energy ∫ stiff (Dᵈu)² over the mass ∫ heavy u².

    Attributes:
        vectors: Their coefficients, from the lowest, orthonormal in that mass.
        waves: Their wave numbers, the 2d-th roots of the eigenvalues.
        lowest: The quadrature weights times the square of the lowest.
    """

    vectors: Float[Array, "count free"]
    waves: Float[Array, " free"]
    lowest: Profile
    stiff: Profile
    heavy: Profile


def _gram(table: Array, weights: Array) -> Array:
    return matmul(table.T, weights[:, None] * table)


def _lower_factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _line(
    basis: Basis,
    half_width: Array,
    stiff: Profile,
    heavy: Profile,
    robin: Profile,
    edge: Array | None,
) -> tuple[Line, Basis]:
    """A line, and a graded basis that is orthonormal in its energy plus `edge`^2d times its mass.

    In that basis the modes that a lattice lacks couple only weakly to those that it has, which is
    what lets the inverse on the bounding box stand for the inverse on the lattice.
    """
    line, d = basis.interval, basis.interval.stiffness
    weights, unit = like(line.weights, stiff), line.count / half_width
    values, slopes = like(line.table(0), stiff), like(line.table(d) / line.count**d, stiff)
    ends = robin / unit ** (2 * d)
    # The functions that are not free stay apart, with an eigenvalue that sorts them out.
    fixed, both = like(np.diag(~line.free), stiff), like(np.outer(line.free, line.free), stiff)
    mass = both * _gram(values, weights * heavy)
    energy = both * (_gram(slopes, weights * stiff) + _gram(values, ends)) + fixed
    identity = jnp.eye(line.count, dtype=mass.dtype)
    inverse = solve_triangular(_lower_factor(energy + mass), identity, lower=True)
    shares = matmul(matmul(inverse, mass), inverse.T) - fixed
    vectors = lax.linalg.eigh(shares, symmetrize_input=False)[0][:, ::-1][:, : line.free.sum()]
    vectors = matmul(inverse.T, vectors)
    # Rayleigh quotients stay positive and accurate where the eigenvalues themselves would not.
    squares = matmul(values, vectors) ** 2
    masses = matmul(weights * heavy, squares)
    energies = matmul(weights * stiff, matmul(slopes, vectors) ** 2) + matmul(ends, squares)
    # The floor keeps the root differentiable for a constant.
    waves = unit * (energies / masses + float(np.finfo(mass.dtype).eps) ** 2) ** (1 / (2 * d))
    vectors /= jnp.sqrt(masses)[None]
    if edge is not None:
        shift = (edge / unit) ** (2 * d)
        upper = _lower_factor(mass + (energy - fixed) / shift + fixed).T
        basis = basis.changed(solve_triangular(upper, identity), upper)
        vectors = matmul(upper, vectors)
    return Line(vectors, waves, weights * squares[:, 0] / masses[0], stiff, heavy), basis


def _fit_logarithm(space: Galerkin, field: Field) -> tuple[Array, list[Array]]:
    """The mean of log |field|, and what each axis adds to it."""
    size = abs(field)
    largest = jnp.where(size.max() > 0, size.max(), 1)
    # A coefficient that vanishes on a face says little about its neighbourhood.
    logarithm = jnp.log(
        jnp.where(size > float(np.finfo(size.dtype).eps) * largest, size, 1e-3 * largest)
    )
    mean = space.mean(logarithm)
    rows = [like(basis.interval.weights, size) for basis in space.bases[0]]
    parts = []
    for axis in range(field.ndim):
        others = [i for i in range(field.ndim) if i != axis and field.shape[i] > 1]
        weights = (along(rows[i], i, field.ndim) for i in others)
        part = functools.reduce(operator.mul, weights, logarithm).sum(others).ravel() - mean
        parts.append(jnp.broadcast_to(part, rows[axis].shape))
    return mean, parts


def _component(
    space: Galerkin, i: int, orders: Sequence[int], leading: Sequence[Field | None], rebase: bool
) -> list[tuple[Line, Basis]]:
    dim, real = len(orders), space.half_widths.dtype
    one = jnp.ones((1,) * dim, real)
    fits = {id(field): _fit_logarithm(space, one if field is None else field) for field in leading}
    means, parts = zip(*(fits[id(field)] for field in leading), strict=True)
    # Each axis's symbol at the edge of the set of modes, where the coupling matters. Fitted.
    reach = like(np.sqrt(np.array(space.layout.box, float) ** 3 / 18), one) / space.half_widths
    symbols = [means[axis] + (orders[axis] or 2) * jnp.log(reach[axis]) for axis in range(dim)]
    lines = []
    for axis, basis in enumerate(space.bases[i]):
        others = [other for other in range(dim) if other != axis] or [axis]
        stiff = jnp.exp(parts[axis][axis])
        heavy = jnp.exp(total(parts[other][axis] for other in others) / len(others))
        robin = jnp.zeros_like(stiff)
        for face in space.natural_faces(i):
            if face.axis == axis and face.alpha is not None and basis.interval.stiffness == 1:
                alpha = space.mean(abs(face.alpha.field(jnp.result_type(face.alpha.values, real))))
                end = like(np.arange(len(stiff)) == face.side * (len(stiff) - 1), stiff)
                robin += end * stiff * alpha.astype(real) / (2 * space.half_widths[axis])
        symbol = total(symbols[other] for other in others) / len(others)
        edge = jnp.exp((symbol - means[axis]) / (orders[axis] or 2))
        edge = jnp.clip(edge, reach[axis] / 30, 30 * reach[axis]) if rebase else None
        lines.append(_line(basis, space.half_widths[axis], stiff, heavy, robin, edge))
    return lines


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
        fitted = []
        for i, own in enumerate(orders):
            terms = [term_along(i, dim, axis, order) for axis, order in enumerate(own)]
            leading = [coefficients.get((i, term)) if any(term.orders) else None for term in terms]
            fitted.append(_component(space, i, own, leading, rebase))
        bases = [[basis for _, basis in pairs] for pairs in fitted]
        lines = [[line for line, _ in pairs] for pairs in fitted]
        return Separable(lines), dataclasses.replace(space, bases=bases)

    def waves(self, i: int, axis: int) -> Float[Array, "..."]:
        return along(self.lines[i][axis].waves, axis, len(self.lines[i]))

    def level(self, i: int, field: Field, axis: int | None = None) -> Inexact[Array, ""]:
        """A coefficient's mean on the lowest mode, over that of the profile which stands for it."""
        lines = self.lines[i]
        rows = [
            line.lowest[None] if count > 1 else line.lowest.sum().reshape(1, 1)
            for line, count in zip(lines, field.shape, strict=True)
        ]
        mean = contract(rows, field).reshape(())
        return (
            mean
            if axis is None
            else mean / matmul(lines[axis].lowest, lines[axis].stiff).astype(mean.dtype)
        )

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
