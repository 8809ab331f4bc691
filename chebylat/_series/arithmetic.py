"""Exact arithmetic on pairs of a cell and coefficients, behind the operators of `Series`."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._cell.cell import Cell
from .._cell.embed import embed
from .._cell.sparse import SparseModes
from .._jax.arrays import columnwise, working_dtype
from .._jax.programs import jit_bounded
from .._kernels.inputs import as_array
from .._lattice import holding
from .._lattice.arguments import integer
from .._lattice.lattice import Lattice
from .._transform import transform_batch
from .composition import no_polynomial

Polynomial = tuple[Cell, Inexact[Array, "size *value"]]


def check_same_domain(first: Lattice, second: Lattice) -> None:
    if first.domain != second.domain:
        raise ValueError(
            f"The series must share one domain; got {first.domain} and {second.domain}. "
            "`chebylat.resample` moves a series to a box within its own."
        )


def constant(dim: int, given: Any) -> Polynomial:
    """A constant function of `dim` variables. A Python number keeps its weak type."""
    return Cell.of_modes(SparseModes.constant(dim)), as_array(given, "operand")[None]


def _aligned(first: Polynomial, second: Polynomial) -> list[Array]:
    """Both coefficients in the result's type, with values that broadcast."""
    arrays = first[1], second[1]
    shapes = [array.shape[1:] for array in arrays]
    try:
        ndim = 1 + len(np.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(
            f"Values of shapes {shapes[0]} and {shapes[1]} do not broadcast. An array stands for a "
            "constant value; for values at the nodes, use `chebylat.interpolate` first."
        ) from None
    dtype = working_dtype(*arrays)
    return [jnp.expand_dims(a.astype(dtype), range(1, 1 + ndim - a.ndim)) for a in arrays]


def moved(operand: Polynomial, target: Cell) -> Inexact[Array, "size *value"]:
    """The coefficients on a cell that holds them."""
    return columnwise(functools.partial(embed, operand[0], target), operand[1])


def _pointwise(operation: Callable[..., Array], target: Cell, *operands: Polynomial) -> Polynomial:
    values = [transform_batch(target, "ilfft", True, moved(own, target)) for own in operands]
    return target, transform_batch(target, "ilfft", False, operation(*values))


@jit_bounded
def add(first: Polynomial, second: Polynomial) -> Polynomial:
    a, b = _aligned(first, second)
    target = first[0] if second[0].size == 1 else holding.for_sum(first[0], second[0])
    return target, moved((first[0], a), target) + moved((second[0], b), target)


@jit_bounded
def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    a, b = _aligned(first, second)
    if 1 in (first[0].size, second[0].size):
        return first[0] if second[0].size == 1 else second[0], a * b
    target = holding.for_product(first[0], second[0])
    return _pointwise(jnp.multiply, target, (first[0], a), (second[0], b))


@jit_bounded
def divide(first: Polynomial, divisor: Polynomial) -> Polynomial:
    """By a constant."""
    return first[0], jnp.divide(*_aligned(first, divisor))


def power(base: Polynomial, exponent: Any) -> Polynomial:
    try:
        exponent = integer(exponent, "exponent", 0)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} {no_polynomial('Any other power', '{p} ** a')}") from None
    return base if exponent == 1 else _power(base, exponent)


@functools.partial(jit_bounded, static_argnums=1)
def _power(base: Polynomial, exponent: int) -> Polynomial:
    target = holding.for_power(base[0], exponent)
    if exponent == 0:
        return target, jnp.ones_like(base[1][:1])
    return _pointwise(lambda values: values**exponent, target, base)
