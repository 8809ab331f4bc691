"""The fused sum at a point that reads its coefficients from a large table, as pieces need.

Each term gathers its own coefficient, so under `vmap` XLA makes one loop over the points, and never
touches the rest of the table. A series too long to write out loops over the modes of its first
axes, the *outer* ones, around a fused sum over the *inner* axes:

    p(x) = Σ_o T_o(x_outer) Σ_i c_(o i) T_i(x_inner).
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import distinct_modes
from .._cell.terms import Terms
from .._jax.arrays import like, take
from .._jax.fusion import stored
from .fused import sum_terms
from .recurrence import polynomial_rows

# The most terms to write out, which decide only the time. benchmarks/pieces.py judges them.
_LONGEST = 450
# XLA cuts a long derivative into many kernels.
_LONGEST_DERIVATIVE = 64

Orders = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Nesting:
    """Mode (`outer[o]`, `inner.modes[i]`) holds `weights[o, i]` × coefficient `owners[o, i]`."""

    outer: Int[np.ndarray, "outer axes"]
    inner: Terms
    owners: Int[np.ndarray, "outer inner"]
    weights: Float[np.ndarray, "outer inner"]


@functools.lru_cache(maxsize=16)
def _nesting_of(cell: Cell, longest: int) -> _Nesting:
    terms = terms_of(cell)
    lengths = [len(distinct_modes(terms.modes[:, first:])[0]) for first in range(cell.dim)]
    looped = min(sum(length > longest for length in lengths), cell.dim - 1)
    outer, rows = distinct_modes(terms.modes[:, :looped])
    inner, columns = distinct_modes(terms.modes[:, looped:])
    owners = np.zeros((len(outer), len(inner)), np.int32)
    weights = np.zeros(owners.shape)
    owners[rows, columns] = terms.owners
    weights[rows, columns] = terms.weights
    plain = Terms(len(inner), inner, np.arange(len(inner)), np.ones(len(inner)))
    return _Nesting(outer, plain, owners, weights)


def _polynomials(x: Float[Array, ""], count: int, order: int) -> Float[Array, " count"]:
    return jnp.concatenate(polynomial_rows(x.reshape(1, 1), count, [order]))[:, 0]


def _inner_sum(
    terms: Terms, orders: Orders, table: Array, places: Any, weights: Any, x: list[Array]
) -> Float[Array, ""]:
    start, offsets = places
    pairs = zip(offsets, weights, strict=True)
    coefficients = [
        (take(table, start + offset) * weight).reshape(1, 1) for offset, weight in pairs
    ]
    return sum_terms(terms, coefficients, [part.reshape(1, 1) for part in x], (orders,))[0, 0]


def _inner_product(
    terms: Terms, orders: Orders, table: Array, places: Any, weights: Any, x: list[Array]
) -> Float[Array, ""]:
    """`_inner_sum` with a single gather, so that its transpose is a single scatter."""
    start, offsets = places
    factors = map(take, map(_polynomials, x, terms.box, orders), terms.modes.T)
    return (take(table, start + offsets) * weights * math.prod(factors)).sum()


def _nested_sum(
    inner_sum: Any, cell: Cell, stride: int, orders: Orders, table: Array, start: Array, x: Any
) -> Float[Array, ""]:
    is_value = inner_sum is _inner_sum and not any(orders)
    nesting = _nesting_of(cell, _LONGEST if is_value else _LONGEST_DERIVATIVE)
    looped = nesting.outer.shape[1]
    offsets = stride * nesting.owners
    weights = nesting.weights.astype(table.dtype)

    def row(offsets: Any, weights: Any) -> Array:
        places = start, offsets
        return inner_sum(nesting.inner, orders[looped:], table, places, weights, x[looped:])

    if not looped:
        return row(offsets[0], weights[0])
    factors = list(map(_polynomials, x[:looped], terms_of(cell).box, orders))

    # A gradient would otherwise keep every term of every point.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def term(mode: Array, offsets: Array, weights: Array) -> Array:
        return row(offsets, weights) * math.prod(map(take, factors, mode))

    rows = nesting.outer, offsets, weights
    return lax.scan(lambda total, own: (total + term(*own), None), like(0, table), rows)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def gathered_sum(
    cell: Cell,
    stride: int,
    orders: Orders,
    table: Float[Array, " entries"],
    start: Int[Array, ""],
    x: list[Float[Array, ""]],
) -> Float[Array, ""]:
    """The derivative `orders` at `x` of the series with c_k = table[start + stride k]."""
    return stored(_nested_sum(_inner_sum, cell, stride, orders, table, start, x))


@functools.partial(gathered_sum.defjvp, symbolic_zeros=True)
def _gathered_sum_jvp(
    cell: Cell, stride: int, orders: Orders, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """A slope is a fused sum too. Autodiff through the recurrence would make many kernels."""
    _, start, x = primals
    table_dot, _, x_dot = tangents
    value = gathered_sum(cell, stride, orders, *primals)
    change = jnp.zeros_like(value)
    for axis, step in enumerate(x_dot):
        if not isinstance(step, SymbolicZero):
            raised = tuple(order + (i == axis) for i, order in enumerate(orders))
            change += gathered_sum(cell, stride, raised, *primals) * step
    if not isinstance(table_dot, SymbolicZero):
        change += _nested_sum(_inner_product, cell, stride, orders, table_dot, start, x)
    return value, change
