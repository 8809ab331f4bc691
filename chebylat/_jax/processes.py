"""Looking at concrete arrays, which may be spread over several processes."""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Shaped


def spans_processes(array: Any) -> bool:
    """Whether this process lacks some of a concrete array."""
    concrete = isinstance(array, Array) and not isinstance(array, Tracer)
    return concrete and not (array.is_fully_addressable or array.is_fully_replicated)


def for_checks(array: Any) -> Any:
    """NumPy's view, on which a check compiles nothing. An array that has none stays in place."""
    return array if spans_processes(array) else np.asarray(array)


def finite_rows(array: Any) -> Any:
    """Which entries along the first axis of a concrete array are finite throughout."""
    array = for_checks(array)
    return array.__array_namespace__().isfinite(array).all(axis=tuple(range(1, array.ndim)))


def gathered(array: Any) -> np.ndarray:
    """All of a concrete array, for an error message. Every process must ask for it."""
    if spans_processes(array):
        array = jax.device_put(array, array.sharding.update(spec=jax.P()))
    return np.asarray(array)


def whole_first_axis(array: Shaped[Array, "n *rest"]) -> Shaped[Array, "n *rest"]:
    """`array`, gathered along its first axis if an explicit mesh axis or the processes split it."""
    if not (jax.typeof(array).sharding.spec[0] or spans_processes(array)):
        return array
    traced = isinstance(array, Tracer)
    sharding: Any = (jax.typeof(array) if traced else array).sharding
    whole = sharding.update(spec=jax.P(None, *sharding.spec[1:]))
    return jax.reshard(array, whole) if traced else jax.device_put(array, whole)
