"""How much of a field or a function its lattice fails to resolve, from the last coefficients."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .._linalg.vectors import PerBlock, block_norms
from .._tolerances import TAIL_FACTOR
from .basis import Field, along_axis
from .discretisation import Unknowns
from .interval import lobatto
from .layout import Layout


def quadrature_error(layout: Layout, field: Field) -> Float[Array, ""]:
    """About the error in a field's mean, from two last Chebyshev coefficients along each axis."""
    error = jnp.zeros((), field.real.dtype)
    for axis, nodes in enumerate(field.shape):
        if nodes > 1:
            # Two, since a field that is even or odd has every other one zero.
            count = layout.counts[axis]
            rows = np.linalg.inv(chebyshev.chebvander(lobatto(count + 1)[0], count))[-3:-1]
            rows = np.kron(np.eye(layout.blocks[axis]), rows)
            error += TAIL_FACTOR * abs(along_axis(rows, field, axis)).mean()
    return error


def tails(layout: Layout, y: Unknowns) -> PerBlock:
    """The norm of each component's unknowns at the edge of the set of modes."""
    is_outermost = np.isin(np.arange(layout.size), layout.outermost)
    return block_norms(jnp.where(is_outermost, abs(y), 0), layout.sizes)
