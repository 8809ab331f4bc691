"""A rough inverse of I − w J, for the Jacobian J of a rate and the weight w of an implicit stage.

Components with the same conditions form a *group*, and share one eigenbasis. On each of its
functions J is then a small matrix of symbols, which is inverted exactly. So the coupling of a wave,
or of a stiff reaction, costs no iterations.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._discrete.basis import total
from .._discrete.forms import Coefficients
from .._discrete.layout import Layout, from_real, to_real
from .._discrete.setting import Setting
from .._iterations.vectors import Vector
from .._statement.equation import Equation
from .separable import Separable

# For each group, the inverse matrix on each eigenfunction.
Resolvent = list[Inexact[Array, "row column *free"]]

# A mode this near to the pole of 1 / (1 − w λ) is left as it is. It changes only the iterations.
_NEAR_POLE = 1e-2


def groups_of(layout: Layout) -> list[list[int]]:
    kinds = dict.fromkeys(layout.ends)
    return [[i for i, own in enumerate(layout.ends) if own == kind] for kind in kinds]


def shared_eigenbases(setting: Setting, equation: Equation) -> Separable:
    """For each group, the eigenbases of the highest derivatives that act on any of its members."""
    layout = setting.layout
    group_of = {i: group for group in groups_of(layout) for i in group}
    components = range(len(layout.ends))
    orders = [
        [max(equation.order(axis, j) for j in group_of[i]) for axis in range(layout.cell.dim)]
        for i in components
    ]
    separable = Separable.for_orthonormal(lax.stop_gradient(setting), orders, {}, equation.dtype)
    return Separable([separable.lines[group_of[i][0]] for i in components])


def resolvent_of(
    layout: Layout,
    separable: Separable,
    terms: Coefficients,
    weight: Float[Array, ""],
    dtype: np.dtype,
) -> Resolvent:
    def entry(i: int, j: int) -> Array:
        value = jnp.full(separable.shape(i), i == j, dtype)
        if (symbol := separable.symbol(terms, i, j)) is not None:
            value -= weight * symbol
        return value + weight * separable.odd_symbol(terms, i) if i == j else value

    def inverse(group: list[int]) -> Array:
        entries = list(itertools.starmap(entry, itertools.product(group, group)))
        if len(group) == 1:
            return 1 / jnp.where(abs(entries[0]) < _NEAR_POLE, 1, entries[0])[None, None]
        matrices = jnp.stack(entries, axis=-1).reshape(*entries[0].shape, len(group), len(group))
        return jnp.moveaxis(jnp.linalg.inv(matrices), (-2, -1), (0, 1))

    return list(map(inverse, groups_of(layout)))


def apply_resolvent(
    layout: Layout,
    separable: Separable,
    resolvent: Resolvent,
    moments: Vector,
    transposed: bool = False,
) -> Vector:
    boxes = layout.unpack(from_real(moments, layout.size))
    for group, inverse in zip(groups_of(layout), resolvent, strict=True):
        if transposed:
            # On real and imaginary parts, the transpose of a complex factor is its conjugate.
            inverse = inverse.swapaxes(0, 1).conj()
        shares = [separable.analyse(i, boxes[i]) for i in group]
        for i, row in zip(group, inverse, strict=True):
            boxes[i] = separable.synthesise(i, total(map(jnp.multiply, row, shares)))
    return to_real(layout.pack(boxes))
