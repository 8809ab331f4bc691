"""Starts for the descents on a sparse grid, whose axes are too many for a grid of points.

A *sweep* moves a point to the lowest place on its line along each axis in turn. That finds the
minimum of a sum of functions of one variable at once, however many local minima it has. See Wright,
"Coordinate descent algorithms", Math. Program. 151, 2015.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._cell.sparse import SparseModes
from .._evaluate.numpy_sums import table_at_angles
from .._jax.arrays import like, matmul, take
from .._kernels.chebyshev import polynomials


def swept(
    modes: SparseModes,
    coefficients: Float[Array, " size"],
    starts: Float[Array, "m dim"],
    sweeps: int,
    points_per_line: int,
) -> Float[Array, "m dim"]:
    """Where so many sweeps take each start."""
    count = int(modes.degrees.max()) + 1
    angles = np.linspace(0, np.pi, points_per_line)
    places = like(np.cos(angles), starts)
    waves = like(table_at_angles(angles, count), starts)
    axes, degrees = jnp.asarray(modes.axes), jnp.asarray(modes.degrees)

    def move(step: Array, x: Float[Array, "dim m"]) -> Array:
        axis = step % modes.dim
        is_along = axes == axis
        table = polynomials(x.ravel(), count).reshape(count * modes.dim, -1)
        others = take(table, jnp.where(is_along, 0, degrees) * modes.dim + axes).prod(axis=1)
        terms = coefficients[:, None] * others
        line = jax.ops.segment_sum(terms, (is_along * degrees).sum(axis=1), count)
        return x.at[axis].set(places[matmul(waves[:, 1:], line[1:]).argmin(axis=0)])

    return lax.fori_loop(0, sweeps * modes.dim, move, starts.T).T
