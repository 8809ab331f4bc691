"""The public transforms between a lattice's values and its coefficients."""

from typing import Any

from jaxtyping import Array, ArrayLike, Inexact

from .._jax.processes import whole_first_axis
from .._jax.programs import jit_bounded
from .._kernels.inputs import as_inexact
from .._lattice.lattice import Lattice, cell_of, check_lattice
from .._transform import TransformMethod, check_method, transform_batch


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


_apply = jit_bounded(transform_batch, static_argnums=(0, 1, 2))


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

    Examples:
        >>> line = cl.cartesian(2, 1)
        >>> print(f"{cl.transform(line, line.points[:, 0] ** 2)[2]:.4f}")
        0.5000
    """
    values = per_node(lattice, values, "values")
    cell = cell_of(lattice)
    return _apply(cell, check_method(cell, method), False, values)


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

    Examples:
        >>> print(cl.inverse_transform(cl.cartesian(2, 1), [0.0, 0.0, 1.0]).round(4))
        [ 1. -1.  1.]
    """
    coefficients = per_node(lattice, coefficients, "coefficients")
    cell = cell_of(lattice)
    return _apply(cell, check_method(cell, method), True, coefficients)
