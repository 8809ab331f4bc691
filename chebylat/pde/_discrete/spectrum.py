"""The numbers by which a steady equation's rows are taken to act on the eigenfunctions."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from .._statement.equation import term_along
from .galerkin import Galerkin
from .separable import Coefficients, Separable, own_orders


def _phase(number: Array) -> Array:
    return jnp.where(number == 0, 1, jnp.sign(number))


def _leading(separable: Separable, terms: Coefficients, i: int) -> list[tuple[int, int, Array]]:
    """Each axis along which row i differentiates its own component, the order and the level."""
    dim = len(separable.lines[i])
    return [
        (axis, order, separable.level(i, terms[i, term_along(i, dim, axis, order)], axis))
        for axis, order in enumerate(own_orders(terms, i, dim))
        if order
    ]


def _schur(space: Galerkin, separable: Separable, terms: Coefficients, i: int) -> Array:
    """What a multiplier such as a pressure does to its constraint, through the other rows."""
    dim, total = space.layout.cell.dim, jnp.zeros((), space.half_widths.dtype)
    for j, axis in np.ndindex(len(separable.lines), dim):
        keys = [(i, j, 1), (j, i, 1), (j, j, 2)]
        fields = [terms.get((row, term_along(k, dim, axis, order))) for row, k, order in keys]
        if j != i and all(field is not None for field in fields):
            constraint, force, diffusion = map(space.mean, fields)  # pyright: ignore
            total = total.astype(force.dtype) - constraint * force / diffusion / (2 * dim)
    return jnp.where(jnp.isfinite(total), total, 0)


def _unit(
    space: Galerkin, separable: Separable, terms: Coefficients, i: int, dtype: DTypeLike
) -> Array:
    """The order of magnitude, with its sign, of row i's least eigenvalue that is not zero."""
    widths = 2 * space.half_widths.astype(dtype)
    parts = [
        (-1) ** (order // 2) * level / widths[axis] ** order
        for axis, order, level in _leading(separable, terms, i)
    ]
    if not parts:
        return _schur(space, separable, terms, i).astype(dtype)
    sizes = abs(jnp.stack(parts))
    return jnp.stack(parts)[jnp.where(sizes > 0, sizes, jnp.inf).argmin()]


def constant_gain(
    space: Galerkin, separable: Separable, terms: Coefficients, dtype: DTypeLike
) -> Inexact[Array, " components"]:
    """For each component, a reaction that is of one size with the rest of its row."""
    units = jnp.stack([_unit(space, separable, terms, i, dtype) for i in range(len(space.bases))])
    return jnp.where(units == 0, 1, units)


def spectra(
    space: Galerkin,
    separable: Separable,
    terms: Coefficients,
    anchors: Inexact[Array, " components"] | None,
    dtype: DTypeLike,
) -> list[Inexact[Array, "*free"]]:
    """Each component's eigenvalues, kept away from zero. `anchors` act on the constants alone."""
    results, dim = [], space.layout.cell.dim
    for i, lines in enumerate(separable.lines):
        shape, leading = [len(line.waves) for line in lines], _leading(separable, terms, i)
        even, unit = separable.symbol(terms, i, i), _unit(space, separable, terms, i, dtype)
        values = jnp.zeros(shape, dtype) if even is None else jnp.broadcast_to(even, shape)
        sign = _phase(values[(-1,) * dim])
        # An odd derivative has no real eigenvalues, so its size stands in.
        for axis, order, level in leading:
            if order % 2:
                values += sign * (abs(level) * separable.waves(i, axis) ** order).astype(dtype)
        if not leading:
            values += unit
        elif anchors is not None:
            values = values.at[(0,) * dim].add(anchors[i])
        reaction = terms.get((i, term_along(i, dim)))
        floor = (
            abs(unit)
            if reaction is None
            else jnp.maximum(abs(unit), abs(separable.level(i, reaction)))
        )
        floor = jnp.where(floor > 0, 1e-3 * floor, 1)
        results.append(jnp.where(abs(values) < floor, sign * floor.astype(dtype), values))
    return results
