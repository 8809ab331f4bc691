"""From a jaxpr to a `Computation` and its numbers.

Numbers are lifted out of nested calls, branches, loops and custom derivatives too. Any other
primitive keeps what it holds, which then belongs to its key. What cannot be compared by value, such
as a callback, is compared by identity: that can cost a compilation, but never shares a wrong one.
"""

import hashlib
import itertools
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.arrays import is_concrete
from ..._jax.internals import internal
from ..._jax.sharding import plain_call_p, trace_anywhere
from .code import (
    RULE_DEPTH,
    ApplyAt,
    Call,
    Computation,
    CustomDerivative,
    Fixed,
    Instruction,
    Operand,
    Operation,
    Primitive,
    Rematerialised,
    Scan,
    Switch,
    Variable,
    While,
)

# The primitives that call a function, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", plain_call_p.name: "program"}


class Translation(NamedTuple):
    """A function, as `code(*numbers, *arguments)`. A number is a scalar, an array or a tracer."""

    code: Computation
    numbers: list[Any]


def is_host_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex | np.generic | np.ndarray) and not np.ndim(value)


def translate(traced: Any, rule_depth: int | None = RULE_DEPTH) -> Translation:
    """A jaxpr, closed or not. With no `rule_depth`, custom derivatives stay primitives."""
    jaxpr = getattr(traced, "jaxpr", traced)
    literal = internal("jax.extend.core.Literal", "Tracing the functions of a PDE")
    serials = itertools.count()
    variables: dict[Any, Variable] = {}
    numbers: dict[Variable, Any] = {}

    def declare(typed: Any) -> Variable:
        return Variable(next(serials), getattr(typed, "shape", ()), getattr(typed, "dtype", None))

    def define(original: Any) -> Variable:
        variables[original] = declare(original.aval)
        return variables[original]

    def lift(value: Any, typed: Any) -> Variable:
        variable = declare(typed)
        numbers[variable] = np.asarray(value, typed.dtype) if is_host_scalar(value) else value
        return variable

    def read(atom: Any, integers_are_data: bool) -> Operand:
        if not isinstance(atom, literal):
            return variables[atom]
        typed: Any = atom.aval
        data = jnp.number if integers_are_data else jnp.inexact
        if typed.shape or jnp.issubdtype(typed.dtype, data):
            return lift(atom.val, typed)
        return Fixed.of(atom.val, typed.dtype)

    for original, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        variables[original] = lift(value, original.aval)
    arguments = tuple(map(define, jaxpr.invars))
    steps = []
    for equation in jaxpr.eqns:
        operation, parts = _operation(equation, rule_depth)
        inner = [
            lift(value, typed)
            for part in parts
            for value, typed in zip(part.numbers, part.code.numbers, strict=True)
        ]
        # An integer that a primitive takes is an index. One passed on, as to `where`, is a value.
        operands = [read(atom, integers_are_data=bool(parts)) for atom in equation.invars]
        steps.append(
            Instruction(operation, (*inner, *operands), tuple(map(define, equation.outvars)))
        )
    results = tuple(read(atom, integers_are_data=True) for atom in jaxpr.outvars)
    code = Computation(tuple(numbers), arguments, tuple(steps), results)
    return Translation(code, list(numbers.values()))


_TRANSLATED: weakref.WeakKeyDictionary[Any, dict[int | None, Translation]]
_TRANSLATED = weakref.WeakKeyDictionary()


def _translate_once(traced: Any, rule_depth: int | None) -> Translation:
    """`translate`, for the jaxprs that JAX caches, as it does those of `jax.numpy`'s functions."""
    by_depth = _TRANSLATED.setdefault(traced, {})
    if rule_depth not in by_depth:
        by_depth[rule_depth] = translate(traced, rule_depth)
    return by_depth[rule_depth]


def _operation(equation: Any, rule_depth: int | None) -> tuple[Operation, list[Translation]]:
    """What one equation of a jaxpr does, and the functions within it."""
    name = equation.primitive.name
    given = equation.params

    def build(kind: type, jaxprs: Any, *settings: Any) -> tuple[Operation, list[Translation]]:
        parts = [_translate_once(jaxpr, rule_depth) for jaxpr in jaxprs]
        return kind(tuple(part.code for part in parts), *settings), parts

    if name in _CALLS:
        return build(Call, [given[_CALLS[name]]])
    if name == "remat2" and isinstance(given["prevent_cse"], bool):
        return build(Rematerialised, [given["jaxpr"]], given["prevent_cse"], given["policy"])
    if name == "cond" and given.keys() <= {"branches", "branches_platforms"}:
        return build(Switch, given["branches"], given.get("branches_platforms"))
    if name == "while":
        jaxprs = given["cond_jaxpr"], given["body_jaxpr"]
        return build(While, jaxprs, given["cond_nconsts"], given["body_nconsts"])
    if name == "scan" and (counts := _constants_and_carried(equation)):
        settings = given["length"], given["reverse"], given["unroll"]
        return build(Scan, [given["jaxpr"]], *counts, *settings)
    if name == "scatter" and given["update_jaxpr"] is not None and not given["update_consts"]:
        settings = given["dimension_numbers"], given["mode"], given["unique_indices"]
        return build(ApplyAt, [given["update_jaxpr"]], *settings)
    if name == "custom_jvp_call" and rule_depth is not None:
        return _custom_derivative(equation, rule_depth) or (_primitive(equation), [])
    return _primitive(equation), []


