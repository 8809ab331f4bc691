"""The separable operator nearest to an equation's, which is inverted one axis at a time."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from .._kernels.arrays import along, like, matmul
from ._boundary import Face
from ._grid import contract
from ._space import Space


class Line(eqx.Module):
    """The operator −(a u')' / a on one axis, with the ends' conditions.

    Attributes:
        values: A graded basis of the free functions, at the nodes.
        slopes: Its derivatives.
        weights: The quadrature weights times a.
        vectors: The eigenfunctions in that basis, from the lowest, orthonormal in those weights.
        spectrum: Their eigenvalues.
    """

    values: Float[Array, "nodes count"]
    slopes: Float[Array, "nodes count"]
    weights: Float[Array, " nodes"]
    vectors: Float[Array, "count count"]
    spectrum: Float[Array, " count"]


def _line(values: Array, slopes: Array, weights: Array, robin: Array, shift: Array) -> Line:
    """The line's operator, in the graded basis that is orthonormal in its energy plus `shift`.

    In that basis the modes that a lattice lacks couple only weakly to those that it has, which is
    what lets the inverse on the bounding box precondition the equation on the lattice.
    """

    def gram(table: Array, weights: Array) -> Array:
        return matmul(table.T, weights[:, None] * table)

    energy = gram(slopes, weights / shift) + gram(values, weights + robin / shift)
    factor = jnp.linalg.cholesky(energy)
    both = solve_triangular(factor, jnp.concatenate([values, slopes]).T, lower=True).T
    values, slopes = jnp.split(both, 2)
    vectors = jnp.linalg.eigh(gram(values, weights))[1][:, ::-1]
    # Rayleigh quotients stay positive and accurate where the eigenvalues themselves would not.
    squares, slope_squares = jnp.split(matmul(both, vectors) ** 2, 2)
    mass = matmul(weights, squares)
    stiffness = matmul(weights, slope_squares) + matmul(robin, squares)
    return Line(values, slopes, weights, vectors / jnp.sqrt(mass)[None], stiffness / mass)


class Separable(eqx.Module):
    """−∇·(a∇u) for a diffusion that is `level` times a product of functions of one axis each."""

    space: Space = eqx.field(static=True)
    lines: list[Line]
    level: Float[Array, ""]

    @property
    def spectrum(self) -> Float[Array, "*box"]:
        dim = len(self.lines)
        parts = (along(line.spectrum, axis, dim) for axis, line in enumerate(self.lines))
        return self.level * functools.reduce(operator.add, parts)

    @property
    def unit(self) -> Float[Array, ""]:
        """The order of magnitude of the least eigenvalue that is not zero."""
        return self.level / max(self.space.widths) ** 2

    def lowest_mode(self) -> Float[Array, "*box"]:
        dim = len(self.lines)
        parts = (along(line.vectors[:, 0], axis, dim) for axis, line in enumerate(self.lines))
        return functools.reduce(operator.mul, parts)

    def inverse_spectrum(self, shift: Inexact[Array, ""]) -> Inexact[Array, "*box"]:
        """The reciprocal eigenvalues after adding `shift`, kept finite at a resonance."""
        shifted = self.spectrum.astype(shift.dtype) + shift
        floor = 1e-3 * jnp.maximum(self.unit, abs(shift))
        return 1 / jnp.where(abs(shifted) < floor, floor.astype(shift.dtype), shifted)

    def apply(self, gains: Inexact[Array, "..."], box: Inexact[Array, "*box"]) -> Array:
        """Scale each eigenfunction's share of the moments `box`, giving coefficients."""
        shares = contract([line.vectors.T for line in self.lines], box)
        return contract([line.vectors for line in self.lines], gains * shares)

    def project(self, values: Inexact[Array, "*grid"]) -> Float[Array, " unknowns"]:
        """The unknowns of a polynomial near `values`."""
        moments = contract([line.values.T * line.weights[None] for line in self.lines], values)
        return self.space.pack(self.apply(like(1, moments), moments))


def nearest_separable(
    space: Space,
    diffusion: Float[Array, "*grid"],
    reaction: Inexact[Array, "*grid"],
    faces: Sequence[Face],
) -> Separable:
    """The fit to the logarithm of the diffusion, with each face's mean Robin coefficient."""
    weights, logarithm = space.weights(diffusion), jnp.log(diffusion)
    mean = jnp.sum(weights * logarithm)
    # The squared wave number at the edge of the set of modes, where the coupling matters.
    edge = 4 * float(np.mean((2 * np.array(space.grid) / space.widths) ** 2))
    shift = edge + jnp.sum(weights * abs(reaction) / diffusion)
    lines = []
    for axis, (basis, slopes) in enumerate(zip(space.intervals, space.slopes, strict=True)):
        others = tuple(i for i in range(diffusion.ndim) if i != axis)
        own = like(basis.weights, diffusion)
        profile = jnp.exp(jnp.sum(weights * logarithm, others) / own - mean)
        robin = jnp.zeros_like(profile)
        for face in faces:
            if face.axis == axis and face.alpha is not None:
                end = like(space.indicator(face).ravel() / space.widths[axis], profile)
                robin += end * profile * jnp.sum(weights * abs(face.alpha))
        tables = (like(table[:, basis.fixed :], profile) for table in (basis.values, slopes))
        lines.append(_line(next(tables), next(tables), own * profile, robin, shift))
    return Separable(space, lines, jnp.exp(mean))
