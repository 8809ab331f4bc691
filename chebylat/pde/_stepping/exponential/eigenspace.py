"""The products of the axes' eigenfunctions, on the whole bounding box of a lattice's modes.

A periodic axis has waves, and is transformed by the FFT. Any other is a *wall* axis, with the same
polynomials and Lobatto nodes as in `Galerkin`. The unknowns are the moments of u. On them a
derivative with a constant coefficient acts as a number, its *symbol*.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ...._jax.arrays import along, grid_points, like
from ..._space.basis import Field, MultiIndex, along_axis, contract, synthesise
from ..._space.discretisation import Fields, Unknowns
from ..._space.galerkin import Galerkin
from ..._space.interval import HIGHEST_ORDER, Ends, interval
from ..._space.layout import Layout
from ..._tracing.boundary import Face
from ..._tracing.data import Samples
from ..._tracing.terms import Term, term_along
from . import fourier
from .walls import Wall

# One component's coefficients, with as many along a wall axis as it has functions.
Spectrum = Inexact[Array, "*shape"]


def _robin_alphas(space: Galerkin, component: int, axis: int) -> Float[Array, " 2"] | None:
    """The largest real coefficient on each face, so that what is left of it is the smaller part."""
    real = space.half_widths.dtype
    alphas = {
        face.side: jnp.maximum(jnp.real(jnp.asarray(face.alpha.values)).astype(real).max(), 0)
        for face in space.natural_faces(component)
        if face.axis == axis and face.alpha is not None
    }
    if not alphas:
        return None
    return lax.stop_gradient(jnp.array([alphas.get(side, 0) for side in range(2)], real))


class Eigenspace(eqx.Module):
    """A `Discretisation` in eigenfunctions. All components have the same periodic axes.

    Attributes:
        dtype: The type of u. The unknowns are complex if it is, or if any axis is periodic.
        walls: For each component, its functions on each wall axis.
        faces: Each component's Neumann and Robin conditions, with their data on this grid.
        lifts: What each component's essential data add to its coefficients.
    """

    layout: Layout = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    axes: list[Float[Array, " nodes"]]
    half_widths: Float[Array, " dim"]
    walls: list[dict[int, Wall]]
    faces: list[list[Face]]
    lifts: list[Spectrum | None]
    homogeneous: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(space: Galerkin, leaders: Sequence[int], dtype: np.dtype) -> "Eigenspace":
        """The space before its data. Component i takes the eigenfunctions of `leaders[i]`."""
        layout = space.layout
        axes = list(space.axes)
        for axis in layout.periodic_axes:
            shares = like(fourier.nodes(layout.box[axis]) + 1, axes[axis])
            axes[axis] = axes[axis][0] + shares * space.half_widths[axis]

        @functools.cache
        def walls_of(i: int) -> dict[int, Wall]:
            return {
                axis: Wall.of(basis, space.half_widths[axis], _robin_alphas(space, i, axis))
                for axis, basis in enumerate(space.bases[i])
                if axis not in layout.periodic_axes
            }

        walls = list(map(walls_of, leaders))
        return Eigenspace(layout, dtype, axes, space.half_widths, walls, [], [None] * len(walls))

    def with_data(self, space: Galerkin) -> "Eigenspace":
        """The space whose functions meet the boundary data that `space` has."""

        def lift(i: int, graded: Spectrum | None) -> Spectrum | None:
            if graded is None:
                return None
            walls = self.walls[i]
            matrices = [
                walls[axis].basis.from_static if axis in walls else basis.tables[0]
                for axis, basis in enumerate(space.bases[i])
            ]
            box = self._to_waves(self.resampled(contract(matrices, graded))[None])[0]
            masses = {axis: wall.basis.mass() for axis, wall in walls.items()}
            return box - self._free(i) * contract(self._by_axis(masses), box)

        def resampled(samples: Samples | None) -> Samples | None:
            if samples is None or samples.constant:
                return samples
            return dataclasses.replace(samples, values=self.resampled(samples.field(self.dtype)))

        faces = [
            [
                dataclasses.replace(face, alpha=resampled(face.alpha), g=resampled(face.g))
                for face in space.natural_faces(i)
            ]
            for i in range(len(self.walls))
        ]
        lifts = [lift(i, graded) for i, graded in enumerate(space.lifts)]
        return dataclasses.replace(self, faces=faces, lifts=lifts)

    def without_data(self) -> "Eigenspace":
        return dataclasses.replace(self, lifts=[None] * len(self.walls), homogeneous=True)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def points(self) -> Float[Array, "m dim"]:
        return grid_points(self.axes, jnp)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one component's coefficients."""
        return tuple(
            len(self._wave_numbers(axis)) if axis in self.layout.periodic_axes else count
            for axis, count in enumerate(self.layout.box)
        )

    @property
    def size(self) -> int:
        return len(self.walls) * math.prod(self.shape)

    @property
    def has_robin(self) -> bool:
        return any(face.alpha is not None for faces in self.faces for face in faces)

    def _wave_numbers(self, axis: int) -> Float[np.ndarray, " waves"]:
        one_sided = self.dtype.kind != "c" and axis == self.layout.periodic_axes[-1]
        return fourier.wave_numbers(self.layout.box[axis], one_sided)

    def _by_axis(self, of_walls: dict[int, Array]) -> list[Array | None]:
        return [of_walls.get(axis) for axis in range(len(self.axes))]

    def _wave_symbol(self, axis: int, order: int) -> Inexact[Array, "..."]:
        """(ik)^order, which is real if it can be. It is zero at the Nyquist frequency."""
        waves = self._wave_numbers(axis)
        powers = (abs(waves) < abs(waves).max()) * waves**order * (-1) ** (order // 2)
        half_width = self.half_widths[axis]
        symbol = along(like(powers, half_width) / half_width**order, axis, len(self.axes))
        return lax.complex(jnp.zeros_like(symbol), symbol) if order % 2 else symbol

    def symbol(self, term: Term) -> Inexact[Array, "*shape"]:
        """What a derivative does to each of a component's unknowns."""
        walls = self.walls[term.component]
        parts = [
            along(walls[axis].symbol(order), axis, len(self.axes))
            if axis in walls
            else self._wave_symbol(axis, order)
            for axis, order in enumerate(term.orders)
        ]
        return functools.reduce(operator.mul, parts)

    def _free(self, component: int) -> Float[Array, "*shape"]:
        """1 on the unknowns, and 0 on the places that only fill their box."""
        return self.symbol(term_along(component, len(self.axes)))

    def half_waves(self, component: int) -> Float[np.ndarray, "dim *shape"]:
        """About how many half waves each function has along each axis."""
        lines = [
            np.arange(count) - sum(ends.essential)
            if not ends.periodic
            else 2 * abs(self._wave_numbers(axis)) / np.pi
            for axis, (count, ends) in enumerate(
                zip(self.shape, self.layout.ends[component], strict=True)
            )
        ]
        return np.array(np.meshgrid(*lines, indexing="ij"))

    def _to_waves(self, stack: Inexact[Array, "stack ..."]) -> Inexact[Array, "stack *shape"]:
        axes = [1 + axis for axis in self.layout.periodic_axes]
        if not axes:
            return stack
        return (jnp.fft.fftn if self.dtype.kind == "c" else jnp.fft.rfftn)(stack, axes=axes)

    def _from_waves(self, stack: Inexact[Array, "stack *shape"]) -> Inexact[Array, "stack ..."]:
        axes = [1 + axis for axis in self.layout.periodic_axes]
        if not axes:
            return stack
        return (jnp.fft.ifftn if self.dtype.kind == "c" else jnp.fft.irfftn)(stack, axes=axes)

    def of_real_field(self, y: Unknowns) -> Unknowns:
        """The unknowns, with the waves k and −k conjugate where a real field keeps both.

        The grid never sees what breaks that symmetry, so an unstable symbol would grow it
        unchecked.
        """
        *others, last = [1 + axis for axis in self.layout.periodic_axes] or [0]
        if self.dtype.kind == "c" or not others:
            return y
        boxes = y.reshape(-1, *self.shape)
        plane = lax.index_in_dim(boxes, 0, last)
        mirrored = jnp.roll(jnp.flip(plane, others), 1, others).conj()
        return lax.dynamic_update_index_in_dim(boxes, (plane + mirrored) / 2, 0, last).ravel()

    def resampled(self, field: Field) -> Field:
        """A field of the Lobatto grid, on this one."""
        for axis in self.layout.periodic_axes:
            if field.shape[axis] > 1:
                field = along_axis(fourier.from_lobatto(self.layout.box[axis]), field, axis)
        return field

    def on_lobatto(self, field: Field) -> Field:
        """A field of this grid, on the Lobatto grid."""
        for axis in self.layout.periodic_axes:
            field = along_axis(fourier.to_lobatto(self.layout.box[axis]), field, axis)
        return field

    def _derivatives(self, y: Unknowns, terms: Iterable[Term]) -> dict[Term, Field]:
        """The plain derivatives. All that act along periodic axes share one FFT."""
        boxes = list(y.reshape(-1, *self.shape))
        periodic = self.layout.periodic_axes
        sharing: dict[tuple[int, MultiIndex], list[MultiIndex]] = {}
        for i, orders in terms:
            sharing.setdefault((i, tuple(orders[axis] for axis in periodic)), []).append(orders)
        if not sharing:
            return {}

        def differentiated(i: int, orders: MultiIndex) -> Spectrum:
            box = boxes[i] if (lift := self.lifts[i]) is None else boxes[i] + lift
            for axis, order in zip(periodic, orders, strict=True):
                box = box * self._wave_symbol(axis, order) if order else box
            return box

        nodal = self._from_waves(jnp.stack([differentiated(*key) for key in sharing]))
        fields = {}
        for ((i, _), wanted), box in zip(sharing.items(), nodal, strict=True):
            tables = [
                self.walls[i][axis].basis.tables if axis not in periodic else _UNCHANGED
                for axis in range(len(self.axes))
            ]
            fields |= {Term(i, k): field for k, field in synthesise(tables, box, wanted).items()}
        return fields

    def on_face(self, field: Field, face: Face) -> Field:
        """The field on a face, times a discrete delta across it."""
        line = interval(self.layout.box[face.axis], Ends(), 0)
        delta = along(line.delta(face.side), face.axis, field.ndim)
        values = lax.index_in_dim(field, -face.side if field.shape[face.axis] > 1 else 0, face.axis)
        return values * like(delta, self.half_widths) / self.half_widths[face.axis]

    def fields(self, y: Unknowns, terms: Iterable[Term]) -> dict[Term, Field]:
        """Derivatives on the grid. A natural condition enters as it does in `Galerkin`."""
        terms = list(terms)
        dim = len(self.axes)
        natural = [
            (i, face)
            for i, faces in enumerate(self.faces)
            for face in faces
            if term_along(i, dim, face.axis, 2) in terms
        ]
        traces = [term_along(i, dim, face.axis, order) for i, face in natural for order in (0, 1)]
        fields = self._derivatives(y, dict.fromkeys(terms + traces))
        for i, face in natural:
            value, slope, second = (term_along(i, dim, face.axis, order) for order in range(3))
            defect = (2 * face.side - 1) * fields[slope]
            defect -= 0 if self.homogeneous else face.g.field(self.dtype)
            defect += 0 if face.alpha is None else face.alpha.field(self.dtype) * fields[value]
            fields[second] -= self.on_face(defect, face)
        return {term: fields[term] for term in terms}

    def values(self, y: Unknowns) -> list[Field]:
        """Each component on the grid."""
        terms = [term_along(i, len(self.axes)) for i in range(len(self.walls))]
        return list(self.fields(y, terms).values())

    def moments(self, fields: Fields) -> Unknowns:
        """The means of each row's field against the functions."""
        boxes = []
        for i, walls in enumerate(self.walls):
            field = jnp.asarray(fields.get(term_along(i, len(self.axes)), 0), self.dtype)
            tests = self._by_axis({axis: wall.basis.test() for axis, wall in walls.items()})
            boxes.append(contract(tests, jnp.broadcast_to(field, self.grid)))
        free = jnp.stack([self._free(i) for i in range(len(boxes))])
        return (free * self._to_waves(jnp.stack(boxes))).ravel()

    def lift_moments(self) -> Unknowns:
        """The unknowns of the function that is the lift alone, with no eigenfunction in it."""
        zero = jnp.zeros(self.shape, self.dtype)
        boxes = [
            zero if lift is None else -self._free(i) * lift for i, lift in enumerate(self.lifts)
        ]
        return jnp.stack(boxes).astype(self.unknowns_dtype).ravel()

    @property
    def unknowns_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64) if self.layout.periodic_axes else self.dtype


# In place of an axis's tables, where the FFT has done the work.
_UNCHANGED = [None] * (HIGHEST_ORDER + 1)
