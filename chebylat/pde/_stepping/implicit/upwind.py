"""The upwind form of a third derivative along a periodic axis.

The periodic polynomials take the mean of the two slopes at the seam, which conserves energy. But
then nothing damps the highest ones, and a nonlinear term can make them blow up. For u_t = c ∂³u,
the slope of the side that short waves come from adds

    −|c| [u′] [v′] / 2

to the weak form, where brackets are jumps. That is zero for a smooth u, and damps only what the
lattice does not resolve. It is the flux of Yan and Shu, *A local discontinuous Galerkin method for
KdV type equations* (2002).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._jax.arrays import like
from ..._space.forms import Coefficients
from ..._space.galerkin import Galerkin
from ..._space.interval import nodal_derivative
from ..._tracing.terms import term_along


def upwinded(space: Galerkin, terms: Coefficients) -> Galerkin:
    """The space for a rate with these coefficients. Where c has both signs, the mean stays."""
    dim = space.layout.cell.dim
    bases = [list(own) for own in space.bases]
    for i, axis in np.ndindex(len(bases), dim):
        third = term_along(i, dim, axis, 3)
        readers = [row for row, term in terms if term == third]
        if readers != [i] or not space.layout.ends[i][axis].periodic:
            continue
        coefficient = jnp.broadcast_to(lax.stop_gradient(terms[i, third]).real, space.grid)
        at_seam = jnp.take(coefficient, np.array([0, -1]), axis)
        sign = jnp.where(at_seam.min() > 0, 1, jnp.where(at_seam.max() < 0, -1, 0))

        basis = bases[i][axis]
        weights = basis.interval.weights
        slopes = nodal_derivative(len(weights))
        # The field whose integral against any v is [v′].
        dipole = (
            like((slopes[-1] - slopes[0]) / (2 * weights), at_seam) / space.half_widths[axis] ** 2
        )
        jumps = basis.tables[1][-1] - basis.tables[1][0]
        tables = list(basis.tables)
        tables[3] -= sign.astype(jumps.dtype) / 2 * jnp.outer(dipole, jumps)
        bases[i][axis] = dataclasses.replace(basis, tables=tables)
    return dataclasses.replace(space, bases=bases)