def _constants_and_carried(scan: Any) -> tuple[int, int] | None:
    """How many of each a scan's body takes, or None if its variables are not the scan's own.

    The parameters that say so change with JAX's version. But only the others have an axis more.
    """
    body = getattr(scan.params["jaxpr"], "jaxpr", scan.params["jaxpr"])
    sides = (scan.invars, body.invars), (scan.outvars, body.outvars)
    if any(len(outer) != len(inner) for outer, inner in sides):
        return None
    whole, carried = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(*side, strict=True)) for side in sides
    )
    return whole - carried, carried


def _custom_derivative(equation: Any, depth: int) -> tuple[Operation, list[Translation]] | None:
    """A `jax.custom_jvp` with its rule traced, or None if no one trace can stand for the rule."""
    given = equation.params
    # A rule that is told which tangents are zero may do something else for each pattern of them.
    if given["symbolic_zeros"] or not all(map(_is_inexact, equation.outvars)):
        return None
    places = range(given["num_consts"], len(equation.invars))
    moving = tuple(place for place in places if _is_inexact(equation.invars[place]))
    parts = [translate(given["call_jaxpr"], depth)]
    if depth:
        try:
            rule = _trace_rule(equation, moving)
        except Exception:
            # The user's rule may raise anything. That must wait until a derivative is asked for.
            return None
        parts.append(translate(rule, depth - 1))
        if not is_concrete(parts[1].numbers):
            return None
    return CustomDerivative(tuple(part.code for part in parts), moving), parts


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _trace_rule(equation: Any, moving: tuple[int, ...]) -> Any:
    """The jaxpr of a custom rule, with the inputs and results that `CustomDerivative` states."""
    function = _primitive(equation)

    def rule(arguments: list, tangents: list) -> tuple[list, list]:
        def of_moving(*moved: Any) -> list:
            changed = dict(zip(moving, moved, strict=True))
            return list(function(*(changed.get(i, own) for i, own in enumerate(arguments))))

        return jax.jvp(of_moving, [arguments[place] for place in moving], tangents)

    types = [atom.aval for atom in equation.invars]
    return trace_anywhere(rule, types, [types[place] for place in moving])


@dataclass(frozen=True, eq=False)
class _Identity:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    target: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)


def _key_parts(value: Any) -> Iterator[Hashable]:
    """A flat key for a primitive's parameter. Equal keys prove that they have the same effect."""
    if hasattr(value, "eqns"):
        code, numbers = _translate_once(value, None)
        yield code
        yield from _key_parts(numbers)
    elif isinstance(value, tuple | list):
        yield type(value), len(value)
        for entry in value:
            yield from _key_parts(entry)
    elif is_host_scalar(value):
        # Unlike the numbers, their texts tell 0.0 from −0.0, and find NaN equal to itself.
        yield type(value), np.asarray(value).dtype, repr(np.asarray(value).item())
    elif isinstance(value, np.ndarray):
        # It may be changed in place. Its contents alone would not do: a program that JAX has traced
        # still reads the first array that had them.
        yield _Identity(value)
        yield hashlib.sha256(np.asarray(value).tobytes()).digest()
    elif callable(value) or hasattr(value, "call_wrapped") or not _is_hashable(value):
        yield _Identity(value)
    else:
        yield type(value), value


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _primitive(equation: Any) -> Primitive:
    key = tuple(_key_parts(list(equation.params.items())))
    by_value = all(
        compares_by_value(part)
        if isinstance(part, Computation)
        else not isinstance(part, _Identity)
        for part in key
    )
    effects = bool(equation.effects)
    return Primitive((), equation.primitive, key, by_value, effects, equation.ctx, equation.params)


def compares_by_value(code: Computation) -> bool:
    """Whether tracing the same function again is sure to give an equal code."""
    return all(each.by_value for each in code.operations() if isinstance(each, Primitive))
