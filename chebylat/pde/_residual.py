"""The defects of an equation and of its boundary conditions, for least squares."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._cell.basis import terms_of
from .._kernels.arrays import working_dtype
from .._kernels.axis import Axis
from .._lattice.box import from_reference, half_widths
from .._lattice.lattice import Lattice
from .._series.calculus import derivative
from .._series.series import Series, check_series
from ._boundary import Boundary, Face, sample_faces
from ._grid import contract
from ._pointwise import Pointwise, trace
from ._usage import labels_read


def _face_nodes(lattice: Lattice) -> list[Float[np.ndarray, " n"]]:
    """Chebyshev points on each axis, as many as it takes to fix any trace of the basis."""
    return [Axis(2 * max(count - 1, 1), 0.0).nodes() for count in terms_of(lattice._cell).box]


def _arguments(equation: Pointwise, u: Series) -> list[Array]:
    """The value, gradient and Hessian at the nodes, with zeros for what `equation` never reads."""
    dim, value_shape = u.lattice.dim, u.coefficients.shape[1:]
    axes = range(dim)
    # Each derivative is labelled by its place in this list, which starts with u itself.
    orders = [(), *((i,) for i in axes), *itertools.combinations_with_replacement(axes, 2)]
    second = [[orders.index((min(i, j), max(i, j))) for j in axes] for i in axes]
    layouts = [np.array(0), 1 + np.arange(dim), np.array(second)]
    labels = [np.broadcast_to(1 + layout, value_shape + layout.shape) for layout in layouts]
    read = labels_read(equation.program.jaxpr, [None, *labels])

    def at_nodes(place: int, order: tuple[int, ...]) -> Array:
        if 1 + place not in read:
            return jnp.zeros_like(u.coefficients)
        counts = collections.Counter(order).items()
        return functools.reduce(lambda p, count: derivative(p, *count), counts, u).values

    values = list(itertools.starmap(at_nodes, enumerate(orders)))
    return [
        jnp.stack([values[i] for i in layout.flat], -1).reshape(values[0].shape + layout.shape)
        for layout in layouts
    ]


def _boundary_defect(lattice: Lattice, dense: Array, face: Face) -> Inexact[Array, "..."]:
    """One face's weighted defect, with shape `(*grid, *value_shape)`."""
    box, widths = terms_of(lattice._cell).box, half_widths(lattice.domain)
    degree, value_ndim = np.arange(box[face.axis]), dense.ndim - lattice.dim
    tangents = [
        np.polynomial.chebyshev.chebvander(x, count - 1) if axis != face.axis else np.ones((1, 1))
        for axis, (x, count) in enumerate(zip(_face_nodes(lattice), box, strict=True))
    ]

    def on_face(factors: np.ndarray) -> Array:
        row = factors * (2 * face.side - 1) ** degree
        flat = contract([row[None]], jnp.moveaxis(dense, face.axis, 0))
        values = contract(tangents, jnp.moveaxis(flat, -1, face.axis))
        return jnp.moveaxis(values, range(value_ndim), range(-value_ndim, 0))

    def per_component(data: Array) -> Array:
        return data.reshape(data.shape + (1,) * (dense.ndim - data.ndim)).astype(dense.dtype)

    # A boundary defect must weigh as much as the second derivatives of the layer that causes it.
    steepness = float(np.max(np.array(box) / widths))
    value, g = on_face(np.ones(len(degree))), per_component(face.g)
    if face.alpha is None:
        return steepness**2 * (value - g)
    slope, alpha = on_face(degree**2 / widths[face.axis]), per_component(face.alpha)
    return steepness * (slope + alpha * value - g)


@jax.jit
def _residual(equation: Pointwise, u: Series, faces: list[Face]) -> Inexact[Array, " rows"]:
    x = u.lattice.points.astype(np.finfo(u.coefficients.dtype).dtype)
    interior = equation(x, *_arguments(equation, u))
    dtype = working_dtype(interior.dtype, u.coefficients.dtype, *jax.tree.leaves(faces))
    defect = functools.partial(_boundary_defect, u.lattice, u.to_dense().astype(dtype))
    return jnp.concatenate([part.ravel() for part in (interior.astype(dtype), *map(defect, faces))])


def residual(
    equation: Callable[[Array, Array, Array, Array], Any], u: Series, boundary: Boundary
) -> Inexact[Array, " rows"]:
    """How far `u` is from solving an equation, as one array to minimise by least squares.

    It costs a few transforms for each derivative that the equation uses, and is differentiable
    in `u`, in the boundary data and in whatever `equation` closes over.

    Args:
        equation: A function `(x, u, grad, hess)` of one point, which is zero at a solution. Its
            arguments have shapes `(dim,)`, `value_shape`, `(*value_shape, dim)` and
            `(*value_shape, dim, dim)`, and its result any shape. The weights of the boundary
            suit second derivatives whose coefficients are about 1, or less.
        u: The candidate: scalar, or vector-valued for a system.
        boundary: One condition for all faces, or a dict from every `(axis, side)` to one. Its data
            are scalars or have `value_shape`, and act component by component.

    Returns:
        The equation at `u.lattice.points`, flattened and unscaled. Then, by axis and side, the
        weighted defects on a tensor grid of each face, which is finer than the lattice there.
    """
    u = check_series(u, "u")
    lattice, shape, dtype = u.lattice, u.coefficients.shape[1:], u.coefficients.dtype
    axes = list(map(from_reference, lattice.domain, _face_nodes(lattice)))
    faces = sample_faces(boundary, lattice.domain, axes, shape)
    pointwise = trace(
        equation,
        "equation",
        x=jax.ShapeDtypeStruct((lattice.dim,), np.finfo(dtype).dtype),
        u=jax.ShapeDtypeStruct(shape, dtype),
        grad=jax.ShapeDtypeStruct((*shape, lattice.dim), dtype),
        hess=jax.ShapeDtypeStruct((*shape, lattice.dim, lattice.dim), dtype),
    )
    return _residual(pointwise, u, faces)
