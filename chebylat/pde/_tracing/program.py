"""A user's function, traced, as an argument of a compiled program."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from ..._jax.arrays import is_concrete
from ..._jax.internals import internal
from ..._jax.processes import spans_processes
from ..._jax.sharding import trace_anywhere
from ..._series.interpolate import accepts, tracing
from .code import Computation, run
from .translation import is_host_scalar, translate

# This bounds the time that each call spends on reading its equation.
_LARGEST_CONSTANT = 1024


class Program(eqx.Module):
    """A function of arrays, as a pytree whose leaves are the numbers that it holds or closes over.

    Passing the function itself to `jax.jit` would freeze those numbers at their first values.
    Two programs share a compilation if, and only if, their codes are equal.

    Attributes:
        code: What it computes from its numbers and its arguments.
        structure: The pytree that its results make.
        origins: For each number, the key of its vector in `scalars`, or None for `closure`.
        scalars: The Python and NumPy scalars, in one vector for each type, to pass them cheaply.
        closure: The arrays and tracers.
    """

    code: Computation = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    origins: tuple[str | None, ...] = eqx.field(static=True)
    scalars: dict[str, Any]
    closure: list[Any]

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each array that it returns."""
        return [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in self.code.results]

    @property
    def numbers(self) -> list[Any]:
        """The first inputs of `code`."""
        sources: dict[str | None, Any] = {key: iter(v) for key, v in self.scalars.items()}
        sources[None] = iter(self.closure)
        return [next(sources[origin]) for origin in self.origins]

    @property
    def frozen_numbers(self) -> list[Any]:
        """A scalar was a constant. Even a tangent of zero would give NaN, as in u**3.0."""
        return dataclasses.replace(self, scalars=lax.stop_gradient(self.scalars)).numbers

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.unflatten(run(self.code, *self.frozen_numbers, *arguments))


def known_value(number: Any) -> np.ndarray | None:
    """One of a program's numbers in NumPy, if it is concrete and small enough to look at."""
    if is_host_scalar(number):
        return np.asarray(number)
    is_array = isinstance(number, np.ndarray | jax.Array) and is_concrete(number)
    # A random key is an array too, but has no type that NumPy knows.
    if not is_array or not isinstance(number.dtype, np.dtype) or spans_processes(number):
        return None
    return np.asarray(number) if number.size <= _LARGEST_CONSTANT else None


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


def _without_references(traced: Any) -> Any:
    """The jaxpr with each `jax.new_ref` made in it turned into plain values, which Newton needs.

    If this cannot be done the references stay. Values are still right, and JAX refuses the rest.
    """
    closes_over_one = any(isinstance(value, jax.Ref) for value in traced.consts)
    if closes_over_one or all("MutableArray" not in type(each).__name__ for each in traced.effects):
        return traced
    try:
        discharge = internal("jax._src.interpreters.pxla._discharge_internal_refs", "A reference")
    except ImportError:
        return traced
    return discharge(traced)


def trace(function: Callable, name: str, *arguments: jax.ShapeDtypeStruct) -> Program:
    """`function` of arguments like those given. `name` serves the error messages."""
    structures = []

    # A new function each time, since JAX would reuse its last trace of the same one.
    def flat(*one: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*one))
        structures.append(structure)
        return leaves

    with tracing(f"`{name}`"):
        code, numbers = translate(_without_references(trace_anywhere(flat, *arguments)))
    origins = tuple(number.dtype.name if is_host_scalar(number) else None for number in numbers)
    groups: dict[str | None, list[Any]] = {}
    for origin, number in zip(origins, numbers, strict=True):
        groups.setdefault(origin, []).append(number)
    scalars = {key: np.array(group) for key, group in groups.items() if key is not None}
    return Program(code, structures[0], origins, scalars, groups.get(None, []))
