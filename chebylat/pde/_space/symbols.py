"""What preconditions a steady equation: the symbols of its rows, and its coarse unknowns."""

import bisect
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int

from .._tracing.terms import term_along
from .forms import Coefficients, own_orders
from .galerkin import Galerkin
from .layout import Layout, reproduced
from .separable import Separable

# A symbol stays above this share of its row's least eigenvalue, or of its reaction, so that one
# resonant mode cannot drown the others. It is tuned, and changes only the iterations.
_LEAST_SYMBOL = 1e-3


class _Leading(NamedTuple):
    """The highest derivative of a row's own component along an axis."""

    axis: int
    order: int
    coefficient: Inexact[Array, ""]


def _leading(separable: Separable, terms: Coefficients, i: int) -> list[_Leading]:
    dim = len(separable.lines[i])
    leading = []
    for axis, order in enumerate(own_orders(terms, i, dim)):
        if order:
            field = terms[i, term_along(i, dim, axis, order)]
            leading.append(_Leading(axis, order, separable.effective(i, field, axis)))
    return leading


def _schur_complement(space: Galerkin, terms: Coefficients, i: int) -> Array:
    """What a multiplier such as a pressure does to its constraint, through the other rows.

    For Stokes's equations the Schur complement is near a multiple of the mass matrix: see Elman,
    Silvester and Wathen, *Finite Elements and Fast Iterative Solvers* (2014).
    """
    dim = space.layout.cell.dim
    total = jnp.zeros((), space.half_widths.dtype)
    for j, axis in np.ndindex(len(space.bases), dim):
        constraint = terms.get((i, term_along(j, dim, axis, 1)))
        force = terms.get((j, term_along(i, dim, axis, 1)))
        diffusion = terms.get((j, term_along(j, dim, axis, 2)))
        if j == i or constraint is None or force is None or diffusion is None:
            continue
        share = space.mean(constraint) * space.mean(force) / space.mean(diffusion) / (2 * dim)
        total = total.astype(share.dtype) - share
    return jnp.where(jnp.isfinite(total), total, 0)


def _least_eigenvalue(
    space: Galerkin, separable: Separable, terms: Coefficients, i: int, dtype: DTypeLike
) -> Array:
    """The order of magnitude, with its sign, of row i's least eigenvalue that is not zero."""
    widths = 2 * space.half_widths.astype(dtype)
    parts = [
        (-1) ** (order // 2) * coefficient / widths[axis] ** order
        for axis, order, coefficient in _leading(separable, terms, i)
    ]
    if not parts:
        return _schur_complement(space, terms, i).astype(dtype)
    stacked = jnp.stack(parts)
    sizes = abs(stacked)
    return stacked[jnp.where(sizes > 0, sizes, jnp.inf).argmin()]


def least_eigenvalues(
    space: Galerkin, separable: Separable, terms: Coefficients, dtype: DTypeLike
) -> Inexact[Array, " components"]:
    """For each row, a reaction that is of one size with its derivatives, or 1 if it has none."""
    rows = range(len(space.bases))
    values = jnp.stack([_least_eigenvalue(space, separable, terms, i, dtype) for i in rows])
    return jnp.where(values == 0, 1, values)


def inverse_symbols(
    space: Galerkin,
    separable: Separable,
    terms: Coefficients,
    mean_penalties: Inexact[Array, " components"] | None,
    dtype: DTypeLike,
) -> list[Inexact[Array, "*free"]]:
    """One over each row's symbol. The `mean_penalties` act on the constants alone."""
    dim = space.layout.cell.dim
    inverses = []
    for i in range(len(space.bases)):
        even = separable.symbol(terms, i, i)
        symbol = jnp.zeros(separable.shape(i), dtype) + (0 if even is None else even)
        highest = symbol[(-1,) * dim]
        sign = jnp.where(highest == 0, 1, jnp.sign(highest))
        symbol += sign * separable.odd_symbol(terms, i)

        least = _least_eigenvalue(space, separable, terms, i, dtype)
        if not any(own_orders(terms, i, dim)):
            symbol += least
        elif mean_penalties is not None:
            symbol = symbol.at[(0,) * dim].add(mean_penalties[i])

        size = abs(least)
        if (reaction := terms.get((i, term_along(i, dim)))) is not None:
            size = jnp.maximum(size, abs(separable.effective(i, reaction)))
        floor = jnp.where(size > 0, _LEAST_SYMBOL * size, 1)
        inverses.append(1 / jnp.where(abs(symbol) < floor, sign * floor.astype(dtype), symbol))
    return inverses


@functools.lru_cache(maxsize=32)
def coarse_unknowns(layout: Layout, most: int) -> Int[np.ndarray, " coarse"]:
    """The unknowns of the largest shrunken copy of the layout that has at most so many.

    The bases are graded, so these span the same kind of space at a lower degree. Each component
    gives up as many degrees as before, which keeps a pressure stable.
    """
    modes = np.pad(reproduced(layout.cell), (0, 1))
    pairs = zip(layout.masks, layout.trims, strict=True)
    degrees = np.concatenate([-(-np.argwhere(mask) // layout.blocks) + own for mask, own in pairs])
    highest = max(layout.counts)

    def kept_at(degree: int) -> np.ndarray:
        stretched = np.minimum(degrees * highest // degree, layout.counts)
        return np.flatnonzero(modes[tuple(stretched.T)])

    degree = bisect.bisect(range(1, highest + 1), most, key=lambda own: len(kept_at(own)))
    return kept_at(max(degree, 1))[:most]
