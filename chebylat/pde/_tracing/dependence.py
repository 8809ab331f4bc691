"""Which entries of its arguments each entry of a traced function's result depends on.

XLA drops an unused array, but not an unused entry of one, such as those that `jnp.trace` skips. The
answer also decides an equation's order. So each entry of interest gets a *label*, one bit of an
integer, and the labels follow the entries through the code, as in the detection of a Jacobian's
sparsity.

The answer may hold too much, but never too little. Only the operations listed here are followed
entry by entry. Any other passes all its labels to all its results. Operations with effects, such as
those on a `jax.new_ref`, also pass them to every later one that has an effect.

The labels also show where a function only adds up entries, as a trace does, which `sums.py` uses.
And they show where it jumps as its arguments change, which no derivative does.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .code import (
    ApplyAt,
    Call,
    Computation,
    Instruction,
    Operand,
    Operation,
    Primitive,
    Switch,
    Variable,
)
from .products import PRODUCTS, SparseProduct, aligned, summed_axes
from .program import Program, known_value

# Operations whose results are copies of entries of their first operand. Any others are indices.
_PICKS = {
    *("broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev"),
    *("slice", "split", "squeeze", "tile", "transpose", "unstack"),
}
# The same, of their first two operands.
_OVERLAYS = {"dynamic_update_slice", "pad"}
# The same, of all their operands.
_JOINS = {"concatenate", "stack"}
_COPIES = {*_PICKS, *_OVERLAYS, *_JOINS, "convert_element_type", "copy"}
_SCATTERS = {"scatter", "scatter-add"}
_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_prod", "reduce_sum"}
# Operations that are constant between their jumps. A test for equality changes single points only.
_STEP_FUNCTIONS = {"ceil", "floor", "ge", "gt", "le", "lt", "round", "sign"}
_ARITHMETIC = {"add", "and", "eq", "max", "min", "ne", "neg", "not", "or", "select_n", "sub"}
_ELEMENTWISE = {
    *(*_STEP_FUNCTIONS, *_ARITHMETIC),
    *("abs", "add_any", "atan", "atan2", "complex", "conj", "convert_element_type", "copy", "cos"),
    *("cosh", "exp", "expm1", "imag", "integer_pow", "log", "log1p", "logistic", "pow", "real"),
    *("rsqrt", "sin", "sinh", "sqrt", "square", "tan", "tanh"),
}
# What it takes to work out a constant index, mask or matrix. On constants, these are carried out.
_FOLDED = {*_COPIES, *_SCATTERS, *_STEP_FUNCTIONS, *_ARITHMETIC, *PRODUCTS, "iota"}

# The label of an entry that can jump as the jet changes. Callers use the higher bits.
JUMPS = 1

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


def _labels_in(value: _Labelled, operand: Operand) -> Labels:
    labels = np.asarray(0 if value.labels is None else value.labels, object)
    return np.broadcast_to(labels, operand.shape)


def _product(
    step: Instruction, operation: Primitive, inputs: list[_Labelled]
) -> tuple[Operation, list[_Labelled]]:
    """The operation without the terms that meet a constant zero, and its result."""
    labels = list(map(_labels_in, inputs, step.operands))
    if operation.name == "dot_general" and labels[0].size * labels[1].size >= _LARGEST_PRODUCT:
        return operation, _everywhere(_all_labels(inputs), step)
    nonzero = [
        np.broadcast_to(True if value.constant is None else value.constant != 0, own.shape)
        for value, own in zip(inputs, labels, strict=True)
    ]
    if operation.name == "div":
        nonzero[1] = np.ones_like(nonzero[1])
    kept = np.asarray(np.logical_and(*aligned(operation, *nonzero)))
    terms = np.where(kept, np.asarray(np.bitwise_or(*aligned(operation, *labels)), object), 0)
    (result,) = step.results
    value = _Labelled(labels=_union(terms, summed_axes(operation)))
    if not kept.any():
        value = _constant(np.zeros(result.shape, result.dtype))
    # A sum of derivatives is finite, so its product with zero is zero as it stands.
    is_finite = operation.name != "div" and all(own.is_sum or own.labels is None for own in inputs)
    return operation if is_finite or kept.all() else SparseProduct.of(operation, kept), [value]


def _entry_by_entry(
    step: Instruction, operation: Primitive, inputs: list[_Labelled]
) -> list[Any] | None:
    """The labels of a primitive's results, up to broadcasting. None if it is not understood."""
    name = operation.name
    labels = list(map(_labels_in, inputs, step.operands))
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
    return None


def _has_effects(step: Instruction) -> bool:
    inner = (each for part in step.operation.parts for each in part.operations())
    return any(each.has_effects for each in (step.operation, *inner) if isinstance(each, Primitive))


def _is_step_function(step: Instruction, operation: Primitive) -> bool:
    truncates = operation.name == "convert_element_type" and step.results[0].dtype.kind in "iu"
    return operation.name in _STEP_FUNCTIONS or (truncates and step.operands[0].dtype.kind == "f")


def _are_one_constant(values: list[_Labelled]) -> bool:
    first = values[0].constant
    return first is not None and all(np.array_equal(first, own.constant) for own in values[1:])


