"""The public `fit`."""

import math
from typing import Any

import numpy as np
from jax.export import is_symbolic_dim
from jaxtyping import Array, ArrayLike, Bool

from .._cell.cell import Cell
from .._jax.arrays import is_concrete, nan_unless
from .._jax.sharding import jit_anywhere
from .._kernels.inputs import as_numbers, check_real
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of, cell_of, check_lattice
from .._series.series import Series
from .samples import FitData, as_columns, flattened, from_columns, read_samples


def _read_smoothing(given: Any, unit: float) -> Any:
    """The smoothing over the weights' divisor, so that the fit stays the same."""
    smoothing = check_real(as_numbers(given, "smoothing"), "smoothing")
    if unit != 1:
        # From what was given, which float32 may have lost as it would the weights.
        scaled = np.asarray(given) / np.float64(unit) if is_concrete(given) else given / unit
        smoothing = as_numbers(scaled, "smoothing")
    if np.shape(smoothing) or (is_concrete(smoothing) and not 0 <= float(smoothing) < math.inf):
        raise ValueError(f"`smoothing` must be one finite number from 0; got {smoothing}.")
    return smoothing


@jit_anywhere
def _fit(
    cell: Cell, box: Box, samples: FitData, smoothing: Array | None
) -> tuple[Array, Bool[Array, ""]]:
    # Lineax relies on private names of JAX, so only `fit` may depend on its import.
    from .solve import least_squares

    x, y, weights, inside = flattened(box, samples)
    smoothing = None if smoothing is None else smoothing.astype(x.dtype)
    columns, solved = least_squares(cell, x, as_columns(y), weights, smoothing)
    solved &= inside
    nan_if_unsolved = 1 + nan_unless(solved, y.dtype)
    return from_columns(columns, samples.value_shape, y.dtype) * nan_if_unsolved, solved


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
    the matrix. The result is differentiable in `y`, `smoothing`, `x` and `weights`. To have the
    smoothing chosen from the data, use `regress`.

    Args:
        x: Points `(..., dim)` within the lattice's domain.
        y: Values `(..., *value_shape)`. All components share one solve.
        lattice: Any lattice.
        weights: One for each point, none negative, such as one over each value's variance. A
            sample of weight zero is ignored even if it is NaN, and a masked one has weight zero.
        smoothing: The weight of the roughness penalty, whose sum runs over `lattice.modes`. Any
            positive value makes the fit unique, however few the points.

    Raises:
        ValueError: If the data are not finite, lie outside the domain, or do not determine the
            coefficients. Where that depends on traced values, the coefficients are NaN instead.

    Examples:
        >>> x = np.linspace(-1, 1, 50)[:, None]
        >>> print(f"{cl.fit(x, x[:, 0] ** 3, cl.cartesian(5, 1))([0.5]):.4f}")
        0.1250
    """
    size = check_lattice(lattice).size
    samples, unit = read_samples(x, y, weights, lattice)
    strength = _read_smoothing(smoothing, unit)
    smooth = not is_concrete(strength) or float(strength) > 0
    count = samples.positive_count()
    if is_symbolic_dim(count):
        # The penalty's rows, even of zeros, show JAX that the matrix is not wide.
        smooth = True
    elif count < (1 if smooth else size):
        raise ValueError(
            f"{count} points of positive weight are too few for {size} coefficients. Add points, "
            "take a smaller lattice, or pass a positive `smoothing`."
        )
    box = box_of(lattice, samples.dtype)
    coefficients, solved = _fit(cell_of(lattice), box, samples, strength if smooth else None)
    if is_concrete(solved) and not solved:
        raise ValueError(
            f"These {count} points do not determine {size} coefficients in {coefficients.dtype}: "
            "they leave part of the box, often its corners, too bare for this degree. Take a "
            "smaller lattice, raise `smoothing`, or let `regress` choose it."
        )
    return Series(lattice, coefficients)
