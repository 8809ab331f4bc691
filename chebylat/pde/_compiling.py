"""How the PDE programs are traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._kernels.compiling import jit_quickly
from .._kernels.programs import SOLVERS

_Tree = TypeVar("_Tree")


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


def replaced_if(stale: Bool[Array, ""], make: Callable[[], _Tree], old: _Tree) -> _Tree:
    """Unlike `cond`, a loop also skips the work under `vmap` when no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.bool_(False), make()), (stale, old)
    )[1]
