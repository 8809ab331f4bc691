"""A traced function without its numbers: what it computes, in a form that compares by value.

Two jaxprs never compare equal, and they hold their numbers. A `Computation`, or *code*, takes its
numbers as inputs, and equal codes compute the same values and derivatives. So it can key a
compilation, and a sweep over a coefficient needs only one.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._jax.sharding import jit_anywhere

# Rules call each other without end, as that of `relu` calls `relu`, so only so many levels can be
# compared. A solver takes one derivative for itself, which leaves three for its caller.
RULE_DEPTH = 4

_Carried = TypeVar("_Carried")


class Variable(NamedTuple):
    """An input, or the result of a step."""

    serial: int
    shape: tuple[int, ...]
    dtype: Any


@dataclass(frozen=True)
class Fixed:
    """An integer or a truth value that stays in the code, so that XLA sees constant indices."""

    value: Any = field(compare=False)
    bits: bytes
    shape: tuple[int, ...]
    dtype: Any

    @staticmethod
    def of(value: Any, dtype: Any) -> "Fixed":
        return Fixed(value, np.asarray(value).tobytes(), np.shape(value), dtype)


Operand = Variable | Fixed


class Instruction(NamedTuple):
    """One operation. Its first operands are the numbers of its `parts`, part by part."""

    operation: "Operation"
    operands: tuple[Operand, ...]
    results: tuple[Variable, ...]


@dataclass(frozen=True)
class Computation:
    """A function `code(*numbers, *arguments)`, which returns a list of arrays."""

    numbers: tuple[Variable, ...]
    arguments: tuple[Variable, ...]
    steps: tuple[Instruction, ...]
    results: tuple[Operand, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.numbers, self.arguments, self.steps, self.results))

    def interpret(
        self,
        inputs: Sequence[_Carried],
        constant: Callable[[Any], _Carried],
        apply: Callable[[Instruction, list[_Carried]], Sequence[_Carried]],
    ) -> list[_Carried]:
        """Carry values of any kind through the steps. `constant` makes one of a fixed value."""
        known = dict(zip(self.numbers + self.arguments, inputs, strict=True))

        def read(operand: Operand) -> _Carried:
            return constant(operand.value) if isinstance(operand, Fixed) else known[operand]

        for step in self.steps:
            results = apply(step, [read(operand) for operand in step.operands])
            known.update(zip(step.results, results, strict=True))
        return [read(operand) for operand in self.results]

    def __call__(self, *inputs: Any) -> list[Any]:
        return self.interpret(inputs, lambda value: value, lambda step, on: step.operation(*on))

    def operations(self) -> Iterator["Operation"]:
        """Every operation, at any depth."""
        for step in self.steps:
            yield step.operation
            for part in step.operation.parts:
                yield from part.operations()


@dataclass(frozen=True)
class Operation:
    """What a step does. Its `parts` are the functions within it, such as a loop's body."""

    parts: tuple[Computation, ...]

    def __call__(self, *operands: Any) -> Sequence[Any]:
        raise NotImplementedError

    def split(self, operands: Sequence[_Carried]) -> tuple[list[list[_Carried]], list[_Carried]]:
        """The numbers of each part, and the other operands."""
        rest = iter(operands)
        return [[next(rest) for _ in part.numbers] for part in self.parts], list(rest)

    def _functions(self, operands: Sequence[Any]) -> tuple[list[Callable], list[Any]]:
        """The parts as functions of their arguments alone, and the other operands."""
        numbers, rest = self.split(operands)
        pairs = zip(self.parts, numbers, strict=True)
        return [functools.partial(part, *own) for part, own in pairs], rest


@dataclass(frozen=True)
class Primitive(Operation):
    """Any of JAX's primitives, as it was traced.

    Attributes:
        key: Equal only for parameters that have the same effect.
        by_value: Whether tracing the same function again is sure to give an equal key.
        has_effects: Whether it touches a mutable reference, or the world outside.
        context: The settings under which it was traced, such as the kind of random numbers.
    """

    primitive: Any
    key: Hashable
    by_value: bool
    has_effects: bool
    context: Any
    parameters: dict[str, Any] = field(compare=False)

    @property
    def name(self) -> str:
        return self.primitive.name

    def __call__(self, *operands: Any) -> Sequence[Any]:
        with self.context.manager:
            parameters = self.primitive.get_bind_params(self.parameters)
            results = self.primitive.bind(*operands, **parameters)
        return results if self.primitive.multiple_results else [results]


@functools.partial(jit_anywhere, static_argnums=0)
def run(code: Computation, *inputs: Any) -> list[Any]:
    """`code(*inputs)`, traced once for all its uses, and valid under any mesh."""
    return code(*inputs)


