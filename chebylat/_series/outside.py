"""What a function is outside its box: NaN, its polynomial, or a continuation from the faces."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._lattice.box import Box

Extrapolation = bool | Literal["nearest", "linear"]


def check_extrapolation(given: Any) -> Extrapolation:
    if not isinstance(given, str):
        return bool(given)
    if given not in ("nearest", "linear"):
        raise ValueError(f'`extrapolate` must be a bool, "nearest" or "linear"; got {given!r}.')
    return given


def continued(
    inside: Callable[..., Array], kind: str, dtype: np.dtype, boxes: list[Box], points: list[Array]
) -> Array:
    """`inside(*points)` at the nearest ones of their `boxes`, plus any slope times the distance."""
    points = [x.astype(dtype) for x in points]
    nearest = list(map(Box.nearest, boxes, points))
    if kind == "nearest":
        return inside(*nearest)
    value, change = jax.jvp(inside, nearest, list(map(jnp.subtract, points, nearest)))
    return value + change
