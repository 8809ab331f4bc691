"""The error of an interpolant, judged by the coefficients at the edge of its spectrum."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, UInt8

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import distinct_modes
from .._kernels.arrays import columnwise
from .._lattice.lattice import cell_of
from .._series.series import Series, check_series
from .._transform import to_values

# A missing mode counts twice, absent and aliased. The rest allows for peaks between the nodes.
_SAFETY = 4.5
# Bounds on the missing modes' size, in units of the outer shell.
_LEAST_TAIL, _MOST_TAIL = 0.002, 2.0
# A thick shell that falls by more than this says little of its own outer edge.
_STEEP = 0.2
_THICK, _THIN = 0.1, 0.02
# With no samples off the nodes to check it, an estimate errs further on the high side.
_MARGIN = 1.2
# A composite lattice's Lebesgue constant, over that of a Bravais lattice.
_COMPOSITE_GAIN = 3
# The floor for an unresolved series is gain · share^power, in units of its variation. Fitted.
_FAKE_GAIN, _FAKE_POWER, _MOST_FAKE = 20, 1.5, 3

Shells = UInt8[np.ndarray | Array, "dim 2 size"]


def shell_width(degree: int, share: float = _THICK) -> int:
    """About `share` of the degree. It is even, so that a shell holds modes of both parities."""
    return 2 * max(1 + (degree >= 30), round(degree * share / 2))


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
            for table, share in zip(shells[axis], (_THICK, _THIN), strict=True):
                table[:] = np.minimum(room // shell_width(extent - 1, share), 2)
    return shells


def tail_factors(
    shells: Shells, power: Float[np.ndarray | Array, " size"], backend: ModuleType = np
) -> Any:
    """The factor by which each coefficient stands for the missing ones, from their squares.

    It sums the geometric series that continues the two outer shells, and is zero further in.
    """
    # The floor keeps the roots differentiable, and makes shells of zeros look flat.
    floor = float(np.finfo(power.dtype).eps) ** 2.5

    def continued(shell: Any) -> tuple[Any, Any]:
        last, before = (backend.where(shell == depth, power, 0).sum() + floor for depth in (0, 1))
        ratio = backend.exp(backend.minimum(backend.log(last) - backend.log(before), 0) / 2)
        factor = ratio / backend.maximum(1 - ratio, ratio / _MOST_TAIL)
        return ratio, backend.where(shell == 0, backend.maximum(factor, _LEAST_TAIL), 0)

    def along_axis(pair: Any) -> Any:
        (ratio, thick), (_, thin) = map(continued, pair)
        return backend.where(ratio < _STEEP, thin, thick)

    return functools.reduce(backend.maximum, map(along_axis, shells))


def _normalised(
    coefficients: Inexact[Array, "size *value"],
) -> tuple[Inexact[Array, "size columns"], Float[Array, "size columns"], Float[Array, ""]]:
    """The coefficients and their squares, in a unit that keeps the squares in range."""
    columns = coefficients.reshape(len(coefficients), -1)
    largest = abs(columns).max(initial=0)
    unit = lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    columns = columns / unit.astype(columns.dtype)
    return columns, (columns * columns.conj()).real, unit


@functools.partial(jax.jit, static_argnums=0)
def _tail(
    cell: Cell, shells: Shells, coefficients: Inexact[Array, "size *value"]
) -> Float[Array, ""]:
    columns, power, unit = _normalised(coefficients)
    factors = columnwise(lambda power: tail_factors(shells, power, jnp), power)
    # Summing at the nodes tells a peak from noise, which a norm of the coefficients cannot.
    missing = columnwise(
        functools.partial(to_values, cell), columns * factors.astype(columns.dtype)
    )
    rounding = abs(coefficients).max(initial=0) * float(jnp.finfo(unit.dtype).eps)
    return unit * _SAFETY * abs(missing).max(initial=0) + rounding


def _unresolved(shells: Shells, coefficients: Inexact[Array, "size *value"]) -> Float[Array, ""]:
    """A floor from the outer shells' share of the variation: aliasing can fake their decay."""
    _, power, unit = _normalised(coefficients)
    depth = shells[:, 0].min(axis=0)[1:, None]
    last, outer, whole = (jnp.where(depth <= most, power[1:], 0).sum(axis=0) for most in range(3))
    seen = last > 0
    last, outer, whole = (jnp.log(jnp.where(seen, part, 1)) / 2 for part in (last, outer, whole))
    share = jnp.exp(_FAKE_POWER * ((last + outer) / 2 - whole))
    floor = jnp.exp(whole) * jnp.minimum(_FAKE_GAIN * share, _MOST_FAKE)
    return unit * jnp.where(seen, floor, 0).max(initial=0)


@functools.partial(jax.jit, static_argnums=0)
def _estimate(
    cell: Cell, shells: Shells, coefficients: Inexact[Array, "size *value"]
) -> Float[Array, ""]:
    composite = max(map(cell.stagger, range(cell.dim))) > 2
    margin = _MARGIN * (_COMPOSITE_GAIN if composite else 1)
    tail = _tail(cell, shells, coefficients)
    return jnp.maximum(margin * tail, _unresolved(shells, coefficients))


def tail_error(p: Series) -> Float[Array, ""]:
    """The error that the decay alone suggests, for callers that also check off the nodes."""
    return _tail(cell_of(p.lattice), shells_of(cell_of(p.lattice)), p.coefficients)


def error_estimate(p: Series) -> Float[Array, ""]:
    """An estimate of max |p − f|, for the function f that `p` interpolates.

    The decay of the two outer shells of coefficients is continued along each axis, at the cost of
    one inverse transform. The estimate is usually a few times too high, but it is no bound: it
    cannot see what the nodes miss, and it takes f to be constant along an axis of one node.

    Returns:
        One absolute error, the largest over all components.
    """
    p = check_series(p)
    return _estimate(cell_of(p.lattice), shells_of(cell_of(p.lattice)), p.coefficients)
