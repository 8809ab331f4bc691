"""A small cell that holds the exact result of an operation on series.

A Bravais lattice reproduces the modes in the Voronoi cell of its reciprocal lattice. That cell is
convex, so to hold a set of modes it need only exceed the set's *reach* along a few directions:
the largest dot product with any mode. Reaches add up in a product, with no modes to multiply out.

If an operand is on a sparse grid, the result is on that of just the modes that it can have.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from .._cell.basis import as_sparse, least_missing, terms_of
from .._cell.cell import Cell, norm_weights
from .._cell.code import code_of
from .._cell.embed import holds
from .._cell.sparse import SparseModes, check_size, packed, union
from .families import cartesian
from .lattice import Lattice, cell_of
from .periods import Integers, reciprocal_vectors, round_for_speed

Reach = Callable[[np.ndarray], int]

# Derived: times a degree below 2^31, and summed over a few axes, this stays within int64.
_LARGEST_INT64_DIRECTION = 2**28


def _reach_of(cell: Cell) -> Reach:
    modes = terms_of(cell).modes

    def reach(direction: np.ndarray) -> int:
        small = max(direction) < _LARGEST_INT64_DIRECTION
        return int((modes @ direction.astype(np.int64 if small else object)).max())

    return reach


def _excess(cell: Cell, reach: Reach) -> tuple[Fraction, bool]:
    """By what factor the modes overshoot a Bravais cell's spectrum, and whether they fit it."""
    weights = norm_weights(cell.scale, cell.periods).astype(object)
    # The Voronoi cell's wall towards a reciprocal vector v is k·v = v·v / 2, in the cell's norm.
    ratios = {}
    for vector in reciprocal_vectors(cell.motif):
        wall = np.array(vector, object) * np.array(cell.periods, object)
        ratios[vector] = Fraction(2 * reach(weights * wall), int((weights * wall) @ wall))
    # On the wall of twice a period a mode meets its own mirror image, which is no tie.
    fits = all(ratio < 1 or (ratio == 1 and 2 in vector) for vector, ratio in ratios.items())
    return max(ratios.values()), fits


def _grown(template: Cell, reach: Reach, degree: Integers) -> Cell:
    """The least multiple of a Bravais cell that holds the modes."""
    longest = max(template.periods)
    start = max(1, math.floor(_excess(template, reach)[0] * longest))

    def multiple(length: int) -> Cell:
        periods = tuple(-(-period * length // longest) for period in template.periods)
        periods = round_for_speed(periods, template.motif, degree)
        return Cell(periods, template.motif, template.scale)

    return next(cell for cell in map(multiple, itertools.count(start)) if _excess(cell, reach)[1])


def _holding(reach: Reach, templates: Sequence[Cell]) -> Cell:
    """The tensor grid of the modes, or a cell like one of `templates` if that is smaller."""
    degree = tuple(reach(axis) for axis in np.eye(templates[0].dim, dtype=object))
    bravais = (cell for cell in templates if len(cell.motif) > 1 and code_of(cell.motif))
    grown = (_grown(cell, reach, degree) for cell in bravais)
    best = min(grown, key=lambda cell: cell.size, default=None)
    if best is None or best.size >= math.prod(n + 1 for n in degree):
        return cell_of(cartesian(degree, len(degree)))
    return cell_of(Lattice(best.periods, best.motif, scale=best.scale))


def _in_order(*cells: Cell) -> list[Cell]:
    """So that `p + q` and `q + p` agree on their lattice."""
    return sorted(cells, key=lambda cell: (cell.periods, cell.motif, cell.scale))


@functools.lru_cache(maxsize=256)
def for_sum(first: Cell, second: Cell) -> Cell:
    cells = _in_order(first, second)
    for target, source in (cells, cells[::-1]):
        if holds(target, source):
            return target
    if first.sparse or second.sparse:
        factors = union(*(as_sparse(cell).factors for cell in cells))
        return Cell.of_modes(SparseModes(first.dim, factors))
    return _holding(lambda v: max(_reach_of(cell)(v) for cell in cells), cells)


@functools.lru_cache(maxsize=256)
def for_product(first: Cell, second: Cell) -> Cell:
    if first.sparse or second.sparse:
        return Cell.of_modes(as_sparse(first).times(as_sparse(second)))
    cells = _in_order(first, second)
    return _holding(lambda v: sum(_reach_of(cell)(v) for cell in cells), cells)


@functools.lru_cache(maxsize=256)
def for_power(cell: Cell, exponent: int) -> Cell:
    if modes := cell.sparse:
        check_size(1, cell.dim, exponent * int(modes.degrees.max()))
        total_degree = exponent * (least_missing(cell, 1) - 1)
        check_size(min(math.comb(cell.dim + total_degree, cell.dim), 2**63), cell.dim)
        factors = itertools.repeat(modes, exponent if cell.size > 1 else 0)
        constant = SparseModes.constant(cell.dim)
        return Cell.of_modes(functools.reduce(SparseModes.times, factors, constant))
    reach = _reach_of(cell)
    return _holding(lambda v: exponent * reach(v), [cell])


@functools.lru_cache(maxsize=256)
def for_antiderivative(cell: Cell, axis: int) -> Cell:
    if cell.sparse:
        linear = SparseModes(cell.dim, packed(axis, np.array([[0], [1]])))
        return Cell.of_modes(cell.sparse.times(linear))
    reach = _reach_of(cell)
    return _holding(lambda v: reach(v) + v[axis], [cell])


@functools.lru_cache(maxsize=256)
def without_axis(cell: Cell, axis: int) -> Cell:
    """For a marginal or a slice."""
    if cell.sparse:
        return Cell.of_modes(cell.sparse.without([axis])[0])

    def drop(entries: tuple) -> tuple:
        return entries[:axis] + entries[axis + 1 :]

    motif = tuple(dict.fromkeys(map(drop, cell.motif)))
    template = Cell(drop(cell.periods), motif, drop(cell.scale))
    reach = _reach_of(cell)
    return _holding(lambda v: reach(np.insert(v, axis, 0)), [template])
