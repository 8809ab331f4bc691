"""Direct evaluation in O(size × points), by matrix products over the spectrum's staircase."""

import functools
import operator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cell.basis import staircase_of, terms_of
from .._cell.cell import Cell
from .._cell.staircase import Staircase
from .._kernels.arrays import matmul, sum_along, take, transpose
from .._kernels.chebyshev import polynomials
from .chunks import fold_chunks, map_chunks

Orders = tuple[tuple[int, ...], ...]

_CHUNK_ENTRIES = 2**18
_FEWEST_POINTS = 64


@dataclass(frozen=True)
class Contraction:
    """The derivatives `orders` of one series, of `copies` that are evaluated side by side."""

    cell: Cell
    orders: Orders
    copies: int

    @property
    def _staircase(self) -> Staircase:
        return staircase_of(self.cell, tuple(range((self.cell.dim + 1) // 2, self.cell.dim)))

    @property
    def _chunk(self) -> int:
        stairs = self._staircase
        return max(
            _FEWEST_POINTS,
            _CHUNK_ENTRIES // (len(stairs.columns) + 4 * len(stairs.rows) * self.copies),
        )

    def nanoseconds(self, points: int) -> float:
        """A rough run time, to choose between the two ways to evaluate."""
        stairs = self._staircase
        shared = 3 * sum(terms_of(self.cell).box) + 0.7 * len(stairs.columns)
        return points * (shared + 0.04 * stairs.area * self.copies)

    def _pack(self, coefficients: Array) -> list[Array]:
        return self._staircase.pack(terms_of(self.cell).expand(coefficients))

    def _contract(self, blocks: list[Array], x: Float[Array, "dim m"]) -> Float[Array, "orders m"]:
        stairs, box = self._staircase, terms_of(self.cell).box

        @functools.cache
        def table(axis: int, order: int) -> Array:
            return polynomials(x[axis], box[axis], order)

        def products(axes: tuple[int, ...], modes: np.ndarray, order: tuple[int, ...]) -> Array:
            factors = (take(table(a, order[a]), k) for a, k in zip(axes, modes.T, strict=True))
            return functools.reduce(operator.mul, factors, jnp.ones_like(x[:1]))

        @functools.cache
        def row_sums(order: tuple[int, ...]) -> Array:
            total = jnp.zeros((len(stairs.rows), x.shape[1]), x.dtype)
            for block, entries in zip(stairs.blocks, blocks, strict=True):
                columns = products(stairs.column_axes, stairs.columns[block.columns], order)
                total += jnp.pad(matmul(entries, columns), [(0, len(total) - block.height), (0, 0)])
            return total

        # The column axes come first, so derivatives along the row axes share their products.
        return jnp.stack(
            [
                sum_along(
                    row_sums(order[: len(stairs.column_axes)])
                    * products(stairs.row_axes, stairs.rows, order),
                    axis=0,
                )
                for order in self.orders
            ]
        )

    def evaluate(
        self, coefficients: Float[Array, " size"], x: Float[Array, "dim points"]
    ) -> Float[Array, "orders points"]:
        return map_chunks(
            functools.partial(self._contract, self._pack(coefficients)), self._chunk, x
        )

    def spread(
        self, weights: Float[Array, "orders points"], x: Float[Array, "dim points"]
    ) -> Float[Array, " size"]:
        """The transpose of `evaluate`."""

        def add(blocks: list[Array], weights: Array, x: Array) -> list[Array]:
            more = transpose(lambda blocks: self._contract(blocks, x), blocks)(weights)
            return list(map(operator.add, blocks, more))

        zero = jnp.zeros(self.cell.size, x.dtype)
        empty = [jnp.zeros(block.terms.shape, x.dtype) for block in self._staircase.blocks]
        return transpose(self._pack, zero)(fold_chunks(add, empty, self._chunk, weights, x))
