"""Which entries of its arguments each entry of a traced function's result depends on.

XLA drops an unused array, but not an unused entry of one, such as those that `jnp.trace` skips. The
answer also decides an equation's order. So each entry of interest gets a *label*, one bit of an
integer, and the labels follow the entries through the code, as in the detection of a Jacobian's
sparsity.

The answer may hold too much, but never too little. Only the operations listed here are followed
entry by entry. Any other passes all its labels to all its results. Operations with effects, such as
those on a `jax.new_ref`, also pass them to every later one that has an effect.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .code import ApplyAt, Call, Code, Primitive, Step, Switch
from .program import Program, known_value

# Operations whose results are copies of entries of their first operand. Any others are indices.
_PICKS = {
    *("broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev"),
    *("slice", "split", "squeeze", "transpose", "unstack"),
}
# The same, of their first two operands.
_OVERLAYS = {"dynamic_update_slice", "pad"}
# The same, of all their operands.
_JOINS = {"concatenate", "stack"}
_SCATTERS = {"scatter", "scatter-add"}
_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_prod", "reduce_sum"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan", "atan2", "complex", "conj", "convert_element_type"),
    *("copy", "cos", "cosh", "div", "eq", "exp", "expm1", "ge", "gt", "imag", "integer_pow", "le"),
    *("log", "log1p", "logistic", "lt", "max", "min", "ne", "neg", "not", "or", "pow"),
    *("real", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh"),
}
# What it takes to work out a constant index or mask. On constants, these are carried out.
_INDEXING = {
    *(*_PICKS, *_OVERLAYS, *_JOINS),
    *("add", "convert_element_type", "eq", "iota", "lt", "scatter", "select_n"),
}

# This bounds the time that each call spends here. Beyond it, the answer is only coarser.
_LARGEST_PRODUCT = 2**16

# Arrays of Python integers, which have room for any number of labels.
Labels = np.ndarray


class _Value(NamedTuple):
    """A variable's constant value if that is known, and its labels if it has any."""

    constant: Any = None
    labels: Any = None


def _constant(value: Any) -> _Value:
    return _Value(constant=known_value(value))


def _union(labels: Labels, axis: Any = None) -> Labels:
    return np.asarray(np.bitwise_or.reduce(labels, axis, initial=0), object)


def _all_labels(values: Sequence[_Value]) -> int:
    labels = (int(_union(value.labels)) for value in values if value.labels is not None)
    return functools.reduce(int.__or__, labels, 0)


def _everywhere(labels: int, step: Step) -> list[_Value]:
    """Results that have the same labels in every entry."""
    return [_Value(labels=np.array(labels, object) if labels else None)] * len(step.results)


def _serial_numbers(labels: Sequence[Labels]) -> tuple[list[np.ndarray], Labels]:
    """A number from 1 for each entry of the arrays, and the table from a number to its labels."""
    serials = []
    table = [0]
    for array in labels:
        serials.append(len(table) + np.arange(array.size, dtype=np.int32).reshape(array.shape))
        table += list(array.flat)
    return serials, np.array(table, object)


def _look_up(table: Labels, serials: Any) -> Labels:
    # An index out of range can fill an entry with any number.
    serials = np.asarray(serials)
    return table[np.where((serials > 0) & (serials < len(table)), serials, 0)]


def _through_copies(
    operation: Primitive, sources: list[Labels], indices: list[_Value]
) -> list[Labels] | None:
    """Run the operation on the entries' serial numbers, to see where each one goes."""
    if any(index.constant is None for index in indices):
        return None
    serials, table = _serial_numbers(sources)
    results = operation(*serials, *(index.constant for index in indices))
    return [_look_up(table, result) for result in results]


def _through_scatter(
    operation: Primitive, old: Labels, indices: _Value, updates: Labels
) -> list[Labels] | None:
    """As `_through_copies`, if no two updates meet in one entry."""
    if indices.constant is None:
        return None
    options = {key: operation.parameters[key] for key in ("dimension_numbers", "mode")}
    (before, placed), table = _serial_numbers([old, updates])
    hits = lax.scatter_add(0 * before, indices.constant, np.ones_like(placed), **options)
    if np.any(np.asarray(hits) > 1):
        return None
    after = _look_up(table, lax.scatter(before, indices.constant, placed, **options))
    # Only `.at[].set` forgets the old entry. Any other scatter computes with it.
    overwrites = operation.name == "scatter" and operation.parameters["update_jaxpr"] is None
    return [after if overwrites else after | old]


def _nonzero(value: _Value, shape: tuple[int, ...]) -> np.ndarray:
    """0 where a factor is known to be zero, and 1 elsewhere."""
    mask = 1 if value.constant is None else (value.constant != 0).astype(int)
    return np.broadcast_to(mask, shape).astype(object)


