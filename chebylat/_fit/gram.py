"""Inner products of basis functions on scattered data.

T_j T_k is the mean of T_(j+k) and T_|j−k|, so all inner products on the data follow from the sums
of single modes over it. One adjoint evaluation gives those, with no matrix of points by modes.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell.cell import Cell
from .._cell.terms import Modes, Terms
from .._evaluate import evaluate
from .._evaluate.vandermonde import mode_rows
from .._jax.arrays import like, matmul, take, transpose
from .._jax.chunks import fold_chunks

Columns = Float[Array, "n columns"]

# These bound memory: the rows of a Gram matrix (250 MB in float64), the sums of single modes, and
# the entries that exist at once of a matrix of points by modes.
LARGEST_GRAM = 5600
_MOST_MOMENTS = 2**20
CHUNK_ENTRIES = 2**20
# In eps, the allowance for a Gram matrix's rounding beyond one for each row.
_SPARE_ROUNDINGS = 1000


def rounding_floor(size: int, dtype: np.dtype) -> float:
    """What keeps a rounded Gram matrix positive, on its diagonal, if the weights sum to 1."""
    return (size + _SPARE_ROUNDINGS) * float(jnp.finfo(dtype).eps)


def adjoint(cell: Cell, x: Float[Array, "m dim"], data: Float[Array, "m *columns"]) -> Array:
    """The sum over the points of each basis function times the data."""
    zero = jnp.zeros((cell.size, *data.shape[1:]), data.dtype)
    return transpose(lambda c: evaluate(cell, c, x), zero)(data)


def has_few_moments(modes: Modes) -> bool:
    """Whether the products of these modes can come from the sums of single ones."""
    return math.prod(2 * (int(top) + 1) for top in modes.max(axis=0)) <= _MOST_MOMENTS


def _summed(
    modes: Modes, x: Float[Array, "m dim"], data: Columns, product: Callable[[Array, Array], Array]
) -> Array:
    """The sum of `product(modes by points, data)` over chunks of the points."""
    at_points = mode_rows(modes)

    def add(total: Array, rows: Array, points: Array) -> Array:
        return total + product(at_points(points), rows.T)

    table = jax.ShapeDtypeStruct((len(modes), x.shape[0]), x.dtype)
    zero = jnp.zeros_like(jax.eval_shape(product, table, data))
    return fold_chunks(add, zero, max(1, CHUNK_ENTRIES // len(modes)), data.T, x.T)


def mode_sums(modes: Modes, x: Float[Array, "m dim"], data: Columns) -> Columns:
    """`adjoint`, for plain modes that belong to no cell."""
    return _summed(modes, x, data, matmul)


def mode_products(
    modes: Modes, x: Float[Array, "m dim"], weights: Float[Array, " m"]
) -> Float[Array, "n n"]:
    """The weighted sum over the data of each product of two modes."""
    if not has_few_moments(modes):
        return _summed(modes, x, weights[:, None], lambda table, w: matmul(table, w * table.T))
    tops = (2 * modes.max(axis=0)).tolist()
    dim = modes.shape[1]
    grid = Cell(tuple(max(1, 2 * top) for top in tops), ((0.0,) * dim,), (1,) * dim)
    moments = adjoint(grid, x, weights)
    strides = [math.prod(grid.classes[axis + 1 :]) for axis in range(dim)]
    places = jnp.asarray(modes * strides, jnp.int32)

    def row(own: Int[Array, " dim"]) -> Array:
        choices = [(k + j, abs(k - j)) for k, j in zip(places.T, own, strict=True)]
        parts = (take(moments, jnp.asarray(sum(choice))) for choice in itertools.product(*choices))
        return sum(parts, like(0, x)) / 2**dim

    return lax.map(row, places)


def gram_matrix(
    terms: Terms, x: Float[Array, "m dim"], weights: Float[Array, " m"]
) -> Float[Array, "size size"]:
    """The weighted sum over the data of each product of two basis functions."""
    gather_ties = jax.vmap(jax.linear_transpose(terms.expand, jnp.zeros(terms.size, x.dtype)))
    (half,) = gather_ties(mode_products(terms.modes, x, weights))
    return gather_ties(half.T)[0]
