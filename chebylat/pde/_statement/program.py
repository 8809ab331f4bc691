"""A user's function, traced, as an argument of a compiled program."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Literal

from ..._kernels.sharding import trace_anywhere
from ..._series.interpolate import accepts, tracing


@dataclass(frozen=True, eq=False)
class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    target: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)


def _describe(value: Any) -> Hashable:
    """A key for an operation's parameter. Equal keys prove that they have the same effect."""
    if hasattr(value, "eqns"):
        closed = len(getattr(value, "consts", ())) > 0
        return _Same(value) if closed else _fingerprint(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list):
        return type(value), *map(_describe, value)
    if isinstance(value, float | complex | np.generic):
        return type(value), repr(value)
    # Callbacks and custom derivative rules can hold anything.
    if callable(value) or hasattr(value, "call_wrapped"):
        return _Same(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _fingerprint(jaxpr: Any) -> Hashable:
    """Every operation with its parameters, literals and wiring."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def step(eqn: Any) -> Hashable:
        # A `jit` inside hands over its cached program, so identity saves walking through it.
        if eqn.primitive.name == "jit":
            parameters: Hashable = _Same(eqn.params["jaxpr"])
        else:
            parameters = tuple((key, _describe(value)) for key, value in eqn.params.items())
        return eqn.primitive, parameters, *map(name, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(step, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


@dataclass(frozen=True)
class _Code:
    jaxpr: Any = field(compare=False)
    fingerprint: Hashable
    tree: Any


class Program(eqx.Module):
    """A function of arrays, with the arrays that it closes over made explicit.

    Passing the function itself to `jax.jit` would freeze those arrays at their first values.
    Programs share a compilation only if they are provably the same.
    """

    code: _Code = eqx.field(static=True)
    closure: list[Any]

    @property
    def results(self) -> list[Any]:
        """The shape and type of each array that it returns."""
        return [variable.aval for variable in self.code.jaxpr.outvars]

    def __call__(self, *arguments: Any) -> Any:
        results = eval_jaxpr(self.code.jaxpr, self.closure, *arguments)
        return jax.tree.unflatten(self.code.tree, results)


def check_callable(function: Any, name: str, *signatures: list[str]) -> list[str]:
    """The first of the lists of arguments that `function` can be called with."""
    call = f"`{name}({', '.join(signatures[0])})`"
    if not callable(function):
        raise TypeError(f"`{name}` must be a function {call}; got {type(function).__name__}.")
    for arguments in signatures:
        if accepts(function, len(arguments)):
            return arguments
    point = ", where x holds all the coordinates of one point" if "x" in signatures[0] else ""
    raise TypeError(
        f"`{name}` is called as {call}{point}; got a function with signature "
        f"{inspect.signature(function)}."
    )


def trace(function: Callable, name: str, *arguments: jax.ShapeDtypeStruct) -> Program:
    """`function` of arguments like those given. `name` serves the error messages."""
    trees = []

    # A new function each time, since JAX would reuse its last trace of the same one.
    def flat(*one: Any) -> list[Any]:
        leaves, tree = jax.tree.flatten(function(*one))
        trees.append(tree)
        return leaves

    with tracing(f"`{name}`"):
        traced = trace_anywhere(flat, *arguments)
    return Program(_Code(traced.jaxpr, _fingerprint(traced.jaxpr), trees[0]), list(traced.consts))
