"""A space of functions on a box, and the Galerkin residual of an equation on it.

A function is u = lift + Σ yₖ φₖ, where the φₖ are the free products of the axes' functions. The
*moments* of a field F are its means against them, mₖ = mean(F φₖ), by Gauss-Lobatto quadrature. The
moments of an equation's left side are its Galerkin residual, which is zero at the solution. This is
the Galerkin method with numerical integration of Canuto, Hussaini, Quarteroni and Zang, *Spectral
Methods: Fundamentals in Single Domains* (2006).
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from ..._jax.arrays import PyTreeT, along, grid_points, like, matmul, working_dtype
from .._tracing.boundary import Face, FluxFace
from .._tracing.data import Samples
from .._tracing.equation import is_equation
from .._tracing.terms import Term, highest_order, term_along
from .basis import (
    Basis,
    Field,
    along_axis,
    analyse,
    contract,
    map_alike,
    synthesise,
    weighted_sum,
    weighted_total,
)
from .discretisation import Fields, Unknowns
from .interval import Ends, nodal_derivative
from .layout import Layout
from .lift import lift
from .setting import Setting

# In place of a term's orders: alpha u − g on the natural faces, times a discrete delta across them.
# For a test function, it is the value, against a field that has such a delta.
FACE_TERM = ()


class Galerkin(eqx.Module):
    """The functions that meet a boundary's conditions, on a grid that integrates their products.

    Essential conditions are in the bases. A natural one enters the second normal derivative, as

        ∂²u/∂n² − (∂u/∂n + alpha u − g) δ,

    with a discrete delta on the face. The equation's own coefficient then turns that into the face
    term of the weak form, whatever the equation is.

    Attributes:
        bases: For each component and axis.
        lifts: Each component's coefficients that carry the essential data.
        homogeneous: Whether the boundary data count as zero, as they do for a correction.
    """

    layout: Layout = eqx.field(static=True)
    axes: list[Float[Array, " nodes"]]
    half_widths: Float[Array, " dim"]
    bases: list[list[Basis]]
    faces: list[list[Face]]
    lifts: list[Inexact[Array, "*box"] | None]
    homogeneous: bool = eqx.field(static=True, default=False)

    @staticmethod
    def bare(
        setting: Setting, stiffness: Sequence[Sequence[int]], order: int, dtype: DTypeLike
    ) -> "Galerkin":
        """The space before its data, with tables up to `order` and an `Interval.stiffness` each."""
        layout = setting.layout
        real = np.finfo(dtype).dtype
        half_widths = setting.box.half_widths(real)

        # Components with the same conditions share their tables.
        @functools.cache
        def scaled(axis: int, ends: Ends, energy_order: int) -> Basis:
            static = layout.interval(axis, ends, energy_order)
            return Basis.scaled(static, half_widths[axis], max(order, energy_order, 1))

        bases = [
            list(map(scaled, range(layout.cell.dim), ends, own))
            for ends, own in zip(layout.ends, stiffness, strict=True)
        ]
        axes = [jnp.asarray(x).astype(real) for x in setting.axes]
        if layout.cuts and real != working_dtype():
            axes = [x + like(layout.shifts(axis, real), x) for axis, x in enumerate(axes)]
        return Galerkin(layout, axes, half_widths, bases, setting.faces, [None] * len(bases))

    @staticmethod
    def orthonormal(setting: Setting, reads: Iterable[Term], dtype: DTypeLike) -> "Galerkin":
        """The bare space in the bases whose mass matrix is the identity."""
        stiffness = [[0] * len(ends) for ends in setting.layout.ends]
        return Galerkin.bare(setting, stiffness, highest_order(reads), dtype)

    def with_data(self, faces: list[list[Face]], dtype: DTypeLike) -> "Galerkin":
        """The space whose functions meet these boundary data."""
        lifts = [
            lift(self.layout, i, self.bases[i], own, self.half_widths, dtype)
            for i, own in enumerate(faces)
        ]
        return dataclasses.replace(self, faces=faces, lifts=lifts)

    def with_orthogonal_lifts(self) -> "Galerkin":
        """The same functions, in bases orthonormal in L², with their moments as the unknowns."""

        def orthogonal(data: Array | None, bases: list[Basis], mask: np.ndarray) -> Array | None:
            if data is None:
                return None
            return data - jnp.where(mask, contract(map(Basis.mass, bases), data), 0)

        lifts = list(map(orthogonal, self.lifts, self.bases, self.layout.masks))
        return dataclasses.replace(self, lifts=lifts)

    def without_data(self) -> "Galerkin":
        """The space of corrections, whose boundary data are zero."""
        return dataclasses.replace(self, lifts=[None] * len(self.bases), homogeneous=True)

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def grid(self) -> tuple[int, ...]:
        return self.layout.grid

    @property
    def points(self) -> Float[Array, "m dim"]:
        return grid_points(self.axes, jnp)

    def mean(self, field: Field) -> Inexact[Array, ""]:
        """The mean of a field whose constant axes may have length 1."""
        weights = (basis.interval.weights for basis in self.bases[0])
        rows = [w if n > 1 else np.ones(1) for w, n in zip(weights, field.shape, strict=True)]
        return weighted_total(rows, field)

    def natural_faces(self, component: int) -> list[Face]:
        """The Neumann and Robin conditions that hold weakly."""
        ends = self.layout.ends[component]
        weak = (face for face in self.faces[component] if ends[face.axis].natural[face.side])
        return [face for face in weak if not isinstance(face, FluxFace)]

    def flux_faces(self, component: int) -> list[FluxFace]:
        return [face for face in self.faces[component] if isinstance(face, FluxFace)]

    def delta(self, axis: int, side: int) -> Field:
        """The field whose integral against v is that of v over a face."""
        profile = along(self.bases[0][axis].interval.delta(side), axis, len(self.axes))
        return like(profile, self.half_widths) / self.half_widths[axis]

    def expanded(self, y: Unknowns) -> list[Inexact[Array, "*box"]]:
        """All coefficients of each component."""
        pairs = zip(self.layout.unpack(y), self.lifts, strict=True)
        return [box if data is None else box + data.astype(box.dtype) for box, data in pairs]

    def _defect(self, component: int, box: Array, face: Face, slope: bool) -> Field:
        """alpha u − g on a face, plus the outward slope if asked."""

        def trace(order: int) -> Field:
            tables = [basis.tables[0] for basis in self.bases[component]]
            row = self.bases[component][face.axis].tables[order][-face.side, None]
            tables[face.axis] = jnp.ones((1, 1), row.dtype)
            return contract(tables, along_axis(row, box, face.axis))

        defect = jnp.zeros((1,) * box.ndim, box.dtype)
        defect -= 0 if self.homogeneous else face.g.field(box.dtype)
        defect += 0 if face.alpha is None else face.alpha.field(box.dtype) * trace(0)
        return defect + (2 * face.side - 1) * trace(1) if slope else defect

    def _times_delta(self, defect: Field, face: Face, orders: Sequence[int]) -> Field:
        """A derivative of the field whose integral against v is that of defect × v on the face."""
        nodes = self.layout.grid
        widths = self.half_widths.astype(defect.dtype)
        for axis, order in enumerate(orders):
            if axis == face.axis:
                defect = defect * self.delta(axis, face.side).astype(defect.dtype)
            if order:
                matrix = np.linalg.matrix_power(nodal_derivative(nodes[axis]), order)
                defect = along_axis(matrix, defect, axis) / widths[axis] ** order
        return defect

    def fields(self, y: Unknowns, terms: Iterable[Term]) -> dict[Term, Field]:
        """Derivatives of the function with unknowns `y`, on the grid."""
        terms = list(terms)
        fields = {}
        boxes = self.expanded(y)
        each = [{k: None for j, k in terms if j == i and k != FACE_TERM} for i in range(len(boxes))]
        tables = [[basis.tables for basis in bases] for bases in self.bases]
        for i, own in enumerate(map_alike(synthesise, tables, boxes, each)):
            box = boxes[i]
            wanted = [orders for component, orders in terms if component == i]
            derivatives = list(each[i])
            for face in self.natural_faces(i):
                if FACE_TERM in wanted:
                    defect = self._defect(i, box, face, slope=False)
                    face_term = self._times_delta(defect, face, [0] * box.ndim)
                    own[FACE_TERM] = own.get(FACE_TERM, 0) + face_term
                if higher := [orders for orders in derivatives if orders[face.axis] >= 2]:
                    defect = self._defect(i, box, face, slope=True)
                    for orders in higher:
                        rest = [k - 2 * (axis == face.axis) for axis, k in enumerate(orders)]
                        own[orders] -= self._times_delta(defect, face, rest)
            fields |= {Term(i, orders): field for orders, field in own.items()}
        return fields

    def moments(self, fields: Fields) -> Unknowns:
        """For each free function, the sum of its derivatives' means against these fields."""
        grid = self.layout.grid
        zero = jnp.zeros(self.layout.box, jnp.result_type(self.half_widths, *fields.values()))
        each: list[dict] = [{} for _ in self.bases]
        for (i, orders), field in fields.items():
            key = orders or (0,) * len(grid)
            field = jnp.broadcast_to(field, grid)
            each[i][key] = each[i][key] + field if key in each[i] else field
        tests = [
            [{k[axis]: basis.test(k[axis]) for k in own} for axis, basis in enumerate(bases)]
            for bases, own in zip(self.bases, each, strict=True)
        ]
        return self.layout.pack(map_alike(lambda t, f: analyse(t, f) if f else zero, tests, each))

    def uniform_moments(self, factors: Mapping[tuple[Term, Term], Field], y: Unknowns) -> Unknowns:
        """The moments of a scalar form whose coefficients are numbers, without the grid.

        Each derivative of v and of u then gives one matrix per axis, which halves the products.
        """
        (bases,) = self.bases
        (box,) = self.expanded(y)
        keys = [tuple(zip(test.orders, term.orders, strict=True)) for test, term in factors]
        tables = [
            {pair: matmul(basis.test(pair[0]), basis.tables[pair[1]]) for pair in sorted({*pairs})}
            for basis, *pairs in zip(bases, *keys, strict=True)
        ]
        weights = dict(zip(keys, factors.values(), strict=True))
        return self.layout.pack([weighted_sum(tables, box, weights)])

    def project(self, samples: Samples, dtype: DTypeLike) -> Unknowns:
        """The unknowns of the function of the space that is nearest to the samples, in L²."""
        layout = self.layout
        lifted = self.values(jnp.zeros(layout.size, dtype))
        boxes = []
        for i, field in enumerate(samples.components(len(lifted), dtype)):
            plain = [basis.orthonormal for basis in self.bases[i]]
            tests = [line.table(0).T * line.weights for line in plain]
            shares = jnp.where(layout.masks[i], contract(tests, field - lifted[i]), 0)
            back = (b.reading(b.interval.convert_from(b.orthonormal)) for b in self.bases[i])
            boxes.append(contract(back, shares))
        return layout.pack(boxes)

    def values(self, y: Unknowns) -> list[Field]:
        """Each component on the grid."""
        terms = [term_along(i, self.layout.cell.dim) for i in range(len(self.bases))]
        return list(self.fields(y, terms).values())

    def means(self, y: Unknowns) -> Inexact[Array, " components"]:
        """The mean of each component."""
        rows = [[basis.test().sum(axis=1)[None] for basis in bases] for bases in self.bases]
        return jnp.stack([mean.reshape(()) for mean in map(contract, rows, self.expanded(y))])

    def coefficients(self, y: Unknowns) -> Inexact[Array, "size ..."]:
        """The function's coefficients on the lattice."""
        matrices = [[basis.to_chebyshev for basis in bases] for bases in self.bases]
        return self.layout.to_coefficients(list(map(contract, matrices, self.expanded(y))))


def in_precision(tree: PyTreeT, dtype: DTypeLike) -> PyTreeT:
    """Every inexact leaf in the precision of `dtype`, and real or complex as before."""
    real = np.finfo(dtype).dtype

    def cast(leaf: Any) -> Any:
        if is_equation(leaf):
            return leaf
        return leaf.astype(np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(cast, tree, is_leaf=is_equation)
