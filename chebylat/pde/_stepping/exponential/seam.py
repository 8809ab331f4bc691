"""Whether data are smooth across the seam of a periodic axis, as a series of waves needs.

Data are given by their values at the Lobatto nodes, where a polynomial holds them whether they are
periodic or not. There is a seam if waves miss those values near the ends, by more than the
polynomial's own highest terms explain.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ...._jax.arrays import grid_points
from ... import _tolerances as tolerances
from ..._linalg.vectors import PerBlock, Scalar
from ..._space.basis import Field, along_axis
from ..._space.discretisation import PointGrid, Unknowns
from ..._space.forms import Strong
from ..._space.galerkin import Galerkin
from ..._space.interval import lobatto
from . import fourier
from .eigenspace import Eigenspace

# The terms above this share of the degree stand for a polynomial's error. It is so many because
# the coefficients of rough data fall slowly. Tuned.
_RESOLVED_SHARE = 3 / 4


@functools.lru_cache(maxsize=8)
def _misfit_and_tail(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From values to what waves miss within a spacing of the ends, and to the highest terms."""
    x = lobatto(count + 1)[0]
    near = 1 - abs(x) <= 2 / fourier.node_count(count)
    misfit = fourier.to_lobatto(count)[near] @ fourier.from_lobatto(count) - np.eye(len(x))[near]
    first = max(2, min(int(_RESOLVED_SHARE * count), count - 1))
    table = chebyshev.chebvander(x, count)
    return misfit, table[:, first:] @ np.linalg.inv(table)[first:]


def seam_in(field: Field, axes: list[int]) -> Float[Array, ""]:
    """The size of a field's seam along any of these axes, or zero if it has none."""
    size = jnp.zeros((), field.real.dtype)
    for axis in axes:
        if field.shape[axis] > 1:
            matrices = _misfit_and_tail(field.shape[axis] - 1)
            misfit, tail = (abs(along_axis(matrix, field, axis)).max() for matrix in matrices)
            rounding = tolerances.same_coefficient(size.dtype) * abs(field).max()
            size = jnp.maximum(size, misfit - tolerances.TAIL_FACTOR * tail - rounding)
    return size


def seams_in_faces(space: Galerkin, sizes: PerBlock, dtype: np.dtype) -> PerBlock:
    """What the seams of the boundary data amount to, in components of these sizes."""
    axes = space.layout.periodic_axes
    seams = jnp.zeros_like(sizes)
    for i, faces in enumerate(space.faces):
        for face in faces:
            seam = seam_in(face.g.field(dtype), axes)
            if face.alpha is not None:
                seam += sizes[i] * seam_in(face.alpha.field(dtype), axes)
            seams = seams.at[i].max(seam * space.half_widths[face.axis] if face.slope else seam)
    return seams


def is_felt(seams: PerBlock, sizes: PerBlock, tol: Scalar) -> Bool[Array, ""]:
    return jnp.any(seams > tolerances.CONFIRMING_DIFFERENCE * tol * sizes)


def seams_in_rate(
    space: Eigenspace, lobatto_axes: list[Array], rate: Strong, y: Unknowns
) -> PerBlock:
    """The seam that each row has through x alone, with u's jet held as it is there.

    So a potential need not be periodic, if u vanishes at the seam.
    """
    jet = space.fields(y, rate.reads)
    seams = []
    for axis in space.layout.periodic_axes:
        axes = [*space.axes[:axis], lobatto_axes[axis], *space.axes[axis + 1 :]]
        at_seam = {term: lax.index_in_dim(field, 0, axis) for term, field in jet.items()}
        rows = rate(PointGrid(tuple(map(len, axes)), grid_points(axes, jnp)), at_seam)
        seams.append([seam_in(row, [axis]) for row in rows.values()])
    return jnp.array(seams).max(axis=0)
