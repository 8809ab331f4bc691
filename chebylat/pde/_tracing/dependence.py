"""Which entries of its arguments each entry of a traced function's result depends on.

XLA drops an unused array, but not an unused entry of one, such as those that `jnp.trace` skips. The
answer also decides an equation's order. So each entry of interest gets a *label*, one bit of an
integer, and the labels follow the entries through the code, as in the detection of a Jacobian's
sparsity.

The answer may hold too much, but never too little. Only the operations listed here are followed
entry by entry. Any other passes all its labels to all its results. Operations with effects, such as
those on a `jax.new_ref`, also pass them to every later one that has an effect.

The labels also show where a function only adds up entries, as a trace does. `sums.py` uses that.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .code import ApplyAt, Call, Computation, Instruction, Primitive, Switch, Variable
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
_COPIES = {*_PICKS, *_OVERLAYS, *_JOINS, "convert_element_type", "copy"}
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


class _Labelled(NamedTuple):
    """A variable's constant value if that is known, and its labels if it has any.

    Attributes:
        is_sum: Whether each entry is a constant plus the entries whose labels it has, once each.
    """

    constant: Any = None
    labels: Any = None
    is_sum: bool = False


def _constant(value: Any) -> _Labelled:
    return _Labelled(constant=known_value(value))


def _union(labels: Labels, axis: Any = None) -> Labels:
    return np.asarray(np.bitwise_or.reduce(labels, axis, initial=0), object)


def _all_labels(values: Sequence[_Labelled]) -> int:
    labels = (int(_union(value.labels)) for value in values if value.labels is not None)
    return functools.reduce(int.__or__, labels, 0)


def _everywhere(labels: int, step: Instruction) -> list[_Labelled]:
    """Results that have the same labels in every entry."""
    return [_Labelled(labels=np.array(labels, object) if labels else None)] * len(step.results)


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
    operation: Primitive, sources: list[Labels], indices: list[_Labelled]
) -> list[Labels] | None:
    """Run the operation on the entries' serial numbers, to see where each one goes."""
    if any(index.constant is None for index in indices):
        return None
    serials, table = _serial_numbers(sources)
    results = operation(*serials, *(index.constant for index in indices))
    return [_look_up(table, result) for result in results]


