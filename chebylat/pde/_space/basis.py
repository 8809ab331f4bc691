"""One axis's basis in a compiled program, and matrices applied axis by axis."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Shaped

from ..._jax.arrays import PRECISION, along, like, matmul, times_transposed
from .interval import Interval

# How often a partial derivative is taken along each axis.
MultiIndex = tuple[int, ...]
# Values on the quadrature grid. An axis along which they are constant may have length 1.
Field = Inexact[Array, "*grid"]
Matrix = Shaped[np.ndarray | Array, "new old"]


def _to_front(matrix: Matrix | None, array: Inexact[Array, "... old"]) -> Inexact[Array, "new ..."]:
    """Apply a matrix, or none, to the last axis, and make that the first.

    XLA's quick kernel takes this form as it is. Any other costs a transpose of the array.
    """
    if matrix is None:
        return jnp.moveaxis(array, -1, 0)
    matrix = jnp.asarray(matrix.astype(array.dtype))
    lines = array.reshape(-1, array.shape[-1])
    return times_transposed(matrix, lines).reshape(len(matrix), *array.shape[:-1])


def contract(matrices: Iterable[Matrix | None], array: Inexact[Array, "..."]) -> Field:
    """Apply one matrix, or none, to each axis."""
    for matrix in reversed(list(matrices)):
        array = _to_front(matrix, array)
    return array


def along_axis(matrix: Matrix, array: Field, axis: int) -> Field:
    """Apply a matrix to one axis, which keeps its place."""
    if axis == 0:
        return jnp.tensordot(matrix.astype(array.dtype), array, 1, precision=PRECISION)
    return jnp.moveaxis(_to_front(matrix, jnp.moveaxis(array, axis, -1)), 0, axis)


def total(arrays: Iterable[Array]) -> Array:
    """A sum that, unlike Python's, does not start by adding zero."""
    return functools.reduce(operator.add, arrays)


def weighted_total(weights: Sequence[Any], field: Field) -> Inexact[Array, ""]:
    """The sum with a vector of weights along each axis. Unlike products, it is one kernel."""
    factors = (along(own, axis, field.ndim) for axis, own in enumerate(weights))
    return functools.reduce(
        lambda product, own: product * own.astype(field.dtype), factors, field
    ).sum()


def map_alike(function: Callable, *arguments: Sequence[Any]) -> list[Any]:
    """`map`, with one batch for all entries of one structure and shape, which compiles sooner."""
    entries = list(zip(*arguments, strict=True))
    batches: dict[Any, list[int]] = {}
    for place, entry in enumerate(entries):
        leaves, structure = jax.tree.flatten(entry)
        batches.setdefault((structure, *map(np.shape, leaves)) if leaves else place, []).append(
            place
        )
    results = {}
    for places in batches.values():
        if len(places) == 1:
            results[places[0]] = function(*entries[places[0]])
            continue
        stacked = jax.tree.map(lambda *own: jnp.stack(own), *(entries[i] for i in places))
        leaves, structure = jax.tree.flatten(jax.vmap(function)(*stacked))
        for rank, place in enumerate(places):
            results[place] = structure.unflatten([leaf[rank] for leaf in leaves])
    return [results[place] for place in range(len(entries))]


class Basis(eqx.Module):
    """Graded functions on one axis of a box: the k-th has degree k.

    Attributes:
        interval: The static basis that these were made from.
        tables: Each function at each node, then its derivatives in the box's units.
        to_static: From coefficients to those in the static basis, unless that is this one.
        from_static: The inverse.
    """

    interval: Interval = eqx.field(static=True)
    tables: list[Float[Array, "nodes count"]]
    to_static: Float[Array, "count count"] | None = None
    from_static: Float[Array, "count count"] | None = None

    @staticmethod
    def scaled(interval: Interval, half_width: Float[Array, ""], order: int) -> "Basis":
        """The static basis on an axis of that half width, with derivatives up to `order`."""
        tables = [like(interval.table(k), half_width) / half_width**k for k in range(order + 1)]
        # XLA would fold products of constants, far more slowly than it runs them.
        return Basis(interval, lax.optimization_barrier(tables))

    def changed(self, to_static: Array, from_static: Array) -> "Basis":
        """The static basis times an upper triangular matrix, which keeps it graded."""
        tables = [matmul(table, to_static) for table in self.tables]
        return Basis(self.interval, tables, to_static, from_static)

    def test(self, order: int = 0) -> Float[Array, "count nodes"]:
        """From values at the nodes to their means against a derivative of each function."""
        return (self.tables[order] * like(self.interval.weights[:, None], self.tables[0])).T

    def mass(self) -> Float[Array, "count count"]:
        """The means of the products of two functions."""
        return matmul(self.test(), self.tables[0])

    @property
    def to_chebyshev(self) -> Float[Array, "count count"]:
        """From coefficients in this basis to Chebyshev coefficients."""
        static = like(self.interval.to_chebyshev, self.tables[0])
        return static if self.to_static is None else matmul(static, self.to_static)

    @property
    def orthonormal(self) -> Interval:
        """The graded basis whose mass matrix is the identity."""
        return self.interval.orthonormal

    def reading(self, static: Float[np.ndarray, "count n"]) -> Float[Array, "count n"]:
        """A matrix that gives coefficients in the static basis, made to give these."""
        matrix = like(static, self.tables[0])
        return matrix if self.from_static is None else matmul(self.from_static, matrix)


def synthesise(
    tables: Sequence[Sequence[Array | None] | Mapping[Any, Array]],
    coefficients: Inexact[Array, "*box"],
    wanted: Iterable[tuple],
) -> dict[tuple, Field]:
    """Derivatives on a grid, from each axis's tables. Those that end alike share products."""

    @functools.cache
    def partial(orders: tuple) -> Array:
        if not orders:
            return coefficients
        return _to_front(tables[-len(orders)][orders[0]], partial(orders[1:]))

    return {orders: partial(orders) for orders in wanted}


def weighted_sum(
    tables: Sequence[Mapping[Any, Array]],
    coefficients: Inexact[Array, "*box"],
    weights: Mapping[tuple, Array],
) -> Field:
    """A sum of what `synthesise` gives, times numbers. Those that begin alike share a product."""
    partial = synthesise(tables, coefficients, [orders[1:] for orders in weights])
    parts: dict[Any, list[Array]] = {}
    for orders, weight in weights.items():
        parts.setdefault(orders[0], []).append(weight * partial[orders[1:]])
    return total(_to_front(tables[0][first], total(arrays)) for first, arrays in parts.items())


def analyse(
    tests: Sequence[Mapping[int, Array]], fields: Mapping[MultiIndex, Field]
) -> Inexact[Array, "*box"]:
    """The sum of each field's means against a derivative, from each axis's `Basis.test` of it."""
    for own in reversed(tests):
        parts: dict[MultiIndex, list[Array]] = {}
        for orders, field in fields.items():
            parts.setdefault(orders[:-1], []).append(_to_front(own[orders[-1]], field))
        fields = {orders: total(arrays) for orders, arrays in parts.items()}
    return fields[()]
