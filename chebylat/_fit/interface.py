"""The public `fit`: its checks, and the way from any values to real columns and back."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._cell.cell import Cell
from .._kernels.arrays import is_concrete, nan_unless, working_dtype
from .._kernels.inputs import as_numbers, check_real, overflow_remedy
from .._kernels.processes import finite_rows, for_checks, gathered
from .._kernels.sharding import jit_anywhere
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of, cell_of, check_lattice
from .._series.series import Series

# Weights beyond this factor from 1 are rescaled, which keeps them and their sum within float32.
_WIDEST_WEIGHT = 1e18


def _dtype(x: Any, y: Any) -> np.dtype:
    return working_dtype(x, working_dtype(y.dtype))


def _in_range(weights: Any, smoothing: Any) -> tuple[Any, Any]:
    """Both over the largest weight, which changes no fit, if float32 would lose weights from NumPy.

    One over the variance of data of 1e24 is such a weight.
    """
    on_host = not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(weights))
    try:
        array = np.asarray(weights) if on_host else None
    except ValueError:
        array = None  # `as_numbers` says what is wrong with it.
    if array is None or array.dtype != np.float64 or np.ma.is_masked(weights):
        return weights, smoothing
    largest = float(array.max(initial=0))
    if not 0 < largest < math.inf or 1 / _WIDEST_WEIGHT < largest < _WIDEST_WEIGHT:
        return weights, smoothing
    if is_concrete(smoothing):
        as_numbers(smoothing, "smoothing")
        return array / largest, np.asarray(smoothing) / np.float64(largest)
    return array / largest, smoothing / largest


def _refuse(bad: Any, name: str, array: Any, problem: str, remedy: str) -> None:
    if bad.any():
        bad = gathered(bad)
        row = int(bad.argmax())
        value = gathered(array)[row]
        raise ValueError(
            f"`{name}[{row}]` is {value}, and {bad.sum()} of {len(bad)} are "
            f"{problem}. {remedy}{overflow_remedy(value)}"
        )


def _check_shapes(x: Any, y: Any, weights: Any, smoothing: Any, dim: int) -> None:
    if np.shape(x)[1:] != (dim,) or not len(x):
        raise ValueError(f"`x` must have shape (m, {dim}), with m from 1; got {np.shape(x)}.")
    m = len(x)
    if np.shape(y)[:1] != (m,):
        raise ValueError(f"`y` must have shape ({m}, *value_shape), like `x`; got {np.shape(y)}.")
    if weights is not None and np.shape(weights) != (m,):
        raise ValueError(f"`weights` must have shape ({m},), like `x`; got {np.shape(weights)}.")
    if np.shape(smoothing) or (is_concrete(smoothing) and not 0 <= float(smoothing) < math.inf):
        raise ValueError(f"`smoothing` must be one finite number from 0; got {smoothing}.")


def _check_data(x: Any, y: Any, weights: Any, lattice: Lattice) -> None:
    for name, array in (("x", x), ("y", y), ("weights", weights)):
        if array is not None and is_concrete(array):
            _refuse(~finite_rows(array), name, array, "not finite", "Drop those points first.")
    if is_concrete(x):
        remedy = "Give the lattice a `domain` that covers the data."
        outside = ~box_of(lattice).contains(for_checks(x), np.finfo(_dtype(x, y)).dtype)
        _refuse(outside, "x", x, f"outside the domain {lattice.domain}", remedy)
    if weights is not None and is_concrete(weights):
        remedy = "A weight multiplies a squared residual."
        _refuse(for_checks(weights) < 0, "weights", weights, "negative", remedy)


@jit_anywhere
def _fit(
    cell: Cell, box: Box, x: Array, y: Array, weights: Array | None, smoothing: Array | None
) -> tuple[Array, Bool[Array, ""]]:
    # Lineax relies on private names of JAX, so only `fit` may depend on its import.
    from .solve import least_squares

    dtype = _dtype(x, y)
    real = np.finfo(dtype).dtype
    reference, inside = box.to_reference(x, real)
    weights = jnp.ones(len(x), real) if weights is None else weights.astype(real)
    smoothing = None if smoothing is None else smoothing.astype(real)
    columns = y.astype(dtype).reshape(len(x), -1)
    if jnp.iscomplexobj(y):
        columns = jnp.hstack([columns.real, columns.imag])
    coefficients, solved = least_squares(cell, reference, columns, weights, smoothing)
    if jnp.iscomplexobj(y):
        coefficients = lax.complex(*jnp.split(coefficients, 2, axis=1))
    solved &= inside.all()
    poison = 1 + nan_unless(solved, dtype)
    return coefficients.reshape(cell.size, *y.shape[1:]) * poison, solved


def fit(
    x: ArrayLike,
    y: ArrayLike,
    lattice: Lattice,
    *,
    weights: ArrayLike | None = None,
    smoothing: ArrayLike = 0.0,
) -> Series:
    """The series that minimises Σ weights |p(x) − y|² + smoothing Σ ‖k‖⁴ |c_k|².

    A small problem is solved by QR. A large one is solved by preconditioned LSMR, which never forms
    the matrix. The result is differentiable in `y`, `smoothing`, `x` and `weights`.

    Args:
        x: Points `(m, dim)` within the lattice's domain.
        y: Values `(m, *value_shape)`. All components share one solve.
        lattice: Any lattice.
        weights: Shape `(m,)`, none negative, such as one over each value's variance.
        smoothing: The weight of the roughness penalty, whose sum runs over `lattice.modes`. Any
            positive value makes the fit unique, however few the points.

    Raises:
        ValueError: If the data are not finite, lie outside the domain, or do not determine the
            coefficients. Where that depends on traced values, the coefficients are NaN instead.
    """
    size = check_lattice(lattice).size
    points = check_real(as_numbers(x, "x"), "x")
    values = as_numbers(y, "y")
    weights, smoothing = _in_range(weights, smoothing)
    strength = check_real(as_numbers(smoothing, "smoothing"), "smoothing")
    weights = None if weights is None else check_real(as_numbers(weights, "weights"), "weights")
    _check_shapes(points, values, weights, strength, lattice.dim)
    cell = cell_of(lattice)
    box = box_of(lattice, _dtype(points, values))
    _check_data(points, values, weights, lattice)
    smooth = not is_concrete(strength) or float(strength) > 0
    counted = weights is not None and is_concrete(weights)
    count = int((for_checks(weights) > 0).sum()) if counted else len(points)
    if count < (1 if smooth else size):
        raise ValueError(
            f"{count} points of positive weight are too few for {size} coefficients. Add points, "
            "take a smaller lattice, or pass a positive `smoothing`."
        )
    coefficients, solved = _fit(cell, box, points, values, weights, strength if smooth else None)
    if is_concrete(solved) and not solved:
        raise ValueError(
            f"These {count} points do not determine {size} coefficients in {coefficients.dtype}: "
            "they leave part of the box, often its corners, too bare for this degree. Take a "
            "smaller lattice, or raise `smoothing`."
        )
    return Series(lattice, coefficients)
