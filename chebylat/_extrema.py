"""Global extrema on the closed box.

In the angles θ = arccos x a series is smooth and periodic, so an extremum on a face or at a corner
is a stationary point like any other, and the search needs no constraints.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, Float

from ._cell.basis import terms_of
from ._cell.cell import Cell
from ._evaluate import evaluate, evaluate_on_nodes
from ._kernels.arrays import like, matmul, nan_unless
from ._kernels.axis import Axis
from ._kernels.dct import fast_period
from ._lattice.box import Box
from ._lattice.lattice import box_of, cell_of
from ._series.series import Series, check_series
from ._transform import to_values

_GRID_POINTS = 2**22
# Starts × coefficients, within these bounds on the starts.
_WORK, _FEWEST_STARTS, _MOST_STARTS = 2**26, 64, 4096
_DESCENT_STEPS = 64


def _grid_shape(cell: Cell) -> list[int]:
    """Six points per shortest wave, thinned where that many would not fit in memory."""
    shape = np.array([3 * count + 8 if count > 1 else 1 for count in terms_of(cell).box], float)
    room = max(_GRID_POINTS, 8 * cell.size) / shape.prod()
    shape *= min(1, room ** (1 / max(1, np.sum(shape > 1))))
    return [fast_period(2 * math.ceil(count), 2) // 2 for count in shape]


def _starts(cell: Cell, coefficients: Array) -> Float[Array, "starts dim"]:
    """The angles of a fine grid's local minima, the deepest by a fitted parabola first."""
    shape = _grid_shape(cell)
    values = evaluate_on_nodes(cell, [Axis(2 * count, 0.5) for count in shape], coefficients)
    depth, lowest = values, jnp.ones(shape, bool)
    for axis, count in enumerate(shape):
        padded = jnp.pad(values, [(int(i == axis),) * 2 for i in range(cell.dim)], mode="edge")
        left, right = (lax.slice_in_dim(padded, i, i + count, axis=axis) - values for i in (0, 2))
        lowest &= (left >= 0) & (right >= 0)
        depth -= (left - right) ** 2 / (8 * jnp.where(left + right > 0, left + right, 1))
    score = jnp.where(lowest, depth, values + jnp.ptp(values)) - values.min()
    count = min(max(_FEWEST_STARTS, min(cell.size, _MOST_STARTS, _WORK // cell.size)), score.size)
    _, places = lax.top_k(-score.ravel().astype(jnp.float32), count)
    steps = jnp.stack(jnp.unravel_index(places, shape), axis=1).astype(values.dtype)
    return (steps + 0.5) * like(np.pi / np.array([shape]), values)


def _search(cell: Cell, coefficients: Array) -> Float[Array, " dim"]:
    """The best end of a descent from each start, for coefficients of size about 1."""
    degree = like(terms_of(cell).box, coefficients)
    eps = float(jnp.finfo(coefficients.dtype).eps)

    # In these units no wave is much curved, so the first step stays in its own valley.
    def height(phase: Array, _: None) -> Array:
        return evaluate(cell, coefficients, jnp.cos(phase / degree))

    def descend(angles: Array) -> Array:
        solver = optx.BFGS(rtol=eps, atol=eps)
        found = optx.minimise(
            height, solver, angles * degree, max_steps=_DESCENT_STEPS, throw=False
        )
        return jnp.cos(jnp.stack([angles, jnp.nan_to_num(found.value) / degree]))

    ends = jax.vmap(descend)(_starts(cell, coefficients)).reshape(-1, cell.dim)
    return ends[evaluate(cell, coefficients, ends).argmin()]


def _polish(cell: Cell, coefficients: Array, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Newton steps off the faces. They also give `x` its derivatives in the coefficients."""
    height = functools.partial(evaluate, cell, coefficients)
    eps = float(jnp.finfo(x.dtype).eps)
    rounding = 16 * eps * abs(coefficients).sum()

    def step(x: Array, _: None) -> tuple[Array, None]:
        slope = jax.grad(height)(x)
        pressed = (abs(x) > 1 - eps**0.5) & (slope * x < 0)
        free = (~pressed).astype(x.dtype)
        inverse = jnp.linalg.pinv(jax.hessian(height)(x) * jnp.outer(free, free), hermitian=True)
        trial = jnp.clip(jnp.where(pressed, jnp.sign(x), x - matmul(inverse, slope)), -1, 1)
        return jnp.where(height(trial) <= height(x) + rounding, trial, x), None

    return lax.scan(step, x, length=3)[0]


@functools.partial(jax.jit, static_argnums=3)
def _extremum(cell: Cell, box: Box, coefficients: Array, sign: int) -> tuple[Array, Array]:
    # Without the constant, whose size would only hide the rest in its rounding error.
    varying = (
        sign * coefficients * like(terms_of(cell).modes[: cell.size].any(axis=1), coefficients)
    )
    size = lax.stop_gradient(abs(to_values(cell, varying)).max())
    varying /= jnp.where(size > 0, size, 1)
    reference = _polish(cell, varying, _search(cell, lax.stop_gradient(varying)))
    x = box.from_reference(reference)
    return x + nan_unless(jnp.isfinite(size), x.dtype), evaluate(cell, coefficients, reference)


def _real_scalar(p: Series) -> tuple[Cell, Box, Array]:
    p = check_series(p)
    if p.coefficients.ndim > 1 or jnp.iscomplexobj(p.coefficients):
        raise ValueError(
            f"Extrema need a real scalar series; got {p.coefficients.dtype} values of shape "
            f"{p.coefficients.shape[1:]}. Pick a part first, as `p[0]` or `p.real`."
        )
    return cell_of(p.lattice), box_of(p.lattice), p.coefficients


def minimize(p: Series) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The global minimum of a real scalar series on its closed box, as `(x, value)`.

    It descends from up to 4,096 local minima of a fine grid. Beyond about four dimensions that
    grid must be coarse, so a narrow valley can be missed. Both results are differentiable.
    """
    return _extremum(*_real_scalar(p), 1)


def maximize(p: Series) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The global maximum as `(x, value)`, found as by `minimize`."""
    return _extremum(*_real_scalar(p), -1)
