"""A user's function of a point and of the unknown there, as an argument of a compiled program."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jaxtyping import Array, Inexact

from .._kernels.arrays import as_inexact
from .._series.interpolate import accepts, tracing


@dataclass(frozen=True)
class _Program:
    """A traced function. The same function, traced to the same text, shares a compilation."""

    jaxpr: Any = field(compare=False)
    function: Any = field(hash=False)
    text: str


class Pointwise(eqx.Module):
    """A function with the arrays that it closes over made explicit.

    Passing the function itself to `jax.jit` would freeze those arrays at their first values.
    """

    program: _Program = eqx.field(static=True)
    result: jax.ShapeDtypeStruct = eqx.field(static=True)
    closure: list[Any]

    def __call__(self, *arguments: Inexact[Array, "m ..."]) -> Inexact[Array, "m ..."]:
        """The function at each of m points."""
        jaxpr = self.program.jaxpr
        return jax.vmap(lambda *one: eval_jaxpr(jaxpr, self.closure, *one)[0])(*arguments)


def trace(function: Callable, name: str, **arguments: jax.ShapeDtypeStruct) -> Pointwise:
    """`function` of arguments like those given, whose keywords only serve the error messages."""
    call = f"`{name}({', '.join(arguments)})`"
    if not callable(function):
        raise TypeError(f"`{name}` must be a function {call}; got {type(function).__name__}.")
    if not accepts(function, len(arguments)):
        raise TypeError(
            f"`{name}` is called as {call}, where x holds all the coordinates of one point; got a "
            f"function with signature {inspect.signature(function)}."
        )
    with tracing(f"`{name}`"):
        traced = jax.make_jaxpr(lambda *one: as_inexact(function(*one), call[1:-1]))(
            *arguments.values()
        )
    identity = jax.tree.flatten(eqx.filter(function, eqx.is_array, inverse=True))
    result: Any = traced.out_avals[0]
    return Pointwise(
        _Program(traced.jaxpr, identity, str(traced.jaxpr)),
        jax.ShapeDtypeStruct(result.shape, result.dtype),
        list(traced.consts),
    )
