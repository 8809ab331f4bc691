"""The defects of an equation and of its boundary conditions, for least squares."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import chebyshev

from ..._cell.basis import terms_of
from ..._cell.calculus import Lines, line_modes
from ..._cell.cell import Cell
from ..._jax.arrays import columnwise, like, working_dtype
from ..._jax.programs import SOLVERS, jit_bounded
from ..._jax.rearranging import rearrange
from ..._kernels.axis import Axis
from ..._lattice.box import Box, from_reference
from ..._lattice.lattice import box_of, cell_of, check_not_sparse
from ..._series.series import Series, check_series
from ..._transform import to_values
from .._space.basis import MultiIndex, contract, total
from .._tracing.boundary import Boundary, Face, check_boundary, is_periodic, sample_faces
from .._tracing.data import Samples
from .._tracing.equation import Equation, trace_equation
from .._tracing.sums import Sum
from .._tracing.terms import Term

# For each part of u that has a boundary of its own, how many derivatives agree across each axis.
_Periods = tuple[tuple[int, ...], ...]

# More transforms than this are mapped together, which compiles sooner but runs a little slower.
_MOST_APART = 2


class _Needs(NamedTuple):
    """Which derivatives of a component are read inside, and how many across each axis's faces."""

    inside: tuple[MultiIndex, ...]
    on_faces: tuple[int, ...]


class _Derivatives(NamedTuple):
    """Those derivatives: as plain terms, and as `_traces` for each axis that has any."""

    inside: dict[MultiIndex, Inexact[Array, " terms"]]
    on_faces: dict[int, Inexact[Array, "2 orders *grid"]]


def _face_nodes(cell: Cell) -> list[Float[np.ndarray, " n"]]:
    """Chebyshev points on each axis, as many as it takes to fix any trace of the basis."""
    return [Axis(2 * max(count - 1, 1), 0.0).nodes() for count in terms_of(cell).box]


def _traces(lines: Lines, axis: int, orders: int) -> Float[Array, "2 orders *grid"]:
    """The first outward derivatives on both faces across `axis`, in the units of [-1, 1].

    They follow from Tₙ⁽ᵈ⁾(1) = Πₖ<d (n² − k²) / (2k + 1).
    """
    cell = lines.cell
    counts = terms_of(cell).box
    degree = np.arange(counts[axis], dtype=float)
    factors = [(degree**2 - k**2) / (2 * k + 1) for k in range(orders - 1)]
    upper = np.cumprod([np.ones_like(degree), *factors], axis=0)
    rows = np.concatenate([upper * (-1) ** degree, upper])
    sums = lines.contract(axis, like(rows, lines.terms))

    grid = (*counts[:axis], 1, *counts[axis + 1 :])
    places = np.full(grid, sums.shape[1])
    places[tuple(np.insert(line_modes(cell, axis), axis, 0, axis=1).T)] = range(sums.shape[1])
    dense = jax.vmap(rearrange, (0, None))(sums, places.ravel()).reshape(2, orders, *grid)
    tangents: list[Any] = list(map(chebyshev.chebvander, _face_nodes(cell), np.subtract(counts, 1)))
    tangents[axis] = None
    return contract([None, None, *tangents], dense)


def _derivatives(cell: Cell, box: Box, needs: _Needs, column: Array) -> _Derivatives:
    whole = Lines.of(cell, column)

    def derivative(orders: MultiIndex) -> Array:
        lines = whole
        for axis in np.flatnonzero(orders).tolist():
            plain = lines.derivative(axis, orders[axis])
            lines = Lines(cell, box.scale_derivative(plain, axis, orders[axis]))
        return lines.terms

    on_faces = {axis: _traces(whole, axis, n) for axis, n in enumerate(needs.on_faces) if n}
    return _Derivatives({orders: derivative(orders) for orders in needs.inside}, on_faces)


def _by_component(cell: Cell, box: Box, needs: list[_Needs], columns: Array) -> list[_Derivatives]:
    """Components of like needs share their kernels."""
    found = {}
    for shared in dict.fromkeys(needs):
        members = [i for i, own in enumerate(needs) if own == shared]
        derivatives = functools.partial(_derivatives, cell, box, shared)
        if len(members) == 1:
            found[members[0]] = columnwise(derivatives, columns[:, members[0]])
            continue
        stacked = columnwise(derivatives, jnp.stack([columns[:, i] for i in members], axis=1))
        for place, i in enumerate(members):
            found[i] = jax.tree.map(operator.itemgetter((..., place)), stacked)
    return [found[i] for i in range(len(needs))]


