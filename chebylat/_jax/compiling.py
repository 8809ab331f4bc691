"""A shorter wait for programs of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .arrays import is_concrete, is_outermost
from .programs import OPERATORS, ProgramCache, jit_bounded
from .sharding import jit_anywhere

# On a CPU, XLA's older emitters compile sooner. JAX 0.11 no longer has them.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def jit_quickly(
    function: Callable, static_argnums: int | tuple[int, ...] = (), cache: ProgramCache = OPERATORS
) -> Callable:
    """`jit_anywhere`, for a program whose run time is in matrix products, not in fused loops."""
    nested = jit_anywhere(function, static_argnums, cache)
    alone = jit_bounded(nested.__wrapped__, static_argnums, cache, _OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost program takes options.
        if not (is_concrete(arguments) and is_outermost()):
            return nested(*arguments)
        try:
            return alone(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # The option is private to XLA. Without it, only the wait is longer.
            if "No such compile option" not in str(error):
                raise
        return nested(*arguments)

    return call
