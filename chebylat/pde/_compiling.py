"""How the PDE programs are traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import PyTreeT
from .._jax.compiling import jit_quickly
from .._jax.programs import SOLVERS


def promoting(function: Callable) -> Callable:
    """Let real tables meet complex fields, even for a user who has made promotion strict."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    return wrapped


def compiled(function: Callable, static_argnums: int | tuple[int, ...] = ()) -> Any:
    """`jax.jit`, as every program that holds a user's equation needs it. Only so many are kept."""
    return jit_quickly(promoting(function), static_argnums, SOLVERS)


def replaced_if(stale: Bool[Array, ""], make: Callable[[], PyTreeT], old: PyTreeT) -> PyTreeT:
    """Unlike `cond`, a loop also skips the work under `vmap` when no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.bool_(False), make()), (stale, old)
    )[1]
