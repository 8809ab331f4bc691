"""Exact derivatives of a series, or of each piece of a piecewise one."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._cell.basis import terms_of
from .._cell.calculus import all_partials, differentiate
from .._cell.cell import Cell
from .._cell.sparse import SparseModes
from .._jax.arrays import columnwise, take
from .._jax.programs import jit_bounded
from .._jax.sharding import jit_anywhere
from .._lattice.arguments import check_axis, integer
from .._lattice.box import Box
from .._lattice.lattice import box_of, cell_of
from .piecewise import Piecewise, domain_of, parts_of
from .series import Series, check_series

Function = TypeVar("Function", Series, Piecewise)


@functools.partial(jit_bounded, static_argnums=(3, 4))
def differentiate_on(cell: Cell, box: Box, coefficients: Array, axis: int, order: int) -> Array:
    """The coefficients of a partial derivative, in the box's own units."""
    if order >= terms_of(cell).box[axis]:
        return jnp.zeros_like(coefficients)
    result = columnwise(functools.partial(differentiate, cell, axis, order), coefficients)
    return box.scale_derivative(result, axis, order)


@functools.partial(jit_bounded, static_argnums=(0, 4))
def on_pieces(operation: Callable, cell: Cell, boxes: Box, coefficients: Array, args: Any) -> Any:
    """`operation(cell, box, coefficients, *args)` on each piece."""
    return jax.vmap(lambda box, own: operation(cell, box, own, *args))(boxes, coefficients)


def _applied(operation: Callable[..., Array], p: Function, *args: int) -> Function:
    """`operation(cell, box, coefficients, *args)`, which gives coefficients on the same cell."""
    if isinstance(p, Piecewise):
        partition, coefficients = parts_of(p)
        parts = cell_of(partition.lattice), partition.stacked_box(), coefficients
        return Piecewise(partition, on_pieces(operation, *parts, args))
    p = check_series(p)
    parts = cell_of(p.lattice), box_of(p.lattice), p.coefficients
    return Series(p.lattice, operation(*parts, *args))


def derivative(p: Function, axis: int, order: int = 1) -> Function:
    """A partial derivative along `axis`: exact, on the same lattice, and in O(size × order).

    Beyond the degree along that axis it is zero, at once. Like the other derivatives, it takes a
    `Piecewise` piece by piece, so a jump leaves no spike.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.derivative(p, axis=0)([0.5, 0.3]):.4f}")
        0.3000
    """
    axis = check_axis(axis, len(domain_of(p)))
    order = integer(order, "order", 0)
    return _applied(differentiate_on, p, axis, order) if order else p


@functools.partial(jit_anywhere, static_argnums=(0, 1))
def _sparse_partials(modes: SparseModes, kind: str, box: Box, coefficients: Array) -> Array:
    """The "gradient", the "laplacian" or the "divergence", in one step for all axes."""
    order = 2 if kind == "laplacian" else 1
    size = len(coefficients)

    def of_column(column: Array) -> Array:
        own = column.reshape(size, -1) if kind == "divergence" else column
        rows, axes, entries = all_partials(modes, order, own)
        entries = Box(take(jnp.asarray(box.table), axes, 1)).scale_derivative(entries, ..., order)
        if kind != "gradient":
            return jnp.zeros_like(column, shape=size).at[rows].add(entries, mode="drop")
        zero = jnp.zeros_like(column, shape=(size, modes.dim))
        return zero.at[rows, axes].add(entries, mode="drop")

    if kind == "divergence":
        coefficients = lax.collapse(jnp.moveaxis(coefficients, -1, 1), 0, 2)
    partials = columnwise(of_column, coefficients)
    return jnp.moveaxis(partials, 1, -1) if kind == "gradient" else partials


def _gradient(cell: Cell, box: Box, coefficients: Array) -> Array:
    if cell.sparse:
        return _sparse_partials(cell.sparse, "gradient", box, coefficients)
    parts = [differentiate_on(cell, box, coefficients, axis, 1) for axis in range(cell.dim)]
    return jnp.stack(parts, axis=-1)


