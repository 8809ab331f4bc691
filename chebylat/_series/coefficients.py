"""The public transforms between a lattice's values and its coefficients."""

import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, Inexact

from .._cell.cell import Cell
from .._kernels.arrays import columnwise
from .._kernels.inputs import as_inexact
from .._kernels.processes import whole_first_axis
from .._kernels.programs import jit_bounded
from .._lattice.lattice import Lattice, cell_of, check_lattice
from .._transform import TransformMethod, check_method, to_coefficients, to_values


def check_per_node(lattice: Lattice, shape: tuple[int, ...], name: str) -> None:
    if shape[:1] != (check_lattice(lattice).size,):
        raise ValueError(
            f"`{name}` must have shape ({lattice.size}, *value_shape) on this lattice; got "
            f"{shape}. Put the lattice's axis first, and use `jax.vmap` for a batch."
        )


def per_node(lattice: Lattice, given: Any, name: str) -> Inexact[Array, "size *value"]:
    """`given` as an array with one entry for each node or mode of `lattice`."""
    check_lattice(lattice)
    array = as_inexact(given, name)
    check_per_node(lattice, array.shape, name)
    return whole_first_axis(array)


@functools.partial(jit_bounded, static_argnums=(0, 1, 2))
def _apply(step: Callable, cell: Cell, method: TransformMethod, array: Array) -> Array:
    return columnwise(lambda column: step(cell, column, method), array)


def transform(
    lattice: Lattice, values: ArrayLike, *, method: TransformMethod = "auto"
) -> Inexact[Array, "size *value"]:
    """The coefficients of the polynomial that takes `values` at the nodes, in O(size log size).

    `jax.linear_transpose` of this function gives its adjoint.

    Args:
        lattice: Any lattice.
        values: Shape `(size, *value_shape)`, in the order of `lattice.points`.
        method: `"ilfft"` takes every lattice. `"hfft"` takes Padua's and other 2-D lattices of two
            sub-grids with one odd period. `"auto"` takes the ILFFT, as the HFFT is no faster.

    Returns:
        An array of the same shape, in the order of `lattice.modes`.
    """
    values = per_node(lattice, values, "values")
    cell = cell_of(lattice)
    return _apply(to_coefficients, cell, check_method(cell, method), values)


def inverse_transform(
    lattice: Lattice, coefficients: ArrayLike, *, method: TransformMethod = "auto"
) -> Inexact[Array, "size *value"]:
    """The values at the nodes of the polynomial with `coefficients`, in O(size log size).

    Args:
        lattice: Any lattice.
        coefficients: Shape `(size, *value_shape)`, in the order of `lattice.modes`.
        method: As for `transform`.

    Returns:
        An array of the same shape, in the order of `lattice.points`.
    """
    coefficients = per_node(lattice, coefficients, "coefficients")
    cell = cell_of(lattice)
    return _apply(to_values, cell, check_method(cell, method), coefficients)
