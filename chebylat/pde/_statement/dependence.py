"""Which entries of its arguments each entry of a traced function's result depends on.

XLA drops an unused array, but not an unused entry of one, such as those that `jnp.trace` skips. So
labels, the bits of an integer, follow the entries through the program. An operation that is not
known here passes all its labels to all its results. That can overestimate, but never misses one.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ..._kernels.arrays import is_concrete
from ..._kernels.sharding import sealed_p
from .program import Program

# Operations that only move entries, and which of their operands hold them rather than indices.
_MOVES = dict.fromkeys(["broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev"], (0,))
_MOVES |= dict.fromkeys(["slice", "split", "squeeze", "transpose", "unstack"], (0,))
_MOVES |= {"dynamic_update_slice": (0, 1), "pad": (0, 1), "scatter": (0, 2)}
_CALLS = {"jit": "jaxpr", sealed_p.name: "program"}
_JOINS = {"concatenate", "stack"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan", "atan2", "complex", "conj", "convert_element_type"),
    *("copy", "cos", "cosh", "div", "eq", "exp", "expm1", "ge", "gt", "imag", "integer_pow", "le"),
    *("log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"),
    *("real", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh"),
}
# What it takes to work out a constant index or mask.
_INDEXING = {*_MOVES, *_JOINS, "add", "convert_element_type", "eq", "iota", "lt", "select_n"}
_LARGEST_CONSTANT = 1024


class _Value(NamedTuple):
    """A variable's constant value if that is known, and its labels if it has any."""

    constant: Any = None
    labels: Any = None


def _constant(value: Any) -> _Value:
    dtype = getattr(value, "dtype", np.dtype(float))
    usable = is_concrete(value) and isinstance(dtype, np.dtype)
    return _Value(np.asarray(value) if usable and np.size(value) <= _LARGEST_CONSTANT else None)


def _union(labels: np.ndarray, axis: Any = None) -> np.ndarray:
    return np.asarray(np.bitwise_or.reduce(labels, axis, initial=0), object)


def _bind(step: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    results = step.primitive.bind(*operands, **step.params)
    return list(map(np.asarray, results if step.primitive.multiple_results else [results]))


def _move(step: Any, inputs: list[_Value], labels: list[np.ndarray]) -> list[np.ndarray] | None:
    """Run the operation on the entries' serial numbers, to see where each one goes."""
    name = step.primitive.name
    adds = name == "scatter-add"
    data = range(len(inputs)) if name in _JOINS else _MOVES["scatter" if adds else name]
    operands, table = [given.constant for given in inputs], [0]
    for i in data:
        operands[i] = len(table) + np.arange(labels[i].size, dtype=np.int32).reshape(
            labels[i].shape
        )
        table += list(labels[i].flat)
    if any(operand is None for operand in operands) or (adds and not step.params["unique_indices"]):
        return None
    if adds or name == "scatter":
        options = {key: step.params[key] for key in ("dimension_numbers", "mode")}
        numbers = [np.asarray(lax.scatter(*operands, **options))]
    else:
        numbers = _bind(step, operands)
    # An index out of range can fill an entry with any number.
    moved = [np.array(table, object)[np.where((n > 0) & (n < len(table)), n, 0)] for n in numbers]
    return [moved[0] | labels[0]] if adds else moved


def _product(step: Any, inputs: list[_Value], labels: list[np.ndarray]) -> np.ndarray:
    """A product loses the labels that meet a constant zero."""
    live = [1 if v.constant is None else (v.constant != 0).astype(int) for v in inputs]
    live = [
        np.broadcast_to(a, own.shape).astype(object) for a, own in zip(live, labels, strict=True)
    ]
    if step.primitive.name == "mul":
        return labels[0] * live[1] | labels[1] * live[0]
    summed, batch = step.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With the axes (batch, the left's own, the right's own, summed)."""
        rest = [i for i in range(array.ndim) if i not in (*summed[side], *batch[side])]
        array = array.transpose([*batch[side], *rest, *summed[side]])
        others = labels[1 - side].ndim - len(summed[side]) - len(batch[side])
        start = len(batch[side]) + (0 if side else len(rest))
        return np.expand_dims(array, tuple(range(start, start + others)))

    terms = [arranged(labels[i], i) * arranged(live[1 - i], 1 - i) for i in range(2)]
    return _union(np.asarray(terms[0] | terms[1]), tuple(range(-len(summed[0]), 0)))


def _labels(step: Any, inputs: list[_Value]) -> list[Any]:
    """The labels of an operation's results, each up to broadcasting."""
    name = step.primitive.name
    labels = [
        np.broadcast_to(np.asarray(0 if v.labels is None else v.labels, object), own.aval.shape)
        for v, own in zip(inputs, step.invars, strict=True)
    ]
    if name == "select_n" and inputs[0].constant is not None:
        return [np.choose(inputs[0].constant.astype(int), labels[1:])]
    if name == "mul" or (name == "dot_general" and labels[0].size * labels[1].size < 2**16):
        return [_product(step, inputs, labels)]
    if name in _ELEMENTWISE:
        return [functools.reduce(np.bitwise_or, labels)]
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        return [_union(labels[0], tuple(step.params["axes"]))]
    if name in (*_MOVES, *_JOINS, "scatter-add") and (moved := _move(step, inputs, labels)):
        return moved
    return [functools.reduce(np.bitwise_or, map(_union, labels))] * len(step.outvars)


def _follow(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[_Value]) -> list[_Value]:
    inputs = [*map(_constant, constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def value(variable: Any) -> _Value:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, list(map(value, step.invars))
        labelled = any(given.labels is not None for given in inputs)
        constant = all(given.constant is not None for given in inputs)
        if name in _CALLS and (labelled or constant):
            inner = step.params[_CALLS[name]]
            outputs = _follow(inner.jaxpr, inner.consts, inputs)
        elif labelled:
            outputs = [_Value(labels=np.asarray(each, object)) for each in _labels(step, inputs)]
        elif constant and name in _INDEXING:
            typed = zip(inputs, step.invars, strict=True)
            operands = [given.constant.astype(own.aval.dtype) for given, own in typed]
            outputs = list(map(_constant, _bind(step, operands)))
        else:
            outputs = [_Value()] * len(step.outvars)
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(value, jaxpr.outvars))


def labels_of_result(program: Program, labels: Sequence[np.ndarray | None]) -> list[int]:
    """The labels that reach each entry of the result, from those of some arguments' entries."""
    with jax.ensure_compile_time_eval():
        arguments = [_Value(labels=given) for given in labels]
        (result,) = _follow(program.code.jaxpr, program.closure, arguments)
    found = np.asarray(0 if result.labels is None else result.labels, object)
    return list(np.broadcast_to(found, program.results[0].shape).flat)


def reads_time(program: Program) -> bool:
    """Whether any result of a program of t alone, such as a moving boundary, can depend on t."""
    with jax.ensure_compile_time_eval():
        time = _Value(labels=np.array(1, object))
        results = _follow(program.code.jaxpr, program.closure, [time])
    return any(result.labels is not None and np.any(result.labels) for result in results)
