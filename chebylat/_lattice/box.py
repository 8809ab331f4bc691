"""The affine map between [-1, 1] and each axis of a domain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._kernels.arrays import X64_REMEDY, along, nan_unless, working_dtype
from .arguments import Domain

# How far outside the domain, in units of the bounds' rounding error, a point counts as inside.
_SLACK = 4
_FEWEST_STEPS = 16


def centres(domain: Domain) -> Float[np.ndarray, " dim"]:
    return np.array([low / 2 + high / 2 for low, high in domain])


def half_widths(domain: Domain) -> Float[np.ndarray, " dim"]:
    return np.array([high / 2 - low / 2 for low, high in domain])


def check_resolved(domain: Domain, dtype: DTypeLike) -> None:
    """Refuse a box in which coordinates of `dtype` overflow, or nearly all round to one number."""
    precision = jnp.finfo(dtype)
    for axis, (bounds, half_width) in enumerate(zip(domain, half_widths(domain), strict=True)):
        reach = max(map(abs, bounds))
        step = max(float(precision.eps) * reach, float(precision.tiny))
        if reach > float(precision.max) or half_width < _FEWEST_STEPS * step:
            remedy = f"{X64_REMEDY}, or shift" if precision.bits < 64 else "Shift"
            raise ValueError(
                f"{precision.dtype} cannot tell the points of {bounds} on axis {axis} apart. "
                f"{remedy} and scale that variable."
            )


def from_reference(
    bounds: tuple[float, float], reference: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Static coordinates mapped into `bounds`, with ±1 landing exactly on them."""
    low, high = bounds
    mapped = np.clip(centres((bounds,)) + half_widths((bounds,)) * reference, low, high)
    return np.select([reference == -1, reference == 1], [low, high], mapped)


def contains(domain: Domain, x: Float[Array | np.ndarray, "*points dim"]) -> Any:
    """Which points lie in the domain, or outside by no more than their rounding error."""
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else working_dtype(x.dtype)
    low, high = np.array(domain).T
    slack = _SLACK * float(jnp.finfo(dtype).eps) * np.maximum(abs(low), abs(high))
    low, high = (along(bound, -1, x.ndim).astype(dtype) for bound in (low - slack, high + slack))
    return ((x.astype(dtype) >= low) & (x.astype(dtype) <= high)).all(axis=-1)


def to_reference(
    domain: Domain, x: Float[Array, "*points dim"], dtype: DTypeLike, extrapolate: bool
) -> tuple[Float[Array, "*points dim"], Bool[Array, "*points"]]:
    """Points mapped to [-1, 1]^dim in `dtype`, and which of them a series may be evaluated at.

    The others are replaced by the centre, so that they cannot spoil a gradient in the coefficients.
    """
    check_resolved(domain, dtype)
    centre, half_width = (
        along(table, -1, x.ndim).astype(dtype) for table in (centres(domain), half_widths(domain))
    )
    reference = (x.astype(dtype) - centre) / half_width
    if extrapolate:
        allowed = jnp.isfinite(reference).all(axis=-1)
    else:
        allowed = contains(domain, x)
        # Clip the value but not the derivative, which `clip` would halve on the boundary.
        reference += lax.stop_gradient(jnp.clip(reference, -1, 1) - reference)
    return jnp.where(allowed[..., None], reference, 0), allowed


def poison(allowed: Bool[Array, "*points"], x: Float[Array, "*points"]) -> Float[Array, "*points"]:
    """Zero where allowed. Elsewhere NaN, and so are its first three derivatives in `x`."""
    return (nan_unless(allowed, x.dtype) * x) ** 3
