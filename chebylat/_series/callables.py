"""What lets a module with arrays be passed to `jax.jit` as the function.

JAX's caches compare the functions that they hold, in the middle of a trace too, where Equinox's
equality would give a traced answer.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

_Method = TypeVar("_Method", bound=Callable)


def equal(module: eqx.Module, other: object) -> Any:
    """Equality by value, which is traced only if the arrays are."""
    with jax.ensure_compile_time_eval():
        return np.True_ if module is other else eqx.tree_equal(module, other)


def method(function: _Method) -> _Method:
    """A method that is still a pytree once bound, but that compares by identity."""

    class Binder:
        def __get__(self, module: Any, _: Any = None) -> Callable:
            if module is None:
                return function
            bound = jax.tree_util.Partial(function, module)
            return functools.update_wrapper(bound, function.__get__(module))

    return cast(_Method, Binder())
