"""The error of an interpolant, judged by the coefficients at the edge of its spectrum.

The error is at most twice the sum of the missing coefficients (Trefethen, Approximation Theory and
Approximation Practice, chapter 4). Along each axis, a *shell* is the last few modes before the
spectrum ends. If the outer shell's norm is r times that of the next, geometric decay makes the
missing modes r / (1 − r) times the outer shell. The estimate is the largest value at the nodes of
the shells so scaled, times a safety factor.

Aliasing can fake that decay in a series that is far from resolved. So the estimate is never below
V min(20 s^1.5, 3), where V is the norm of all that varies and s the outer shells' share of it.
"""

import functools
import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt8

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import distinct_modes
from .._jax.arrays import SMALL, columnwise, like, matmul, take
from .._jax.compiling import jit_quickly
from .ilfft import to_values

Shells = UInt8[np.ndarray | Array, "dim 2 size"]


class _EstimateTuning(NamedTuple):
    """The parameters of the estimate. Tuned, and judged by benchmarks/samples.py."""

    # A missing mode counts twice, absent and aliased. The rest allows for peaks between the nodes.
    safety: float = 4.5
    # With no samples off the nodes to check it, an estimate errs further on the high side.
    margin: float = 1.2
    # Bounds on the missing modes' size, in units of the outer shell.
    least_tail: float = 0.002
    most_tail: float = 2.0
    # The widths of a thick and of a thin shell, as shares of the degree.
    thick: float = 0.1
    thin: float = 0.02
    # From this degree on, a shell is at least four modes wide, and not two.
    high_degree: int = 30
    # A thick shell that falls by more than this says little of its own outer edge, so thin ones
    # serve.
    steep: float = 0.2
    # A composite lattice's Lebesgue constant, over that of a Bravais lattice.
    composite_lebesgue: int = 3
    # The numbers of the floor for an unresolved series.
    floor_factor: int = 20
    floor_power: float = 1.5
    highest_floor: int = 3

    # Squares are raised by this power of eps: far below rounding's eps², yet no zero in float32.
    least_power: float = 2.5


_TUNING = _EstimateTuning()


def shell_width(degree: int, share: float = _TUNING.thick) -> int:
    """About `share` of the degree. It is even, so that a shell holds modes of both parities."""
    return 2 * max(1 + (degree >= _TUNING.high_degree), round(degree * share / 2))


