"""Series on Bravais lattices over [-1, 1]^dim, for a search that meets each lattice only once.

A compilation would cost far more than a small lattice's arithmetic. So those go by the definitions,
in NumPy. The modes are orthogonal on the nodes x_j, with the trapezoidal weights w_j in the angle:

    c_k = Σ_j w_j f(x_j) T_k(x_j) / Σ_j w_j T_k(x_j)².

Each sub-grid's sum is one matrix product per axis. Large lattices take the fast transform.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Inexact, Int

from .._accuracy.spectrum import Spectrum, magnitudes, plain_coefficients
from .._accuracy.truncate import collected, smallest_lattice
from .._cell.basis import terms_of
from .._cell.cell import Cell, split
from .._cell.terms import Modes
from .._evaluate.numpy_sums import ModeSum
from .._jax.arrays import grid_points
from .._kernels.axis import Axis
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice, cell_of
from .._series.coefficients import transform
from .._series.series import Series
from .cache import Points, Values

# Bounds on the direct sums' tables and arrays. They decide the speed and the memory alone. A line
# of degree 2048 still fits.
_LONGEST_AXIS = 2100
_MOST_ENTRIES = 2**25
_POINTS_AT_ONCE = 512


def is_small(cell: Cell, array: Any) -> bool:
    box = terms_of(cell).box
    entries = math.prod(box) * len(cell.motif) * math.prod(array.shape[1:])
    return max(box) <= _LONGEST_AXIS and entries <= _MOST_ENTRIES


def has_short_axes(p: Series) -> bool:
    """Whether direct sums also serve for modes of twice its degree, as a repair has."""
    return max(terms_of(cell_of(p.lattice)).box) <= _LONGEST_AXIS // 2


def cosines(steps: np.ndarray, per_half_turn: int) -> Float[np.ndarray, "..."]:
    """cos(π steps / per_half_turn). Equal fractions give equal bits, so samples can be shared."""
    folded = abs((steps + per_half_turn) % (2 * per_half_turn) - per_half_turn)
    return np.sin(np.pi * ((per_half_turn - 2 * folded) / (2 * per_half_turn)))


def _half_steps(axis: Axis) -> Int[np.ndarray, " size"]:
    """Each node's angle, in units of π over the period."""
    return 2 * axis.steps() + int(2 * axis.offset)


def nodes_of(lattice: Lattice) -> Float[np.ndarray, "size dim"]:
    grids = cell_of(lattice).grids
    return np.concatenate(
        [grid_points([cosines(_half_steps(a), a.period) for a in grid]) for grid in grids]
    )


def _tables(cell: Cell, grid: tuple[Axis, ...]) -> list[Float[np.ndarray, "degrees nodes"]]:
    """Each axis's Chebyshev polynomials at a sub-grid's nodes."""
    return [
        cosines(np.arange(2 * axis.period), axis.period)[
            np.outer(np.arange(count), _half_steps(axis)) % (2 * axis.period)
        ]
        for axis, count in zip(grid, terms_of(cell).box, strict=True)
    ]


def _contract(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply the leading axes by a matrix each. They end up last."""
    return functools.reduce(lambda a, matrix: np.tensordot(a, matrix, (0, 1)), matrices, array)


def interpolant(lattice: Lattice, values: Inexact[np.ndarray, "size *value"]) -> Series:
    """The series that takes `values` at `nodes_of(lattice)`."""
    cell = cell_of(lattice)
    if not is_small(cell, values):
        return Series(lattice, transform(lattice, values))
    # On the nodes, the modes of a tie are one function, so the first stands for all.
    modes = tuple(terms_of(cell).modes[: cell.size].T)
    moments = norms = 0
    blocks = split(np.arange(cell.size), cell.grid_shapes)
    for grid, rows in zip(cell.grids, blocks, strict=True):
        tables = _tables(cell, grid)
        rules = [t * (a.multiplicity() / a.period) for t, a in zip(tables, grid, strict=True)]
        moments += _contract(values[rows], rules)[(..., *modes)]
        squares = zip(tables, rules, modes, strict=True)
        norms += math.prod((table * w).sum(axis=1)[k] for table, w, k in squares)
    return Series(lattice, np.moveaxis(np.divide(moments, norms), -1, 0).astype(values.dtype))


def at_nodes(p: Series) -> Inexact[np.ndarray, "size *value"]:
    """`p.values`."""
    cell = cell_of(p.lattice)
    shape = p.coefficients.shape[1:]
    if not is_small(cell, p.coefficients):
        return np.asarray(p.values)
    dense = terms_of(cell).to_dense_in_numpy(np.asarray(p.coefficients))
    grids = (_contract(dense, [table.T for table in _tables(cell, grid)]) for grid in cell.grids)
    rows = [grid.reshape(*shape, math.prod(grid.shape[len(shape) :])) for grid in grids]
    return np.moveaxis(np.concatenate(rows, axis=-1), -1, 0)


def weighted(p: Series, factors: np.ndarray) -> Series:
    """`p` with each coefficient multiplied by a factor."""
    coefficients = np.asarray(p.coefficients)
    return Series(p.lattice, (coefficients.T * factors).T.astype(coefficients.dtype))


class Polynomial(ModeSum):
    """A sum of any distinct modes, which can become a series."""

    def __init__(self, modes: Modes, coefficients: Inexact[np.ndarray, "n *value"]) -> None:
        super().__init__(modes, coefficients)
        self._modes = modes
        self._coefficients = coefficients

    def to_series(self, dtype: DTypeLike, tol: float) -> Series | None:
        """On a small lattice that drops no more than `tol`, unless its tables are too large."""
        spectrum = Spectrum(self._modes, magnitudes(self._coefficients))
        degree = spectrum.box(tol / self._modes.shape[1]).tolist()
        if math.prod(n + 1 for n in degree) > _MOST_ENTRIES:
            return None
        grid = cartesian(degree, len(degree))
        lattice = smallest_lattice(spectrum, tol, grid)
        return collected(self._modes, self._coefficients.astype(dtype), lattice)


def as_function(p: Series) -> Callable[[Points], Values]:
    """A series as a function of a few points."""
    cell = cell_of(p.lattice)
    if is_small(cell, p.coefficients):
        return ModeSum(terms_of(cell).modes, plain_coefficients(p))

    def padded(points: Points) -> Values:
        # A fixed count of points needs one compilation.
        return np.asarray(p(np.resize(points, (_POINTS_AT_ONCE, cell.dim))))[: len(points)]

    def in_chunks(points: Points) -> Values:
        starts = range(0, len(points), _POINTS_AT_ONCE)
        return np.concatenate([padded(points[i : i + _POINTS_AT_ONCE]) for i in starts])

    return in_chunks
