"""Between the spectra of the sub-grids and the coefficients, one aliasing class at a time.

On sub-grid s, all the modes of a class look like one wave, so its spectrum holds Σ_k A[s, k] c_k.
On a Bravais lattice A is a Hadamard matrix of signs. On a composite one it is any small matrix,
which `composite_basis` inverts. Axes after those of the classes hold further functions.
docs/transforms.md derives both.
"""

import functools
import itertools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cell.cell import Cell, Plane, split
from .._cell.code import Code, bravais_basis, code_of
from .._cell.composite import composite_basis
from .._jax.arrays import like, take


def separate(cell: Cell, spectra: list[Float[Array, "..."]]) -> Float[Array, "size *columns"]:
    """The coefficients whose modes alias to the given spectrum on each sub-grid."""
    code = code_of(cell.motif)
    if code is not None:
        planes = _walsh_hadamard(cell, code, spectra, scale=0.5)
        return _fix_signs(cell, code, _flatten(cell, planes))
    basis = composite_basis(cell)
    planes = [spectra[plane.grid][_within_spectrum(cell, plane.sines)] for plane in cell.planes]
    return _flatten(cell, _mix(basis.to_coefficients, basis.pattern, planes))


def combine(cell: Cell, coefficients: Float[Array, "size *columns"]) -> list[Float[Array, "..."]]:
    """The inverse of `separate`. Waves that a sub-grid cannot see are left arbitrary."""
    code = code_of(cell.motif)
    if code is not None:
        planes = _unflatten(cell, _fix_signs(cell, code, coefficients))
        return _walsh_hadamard(cell, code, planes, scale=1.0)
    basis = composite_basis(cell)
    planes = iter(_mix(basis.to_planes, basis.pattern, _unflatten(cell, coefficients)))

    def join(counts: list[int]) -> Array:
        if not counts:
            return next(planes)
        parts = [join(counts[1:]) for _ in range(counts[0])]
        return jnp.concatenate(parts, axis=cell.dim - len(counts))

    return [join([len(axis.spans) for axis in grid]) for grid in cell.grids]


def _within_spectrum(cell: Cell, sines: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(s * n, (s + 1) * n) for s, n in zip(sines, cell.classes, strict=True))


def _flatten(cell: Cell, planes: list[Array]) -> Array:
    pairs = zip(planes, cell.planes, strict=True)
    return jnp.concatenate(
        [lax.collapse(array[plane.window], 0, cell.dim) for array, plane in pairs]
    )


def _unflatten(cell: Cell, coefficients: Array) -> list[Array]:
    def padded(block: Array, plane: Plane) -> Array:
        margins = [(s.start, n - s.stop) for s, n in zip(plane.window, cell.classes, strict=True)]
        return jnp.pad(block, margins + [(0, 0)] * (block.ndim - cell.dim))

    blocks = split(coefficients, [plane.shape for plane in cell.planes])
    return list(map(padded, blocks, cell.planes))


def _spread_over(array: Array, table: Array) -> Array:
    """A table of the first axes of `array`, shaped to broadcast against it."""
    return lax.expand_dims(table, range(table.ndim, array.ndim))


def _mix(matrices: np.ndarray, pattern: np.ndarray, planes: list[Array]) -> list[Array]:
    """Multiply the numbers of each class by its pattern's matrix."""

    def entry(values: np.ndarray, plane: Array) -> Array:
        return _spread_over(plane, take(like(values, plane), pattern)) * plane

    rows = matrices.transpose(1, 2, 0)
    return [functools.reduce(operator.add, map(entry, row, planes)) for row in rows]


def _fix_signs(cell: Cell, code: Code, coefficients: Array) -> Array:
    """On a shifted code, some modes are minus their Walsh function."""
    if not code.shift:
        return coefficients
    negated = _spread_over(coefficients, jnp.asarray(bravais_basis(cell, code)[1]))
    return jnp.where(negated, -coefficients, coefficients)


def _visible(cell: Cell, words: Iterable[int]) -> Bool[Array, "*classes"]:
    """The classes that a sub-grid of any of `words` can see."""
    below_half = [
        lax.broadcasted_iota(jnp.int32, cell.classes, axis) < (period + 1) // 2
        for axis, period in enumerate(cell.periods)
    ]
    each = (
        functools.reduce(operator.and_, (below_half[i] for i in range(cell.dim) if word >> i & 1))
        for word in words
    )
    return functools.reduce(operator.or_, each)


def _walsh_hadamard(cell: Cell, code: Code, planes: list[Array], scale: float) -> list[Array]:
    """A fast Walsh-Hadamard transform across the sub-grids, one stage per bit of the message.

    In a class that only some sub-grids can see, a bit that does not tell those apart is no pivot,
    and its stage just hands the one entry on to both sides. That covers all 3^dim boundary cases.
    """
    entries = [planes[grid] for grid in code.grids]
    for bit in (1 << stage for stage in range(code.rank)):
        pivot = _spread_over(planes[0], _visible(cell, code.words[bit : 2 * bit]))
        for start, low in itertools.product(range(0, len(entries), 2 * bit), range(bit)):
            a = entries[start + low]
            b = entries[start + low + bit]
            entries[start + low] = jnp.where(pivot, scale * (a + b), a + b)
            entries[start + low + bit] = jnp.where(pivot, scale * (a - b), a + b)
    return [entries[message] for message in np.argsort(code.grids)]
