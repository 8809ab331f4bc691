"""The public `fit`: its checks, and the way from any values to real columns and back."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._cell.cell import Cell
from .._kernels.arrays import as_inexact, as_real, is_concrete, nan_unless, working_dtype
from .._kernels.sharding import jit_anywhere
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of, cell_of, check_lattice
from .._series.series import Series
from .solve import least_squares


def _refuse(bad: np.ndarray, name: str, array: Any, problem: str, remedy: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"`{name}[{row}]` is {np.asarray(array)[row]}, and {bad.sum()} of {len(bad)} are "
            f"{problem}. {remedy}"
        )


def _check_shapes(x: Array, y: Array, weights: Array | None, smoothing: Array, dim: int) -> None:
    if x.shape[1:] != (dim,) or not len(x):
        raise ValueError(f"`x` must have shape (m, {dim}), with m from 1; got {x.shape}.")
    if y.shape[:1] != (len(x),):
        raise ValueError(f"`y` must have shape ({len(x)}, *value_shape), like `x`; got {y.shape}.")
    if weights is not None and weights.shape != (len(x),):
        raise ValueError(f"`weights` must have shape ({len(x)},), like `x`; got {weights.shape}.")
    if smoothing.shape or (is_concrete(smoothing) and not 0 <= smoothing.item() < math.inf):
        raise ValueError(f"`smoothing` must be one finite number from 0; got {smoothing}.")


def _check_data(x: Array, y: Array, weights: Array | None, lattice: Lattice) -> None:
    for name, array in (("x", x), ("y", y), ("weights", weights)):
        if array is not None and is_concrete(array):
            bad = ~np.isfinite(np.asarray(array).reshape(len(x), -1)).all(axis=1)
            _refuse(np.asarray(bad), name, array, "not finite", "Drop those points first.")
    if is_concrete(x):
        remedy = "Give the lattice a `domain` that covers the data."
        outside = ~box_of(lattice).contains(np.asarray(x), np.finfo(working_dtype(x, y)).dtype)
        _refuse(outside, "x", x, f"outside the domain {lattice.domain}", remedy)
    if weights is not None and is_concrete(weights):
        remedy = "A weight multiplies a squared residual."
        _refuse(np.asarray(weights) < 0, "weights", weights, "negative", remedy)


@jit_anywhere
def _fit(
    cell: Cell, box: Box, x: Array, y: Array, weights: Array | None, smoothing: Array | None
) -> tuple[Array, Bool[Array, ""]]:
    dtype = working_dtype(x, y)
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
    the matrix. The result is differentiable in `y`, `smoothing`, `x` and positive `weights`.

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
    with jax.ensure_compile_time_eval():
        x, y = as_real(x, "x"), as_inexact(y, "y")
        smoothing = as_real(smoothing, "smoothing")
        weights = None if weights is None else as_real(weights, "weights")
    _check_shapes(x, y, weights, smoothing, lattice.dim)
    _check_data(x, y, weights, lattice)
    smooth = not is_concrete(smoothing) or smoothing.item() > 0
    count = np.count_nonzero(weights) if weights is not None and is_concrete(weights) else len(x)
    if count < (1 if smooth else size):
        raise ValueError(
            f"{count} points of positive weight are too few for {size} coefficients. Add points, "
            "take a smaller lattice, or pass a positive `smoothing`."
        )
    cell, box = cell_of(lattice), box_of(lattice, working_dtype(x, y))
    coefficients, solved = _fit(cell, box, x, y, weights, smoothing if smooth else None)
    if is_concrete(solved) and not solved:
        raise ValueError(
            f"These {count} points do not determine {size} coefficients in {coefficients.dtype}: "
            "they leave part of the box, often its corners, too bare for this degree. Take a "
            "smaller lattice, or raise `smoothing`."
        )
    return Series(lattice, coefficients)