@functools.lru_cache(maxsize=2)
def shells_of(cell: Cell) -> Shells:
    """How many thick and thin shells lie beyond each mode on each axis: 0, 1, or 2 for any more."""
    terms = terms_of(cell)
    shells = np.full((cell.dim, 2, cell.size), 2, np.uint8)
    for axis, extent in enumerate(terms.box):
        if extent > 1:
            # The modes are downward closed, so a line's length is its first missing mode.
            _, line = distinct_modes(np.delete(terms.modes, axis, axis=1))
            room = (np.bincount(line)[line] - 1 - terms.modes[:, axis])[: cell.size]
            for table, share in zip(shells[axis], (_TUNING.thick, _TUNING.thin), strict=True):
                table[:] = np.minimum(room // shell_width(extent - 1, share), 2)
    return shells


def _factors(shells: Shells, sums: Any, backend: ModuleType) -> Any:
    """`tail_factors` of many columns, from the power `(dim, 2, 2, columns)` in each shell."""
    # The floor keeps the roots differentiable, and makes shells of zeros look flat.
    logs = backend.log(sums + float(np.finfo(sums.dtype).eps) ** _TUNING.least_power)
    ratios = backend.exp(backend.minimum(logs[:, :, 0] - logs[:, :, 1], 0) / 2)
    factors = ratios / backend.maximum(1 - ratios, ratios / _TUNING.most_tail)
    steep = ratios[:, :1] < _TUNING.steep
    is_thin = np.array([[[False], [True]]])
    chosen = backend.where(steep == is_thin, factors.clip(_TUNING.least_tail), 0)
    pairs = itertools.product(range(len(shells)), range(2))
    each = (backend.where(shells[pair][:, None] == 0, chosen[pair][None], 0) for pair in pairs)
    return functools.reduce(backend.maximum, each)


def tail_factors(shells: Shells, power: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
    """The factor by which each coefficient stands for the missing ones, from their squares.

    It sums the geometric series that continues the two outer shells, and is zero further in.
    """
    tables = shells.reshape(-1, len(power))
    sums = [np.where(table == depth, power, 0).sum() for table in tables for depth in (0, 1)]
    return _factors(shells, np.stack(sums).reshape(-1, 2, 2, 1), np)[:, 0]


class _Zones(NamedTuple):
    """Groups of modes that lie in the same shells, so that one pass over them gives every sum.

    Attributes:
        labels: Each mode's zone.
        shells: Each zone's shells.
        members: The zones at each depth of each shell, then at each least depth on any axis.
    """

    labels: Int[np.ndarray, " size"]
    shells: Shells
    members: Bool[np.ndarray, "sums zones"]


@functools.lru_cache(maxsize=2)
def _zones_of(cell: Cell) -> _Zones:
    # The constant, which is no part of the variation, gets a zone of its own.
    rows = np.vstack([shells_of(cell).reshape(-1, cell.size), np.arange(cell.size) > 0])
    zones, labels = distinct_modes(rows.T)
    shells = zones.T[:-1].reshape(cell.dim, 2, -1)
    varying = zones.T[-1] > 0
    depths = np.arange(3)[:, None]
    in_shells = (shells[:, :, None] == depths[:2]).reshape(-1, len(zones))
    members = np.vstack([in_shells, (shells[:, 0].min(axis=0) == depths) & varying])
    return _Zones(labels.astype(np.int32), shells, members)


def _largest(array: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The greatest magnitude. XLA compiles `argmax` as one kernel, and `max` as a faster chain."""
    flat = array.ravel()
    return abs(flat[abs(flat).argmax()]) if 0 < flat.size <= SMALL else abs(flat).max(initial=0)


def _unresolved(sums: Float[Array, "3 columns"]) -> Float[Array, ""]:
    """A floor from the outer shells' share of the variation: aliasing can fake their decay."""
    seen = sums[0] > 0
    parts = itertools.accumulate(sums)
    last, outer, whole = (jnp.log(jnp.where(seen, part, 1)) / 2 for part in parts)
    share = jnp.exp(_TUNING.floor_power * ((last + outer) / 2 - whole))
    floor = jnp.exp(whole) * jnp.minimum(_TUNING.floor_factor * share, _TUNING.highest_floor)
    return jnp.where(seen, floor, 0).max(initial=0)


@jit_quickly
def _estimate(
    cell: Cell, labels: Int[Array, " size"], coefficients: Inexact[Array, "size *value"]
) -> Float[Array, ""]:
    zones = _zones_of(cell)
    columns = coefficients.reshape(len(coefficients), -1)
    largest = _largest(columns)
    # In this unit the squares stay in range.
    unit = lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    columns = columns / unit.astype(columns.dtype)
    power = (columns * columns.conj()).real
    power = jax.ops.segment_sum(power, labels, zones.members.shape[1], mode="promise_in_bounds")
    sums = matmul(like(zones.members, power), power)
    factors = _factors(zones.shells, sums[:-3].reshape(cell.dim, 2, 2, sums.shape[1]), jnp)
    # Summing at the nodes tells a peak from noise, which a norm of the coefficients cannot.
    modes = (columns * take(factors, labels).astype(columns.dtype)).reshape(coefficients.shape)
    missing = columnwise(functools.partial(to_values, cell), modes)
    tail = unit * _TUNING.safety * _largest(missing) + largest * float(jnp.finfo(unit.dtype).eps)
    composite = max(map(cell.stagger, range(cell.dim))) > 2
    margin = _TUNING.margin * (_TUNING.composite_lebesgue if composite else 1)
    return jnp.maximum(margin * tail, unit * _unresolved(sums[-3:]))


def tail_error(cell: Cell, coefficients: Inexact[Array, "size *value"]) -> Float[Array, ""]:
    """The estimate, the largest over all components."""
    return _estimate(cell, _zones_of(cell).labels, coefficients)
