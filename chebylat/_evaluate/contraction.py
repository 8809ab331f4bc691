"""Direct evaluation in O(size × points), by matrix products.

Some axes name the rows of the coefficients' matrix C, and the others its columns. With r(x) and
s(x) the modes of each part at a point,

    p(x) = r(x)ᵀ C s(x).

For a few series the parts are halves, which keeps r and s short, and C is packed into the
spectrum's staircase. For many series, or few points, that packing costs too much. Then there are no
row axes: s is the whole basis, and one product with the coefficients, as they lie, serves them all.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cell.basis import staircase_of, terms_of
from .._cell.cell import Cell
from .._cell.staircase import Staircase
from .._jax.arrays import PRECISION, matmul, sum_along, times_transposed, transpose
from .._jax.chunks import each, fitting_memory, fold_chunks, map_chunks, typical
from .._jax.evaluation import Coordinates, Cost, Work, raised
from .._jax.fusion import stored
from .vandermonde import ChebyshevTables, basis_rows

# These decide only the time on a CPU (benchmarks/evaluation.py and jobs.py).
# A chunk of points has tables of about so many entries, to stay in the cache, or the fewest points.
_CHUNK_ENTRIES = 2**18
_FEWEST_POINTS = 64
# A chunk of the whole basis is larger, since each one reads all the coefficients again.
_BASIS_BYTES = 2**24


@dataclass(frozen=True)
class Contraction:
    """Some `work` on the series of one cell."""

    cell: Cell
    work: Work

    @property
    def _staircase(self) -> Staircase:
        return staircase_of(self.cell, tuple(range((self.cell.dim + 1) // 2, self.cell.dim)))

    def _staircase_cost(self) -> Cost:
        stairs = self._staircase
        tables = sum(terms_of(self.cell).box) + 0.5 * len(stairs.columns)
        products = len(stairs.rows) + 0.03 * stairs.area
        entries = tables * self.work.members + products * self.work.copies
        return Cost(1.5 * stairs.area * self.work.copies, entries * self._entry_time)

    def _basis_cost(self) -> Cost:
        tables = sum(terms_of(self.cell).box) + self.cell.size
        entries = tables * self.work.members + 0.025 * self.cell.size * self.work.copies
        return Cost(0, entries * self._entry_time)

    @property
    def _entry_time(self) -> float:
        return 0.2 + 0.1 * self.work.itemsize

    @functools.cached_property
    def forms_basis(self) -> bool:
        """Whether there are no row axes."""
        points = typical(self.work.points, otherwise=_CHUNK_ENTRIES)
        return self._basis_cost().at(points) < self._staircase_cost().at(points)

    def cost(self) -> Cost:
        return self._basis_cost() if self.forms_basis else self._staircase_cost()

    def _entries(self, whole: bool) -> int:
        """How many numbers a point stores, for each member."""
        if whole:
            return self.cell.size * len(self.work.orders)
        return len(self._staircase.columns) + 4 * len(self._staircase.rows) * self.work.series

    @property
    def footprint(self) -> int:
        packed = 0 if self.forms_basis else self._staircase.area * self.work.series
        return packed + typical(self.work.points) * self._entries(self.forms_basis)

    def _chunk(self, whole: bool) -> int:
        work = self.work
        entries = self._entries(whole) * work.members
        if not work.on_cpu:
            return fitting_memory(entries, work.itemsize)
        cached = _BASIS_BYTES // work.itemsize if whole else _CHUNK_ENTRIES
        return max(_FEWEST_POINTS, cached // entries)

    def _pack(self, coefficients: Float[Array, "copies size"]) -> list[Array]:
        layouts = [block.terms for block in self._staircase.blocks]
        return each(lambda one: terms_of(self.cell).lay_out(one, layouts), coefficients)

    def _by_halves(self, blocks: list[Array], x: Coordinates) -> Float[Array, "copies orders m"]:
        return each(lambda one: self._one_by_halves(one, x), blocks)

    def _one_by_halves(self, blocks: list[Array], x: Coordinates) -> Float[Array, "orders m"]:
        stairs = self._staircase
        products = ChebyshevTables(terms_of(self.cell).box, x).products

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
                for order in self.work.orders
            ]
        )

    def _by_basis(self, coefficients: Array, basis: Callable[..., list[Array]], *x: Array) -> Array:
        """The product of each `basis(*x)` with the coefficients: (copies, bases, points).

        XLA's quick kernel wants the sum along the last axis of its left factor. So the product is
        taken in the order that leaves the coefficients and the values as they lie.
        """
        chunk = self._chunk(whole=True)
        columns = coefficients.T

        def series_first(*x: Array) -> Float[Array, "copies bases m"]:
            rows = basis(*x)
            values = matmul(coefficients, stored(jnp.hstack(rows)))
            return values.reshape(values.shape[0], len(rows), x[0].shape[1])

        def series_last(*x: Float[Array, "1 m dim"]) -> Float[Array, "bases m copies"]:
            matrices = [stored(rows.T) for rows in basis(*(part[0].T for part in x))]
            return jnp.tensordot(jnp.stack(matrices), columns, 1, precision=PRECISION)

        if not self.work.series_last:
            return map_chunks(series_first, chunk, *x)
        values = map_chunks(series_last, chunk, *(part.T[None] for part in x), axis=1)
        return jnp.moveaxis(values, -1, 0)

    def _basis(self, x: Coordinates) -> list[Float[Array, "size m"]]:
        return basis_rows(self.cell, x, self.work.orders)

    def evaluate(
        self, coefficients: Float[Array, "copies size"], x: Coordinates
    ) -> Float[Array, "copies orders points"]:
        if self.forms_basis:
            return self._by_basis(coefficients, self._basis, x)
        by_halves = functools.partial(self._by_halves, self._pack(coefficients))
        return map_chunks(by_halves, self._chunk(whole=False), x)

    def spread(
        self, weights: Float[Array, "copies orders points"], x: Coordinates
    ) -> Float[Array, "copies size"]:
        """The transpose of `evaluate`."""
        copies = weights.shape[0]
        zero = jnp.zeros((copies, self.cell.size), x.dtype)
        chunk = self._chunk(self.forms_basis)

        def add_by_basis(total: Array, weights: Array, x: Array) -> Array:
            rows = stored(jnp.hstack(self._basis(x)))
            weights = lax.collapse(weights, 1)
            left, right = (rows, weights) if self.work.series_last else (weights, rows)
            return total + times_transposed(left, right)

        def add_to_blocks(blocks: list[Array], weights: Array, x: Array) -> list[Array]:
            more = transpose(lambda blocks: self._by_halves(blocks, x), blocks)(weights)
            return list(map(operator.add, blocks, more))

        if not self.forms_basis:
            empty = [jnp.zeros((copies, *b.terms.shape), x.dtype) for b in self._staircase.blocks]
            return transpose(self._pack, zero)(fold_chunks(add_to_blocks, empty, chunk, weights, x))
        if self.work.series_last:
            return fold_chunks(add_by_basis, zero.T, chunk, weights, x).T
        return fold_chunks(add_by_basis, zero, chunk, weights, x)

    def _basis_slopes(self, x: Coordinates) -> list[Float[Array, "size m"]]:
        (order,) = self.work.orders
        return basis_rows(self.cell, x, tuple(raised(order, i) for i in range(self.cell.dim)))

    def along(
        self, coefficients: Float[Array, "series size"], x: Coordinates, move: Coordinates
    ) -> Float[Array, "series 1 points"]:
        """The axes are summed in the basis, which leaves one product."""

        def change(x: Coordinates, move: Coordinates) -> list[Array]:
            parts = map(jnp.multiply, self._basis_slopes(x), move[:, None])
            return [functools.reduce(jnp.add, parts)]

        return self._by_basis(coefficients, change, x, move)

    def pull_back(
        self,
        coefficients: Float[Array, "series size"],
        x: Coordinates,
        weights: Float[Array, "series 1 points"],
    ) -> Coordinates:
        """The transpose of `along`. The series are summed first, which leaves one product."""
        columns = coefficients.T

        def at(x: Coordinates, weights: Float[Array, "series m"]) -> Coordinates:
            summed = matmul(columns, weights)
            return jnp.stack([sum_along(summed * rows, axis=0) for rows in self._basis_slopes(x)])

        return map_chunks(at, self._chunk(whole=True), x, weights[:, 0])
