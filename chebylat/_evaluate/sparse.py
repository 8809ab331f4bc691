"""Evaluation on a sparse grid, with work that follows each mode's non-zero degrees.

A mode is its first factor T_k(x_a) times the product of its others, which many modes share. So each
costs one product. A derivative takes only the modes that vary along its axes, and so a whole
gradient costs as much as the grid has non-zero degrees.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cell.sparse import Factors, SparseModes
from .._cell.staircase import distinct_modes, find
from .._jax.arrays import PRECISION, take, transpose
from .._jax.chunks import fitting_memory, fold_chunks, map_chunks, typical
from .._jax.evaluation import Coordinates, Cost, Derivatives, Work
from .._jax.fusion import stored, unfused
from .._kernels.chebyshev import of_degrees

# These decide only the time on a CPU (benchmarks/sparse.py). A chunk of points has about so many
# products, to stay in the cache, or the fewest points.
_CHUNK_ENTRIES = 2**18
_FEWEST_POINTS = 16


class Products:
    """Modes given by their factors' `axes` and `degrees`, each differentiated `orders` times."""

    def __init__(self, axes: Factors, degrees: Factors, orders: Factors | int = 0) -> None:
        triples = np.stack(np.broadcast_arrays(orders, degrees, axes), axis=-1)
        self._table, rows = distinct_modes(triples.reshape(-1, 3))
        rows = rows.reshape(len(axes), -1)
        # From the last factor on, each stage's rows of the table and of the stage before.
        self._stages = []
        for _ in range(axes.shape[1] - 1):
            others, places = distinct_modes(rows[:, 1:])
            self._stages.insert(0, (rows[:, 0], places))
            rows = others
        self._last = rows[:, 0]

    def __call__(self, x: Coordinates) -> Float[Array, "n m"]:
        orders = self._table[:, 0]
        groups = ((order, self._table[orders == order]) for order in np.unique(orders).tolist())
        parts = [of_degrees(unfused(take(x, own[:, 2])), own[:, 1], order) for order, own in groups]
        table = unfused(jnp.concatenate(parts))
        products = take(table, self._last)
        for rows, places in self._stages:
            products = take(table, rows) * take(stored(products), places)
        return products


class _Sums(NamedTuple):
    """The terms of some derivatives, in blocks of one length.

    Attributes:
        modes: Each term's mode, or one past the last for padding.
        owners: The derivative to which each block adds, among the distinct ones.
        places: The place among those of each derivative that was asked for.
    """

    products: Products
    modes: Int[np.ndarray, "blocks length"]
    owners: Int[np.ndarray, " blocks"]
    places: Int[np.ndarray, " derivatives"]


@functools.lru_cache(maxsize=16)
def _sums_of(modes: SparseModes, derivatives: Derivatives) -> _Sums:
    size, width = modes.factors.shape
    most = max(map(len, derivatives))
    padded = np.array([axes + (modes.dim,) * (most - len(axes)) for axes in derivatives], int)
    wanted, places = distinct_modes(padded)
    parts = []
    for count in set(map(len, derivatives)):
        for slots in itertools.combinations_with_replacement(range(width), count):
            orders = np.bincount(np.array(slots, int), minlength=width)
            rows = np.flatnonzero((modes.degrees >= orders).all(axis=1))
            axes = np.full((len(rows), most), modes.dim)
            axes[:, :count] = modes.axes[rows][:, slots]
            parts.append(np.c_[find(axes, wanted), rows, np.tile(orders, (len(rows), 1))])
    terms = np.concatenate([part[part[:, 0] < len(wanted)] for part in parts])
    # A term of padding keeps the arrays from being empty, if every derivative vanishes.
    terms = terms if len(terms) else np.array([[0, size, *[0] * width]])
    terms = terms[np.argsort(terms[:, 0], kind="stable")]
    owners, firsts, counts = np.unique(terms[:, 0], return_index=True, return_counts=True)
    length = -(-len(terms) // (2 * len(owners) - 1))
    blocks = -(-counts // length)
    shifts = length * (blocks.cumsum() - blocks) - firsts
    laid_out = np.zeros((length * blocks.sum(), 1 + width), int)
    laid_out[:, 0] = size
    laid_out[np.arange(len(terms)) + np.repeat(shifts, counts)] = terms[:, 1:]
    rows = laid_out[:, 0] % size
    products = Products(modes.axes[rows], modes.degrees[rows], laid_out[:, 1:])
    return _Sums(products, laid_out[:, 0].reshape(-1, length), np.repeat(owners, blocks), places)


@dataclass(frozen=True)
class SparseSum:
    """Some `work` on the series of one sparse grid."""

    modes: SparseModes
    work: Work

    @property
    def _sums(self) -> _Sums:
        return _sums_of(self.modes, self.work.derivatives)

    def cost(self) -> Cost:
        return Cost(0, self._sums.modes.size * self.work.members)

    @property
    def footprint(self) -> int:
        return typical(self.work.points) * self._sums.modes.size

    @property
    def _chunk(self) -> int:
        entries = self._sums.modes.size * self.work.members
        if not self.work.on_cpu:
            return fitting_memory(entries, self.work.itemsize)
        return max(_FEWEST_POINTS, self.work.series, _CHUNK_ENTRIES // entries)

    def _pack(self, coefficients: Array) -> Float[Array, "copies blocks length"]:
        return take(jnp.pad(coefficients, [(0, 0), (0, 1)]), self._sums.modes, axis=1)

    def _at(self, packed: Array, x: Coordinates) -> Float[Array, "copies derivatives m"]:
        products, modes, owners, places = self._sums
        terms = stored(products(x)).reshape(*modes.shape, x.shape[1])
        sums = jnp.einsum("cbl,blm->cbm", packed, terms, precision=PRECISION)
        if len(owners) == len(places) == 1:
            return sums
        totals = jnp.zeros_like(sums, shape=(len(packed), places.max() + 1, x.shape[1]))
        return take(totals.at[:, owners].add(sums, indices_are_sorted=True), places, axis=1)

    def evaluate(
        self, coefficients: Float[Array, "copies size"], x: Coordinates
    ) -> Float[Array, "copies derivatives points"]:
        return map_chunks(functools.partial(self._at, self._pack(coefficients)), self._chunk, x)

    def spread(
        self, weights: Float[Array, "copies derivatives points"], x: Coordinates
    ) -> Float[Array, "copies size"]:
        """The transpose of `evaluate`."""

        def add(total: Array, weights: Array, x: Array) -> Array:
            return total + transpose(lambda packed: self._at(packed, x), total)(weights)

        zero = jnp.zeros((weights.shape[0], len(self.modes.factors)), x.dtype)
        empty = jnp.zeros((weights.shape[0], *self._sums.modes.shape), x.dtype)
        return transpose(self._pack, zero)(fold_chunks(add, empty, self._chunk, weights, x))
