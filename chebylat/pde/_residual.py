"""The defects of an equation and of its boundary conditions, for least squares."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import chebyshev

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._kernels.arrays import columnwise, like, working_dtype
from .._kernels.axis import Axis
from .._kernels.programs import SOLVERS, jit_bounded
from .._lattice.box import Box, from_reference
from .._lattice.lattice import box_of, cell_of
from .._series.calculus import differentiate_on
from .._series.series import Series, check_series
from .._transform import to_values
from ._discrete.basis import along_axis, contract
from ._statement.boundary import Boundary, Face, check_boundary, is_periodic, sample_faces
from ._statement.data import Samples
from ._statement.equation import Equation, Term, trace_equation

# For each part of u that has a boundary of its own, how many derivatives agree across each axis.
_Periods = tuple[tuple[int, ...], ...]


def _face_nodes(cell: Cell) -> list[Float[np.ndarray, " n"]]:
    """Chebyshev points on each axis, as many as it takes to fix any trace of the basis."""
    return [Axis(2 * max(count - 1, 1), 0.0).nodes() for count in terms_of(cell).box]


def _jet(cell: Cell, box: Box, coefficients: Array, terms: list[Term]) -> dict[Term, Array]:
    """Derivatives at the nodes. The components that need one take it together."""
    columns = coefficients.reshape(cell.size, -1)
    jet = {}
    for orders in sorted({term.orders for term in terms}):
        group = [term for term in terms if term.orders == orders]
        own = jnp.stack([columns[:, term.component] for term in group], axis=1)
        own = own[:, 0] if len(group) == 1 else own
        for axis, order in enumerate(orders):
            own = differentiate_on(cell, box, own, axis, order) if order else own
        values = columnwise(functools.partial(to_values, cell), own).reshape(cell.size, -1)
        jet |= dict(zip(group, values.T, strict=True))
    return jet


def _boundary_defects(
    cell: Cell, box: Box, dense: Array, faces: list[Face], periods: tuple[int, ...]
) -> list[Inexact[Array, "..."]]:
    """Each condition's weighted defect, with shape `(*grid, *value_shape)`."""
    counts = terms_of(cell).box
    widths = box.half_widths(dense.dtype)
    values = list(map(chebyshev.chebvander, _face_nodes(cell), np.subtract(counts, 1)))

    def trace(axis: int, side: int, order: int) -> Array:
        """An outward derivative on a face, from Tₙ⁽ᵈ⁾(1) = Πₖ<d (n² − k²) / (2k + 1)."""
        degree = np.arange(counts[axis], dtype=float)
        factors = [(degree**2 - k**2) / (2 * k + 1) for k in range(order)]
        row = np.prod([(2 * side - 1) ** degree, *factors], axis=0)
        tangents = [*values[:axis], np.ones((1, 1)), *values[axis + 1 :]]
        flat = contract(tangents, along_axis(row[None], dense, axis)) / widths[axis] ** order
        return jnp.moveaxis(flat, range(dense.ndim - cell.dim), range(cell.dim - dense.ndim, 0))

    def per_component(data: Samples) -> Array:
        field = data.field(dense.dtype)
        return field.reshape(field.shape + (1,) * (dense.ndim - field.ndim))

    # A boundary defect must weigh as much as the second derivatives of the layer that causes it.
    steepness = jnp.max(like(counts, widths.real) / widths.real).astype(dense.dtype)
    defects = []
    for face in faces:
        defect = trace(face.axis, face.side, int(face.slope)) - per_component(face.g)
        if face.alpha is not None:
            defect += per_component(face.alpha) * trace(face.axis, face.side, 0)
        defects.append(steepness ** (2 - face.slope) * defect)
    for axis, count in enumerate(periods):
        for order in range(count):
            jump = trace(axis, 1, order) - (-1) ** order * trace(axis, 0, order)
            defects.append(steepness ** (2 - order) * jump)
    return defects


@functools.partial(jit_bounded, static_argnums=(6, 7), shelf=SOLVERS)
def _residual(
    cell: Cell,
    box: Box,
    x: Float[Array, "size dim"],
    coefficients: Array,
    equation: Equation,
    faces: list[list[Face]],
    periods: _Periods,
    system: bool,
) -> Inexact[Array, " rows"]:
    interior = equation(x, _jet(cell, box, coefficients, equation.reads))
    dtype = working_dtype(interior.dtype, coefficients.dtype, *jax.tree.leaves(faces))
    dense = columnwise(terms_of(cell).to_dense, coefficients.astype(dtype))
    parts = jnp.unstack(dense, axis=-1) if system else [dense]
    defects = map(functools.partial(_boundary_defects, cell, box), parts, faces, periods)
    rows = interior.astype(dtype), *itertools.chain.from_iterable(defects)
    return jnp.concatenate([part.ravel() for part in rows])


def residual(
    equation: Callable[..., Any], u: Series, boundary: Boundary
) -> Inexact[Array, " rows"]:
    """How far `u` is from solving an equation, as one array to minimise by least squares.

    It measures any series, whether that meets the conditions or not. To train by gradient
    descent, use `Space.residual`, which is far better conditioned.

    It costs a few transforms for each derivative that the equation uses, and is differentiable
    in `u`, in the boundary data and in whatever `equation` closes over.

    Args:
        equation: A function `(x, u, grad, hess)` of one point, which is zero at a solution. Its
            arguments have shapes `(dim,)`, `value_shape`, `(*value_shape, dim)` and
            `(*value_shape, dim, dim)`, and its result any shape. With two more arguments it
            also gets the third and fourth derivatives. The weights of the boundary suit second
            derivatives whose coefficients are about 1, or less.
        u: The candidate: scalar, or vector-valued for a system.
        boundary: What each face takes, or a dict from every `(axis, side)` to that. Its data are
            scalars or have `value_shape`, and act component by component. Or a list, with one such
            boundary for each component of a vector.

    Returns:
        The equation at `u.lattice.points`, flattened and unscaled. Then, by axis and side, the
        weighted defects on a tensor grid of each face, which is finer than the lattice there,
        and the jumps across periodic axes. A list gives those rows for each component in turn.
    """
    u = check_series(u, "u")
    lattice = u.lattice
    cell = cell_of(lattice)
    shape = u.coefficients.shape[1:]
    listed = isinstance(boundary, list)
    system = check_boundary(boundary, lattice.dim)
    if listed and shape != (len(system),):
        raise ValueError(
            f"`boundary` is a list of length {len(system)}, but u has values of shape {shape}. "
            "Give one boundary for each component of a vector, or one that is no list for all."
        )
    x = lattice.points
    axes = list(map(from_reference, lattice.domain, _face_nodes(cell)))
    faces = [
        sample_faces(own, axes, f"boundary[{i}]" if listed else "boundary", () if listed else shape)
        for i, own in enumerate(system)
    ]
    traced = trace_equation(equation, "equation", shape, lattice.dim, u.coefficients.dtype)
    periods = tuple(
        tuple(
            is_periodic(own, axis) * max(1, traced.order(axis, i if listed else None))
            for axis in range(lattice.dim)
        )
        for i, own in enumerate(system)
    )
    return _residual(cell, box_of(lattice), x, u.coefficients, traced, faces, periods, listed)
