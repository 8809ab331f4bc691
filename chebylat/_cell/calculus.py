"""Derivatives and integrals on [-1, 1]^dim, from coefficients to coefficients."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import like, matmul, take
from .._kernels import chebyshev
from .basis import lines_of, terms_of
from .cell import Cell


def map_lines(
    cell: Cell, axis: int, operator: Callable[[Array], Array], terms: Float[Array, " terms"]
) -> Float[Array, " terms"]:
    """Apply a map of one variable's coefficients, in columns, to each line of terms along `axis`.

    Lines end where the basis does, so the map must not raise their degree beyond that.
    """
    staircase = lines_of(cell, axis)
    return staircase.unpack([operator(block) for block in staircase.pack(terms)])


def change_basis(
    cell: Cell, matrices: Sequence[Float[Array, "n n"] | None], terms: Float[Array, " terms"]
) -> Float[Array, " terms"]:
    """Multiply by an upper triangular matrix along each axis that has one."""

    def multiply(matrix: Array, block: Array) -> Array:
        return matmul(matrix[: len(block), : len(block)], block)

    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            terms = map_lines(cell, axis, functools.partial(multiply, matrix), terms)
    return terms


class Lines:
    """A polynomial's terms, packed once for each axis. Its derivatives and slices share that work.

    XLA would find the repeats by itself, but not in a gradient.
    """

    def __init__(self, cell: Cell, terms: Float[Array, " terms"]) -> None:
        self.cell = cell
        self.terms = terms
        self._blocks = functools.cache(lambda axis: lines_of(cell, axis).pack(terms))

    @staticmethod
    def of(cell: Cell, coefficients: Float[Array, " size"]) -> "Lines":
        return Lines(cell, terms_of(cell).expand(coefficients))

    def derivative(self, axis: int, order: int) -> Float[Array, " terms"]:
        """A partial derivative, in O(size). The basis is closed under it, so nothing is lost."""
        blocks = [chebyshev.differentiate(block, order) for block in self._blocks(axis)]
        return lines_of(self.cell, axis).unpack(blocks)

    def contract(self, axis: int, weights: Float[Array, "*rows k"]) -> Float[Array, "*rows lines"]:
        """Replace each T_k along `axis` by `weights[..., k]`. That leaves `line_modes`."""
        parts = [matmul(weights[..., : len(block)], block) for block in self._blocks(axis)]
        return jnp.concatenate(parts, axis=-1)


def differentiate(
    cell: Cell, axis: int, order: int, coefficients: Float[Array, " size"]
) -> Float[Array, " size"]:
    return terms_of(cell).collapse(Lines.of(cell, coefficients).derivative(axis, order))


def antidifferentiate(
    cell: Cell, axis: int, coefficients: Float[Array, " size"]
) -> Float[Array, " size"]:
    """The integral from −1 along `axis`, on a cell that has room for it."""
    terms = terms_of(cell)
    lines = map_lines(cell, axis, chebyshev.antidifferentiate, terms.expand(coefficients))
    return terms.collapse(lines)


def contract(
    cell: Cell, axis: int, weights: Float[Array, " degrees"], coefficients: Float[Array, " size"]
) -> Float[Array, " lines"]:
    return Lines.of(cell, coefficients).contract(axis, weights)


def line_modes(cell: Cell, axis: int) -> Int[np.ndarray, "lines dim-1"]:
    """The cell's modes without `axis`."""
    return lines_of(cell, axis).columns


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
