"""The polynomials in which a solution is sought, and the grid on which they are integrated."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._cell.basis import terms_of
from .._kernels.arrays import along, like, put, take
from .._lattice.box import from_reference, half_widths
from .._lattice.lattice import Lattice
from ._boundary import Face
from ._grid import Matrices, contract
from ._interval import Interval, interval, lobatto


@functools.lru_cache(maxsize=16)
def _reproduced(lattice: Lattice) -> Bool[np.ndarray, "*box"]:
    """Which modes of their bounding box the lattice reproduces."""
    modes = terms_of(lattice._cell).pure_modes
    mask = np.zeros(modes.max(axis=0) + 1, bool)
    mask[tuple(modes.T)] = True
    return mask


def quadrature_axes(lattice: Lattice) -> list[Float[np.ndarray, " n"]]:
    """The coordinates of a grid that integrates the product of any two modes exactly."""
    nodes = (lobatto(count + 1)[0] for count in _reproduced(lattice).shape)
    return list(map(from_reference, lattice.domain, nodes))


def value_and_gradient(
    values: Matrices, slopes: Matrices, coefficients: Inexact[Array, "*box"]
) -> list[Inexact[Array, "*grid"]]:
    """A polynomial on the grid, then its derivative along each axis."""
    parts = [coefficients]
    for value, slope in zip(values, slopes, strict=True):
        parts = [*(contract([value], part) for part in parts), contract([slope], parts[0])]
    return parts


@dataclass(frozen=True)
class Space:
    """The span of a lattice's untied modes, split by its Dirichlet faces.

    A product of the axes' basis functions is *free* if it vanishes on all those faces. The
    unknowns are the coefficients of the free ones, and the boundary data set the others.
    """

    lattice: Lattice
    dirichlet: tuple[tuple[bool, bool], ...]

    @cached_property
    def intervals(self) -> list[Interval]:
        return list(map(interval, _reproduced(self.lattice).shape, self.dirichlet))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in _reproduced(self.lattice).shape)

    @property
    def widths(self) -> list[float]:
        return (2 * half_widths(self.lattice.domain)).tolist()

    @property
    def slopes(self) -> list[Float[np.ndarray, "nodes count"]]:
        """The derivatives of each axis's basis, in the units of the domain."""
        return [2 / w * axis.slopes for w, axis in zip(self.widths, self.intervals, strict=True)]

    @property
    def _free_corner(self) -> tuple[slice, ...]:
        return tuple(slice(sum(ends), None) for ends in self.dirichlet)

    @property
    def free(self) -> Bool[np.ndarray, "*box"]:
        """The unknowns, within the box of all free products."""
        return _reproduced(self.lattice)[self._free_corner]

    @property
    def outermost(self) -> Int[np.ndarray, " shell"]:
        """The unknowns within two degrees of the edge of the set."""
        padded = np.pad(self.free, (0, 2))
        inner = [np.roll(padded, -2, axis) for axis in range(padded.ndim)]
        return np.flatnonzero(~np.all(inner, axis=0)[padded])

    def pack(self, box: Inexact[Array, "*box"]) -> Float[Array, " unknowns"]:
        """The unknowns as a real vector, since a nonlinearity need not be holomorphic."""
        flat = take(box.ravel(), np.flatnonzero(self.free))
        return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat

    def unpack(self, vector: Float[Array, " unknowns"]) -> Inexact[Array, "*box"]:
        places = np.flatnonzero(self.free)
        if len(vector) > len(places):
            vector = lax.complex(*jnp.split(vector, 2))
        empty = jnp.zeros_like(vector, shape=self.free.size)
        return put(empty, places, vector).reshape(self.free.shape)

    def weights(self, array: Inexact[Array, "..."]) -> Inexact[Array, "*grid"]:
        """The weights that average over the box, in the type of `array`."""
        dim = self.lattice.dim
        factors = (along(axis.weights, i, dim) for i, axis in enumerate(self.intervals))
        return math.prod((like(factor, array) for factor in factors), start=like(1, array))

    def indicator(self, face: Face) -> Float[np.ndarray, "..."]:
        """One on a face of the grid and zero elsewhere, ready to broadcast."""
        count = self.grid[face.axis]
        return along(np.arange(count) == face.side * (count - 1), face.axis, len(self.grid)) * 1.0

    def lift(self, faces: Sequence[Face], zero: Inexact[Array, "*grid"]) -> list[Array]:
        """The value and gradient of a polynomial that takes the Dirichlet data.

        Where faces meet, it takes the mean of their data.
        """
        faces = [face for face in faces if face.alpha is None]
        if not faces:
            return [zero] * (1 + self.lattice.dim)
        marks = [like(self.indicator(face), zero) for face in faces]
        total = sum((mark * face.g for mark, face in zip(marks, faces, strict=True)), zero)
        count = sum(marks, zero)
        data = total / jnp.where(count == 0, 1, count)
        fixed = _reproduced(self.lattice).copy()
        fixed[self._free_corner] = False
        coefficients = contract([axis.expand for axis in self.intervals], data)
        values = [axis.values for axis in self.intervals]
        return value_and_gradient(values, self.slopes, jnp.where(fixed, coefficients, 0))

    def to_coefficients(self, values: Inexact[Array, "*grid"]) -> Inexact[Array, " size"]:
        """The lattice's coefficients of a polynomial of the space, from its values on the grid."""
        terms = terms_of(self.lattice._cell)
        dense = contract([axis.to_chebyshev for axis in self.intervals], values)
        places = np.asarray(np.ravel_multi_index(tuple(terms.pure_modes.T), dense.shape))
        untied = np.delete(np.arange(terms.size), terms.tied)
        return put(jnp.zeros_like(dense, shape=terms.size), untied, take(dense.ravel(), places))