def _through_scatter(
    operation: Primitive, old: Labels, indices: _Labelled, updates: Labels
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


def _nonzero(value: _Labelled, shape: tuple[int, ...]) -> np.ndarray:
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


def _entry_by_entry(
    step: Instruction, operation: Primitive, inputs: list[_Labelled]
) -> list[Any] | None:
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


def _has_effects(step: Instruction) -> bool:
    inner = (each for part in step.operation.parts for each in part.operations())
    return any(each.has_effects for each in (step.operation, *inner) if isinstance(each, Primitive))


class _Follower:
    """Carries values through code. `stored` has every label that an effect may have put away."""

    def __init__(self) -> None:
        self.stored = 0

    def follow(self, code: Computation, inputs: Sequence[_Labelled]) -> list[_Labelled]:
        return code.interpret(inputs, _constant, self.step)

    def step(self, step: Instruction, inputs: list[_Labelled]) -> list[_Labelled]:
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
                return [_Labelled(labels=array.labels)]
        if isinstance(operation, Primitive):
            return _primitive(step, operation, inputs)
        return _everywhere(_all_labels(inputs), step)

    def _switch(self, operation: Switch, inputs: list[_Labelled]) -> list[_Labelled]:
        """Each result reads the index, and whatever it reads in any branch."""
        numbers, (index, *arguments) = operation.split(inputs)
        pairs = zip(operation.parts, numbers, strict=True)
        branches = [self.follow(branch, [*own, *arguments]) for branch, own in pairs]
        results = []
        for candidates in zip(*branches, strict=True):
            labels = [value.labels for value in (index, *candidates) if value.labels is not None]
            joined = np.asarray(functools.reduce(np.bitwise_or, labels), object) if labels else None
            results.append(_Labelled(labels=joined))
        return results


def _count(labels: Labels | None, shape: tuple[int, ...]) -> int:
    return (
        0
        if labels is None
        else sum(int(n).bit_count() for n in np.broadcast_to(labels, shape).flat)
    )


def _only_adds(
    step: Instruction, operation: Primitive, inputs: list[_Labelled], found: Labels
) -> bool:
    """Whether an operation that is understood takes sums to sums, whose labels are `found`."""
    result = step.results[0]
    pairs = zip(inputs, step.operands, strict=True)
    labelled = [(value, operand) for value, operand in pairs if value.labels is not None]
    if not all(value.is_sum and operand.dtype == result.dtype for value, operand in labelled):
        return False
    if operation.name == "select_n":
        return inputs[0].constant is not None
    if operation.name not in ("add", "reduce_sum"):
        return operation.name in _COPIES
    # A label that occurs twice in one sum would count only once in its union.
    shape = result.shape if operation.name == "add" else step.operands[0].shape
    return sum(_count(value.labels, shape) for value in inputs) == _count(found, result.shape)


def _primitive(step: Instruction, operation: Primitive, inputs: list[_Labelled]) -> list[_Labelled]:
    if any(value.labels is not None for value in inputs):
        if found := _entry_by_entry(step, operation, inputs):
            found = [np.asarray(labels, object) for labels in found]
            is_sum = _only_adds(step, operation, inputs, found[0])
            return [_Labelled(labels=labels, is_sum=is_sum) for labels in found]
    elif operation.name in _INDEXING and all(value.constant is not None for value in inputs):
        typed = zip(inputs, step.operands, strict=True)
        results = operation(*(value.constant.astype(own.dtype) for value, own in typed))
        return [_constant(result) for result in results]
    return _everywhere(_all_labels(inputs), step)


class Dependence(NamedTuple):
    """What a function with one result reads.

    Attributes:
        rows: The labels that reach each entry of the result.
        sums: The labels of each variable whose entries are sums of the arguments' entries.
    """

    rows: list[int]
    sums: dict[Variable, Labels]


def _results(
    program: Program, arguments: Sequence[_Labelled]
) -> tuple[list[_Labelled], dict[Variable, Labels]]:
    code = program.code
    follower = _Follower()
    known = dict(zip(code.arguments, arguments, strict=True))

    def apply(step: Instruction, inputs: list[_Labelled]) -> list[_Labelled]:
        results = follower.step(step, inputs)
        # A nested call is taken whole: it only adds, or none of its results counts as a sum.
        if _has_effects(step) or not all(own.is_sum or own.labels is None for own in results):
            results = [own._replace(is_sum=False) for own in results]
        known.update(zip(step.results, results, strict=True))
        return results

    with jax.ensure_compile_time_eval():
        results = code.interpret([*map(_constant, program.numbers), *arguments], _constant, apply)
    sums = {
        variable: np.broadcast_to(value.labels, variable.shape)
        for variable, value in known.items()
        if value.is_sum
    }
    return results, sums


def dependence_of(
    program: Program, coordinates: Sequence[Labels], jet: Sequence[Labels]
) -> Dependence:
    """From the labels of the arguments' entries. Only sums of the `jet`, which comes last, count.

    The answer holds for the program's present numbers: a factor of zero stops a label.
    """
    arguments = [_Labelled(labels=given) for given in coordinates]
    arguments += [_Labelled(labels=given, is_sum=True) for given in jet]
    (result,), sums = _results(program, arguments)
    found = np.asarray(0 if result.labels is None else result.labels, object)
    return Dependence(list(np.broadcast_to(found, program.results[0].shape).flat), sums)


def reads_time(program: Program) -> bool:
    """Whether any result of a program of t alone, such as a moving boundary, can depend on t."""
    results, _ = _results(program, [_Labelled(labels=np.array(1, object))])
    return _all_labels(results) != 0
