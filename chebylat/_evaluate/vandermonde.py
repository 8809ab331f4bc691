"""Every basis function at every point."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.sparse import nonzero_degrees
from .._cell.staircase import distinct_modes
from .._cell.terms import Modes
from .._jax.arrays import is_few, like, take
from .._jax.evaluation import DerivativeOrders
from .._jax.fusion import unfused
from .._kernels.chebyshev import polynomials
from .sparse import Products

# Axes share one table of T_k if that makes it no more than this factor larger. It decides only the
# time (benchmarks/first_calls.py).
_MOST_TABLE_GROWTH = 1.5


class ChebyshevTables:
    """T_k and its derivatives on each axis, at points `(dim, m)`, for the modes within a `box`."""

    def __init__(self, box: tuple[int, ...], x: Float[Array, "dim m"]) -> None:
        self._box = box
        self._x = x
        self._rows = functools.cache(self._tabulate)

    def _tabulate(self, order: int) -> Callable[[int, Int[np.ndarray, " n"]], Array]:
        """A function from an axis and degrees to those rows of its table."""
        box = self._box
        if len(box) * max(box) > _MOST_TABLE_GROWTH * sum(box):
            tables = [polynomials(self._x[axis], count, order) for axis, count in enumerate(box)]
            return lambda axis, degrees: take(tables[axis], degrees)
        # Axes of like degrees share one table, which is quicker to compile.
        joined = polynomials(self._x.ravel(), max(box), order).reshape(-1, self._x.shape[1])
        return lambda axis, degrees: take(joined, degrees * len(box) + axis)

    def products(
        self, axes: Sequence[int], modes: Modes, order: tuple[int, ...]
    ) -> Float[Array, "n m"]:
        """The derivative `order` of modes that have only these `axes`."""
        factors = (self._rows(order[a])(a, k) for a, k in zip(axes, modes.T, strict=True))
        return functools.reduce(operator.mul, factors, jnp.ones_like(self._x[:1]))


@functools.lru_cache(maxsize=16)
def _halves(cell: Cell) -> list[tuple[range, Modes, Int[np.ndarray, " terms"]]]:
    """For each half of the axes, the distinct parts of the terms there, and each term's part."""
    middle = (cell.dim + 1) // 2
    halves = filter(None, (range(middle), range(middle, cell.dim)))
    return [(axes, *distinct_modes(terms_of(cell).modes[:, axes])) for axes in halves]


def basis_rows(
    cell: Cell, x: Float[Array, "dim m"], orders: DerivativeOrders
) -> list[Float[Array, "size m"]]:
    """Each derivative of the basis functions, as an expression that its user can fuse.

    A term is the product of two stored rows, one for each half of the axes.
    """
    terms = terms_of(cell)
    tables = ChebyshevTables(terms.box, x)
    halves = _halves(cell)
    # All orders share one array, or XLA would store each full-size factor that two of them have.
    parts = [
        unfused(jnp.concatenate([tables.products(axes, modes, order) for order in orders]))
        for axes, modes, _ in halves
    ]

    def products(place: int, chosen: slice) -> Array:
        rows = (place * len(modes) + own[chosen] for _, modes, own in halves)
        return functools.reduce(operator.mul, map(take, parts, rows))

    leading = [products(place, slice(cell.size)) for place in range(len(orders))]
    if not len(terms.tied):
        return leading
    weights = like(terms.weights[:, None], x)
    # Row 0 of the sums stays zero, for the functions that have no tie.
    ties = np.zeros(cell.size, np.int32)
    ties[terms.tied] = 1 + np.arange(len(terms.tied))

    def rest_of_ties(place: int) -> Array:
        others = weights[cell.size :] * products(place, slice(cell.size, None))
        zeros = jnp.zeros_like(others, shape=(1 + len(terms.tied), x.shape[1]))
        sums = zeros.at[ties[terms.owners[cell.size :]]].add(others, mode="promise_in_bounds")
        return take(sums, ties)

    return [weights[: cell.size] * rows + rest_of_ties(i) for i, rows in enumerate(leading)]


def mode_rows(modes: Modes) -> Callable[[Float[Array, "dim m"]], Float[Array, "n m"]]:
    """A function from points to plain modes there."""
    dim = modes.shape[1]
    if not is_few(dim):
        return Products(*nonzero_degrees(modes))
    box = tuple((modes.max(axis=0) + 1).tolist())
    return lambda x: ChebyshevTables(box, x).products(range(dim), modes, (0,) * dim)


def vandermonde(cell: Cell, x: Float[Array, "m dim"]) -> Float[Array, "m size"]:
    if cell.sparse:
        return Products(cell.sparse.axes, cell.sparse.degrees)(x.T).T
    (rows,) = basis_rows(cell, x.T, ((0,) * cell.dim,))
    return rows.T