def _through_dot(dimensions: Any, labels: list[Labels], nonzero: list[np.ndarray]) -> Labels:
    """The union over each sum of products, without the labels that meet a constant zero."""
    summed, batch = dimensions

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With the axes (batch, the left's own, the right's own, summed)."""
        own = [i for i in range(array.ndim) if i not in (*summed[side], *batch[side])]
        array = array.transpose([*batch[side], *own, *summed[side]])
        others = labels[1 - side].ndim - len(summed[side]) - len(batch[side])
        start = len(batch[side]) + (0 if side else len(own))
        return np.expand_dims(array, tuple(range(start, start + others)))

    from_left = arranged(labels[0], 0) * arranged(nonzero[1], 1)
    from_right = arranged(labels[1], 1) * arranged(nonzero[0], 0)
    return _union(np.asarray(from_left | from_right), tuple(range(-len(summed[0]), 0)))


def _entry_by_entry(step: Step, operation: Primitive, inputs: list[_Value]) -> list[Any] | None:
    """The labels of a primitive's results, up to broadcasting. None if it is not understood."""
    name = operation.name
    labels = [
        np.broadcast_to(np.asarray(0 if value.labels is None else value.labels, object), own.shape)
        for value, own in zip(inputs, step.operands, strict=True)
    ]
    if name == "select_n" and inputs[0].constant is not None:
        return [np.choose(inputs[0].constant.astype(int), labels[1:])]
    if name in _ELEMENTWISE:
        return [functools.reduce(np.bitwise_or, labels)]
    if name in _REDUCTIONS:
        return [_union(labels[0], tuple(operation.parameters["axes"]))]
    if name in _PICKS or name in _OVERLAYS or name in _JOINS:
        count = len(inputs) if name in _JOINS else 2 if name in _OVERLAYS else 1
        return _through_copies(operation, labels[:count], inputs[count:])
    if name in _SCATTERS:
        return _through_scatter(operation, labels[0], inputs[1], labels[2])
    if name in ("mul", "dot_general"):
        nonzero = [_nonzero(value, own.shape) for value, own in zip(inputs, labels, strict=True)]
        if name == "mul":
            return [labels[0] * nonzero[1] | labels[1] * nonzero[0]]
        if labels[0].size * labels[1].size < _LARGEST_PRODUCT:
            return [_through_dot(operation.parameters["dimension_numbers"], labels, nonzero)]
    return None


def _has_effects(step: Step) -> bool:
    inner = (each for part in step.operation.parts for each in part.operations())
    return any(each.has_effects for each in (step.operation, *inner) if isinstance(each, Primitive))


class _Follower:
    """Carries values through code. `stored` has every label that an effect may have put away."""

    def __init__(self) -> None:
        self.stored = 0

    def follow(self, code: Code, inputs: Sequence[_Value]) -> list[_Value]:
        return code.interpret(inputs, _constant, self._step)

    def _step(self, step: Step, inputs: list[_Value]) -> list[_Value]:
        operation = step.operation
        if isinstance(operation, Call):
            return self.follow(operation.parts[0], inputs)
        if _has_effects(step):
            self.stored |= _all_labels(inputs)
            return _everywhere(self.stored, step)
        if isinstance(operation, Switch):
            return self._switch(operation, inputs)
        if isinstance(operation, ApplyAt):
            # Each entry is itself, or a function of itself.
            _, (array, indices, _) = operation.split(inputs)
            if indices.labels is None:
                return [_Value(labels=array.labels)]
        if isinstance(operation, Primitive):
            return _primitive(step, operation, inputs)
        return _everywhere(_all_labels(inputs), step)

    def _switch(self, operation: Switch, inputs: list[_Value]) -> list[_Value]:
        """Each result reads the index, and whatever it reads in any branch."""
        numbers, (index, *arguments) = operation.split(inputs)
        pairs = zip(operation.parts, numbers, strict=True)
        branches = [self.follow(branch, [*own, *arguments]) for branch, own in pairs]
        results = []
        for candidates in zip(*branches, strict=True):
            labels = [value.labels for value in (index, *candidates) if value.labels is not None]
            joined = np.asarray(functools.reduce(np.bitwise_or, labels), object) if labels else None
            results.append(_Value(labels=joined))
        return results


def _primitive(step: Step, operation: Primitive, inputs: list[_Value]) -> list[_Value]:
    if any(value.labels is not None for value in inputs):
        if found := _entry_by_entry(step, operation, inputs):
            return [_Value(labels=np.asarray(labels, object)) for labels in found]
    elif operation.name in _INDEXING and all(value.constant is not None for value in inputs):
        typed = zip(inputs, step.operands, strict=True)
        results = operation(*(value.constant.astype(own.dtype) for value, own in typed))
        return [_constant(result) for result in results]
    return _everywhere(_all_labels(inputs), step)


def _results(program: Program, labels: Sequence[Labels | None]) -> list[_Value]:
    inputs = [*map(_constant, program.numbers), *(_Value(labels=given) for given in labels)]
    with jax.ensure_compile_time_eval():
        return _Follower().follow(program.code, inputs)


def labels_of_result(program: Program, labels: Sequence[Labels | None]) -> list[int]:
    """The labels that reach each entry of the one result, from those of the arguments' entries.

    The answer holds for the program's present numbers: a factor of zero stops a label.
    """
    (result,) = _results(program, labels)
    found = np.asarray(0 if result.labels is None else result.labels, object)
    return list(np.broadcast_to(found, program.results[0].shape).flat)


def reads_time(program: Program) -> bool:
    """Whether any result of a program of t alone, such as a moving boundary, can depend on t."""
    return _all_labels(_results(program, [np.array(1, object)])) != 0
