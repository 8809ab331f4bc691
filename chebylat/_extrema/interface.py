"""`minimize` and `maximize`: their checks, their scaling and their derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate
from .._jax.arrays import like, matmul, nan_unless
from .._jax.sharding import jit_anywhere
from .._lattice.box import Box
from .._lattice.lattice import box_of, cell_of
from .._series.piecewise import Piecewise, parts_of
from .._series.series import Series, check_series
from .descent import pressed
from .landscape import Landscape
from .search import search


def _normalised(cell: Cell, coefficients: Array) -> tuple[Array, Array, Array]:
    """`(constant, size, shape)`. The constant would only hide the rest in its rounding error."""
    varies = terms_of(cell).modes[: cell.size].any(axis=1)
    varying = coefficients * like(varies, coefficients)
    size = jax.lax.stop_gradient(abs(varying).max())
    size = jnp.where(size == 0, 1, size)
    return coefficients[int(varies.argmin())], size, varying / size


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(cell: Cell, coefficients: Array) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    constant, size, shape = _normalised(cell, coefficients)
    x, value = search(cell, shape)
    blank = nan_unless(jnp.isfinite(value), x.dtype)
    return x + blank, constant + size * value + blank


@_minimum.defjvp
def _minimum_jvp(
    cell: Cell, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The slope stays zero along the axes that no face holds, which decides how the point moves.

    On those axes dx = −H⁻¹ ∇dp, for the Hessian H. The value changes by dp alone, at the point.
    """
    x, value = _minimum(cell, *primals)
    _, size, shape = _normalised(cell, *primals)
    _, (slope,), (curvature,) = Landscape(cell, shape).jet(x[None])
    free = (~pressed(x, slope)).astype(x.dtype)
    inverse = jnp.linalg.pinv(curvature * jnp.outer(free, free), hermitian=True)
    change, tilt = jax.value_and_grad(evaluate, 2)(cell, *tangents, x)
    return (x, value), (-free * matmul(inverse, tilt / size), change)


@jit_anywhere
def _extremum(cell: Cell, box: Box, coefficients: Array, sign: float) -> tuple[Array, Array]:
    reference, value = _minimum(cell, sign * coefficients)
    return box.from_reference(reference), sign * value


def _lowest_piece(cell: Cell, coefficients: Float[Array, "count size"]) -> Array:
    """Branch and bound: as |T_k| ≤ 1, no piece falls below its constant less its other terms."""
    terms = terms_of(cell)
    reach = np.bincount(terms.owners, abs(terms.weights) * terms.modes.any(axis=1))
    floors = coefficients[:, reach.argmin()] - matmul(abs(coefficients), like(reach, coefficients))
    order = floors.argsort()

    def may_improve(state: tuple) -> Array:
        rank, _, lowest = state
        return (rank < len(order)) & (floors[order[rank]] < lowest)

    def visit(state: tuple) -> tuple:
        rank, best, lowest = state
        _, value = _minimum(cell, coefficients[order[rank]])
        return rank + 1, jnp.where(value < lowest, order[rank], best), jnp.minimum(value, lowest)

    _, best, _ = lax.while_loop(may_improve, visit, (0, order[0], like(np.inf, floors)))
    # A piece that is not finite makes the result NaN, as for a series.
    return jnp.where(jnp.isfinite(floors).all(), best, jnp.isfinite(floors).argmin())


@jit_anywhere
def _extremum_of_pieces(
    cell: Cell, boxes: Box, last_points: Array, coefficients: Array, sign: float
) -> tuple[Array, Array]:
    best = _lowest_piece(cell, lax.stop_gradient(sign * coefficients))
    x, value = _extremum(cell, Box(boxes.table[best]), coefficients[best], sign)
    return jnp.where(x > last_points[best], last_points[best], x), value


def _check_real_scalar(dtype: np.dtype, shape: tuple[int, ...]) -> None:
    if shape or dtype.kind == "c":
        raise ValueError(
            f"Extrema need a real scalar series; got {dtype} values of shape {shape}. Pick a "
            "part first, as `p[0]` or `p.real`."
        )


def _signed_minimum(p: Series | Piecewise, sign: float) -> tuple[Array, Array]:
    if isinstance(p, Piecewise):
        partition, coefficients = parts_of(p)
        _check_real_scalar(coefficients.dtype, coefficients.shape[2:])
        boxes = partition.stacked_box(), partition.last_points(coefficients.dtype)
        return _extremum_of_pieces(cell_of(partition.lattice), *boxes, coefficients, sign)
    p = check_series(p)
    _check_real_scalar(p.coefficients.dtype, p.coefficients.shape[1:])
    return _extremum(cell_of(p.lattice), box_of(p.lattice), p.coefficients, sign)


def minimize(p: Series | Piecewise) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The global minimum of a real scalar series on its closed box, as `(x, value)`.

    The point is stationary on the box, and the value is right to a few eps × max |p|. That no
    other is lower rests on a search, from up to 4,096 points of a fine grid and then around the
    best one. Beyond about four dimensions that grid must be coarse, so a narrow well can be
    missed. There a sparse grid is searched along each axis in turn instead, from random points.
    Both results are differentiable, and NaN if a coefficient is not finite.

    An extremum that a `Piecewise` approaches at a jump is returned a rounding error from the cut.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> where, lowest = cl.minimize(p)
        >>> print(f"{lowest:.4f}")
        -0.2500
    """
    return _signed_minimum(p, 1.0)


def maximize(p: Series | Piecewise) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The global maximum as `(x, value)`, found as by `minimize`.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> where, highest = cl.maximize(p)
        >>> print(f"{highest:.4f}")
        0.7500
    """
    return _signed_minimum(p, -1.0)
