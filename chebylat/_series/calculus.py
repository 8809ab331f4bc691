"""Exact derivatives of a series."""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array

from .._cell.basis import terms_of
from .._cell.calculus import differentiate
from .._cell.cell import Cell
from .._kernels.arrays import columnwise
from .._kernels.programs import jit_bounded
from .._lattice.arguments import check_axis, integer
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of, cell_of
from .series import Series, check_series


@functools.partial(jit_bounded, static_argnums=(3, 4))
def differentiate_on(cell: Cell, box: Box, coefficients: Array, axis: int, order: int) -> Array:
    """The coefficients of a partial derivative, in the box's own units."""
    if order >= terms_of(cell).box[axis]:
        return jnp.zeros_like(coefficients)
    result = columnwise(functools.partial(differentiate, cell, axis, order), coefficients)
    return box.scale_derivative(result, axis, order)


def _partial(lattice: Lattice, coefficients: Array, axis: int, order: int = 1) -> Array:
    return differentiate_on(cell_of(lattice), box_of(lattice), coefficients, axis, order)


def derivative(p: Series, axis: int, order: int = 1) -> Series:
    """A partial derivative along `axis`: exact, on the same lattice, and in O(size × order).

    Beyond the degree along that axis it is zero, at once.
    """
    p = check_series(p)
    axis = check_axis(axis, p.lattice.dim)
    order = integer(order, "order", 0)
    return Series(p.lattice, _partial(p.lattice, p.coefficients, axis, order)) if order else p


def gradient(p: Series) -> Series:
    """All first derivatives, with values of shape `(*value_shape, dim)`."""
    p = check_series(p)
    parts = [_partial(p.lattice, p.coefficients, axis) for axis in range(p.lattice.dim)]
    return Series(p.lattice, jnp.stack(parts, axis=-1))


def hessian(p: Series) -> Series:
    """All second derivatives, with values of shape `(*value_shape, dim, dim)`."""
    p = check_series(p)
    axes = range(p.lattice.dim)
    first = [_partial(p.lattice, p.coefficients, axis) for axis in axes]
    second = {(i, j): _partial(p.lattice, first[i], j) for i in axes for j in axes if i <= j}
    rows = [jnp.stack([second[min(i, j), max(i, j)] for j in axes], axis=-1) for i in axes]
    return Series(p.lattice, jnp.stack(rows, axis=-2))


@jit_bounded
def _laplacian(cell: Cell, box: Box, coefficients: Array) -> Array:
    parts = (differentiate_on(cell, box, coefficients, axis, 2) for axis in range(cell.dim))
    return functools.reduce(operator.add, parts)


def laplacian(p: Series) -> Series:
    """The sum of the second derivatives along each axis, for each component."""
    p = check_series(p)
    return Series(p.lattice, _laplacian(cell_of(p.lattice), box_of(p.lattice), p.coefficients))


def _components(p: Series, name: str) -> tuple[Array, ...]:
    if p.coefficients.shape[1:][-1:] != (p.lattice.dim,):
        raise ValueError(
            f"`{name}` needs a vector field, with values of shape (..., {p.lattice.dim}); got "
            f"{p.coefficients.shape[1:]}."
        )
    return jnp.unstack(p.coefficients, axis=-1)


def divergence(p: Series) -> Series:
    """The divergence over the last value axis, which must have length `dim`."""
    p = check_series(p)
    parts = (_partial(p.lattice, c, axis) for axis, c in enumerate(_components(p, "divergence")))
    return Series(p.lattice, functools.reduce(operator.add, parts))


def curl(p: Series) -> Series:
    """The curl over the last value axis: a vector in 3-D, and the scalar ∂₀p₁ − ∂₁p₀ in 2-D."""
    p = check_series(p)
    if p.lattice.dim not in (2, 3):
        raise ValueError(f"`curl` needs a series in 2 or 3 dimensions; got {p.lattice.dim}.")
    field = _components(p, "curl")

    def turn(i: int, j: int) -> Array:
        return _partial(p.lattice, field[j], i) - _partial(p.lattice, field[i], j)

    if p.lattice.dim == 2:
        return Series(p.lattice, turn(0, 1))
    return Series(p.lattice, jnp.stack([turn(1, 2), turn(2, 0), turn(0, 1)], axis=-1))
