"""Derivatives and integrals on [-1, 1]^dim, from coefficients to coefficients."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import PRECISION, like, matmul, pad_to, take
from .._kernels import chebyshev
from .basis import lines_of, terms_of
from .cell import Cell
from .sparse import LineBlock, SparseModes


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


def _leading_times(matrix: Array, lines: Float[Array, "height *lines"]) -> Array:
    return jnp.tensordot(matrix[: len(lines), : len(lines)], lines, 1, precision=PRECISION)


def along_every_axis(
    modes: SparseModes, matrix: Any, array: Float[Array, "size *columns"], *, lower: bool
) -> Float[Array, "size *columns"]:
    """Multiply by one triangular matrix along all axes of a sparse grid. Its first entry is 1.

    So it leaves a mode alone on the axes where that does not vary. One step takes the first axis on
    which each mode does, the next its second, and so on. An upper matrix is the transpose of a
    lower one, so it takes the steps in reverse.
    """
    change = jnp.asarray(matrix, array.dtype) - jnp.eye(len(matrix), dtype=array.dtype)
    for blocks in modes.lines if lower else reversed(modes.lines):
        padded = pad_to(array, (len(array) + 1, *array.shape[1:]))
        changes = [_leading_times(change, take(padded, block.modes)) for block in blocks]
        places = np.concatenate([block.modes.ravel() for block in blocks])
        joined = jnp.concatenate([lax.collapse(part, 0, 2) for part in changes])
        array = array.at[places].add(joined, mode="drop")
    return array


def all_partials(
    modes: SparseModes, order: int, coefficients: Float[Array, "size *dim"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[Array, " n"]]:
    """The derivatives along every axis of a sparse grid, as entries `(mode, axis, coefficient)`.

    Each axis may have coefficients of its own. Padding names the mode one past the last.
    """
    identity = jnp.eye(int(modes.degrees.max()) + 1, dtype=coefficients.dtype)
    matrix = chebyshev.differentiate(identity, order)
    blocks = [block for step in modes.lines for block in step]
    none = np.zeros(0, np.int32)
    padded = pad_to(coefficients, (len(coefficients) + 1, *coefficients.shape[1:])).ravel()

    def derived(block: LineBlock) -> Array:
        places = block.modes if coefficients.ndim == 1 else block.modes * modes.dim + block.axes
        return _leading_times(matrix, take(padded, places)).ravel()

    return (
        np.concatenate([none, *(block.modes.ravel() for block in blocks)]),
        np.concatenate([none, *(np.tile(block.axes, len(block.modes)) for block in blocks)]),
        jnp.concatenate([padded[:0], *map(derived, blocks)]),
    )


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
def _means(cell: Cell) -> Float[np.ndarray, " size"]:
    """The mean of each basis function."""
    if cell.sparse:
        return chebyshev.means(cell.sparse.degrees).prod(axis=1)
    terms = terms_of(cell)
    even = ~(terms.modes % 2).any(axis=1)
    means = terms.weights[even] * chebyshev.means(terms.modes[even]).prod(axis=1)
    return np.bincount(terms.owners[even], means)


def average(cell: Cell, coefficients: Float[Array, " size"]) -> Float[Array, ""]:
    """The mean over [-1, 1]^dim. With many axes, the integral there would overflow."""
    functions = np.flatnonzero(_means(cell))
    return jnp.sum(take(coefficients, functions) * like(_means(cell)[functions], coefficients))