class _Follower:
    """Carries values through code.

    Attributes:
        jet: The labels of the entries in which a jump counts.
        stored: Every label that an effect may have put away.
    """

    def __init__(self, jet: int) -> None:
        self.jet = jet
        self.stored = 0

    def follow(
        self, code: Computation, inputs: Sequence[_Labelled]
    ) -> tuple[Computation, list[_Labelled], dict[Variable, _Labelled]]:
        """The code without the terms that drop out, its results, and those of each step."""
        steps = []
        known = {}

        def apply(step: Instruction, operands: list[_Labelled]) -> list[_Labelled]:
            operation, results = self._step(step, operands)
            steps.append(step._replace(operation=operation))
            # A nested call is taken whole: it only adds, or none of its results counts as a sum.
            if _has_effects(step) or not all(own.is_sum or own.labels is None for own in results):
                results = [own._replace(is_sum=False) for own in results]
            known.update(zip(step.results, results, strict=True))
            return results

        results = code.interpret(inputs, _constant, apply)
        # A code that stays as it is keeps its hash, which is cached.
        is_same = tuple(steps) == code.steps
        return code if is_same else dataclasses.replace(code, steps=tuple(steps)), results, known

    def _step(
        self, step: Instruction, inputs: list[_Labelled]
    ) -> tuple[Operation, list[_Labelled]]:
        operation = step.operation
        if isinstance(operation, Call):
            body, results, _ = self.follow(operation.parts[0], inputs)
            return dataclasses.replace(operation, parts=(body,)), results
        if _has_effects(step):
            self.stored |= _all_labels(inputs)
            return operation, _everywhere(self.stored, step)
        if isinstance(operation, Switch):
            return self._switch(operation, inputs)
        if isinstance(operation, ApplyAt):
            # Each entry is itself, or a function of itself.
            _, (array, indices, _) = operation.split(inputs)
            if indices.labels is None:
                return operation, [_Labelled(labels=array.labels)]
        if not isinstance(operation, Primitive):
            return operation, _everywhere(_all_labels(inputs), step)
        if all(value.labels is None for value in inputs):
            return operation, _folded(step, operation, inputs)
        if operation.name == "select_n" and _are_one_constant(inputs[1:]):
            return operation, inputs[1:2]
        if operation.name in PRODUCTS:
            return _product(step, operation, inputs)
        results = _primitive(step, operation, inputs)
        if _is_step_function(step, operation):
            labels = results[0].labels
            jumping = np.asarray(labels | JUMPS, object)
            return operation, [_Labelled(labels=np.where(labels & self.jet != 0, jumping, labels))]
        return operation, results

    def _switch(
        self, operation: Switch, inputs: list[_Labelled]
    ) -> tuple[Operation, list[_Labelled]]:
        """Each result reads the index, and whatever it reads in any branch."""
        numbers, (index, *arguments) = operation.split(inputs)
        pairs = zip(operation.parts, numbers, strict=True)
        branches = [self.follow(branch, [*own, *arguments]) for branch, own in pairs]
        codes, outputs, _ = zip(*branches, strict=True)
        results = []
        for candidates in zip(*outputs, strict=True):
            labels = [value.labels for value in (index, *candidates) if value.labels is not None]
            joined = np.asarray(functools.reduce(np.bitwise_or, labels), object) if labels else None
            results.append(_Labelled(labels=joined))
        return dataclasses.replace(operation, parts=codes), results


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
    if found := _entry_by_entry(step, operation, inputs):
        found = [np.asarray(labels, object) for labels in found]
        is_sum = _only_adds(step, operation, inputs, found[0])
        return [_Labelled(labels=labels, is_sum=is_sum) for labels in found]
    return _everywhere(_all_labels(inputs), step)


def _folded(step: Instruction, operation: Primitive, inputs: list[_Labelled]) -> list[_Labelled]:
    """The results of an operation whose operands have no labels."""
    if operation.name not in _FOLDED or any(value.constant is None for value in inputs):
        return _everywhere(0, step)
    typed = zip(inputs, step.operands, strict=True)
    results = operation(*(value.constant.astype(own.dtype) for value, own in typed))
    return [_constant(result) for result in results]


class Dependence(NamedTuple):
    """What a function reads.

    Attributes:
        program: The function, without the terms that a factor of zero has dropped.
        results: The labels that reach each entry of each result.
        sums: The labels of each variable whose entries are sums of the jet's entries.
    """

    program: Program
    results: list[Labels]
    sums: dict[Variable, Labels]


def dependence_of(
    program: Program, coordinates: Sequence[Labels], jet: Sequence[Labels]
) -> Dependence:
    """From the labels of the arguments' entries, of which the `jet` comes last.

    The answer holds for the program's present numbers: a factor of zero stops a label.
    """
    of_jet = [_Labelled(labels=given, is_sum=True) for given in jet]
    arguments = [*(_Labelled(labels=given) for given in coordinates), *of_jet]
    with jax.ensure_compile_time_eval():
        inputs = [*map(_constant, program.numbers), *arguments]
        code, results, known = _Follower(_all_labels(of_jet)).follow(program.code, inputs)
    known = dict(zip(code.arguments, arguments, strict=True)) | known
    sums = {own: _labels_in(value, own) for own, value in known.items() if value.is_sum}
    labels = list(map(_labels_in, results, code.results))
    return Dependence(dataclasses.replace(program, code=code), labels, sums)


def reads_time(program: Program) -> bool:
    """Whether any result of a program of t alone, such as a moving boundary, can depend on t."""
    found = dependence_of(program, [np.array(2 * JUMPS, object)], [])
    return any(labels.any() for labels in found.results)
