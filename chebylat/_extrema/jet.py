"""The value, slope and curvature of a series at a few points, again and again."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebder

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate
from .._kernels.arrays import PRECISION, like, matmul, take
from .._kernels.chebyshev import polynomials

Jet = tuple[Float[Array, " m"], Float[Array, "m dim"], Float[Array, "m dim dim"]]

_LONGEST_AXIS = 256
_SMALL_BOX, _LARGEST_BOX, _MOST_PADDING = 2**14, 2**20, 8


def jet_of(cell: Cell, coefficients: Array) -> Callable[[Float[Array, "m dim"]], Jet]:
    """The jet as a function of points. A small series is summed in the way that compiles faster."""
    terms = terms_of(cell)
    room = min(max(_SMALL_BOX, _MOST_PADDING * cell.size), _LARGEST_BOX)
    if max(terms.box) > _LONGEST_AXIS or math.prod(max(n, 3) for n in terms.box) > room:
        return functools.partial(jet_by_autodiff, cell, coefficients)
    return functools.partial(_dense_jet, terms.to_dense(coefficients))


def jet_by_autodiff(cell: Cell, coefficients: Array, x: Float[Array, "m dim"]) -> Jet:
    def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(evaluate, 2)(cell, coefficients, point)
        return gradient, (value, gradient)

    curvatures, (values, slopes) = jax.vmap(jax.jacfwd(slope, has_aux=True))(x)
    return values, slopes, curvatures


def _derivatives(count: int) -> Float[np.ndarray, "3 count count"]:
    """Row k of each matrix holds the coefficients of T_k, of its slope and of its curvature."""
    first = chebder(np.eye(count, count + 1), axis=1)
    return np.stack([np.eye(count), first, first @ first])


def _dense_jet(dense: Float[Array, "*box"], x: Float[Array, "m dim"]) -> Jet:
    points, dim = x.shape
    count = max(dense.shape)
    tables = matmul(like(_derivatives(count), x), polynomials(x.T.ravel(), count))
    tables = tables.reshape(3, count, dim, points).transpose(2, 3, 0, 1)
    first, *others = (table[..., :n] for table, n in zip(tables, dense.shape, strict=True))
    partial = matmul(first, dense.reshape(len(dense), -1))
    for table in others:
        partial = partial.reshape(points, -1, table.shape[2], partial.shape[-1] // table.shape[2])
        partial = jnp.einsum("mok,mpkr->mpor", table, partial, precision=PRECISION)
    # The orders of the derivative along the axes are the digits of its place, in base 3.
    partial, unit = partial.reshape(points, -1), 3 ** np.arange(dim)[::-1]
    return partial[:, 0], take(partial, unit, 1), take(partial, unit[:, None] + unit, 1)