def gradient(p: Function) -> Function:
    """All first derivatives, with values of shape `(*value_shape, dim)`.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.gradient(p)([0.5, 0.3])[1]:.4f}")
        0.2500
    """
    return _applied(_gradient, p)


def _hessian(cell: Cell, box: Box, coefficients: Array) -> Array:
    if cell.sparse:
        return _gradient(cell, box, _gradient(cell, box, coefficients))
    partial = functools.partial(differentiate_on, cell, box)
    axes = range(cell.dim)
    first = [partial(coefficients, axis, 1) for axis in axes]
    second = {(i, j): partial(first[i], j, 1) for i in axes for j in axes if i <= j}
    rows = [jnp.stack([second[min(i, j), max(i, j)] for j in axes], axis=-1) for i in axes]
    return jnp.stack(rows, axis=-2)


def hessian(p: Function) -> Function:
    """All second derivatives, with values of shape `(*value_shape, dim, dim)`.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.hessian(p)([0.5, 0.3])[0, 1]:.4f}")
        1.0000
    """
    return _applied(_hessian, p)


@jit_bounded
def _laplacian(cell: Cell, box: Box, coefficients: Array) -> Array:
    if cell.sparse:
        return _sparse_partials(cell.sparse, "laplacian", box, coefficients)
    parts = (differentiate_on(cell, box, coefficients, axis, 2) for axis in range(cell.dim))
    return functools.reduce(operator.add, parts)


def laplacian(p: Function) -> Function:
    """The sum of the second derivatives along each axis, for each component.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.laplacian(p)([0.5, 0.3]):.4f}")
        0.6000
    """
    return _applied(_laplacian, p)


def _check_field(coefficients: Array, dim: int, name: str) -> Array:
    if coefficients.shape[1:][-1:] != (dim,):
        raise ValueError(
            f"`{name}` needs a vector field, with values of shape (..., {dim}); got "
            f"{coefficients.shape[1:]}."
        )
    return coefficients


def _divergence(cell: Cell, box: Box, coefficients: Array) -> Array:
    _check_field(coefficients, cell.dim, "divergence")
    if cell.sparse:
        return _sparse_partials(cell.sparse, "divergence", box, coefficients)
    field = jnp.unstack(coefficients, axis=-1)
    parts = (differentiate_on(cell, box, part, axis, 1) for axis, part in enumerate(field))
    return functools.reduce(operator.add, parts)


def divergence(p: Function) -> Function:
    """The divergence over the last value axis, which must have length `dim`.

    Examples:
        >>> v = cl.interpolate(lambda x: jnp.stack([x[0] - x[1], x[0] + 2 * x[1]]), cl.hexagonal(2))
        >>> print(f"{cl.divergence(v)([0.1, 0.2]):.4f}")
        3.0000
    """
    return _applied(_divergence, p)


def _curl(cell: Cell, box: Box, coefficients: Array) -> Array:
    if cell.dim not in (2, 3):
        raise ValueError(f"`curl` needs a series in 2 or 3 dimensions; got {cell.dim}.")
    field = jnp.unstack(_check_field(coefficients, cell.dim, "curl"), axis=-1)
    partial = functools.partial(differentiate_on, cell, box)

    def circulation(i: int, j: int) -> Array:
        return partial(field[j], i, 1) - partial(field[i], j, 1)

    if cell.dim == 2:
        return circulation(0, 1)
    return jnp.stack([circulation(1, 2), circulation(2, 0), circulation(0, 1)], axis=-1)


def curl(p: Function) -> Function:
    """The curl over the last value axis: a vector in 3-D, and the scalar ∂₀p₁ − ∂₁p₀ in 2-D.

    Examples:
        >>> v = cl.interpolate(lambda x: jnp.stack([x[0] - x[1], x[0] + 2 * x[1]]), cl.hexagonal(2))
        >>> print(f"{cl.curl(v)([0.1, 0.2]):.4f}")
        2.0000
    """
    return _applied(_curl, p)
