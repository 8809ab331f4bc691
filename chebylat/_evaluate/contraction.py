"""Direct evaluation in O(size × points), by matrix products over the spectrum's staircase.

Half of the axes name the rows of the coefficients' matrix C, and the others its columns. With r(x)
and s(x) the modes of each half at a point, p(x) = r(x)ᵀ C s(x).
"""

import functools
import operator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from .._cell.basis import staircase_of, terms_of
from .._cell.cell import Cell
from .._cell.staircase import Block, Staircase
from .._kernels.arrays import matmul, sum_along, take, transpose
from .._kernels.chebyshev import polynomials
from .chunks import each, fold_chunks, map_chunks
from .task import Cost, Work

# All these decide only the time. They are tuned on a CPU, and benchmarks/evaluation.py judges them.
# A chunk of points has tables of about so many entries, to stay in the cache, or the fewest points.
_CHUNK_ENTRIES = 2**18
_FEWEST_POINTS = 64
# In multiply-adds: what one padded block may waste, and what it costs to lay out an entry.
_MOST_WASTE = 2**20
_LAYOUT_COST = 16
# Axes share one table of T_k if that makes it no more than this factor larger.
_MOST_TABLE_GROWTH = 1.5


@dataclass(frozen=True)
class Contraction:
    """Some `work` on the series of one cell."""

    cell: Cell
    work: Work

    @property
    def _staircase(self) -> Staircase:
        return staircase_of(self.cell, tuple(range((self.cell.dim + 1) // 2, self.cell.dim)))

    @functools.cached_property
    def _blocks(self) -> list[Block]:
        """Each block takes time to compile and to launch, so a few points get a single one."""
        stairs = self._staircase
        padding = len(terms_of(self.cell).modes)
        waste = (len(stairs.rows) * len(stairs.columns) - stairs.area) * self.work.copies
        if (
            is_symbolic_dim(self.work.points)
            or waste * (self.work.points + _LAYOUT_COST) > _MOST_WASTE
        ):
            return stairs.blocks
        padded = [
            np.pad(b.terms, [(0, len(stairs.rows) - b.height), (0, 0)], constant_values=padding)
            for b in stairs.blocks
        ]
        return [Block(slice(None), np.hstack(padded))]

    @property
    def _chunk(self) -> int:
        stairs = self._staircase
        return max(
            _FEWEST_POINTS,
            _CHUNK_ENTRIES // (len(stairs.columns) + 4 * len(stairs.rows) * self.work.copies),
        )

    def cost(self) -> Cost:
        stairs = self._staircase
        tables = sum(terms_of(self.cell).box) + 0.5 * len(stairs.columns)
        products = len(stairs.rows) + 0.03 * stairs.area
        entries = tables * self.work.members + products * self.work.copies
        return Cost(0, entries * (0.2 + 0.1 * self.work.itemsize))

    def _pack(self, coefficients: Float[Array, "copies size"]) -> list[Array]:
        layouts = [block.terms for block in self._blocks]
        return each(lambda one: terms_of(self.cell).lay_out(one, layouts), coefficients)

    def _contract(self, blocks: list[Array], x: Array) -> Float[Array, "copies orders m"]:
        return each(lambda one: self._contract_one(one, x), blocks)

    def _contract_one(self, blocks: list[Array], x: Array) -> Float[Array, "orders m"]:
        stairs = self._staircase
        box = terms_of(self.cell).box

        @functools.cache
        def tables(order: int) -> list[Array]:
            if len(box) * max(box) > _MOST_TABLE_GROWTH * sum(box):
                return [polynomials(x[axis], count, order) for axis, count in enumerate(box)]
            # Axes of like degrees share one table, which is quicker to compile.
            joined = polynomials(x.ravel(), max(box), order).reshape(max(box), *x.shape)
            return [joined[:, axis] for axis in range(len(box))]

        def products(axes: tuple[int, ...], modes: np.ndarray, order: tuple[int, ...]) -> Array:
            factors = (take(tables(order[a])[a], k) for a, k in zip(axes, modes.T, strict=True))
            return functools.reduce(operator.mul, factors, jnp.ones_like(x[:1]))

        @functools.cache
        def row_sums(order: tuple[int, ...]) -> Array:
            total = jnp.zeros((len(stairs.rows), x.shape[1]), x.dtype)
            for block, entries in zip(self._blocks, blocks, strict=True):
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
                for order in self.work.orders
            ]
        )

    def evaluate(
        self, coefficients: Float[Array, "copies size"], x: Float[Array, "dim points"]
    ) -> Float[Array, "copies orders points"]:
        contract = functools.partial(self._contract, self._pack(coefficients))
        return map_chunks(contract, self._chunk, x)

    def spread(
        self, weights: Float[Array, "copies orders points"], x: Float[Array, "dim points"]
    ) -> Float[Array, "copies size"]:
        """The transpose of `evaluate`."""

        def add(blocks: list[Array], weights: Array, x: Array) -> list[Array]:
            more = transpose(lambda blocks: self._contract(blocks, x), blocks)(weights)
            return list(map(operator.add, blocks, more))

        copies = weights.shape[0]
        zero = jnp.zeros((copies, self.cell.size), x.dtype)
        empty = [jnp.zeros((copies, *b.terms.shape), x.dtype) for b in self._blocks]
        return transpose(self._pack, zero)(fold_chunks(add, empty, self._chunk, weights, x))
