"""Derivatives and integrals on [-1, 1]^dim, from coefficients to coefficients."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels import chebyshev
from .._kernels.arrays import like, take
from .basis import staircase_of, terms_of
from .cell import Cell


def differentiate(
    cell: Cell, axis: int, order: int, coefficients: Float[Array, " size"]
) -> Float[Array, " size"]:
    """A partial derivative, in O(size). The basis is closed under it, so nothing is lost."""
    terms = terms_of(cell)
    if order >= terms.box[axis]:
        return jnp.zeros_like(coefficients)
    staircase = staircase_of(cell, (axis,))
    blocks = staircase.pack(terms.expand(coefficients))
    for _ in range(order):
        blocks = [chebyshev.differentiate(block) for block in blocks]
    return terms.collapse(staircase.unpack(blocks, cell.size))


@functools.lru_cache(maxsize=16)
def _moments(cell: Cell) -> tuple[Int[np.ndarray, " even"], Float[np.ndarray, " even"]]:
    """The basis functions whose integral is not zero, and those integrals."""
    terms = terms_of(cell)
    even = ~(terms.modes % 2).any(axis=1)
    integrals = terms.weights[even] * chebyshev.integrals(terms.modes[even]).prod(axis=1)
    moments = np.bincount(terms.owners[even], integrals)
    return np.flatnonzero(moments), moments[moments != 0]


def integrate(cell: Cell, coefficients: Float[Array, " size"]) -> Float[Array, ""]:
    """The integral over [-1, 1]^dim."""
    functions, moments = _moments(cell)
    return jnp.sum(take(coefficients, functions) * like(moments, coefficients))
