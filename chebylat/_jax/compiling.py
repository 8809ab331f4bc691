"""A shorter wait for programs of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .arrays import is_concrete, is_outermost
from .programs import OPERATORS, ProgramCache, jit_bounded
from .sharding import jit_anywhere

# On a CPU, JAX 0.10.2 gets some large sums wrong, by fusing them for YNNPACK. A user's function
# may hold any sum, so only products and convolutions go there.
_PRODUCTS = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
EXACT_SUMS: dict[str, Any] = (
    {"xla_cpu_experimental_ynn_fusion_type": _PRODUCTS} if jax.__version__ == "0.10.2" else {}
)
# On a CPU, XLA's older emitters compile sooner. JAX 0.11 no longer has them.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def jit_quickly(
    function: Callable, static_argnums: int | tuple[int, ...] = (), cache: ProgramCache = OPERATORS
) -> Callable:
    """`jit_anywhere`, for a program whose run time is in matrix products, not in fused loops."""
    nested = jit_anywhere(function, static_argnums, cache)
    alone = jit_bounded(nested.__wrapped__, static_argnums, cache, EXACT_SUMS | _OLDER_EMITTERS)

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
