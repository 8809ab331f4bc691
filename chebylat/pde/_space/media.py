"""The media of the separable operator that is nearest to one with variable coefficients.

The operator Σᵢ aᵢ(x) ∂ᵢ² is separable if aᵢ = stiffnessᵢ(xᵢ) Πⱼ≠ᵢ densityⱼ(xⱼ), up to a number.
The logarithm of that is a sum of functions of one variable, so its least-squares fit to log |aᵢ| is
made of means over the other axes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .basis import Field, contract
from .eigenbases import Medium
from .galerkin import Galerkin

# These are tuned, and change only the iterations, which `benchmarks/pde.py` times.
# What a coefficient counts as where it vanishes, relative to its largest value.
_VANISHING_STAND_IN = 1e-3
# With n functions on [-1, 1], the modes at the edge of a lattice's set have a squared wave number
# of about n³ over this. It lies between the n² of the lowest waves and the n⁴ of the highest.
_EDGE_DIVISOR = 18
# The most by which the other axes may move an axis's `edge` from its own.
_EDGE_RANGE = 30


class _LogarithmicFit(NamedTuple):
    """log |coefficient| ≈ mean + Σᵢ profiles[i](xᵢ)."""

    mean: Any
    profiles: list[Any]


def _fit_logarithm(space: Galerkin, field: Field | None) -> _LogarithmicFit:
    dim = space.layout.cell.dim
    if field is None:
        return _LogarithmicFit(0.0, [0.0] * dim)
    size = abs(field)
    largest = jnp.where(size.max() > 0, size.max(), 1)
    # A coefficient that vanishes on a face says little about its neighbourhood.
    vanishes = size <= float(np.finfo(size.dtype).eps) * largest
    logarithm = jnp.log(jnp.where(vanishes, _VANISHING_STAND_IN * largest, size))
    if field.size == 1:
        return _LogarithmicFit(logarithm.reshape(()), [0.0] * dim)
    mean = space.mean(logarithm)
    logarithm = jnp.broadcast_to(logarithm, space.layout.grid)
    weights = [basis.interval.weights[None] for basis in space.bases[0]]

    def profile(axis: int) -> Array:
        rows = [None if other == axis else weights[other] for other in range(dim)]
        return contract(rows, logarithm).ravel() - mean

    return _LogarithmicFit(mean, list(map(profile, range(dim))))


def _robin_weights(
    space: Galerkin, component: int, axis: int, stiffness: Array
) -> Float[Array, " 2"]:
    """What the Robin conditions add to the energy of a second derivative, at each end."""
    real = space.half_widths.dtype
    weights = jnp.zeros(2, real)
    for face in space.natural_faces(component):
        if face.axis == axis and face.alpha is not None:
            alpha = abs(face.alpha.field(jnp.result_type(face.alpha.values, real))).astype(real)
            weight = stiffness[-face.side] * space.mean(alpha) / space.half_widths[axis] / 2
            weights = weights.at[face.side].set(weight)
    return weights


def fit_media(
    space: Galerkin,
    component: int,
    orders: Sequence[int],
    leading: Sequence[Field | None],
    mass: Field | None,
) -> list[Medium]:
    """A component's medium on each axis, from the coefficient of its highest derivative there.

    A line has no other axis to give it a density, so there any `mass` does.
    """
    dim = len(orders)
    real = space.half_widths.dtype
    # Axes that share a coefficient share its fit.
    distinct = {id(field): field for field in leading}
    fitted = {key: _fit_logarithm(space, field) for key, field in distinct.items()}
    fits = [fitted[id(field)] for field in leading]

    # An axis without a derivative gets the eigenfunctions of the second.
    powers = [order or 2 for order in orders]
    edges = [
        (count**3 / _EDGE_DIVISOR) ** 0.5 * space.layout.blocks[axis] / space.half_widths[axis]
        for axis, count in enumerate(space.layout.counts)
    ]
    log_symbols = [fits[axis].mean + powers[axis] * jnp.log(edges[axis]) for axis in range(dim)]

    def medium(axis: int) -> Medium:
        others = [other for other in range(dim) if other != axis] or [axis]
        zeros = jnp.zeros(space.layout.grid[axis], real)
        stiffness = jnp.exp(zeros + fits[axis].profiles[axis])
        density = jnp.exp(zeros + sum(fits[other].profiles[axis] for other in others) / len(others))
        if dim == 1 and mass is not None:
            density = jnp.exp(zeros + _fit_logarithm(space, mass).profiles[0])
        robin = jnp.zeros(2, real)
        if orders[axis] <= 2:
            robin = _robin_weights(space, component, axis, stiffness)
        # The wave number on this axis whose symbol equals that of the others at their edges.
        log_symbol = sum(log_symbols[other] for other in others) / len(others)
        edge = jnp.exp((log_symbol - fits[axis].mean) / powers[axis])
        edge = jnp.clip(edge, edges[axis] / _EDGE_RANGE, _EDGE_RANGE * edges[axis])
        return Medium(space.half_widths[axis], stiffness, density, robin, edge)

    return list(map(medium, range(dim)))
