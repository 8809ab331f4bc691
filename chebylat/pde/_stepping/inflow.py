"""Whether a flow enters the box where no boundary condition says what it brings.

Where diffusion does not reach a face, u_t = A ∂u/∂n + … there. Each positive eigenvalue of A is a
characteristic that enters, and needs one condition: see Gustafsson, Kreiss and Oliger, *Time
Dependent Problems and Difference Methods* (2013). The eigenvalues of a hyperbolic system are real,
so Descartes's rule of signs counts the positive ones exactly, with no eigensolver.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import matmul
from .. import _tolerances as tolerances
from .._space.discretisation import Discretisation
from .._space.forms import Coefficients
from .._tracing.terms import term_along


def _coupled_sets(terms: Coefficients, count: int, dim: int, axis: int) -> list[list[int]]:
    """The sets of components whose slopes along an axis all act on each other.

    Conditions on one set cannot make up for those that another lacks.
    """
    components = range(count)
    direct = [[(i, term_along(j, dim, axis, 1)) in terms for j in components] for i in components]
    reaches = np.array(direct)
    for middle in components:
        reaches |= np.outer(reaches[:, middle], reaches[middle])
    sets = {tuple(np.flatnonzero(row).tolist()) for row in reaches & reaches.T if row.any()}
    return [list(members) for members in sorted(sets)]


def _count_above(matrix: Float[Array, "*face n n"], least: Array) -> Int[Array, "*face"]:
    """How many eigenvalues are above `least`, and above the rounding of the largest."""
    size = matrix.shape[-1]
    identity = np.eye(size, dtype=matrix.dtype)
    radius = jnp.sqrt(abs((matrix * matrix.mT).sum(axis=(-2, -1), keepdims=True)))
    shift = jnp.maximum(least, tolerances.trusted_error(matrix.dtype) * radius)
    matrix = (matrix - shift * identity) / (radius + shift)

    # The coefficients of the characteristic polynomial, by Faddeev and LeVerrier's recurrence.
    changes = jnp.zeros(matrix.shape[:-2], jnp.int32)
    sign = jnp.ones(matrix.shape[:-2], matrix.dtype)
    product = matrix
    for k in range(1, size + 1):
        coefficient = -jnp.trace(product, axis1=-2, axis2=-1) / k
        flips = sign * coefficient < -tolerances.vanishing_coefficient(matrix.dtype)
        changes += flips
        sign = jnp.where(flips, -sign, sign)
        product = matmul(matrix, product + coefficient[..., None, None] * identity)
    return changes


def _lacks_conditions(
    space: Discretisation,
    terms: Coefficients,
    members: list[int],
    axis: int,
    side: int,
    least: Array,
) -> Bool[Array, ""]:
    """Whether more characteristics of a coupled set enter a face than it has conditions there."""
    layout = space.layout
    zero = jnp.zeros((), space.half_widths.dtype)

    def on_face(field: Array) -> Array:
        return lax.index_in_dim(jnp.broadcast_to(field, space.grid), -side, axis, keepdims=False)

    def is_hyperbolic(i: int) -> Array:
        higher = [abs(c) for (row, term), c in terms.items() if row == i and term.orders[axis] > 1]
        size = sum(higher, zero)
        return on_face(size <= tolerances.vanishing_coefficient(zero.dtype) * size.max())

    def inward(i: int, j: int) -> Array:
        slope = terms.get((i, term_along(j, layout.cell.dim, axis, 1)), zero)
        return (2 * side - 1) * on_face(slope.real)

    hyperbolic = jnp.stack([is_hyperbolic(i) for i in members], axis=-1)
    rows = [jnp.stack([inward(i, j) for j in members], axis=-1) for i in members]
    matrix = jnp.where(hyperbolic[..., None] & hyperbolic[..., None, :], jnp.stack(rows, -2), 0)
    has_condition = np.array([side not in layout.ends[i][axis].open_sides for i in members])
    return jnp.any(_count_above(matrix, least) > (hyperbolic & has_condition).sum(axis=-1))


def has_open_inflow(
    space: Discretisation, terms: Coefficients, elapsed: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a rate with these coefficients lacks a condition on any face."""
    layout = space.layout
    dim = layout.cell.dim
    found = jnp.bool_(False)
    for axis, side in itertools.product(range(dim), range(2)):
        # A flow this slow has come only a fraction of the way to the nearest node.
        least = space.half_widths[axis] / layout.box[axis] ** 2 / elapsed
        for members in _coupled_sets(terms, len(layout.ends), dim, axis):
            if any(side in layout.ends[i][axis].open_sides for i in members):
                found |= _lacks_conditions(space, terms, members, axis, side, least)
    return found
