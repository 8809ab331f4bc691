"""The error of each piece of a function: what its last coefficients say, or what samples showed.

The coefficients say too little of a piece that missed a feature between its nodes, and too much of
a polynomial that fills its lattice. For those the partition keeps the error that was measured. It
is static, so it follows the coefficients through their *variation*: the most by which they differ
from those of a constant. That scales with the function, and ignores an offset, as an error does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._cell.cell import Cell
from .._jax.arrays import is_concrete
from .._jax.programs import jit_bounded
from .._lattice.lattice import cell_of
from .._lattice.partition import MeasuredErrors, Partition
from .._transform.tail import tail_error

Stack = Inexact[Array, "count size *value"]

# A variation within so many roundings of the coefficients is none. Derived: a transform's, amply.
_ROUNDINGS = 100


def _variation(coefficients: Any) -> Any:
    """Of a NumPy or a JAX array. The constant comes first on every lattice."""
    between = abs(coefficients[:, 0] - coefficients[:1, 0]).max(initial=0)
    return abs(coefficients[:, 1:]).max(initial=0) + between


def measured_errors(errors: Float[np.ndarray, " count"], coefficients: Any) -> MeasuredErrors:
    """These errors, as those of a function with these concrete coefficients."""
    coefficients = np.asarray(coefficients)
    rounding = _ROUNDINGS * np.finfo(coefficients.dtype).eps * abs(coefficients).max(initial=0)
    variation = float(_variation(coefficients))
    return MeasuredErrors(np.fmin(errors, np.inf), variation if variation > rounding else 0.0)


@jit_bounded
def _errors(cell: Cell, coefficients: Stack, measured: MeasuredErrors | None) -> Array:
    estimates = jax.vmap(functools.partial(tail_error, cell))(coefficients)
    if measured is None:
        return estimates
    errors, then = (jnp.asarray(part).astype(estimates.dtype) for part in measured)
    growth = jnp.where(then > 0, _variation(coefficients) / jnp.where(then > 0, then, 1), 1)
    return jnp.where(errors > 0, errors * growth, estimates)


def piece_errors(partition: Partition, coefficients: Stack) -> Float[Array, " count"]:
    return _errors(cell_of(partition.lattice), coefficients, partition.measured)


def measured_in_sum(
    first: tuple[Partition, Stack], second: tuple[Partition, Stack], total: Stack
) -> MeasuredErrors | None:
    """Those of a sum of two functions whose own differ. Traced ones must do with the larger."""
    known = [partition.measured for partition, _ in (first, second) if partition.measured]
    errors = piece_errors(*first) + piece_errors(*second)
    if not is_concrete((errors, total)):
        return max(known, key=lambda measured: measured.errors.max())
    is_measured = np.any([measured.errors for measured in known], axis=0)
    return measured_errors(np.where(is_measured, errors, 0), total)