@dataclass(frozen=True)
class Call(Operation):
    """A nested `jax.jit`."""

    def __call__(self, *operands: Any) -> Sequence[Any]:
        return run(self.parts[0], *operands)


@dataclass(frozen=True)
class Rematerialised(Call):
    """`jax.checkpoint`."""

    prevent_cse: bool
    policy: Any

    def __call__(self, *operands: Any) -> Sequence[Any]:
        body = functools.partial(run, self.parts[0])
        return jax.checkpoint(body, prevent_cse=self.prevent_cse, policy=self.policy)(*operands)


@dataclass(frozen=True)
class Switch(Operation):
    """`lax.switch` or `lax.cond`, with one part for each branch.

    Attributes:
        platforms: For `lax.platform_dependent`, those of each branch, or None for the default one.
    """

    platforms: tuple[tuple[str, ...] | None, ...] | None

    def __call__(self, *operands: Any) -> Sequence[Any]:
        branches, (index, *arguments) = self._functions(operands)
        if self.platforms is None:
            return lax.switch(index, branches, *arguments)
        pairs = zip(self.platforms, branches, strict=True)
        by_platform = {name: branch for names, branch in pairs for name in names or ["default"]}
        return lax.platform_dependent(*arguments, **by_platform)


@dataclass(frozen=True)
class While(Operation):
    """`lax.while_loop`. Its test and its body each take some constants before the state."""

    test_constants: int
    body_constants: int

    def __call__(self, *operands: Any) -> Sequence[Any]:
        (test, body), rest = self._functions(operands)
        for_test = rest[: self.test_constants]
        rest = rest[self.test_constants :]
        for_body = rest[: self.body_constants]
        first = rest[self.body_constants :]
        return lax.while_loop(
            lambda state: test(*for_test, *state)[0], lambda state: body(*for_body, *state), first
        )


@dataclass(frozen=True)
class Scan(Operation):
    """`lax.scan`. Its body takes so many constants, then so many carried values, then slices."""

    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, *operands: Any) -> Sequence[Any]:
        (body,), rest = self._functions(operands)
        constants = rest[: self.constants]
        rest = rest[self.constants :]
        first = rest[: self.carried]
        sequences = rest[self.carried :]

        def advance(carry: list, slices: list) -> tuple[list, list]:
            results = body(*constants, *carry, *slices)
            return results[: self.carried], results[self.carried :]

        last, stacked = lax.scan(advance, first, sequences, self.length, self.reverse, self.unroll)
        return [*last, *stacked]


@dataclass(frozen=True)
class ApplyAt(Operation):
    """`array.at[indices].apply(f)`, in a form that has a derivative, as JAX's own does not.

    Its part is f, of an entry and a placeholder. An entry gets f once for each time it is named.
    """

    dimension_numbers: Any
    mode: Any
    unique_indices: bool

    def __call__(self, *operands: Any) -> Sequence[Any]:
        (f,), (array, indices, placeholder) = self._functions(operands)
        zeros = jnp.zeros(array.shape, jnp.int32)
        ones = jnp.ones(placeholder.shape, jnp.int32)
        counts = lax.scatter_add(zeros, indices, ones, self.dimension_numbers, mode=self.mode)

        def once(number: Any, array: Any) -> Any:
            named = counts > number
            # Elsewhere the slope of f may be NaN, which must not reach a gradient.
            entries = jnp.where(named, array, lax.stop_gradient(array))
            results = jax.vmap(lambda entry: f(entry, entry)[0])(entries.ravel())
            return jnp.where(named, results.reshape(array.shape), array)

        passes = 1 if self.unique_indices else math.prod(indices.shape[:-1])
        return [lax.fori_loop(np.int32(0), np.int32(passes), once, array, unroll=passes == 1)]


@dataclass(frozen=True)
class CustomDerivative(Operation):
    """`jax.custom_jvp`. Its parts are the function and, within `RULE_DEPTH`, the rule.

    The rule takes the function's arguments, then the tangents of those at the places `moving`. It
    returns the function's results, then their tangents.
    """

    moving: tuple[int, ...]

    def __call__(self, *operands: Any) -> Sequence[Any]:
        @jax.custom_jvp
        def function(*operands: Any) -> list[Any]:
            (body, *_), arguments = self._functions(operands)
            return body(*arguments)

        function.defjvp(self._derivative)
        return function(*operands)

    def _derivative(self, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list, list]:
        if len(self.parts) == 1:
            raise NotImplementedError(
                f"The rule of a `jax.custom_jvp` in a PDE is followed for {RULE_DEPTH} "
                "derivatives, of which a solver takes one itself. For more, write that function "
                "with plain `jax.numpy`."
            )
        (_, rule), arguments = self._functions(primals)
        _, changes = self.split(tangents)
        results = rule(*arguments, *(changes[place] for place in self.moving))
        count = len(results) // 2
        return results[:count], results[count:]
