"""The lift: a polynomial that takes the essential boundary data.

With u = lift + w, the unknown w has data of zero. The lift interpolates the data on the faces'
nodes, and then drops its free part, which vanishes on the faces.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from ..._jax.arrays import along, like
from .._tracing.boundary import Face
from .basis import Basis, along_axis, contract, total
from .interval import nodal_derivative
from .layout import Layout, reproduced


def _clamped_sides(basis: Basis) -> list[int]:
    """The ends with a fixed slope. In the data of one axis, these slopes follow the values."""
    return [side for side in range(2) if basis.interval.ends.essential[side] == 2]


def _with_slopes(data: Array, bases: Sequence[Basis], normal: int) -> Array:
    """A face's data, extended by its slopes towards the faces that fix them."""
    for axis, basis in enumerate(bases):
        if axis != normal and (sides := _clamped_sides(basis)):
            nodes = basis.interval.count + 1
            data = jnp.broadcast_to(data, (*data.shape[:axis], nodes, *data.shape[axis + 1 :]))
            rows = nodal_derivative(nodes)[[-side for side in sides]]
            data = jnp.concatenate([data, along_axis(rows, data, axis)], axis)
    return data


def lift(
    layout: Layout,
    component: int,
    bases: Sequence[Basis],
    faces: Sequence[Face],
    half_widths: Float[Array, " dim"],
    dtype: DTypeLike,
) -> Inexact[Array, "*box"] | None:
    """The coefficients of the products that are not free, or None if there are no such data.

    Where faces meet, it takes the mean of their data.
    """
    values = {(face.axis, face.side): face.g.field(dtype) for face in faces if not face.slope}
    parts = []
    marks = []
    for face in faces:
        if (value := values.get((face.axis, face.side))) is None:
            continue
        nodes = layout.grid[face.axis]
        clamped = _clamped_sides(bases[face.axis])
        if face.slope:
            # From the outward slope in the box to the slope on [-1, 1].
            data = face.g.field(dtype)
            data = data if face.alpha is None else data - face.alpha.field(dtype) * value
            data *= (2 * face.side - 1) * half_widths[face.axis].astype(dtype)
            place = nodes + clamped.index(face.side)
        else:
            data = value
            place = face.side * (nodes - 1)
        is_place = np.arange(nodes + len(clamped)) == place
        mark = like(along(is_place, face.axis, len(bases)), data)
        parts.append(mark * _with_slopes(data, bases, face.axis))
        marks.append(mark)
    if not parts:
        return None
    shape = [
        nodes + len(_clamped_sides(basis)) for nodes, basis in zip(layout.grid, bases, strict=True)
    ]
    count = total(marks)
    data = jnp.broadcast_to(total(parts) / jnp.where(count == 0, 1, count), shape)
    coefficients = contract([basis.reading(basis.interval.expand) for basis in bases], data)
    return jnp.where(
        layout.by_function(reproduced(layout.cell)) & ~layout.free_products(component),
        coefficients,
        0,
    )