def _jet(
    cell: Cell, columns: Array, derivatives: list[_Derivatives], groups: list[Sum]
) -> dict[Term, Array]:
    """Each sum of derivatives at the nodes, by one transform, under the name of its first term."""

    def coefficients_of(group: Sum) -> Array:
        if len(group) == 1 and not any(group[0].orders):
            return columns[:, group[0].component]
        plain = total(derivatives[i].inside[orders] for i, orders in group)
        return columnwise(terms_of(cell).collapse, plain)

    transform = functools.partial(columnwise, functools.partial(to_values, cell))
    sums = list(map(coefficients_of, groups))
    values = (
        map(transform, sums) if len(sums) <= _MOST_APART else jax.vmap(transform)(jnp.stack(sums))
    )
    return {group[0]: own for group, own in zip(groups, values, strict=True)}


def _boundary_defects(
    cell: Cell, box: Box, traces: dict[int, Array], faces: list[Face], periods: tuple[int, ...]
) -> list[Inexact[Array, "..."]]:
    """Each condition's weighted defect, with shape `(*grid, *value_shape)`."""
    if not traces:
        return []
    example = next(iter(traces.values()))[0, 0]
    widths = box.half_widths(example.dtype)

    def trace(axis: int, side: int, order: int) -> Array:
        return traces[axis][side, order] / widths[axis] ** order

    def per_component(data: Samples) -> Array:
        field = data.field(example.dtype)
        return field.reshape(field.shape + (1,) * (example.ndim - field.ndim))

    # A boundary defect must weigh as much as the second derivatives of the layer that causes it.
    steepness = jnp.max(like(terms_of(cell).box, widths.real) / widths.real).astype(example.dtype)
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


@functools.partial(jit_bounded, static_argnums=(6, 7), cache=SOLVERS)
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
    def needs_of(i: int) -> _Needs:
        own = i if system else 0
        on_faces = list(periods[own])
        for face in faces[own]:
            on_faces[face.axis] = max(on_faces[face.axis], 1 + face.slope)
        inside = tuple(term.orders for term in equation.reads if term.component == i)
        return _Needs(inside, tuple(on_faces))

    columns = coefficients.reshape(cell.size, -1)
    derivatives = _by_component(cell, box, list(map(needs_of, range(columns.shape[1]))), columns)
    interior = equation(x, _jet(cell, columns, derivatives, equation.groups))
    dtype = working_dtype(interior.dtype, coefficients.dtype, *jax.tree.leaves(faces))

    def joined(*parts: Array) -> Array:
        return jnp.stack(parts, axis=-1).reshape(parts[0].shape + coefficients.shape[1:])

    traces = [jax.tree.map(lambda part: part.astype(dtype), own.on_faces) for own in derivatives]
    traces = traces if system or not traces else [jax.tree.map(joined, *traces)]
    defects = map(functools.partial(_boundary_defects, cell, box), traces, faces, periods)
    rows = interior.astype(dtype), *itertools.chain.from_iterable(defects)
    return jnp.concatenate([part.ravel() for part in rows])


def residual(
    equation: Callable[..., Any], u: Series, boundary: Boundary
) -> Inexact[Array, " rows"]:
    """How far `u` is from solving an equation, as one array to minimise by least squares.

    It measures any series, whether that meets the conditions or not. To train by gradient
    descent, use `Space.residual`, which is far better conditioned.

    It costs about one transform for each derivative that the equation reads, and one more for each
    sum of them, such as `jnp.trace(hess)`. It is differentiable in `u`, in the boundary data and in
    whatever `equation` closes over.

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

    Examples:
        >>> u = cl.interpolate(lambda x: 1 - x[0] ** 2, cl.cartesian(4, 1))
        >>> ends = cl.pde.Dirichlet(0.0)
        >>> defects = cl.pde.residual(lambda x, u, grad, hess: hess[0, 0] + 2, u, ends)
        >>> print(defects.shape, abs(defects).max() < 1e-4)
        (7,) True
    """
    u = check_series(u, "u")
    lattice = check_not_sparse(u.lattice, "`residual`")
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
