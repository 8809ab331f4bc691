"""Refusing an equation whose coefficients float32 cannot hold.

In SI units ħ²/2m is 6e-39, which XLA flushes to zero. The term would vanish with no error, and the
solver would solve another equation. So constants are multiplied out here, in float64, and each
factor of a product is checked. A number that is only added or compared, as the guard in
`u / (v + 1e-300)`, does no harm when it rounds to zero, and passes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._kernels.inputs import X64_REMEDY
from .code import Call, Computation, Instruction, Primitive
from .program import Program, known_value, trace

_SMALLEST = float(np.finfo(np.float32).tiny)
_LARGEST = float(np.finfo(np.float32).max)

_ARITHMETIC: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "square": np.square,
    "sqrt": np.sqrt,
    "exp": np.exp,
}
# Operations that leave the sizes of their first operand's entries about as they are.
_NEUTRAL = {
    *("broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "neg"),
    *("reduce_sum", "reshape", "slice", "squeeze", "transpose", "unstack"),
}


class _Magnitude(NamedTuple):
    """What is known of a variable. Of most, that is nothing.

    Attributes:
        constant: Its entries in double precision, or just the largest of them.
        factor: If it is a constant times u or a derivative of u, the size of that constant.
    """

    constant: Any = None
    factor: float | None = None


def _constant(value: Any) -> _Magnitude:
    array = known_value(value)
    return (
        _Magnitude()
        if array is None
        else _Magnitude(array.astype(np.result_type(array, np.float64)))
    )


def _size(constant: Any) -> np.float64:
    return np.abs(constant).max(initial=0.0)


def _of_constants(step: Instruction, operation: Primitive, constants: list[Any]) -> _Magnitude:
    given = operation.parameters
    whole = all(np.shape(c) == own.shape for c, own in zip(constants, step.operands, strict=True))
    if operation.name == "integer_pow":
        return _Magnitude(constants[0] ** given["y"])
    if operation.name in _ARITHMETIC and whole:
        return _Magnitude(_ARITHMETIC[operation.name](*constants))
    if operation.name == "slice" and whole and given["strides"] is None:
        return _Magnitude(constants[0][*map(slice, given["start_indices"], given["limit_indices"])])
    if operation.name in _NEUTRAL:
        shape = step.results[0].shape
        # The size is all that counts, unless the entries can keep their places.
        kept = np.shape(constants[0]) == shape or (np.size(constants[0]) == 1 and not shape)
        return _Magnitude(np.reshape(constants[0], shape) if kept else _size(constants[0]))
    return _Magnitude()


class _FactorSizes:
    """Collects the size of each constant that multiplies a variable, and of each term's factor."""

    def __init__(self) -> None:
        self.sizes: list[float] = []

    def follow(self, code: Computation, inputs: Sequence[_Magnitude]) -> list[_Magnitude]:
        return code.interpret(inputs, _constant, self._step)

    def _step(self, step: Instruction, inputs: list[_Magnitude]) -> list[_Magnitude]:
        operation = step.operation
        if isinstance(operation, Call):
            return self.follow(operation.parts[0], inputs)
        if isinstance(operation, Primitive):
            return [self._primitive(step, operation, inputs)] * len(step.results)
        # Within a branch or a loop, only its own numbers are known.
        for part, numbers in zip(operation.parts, operation.split(inputs)[0], strict=True):
            self.follow(part, [*numbers, *[_Magnitude()] * len(part.arguments)])
        return [_Magnitude()] * len(step.results)

    def _primitive(
        self, step: Instruction, operation: Primitive, inputs: list[_Magnitude]
    ) -> _Magnitude:
        name = operation.name
        if name == "select_n":
            return _largest(inputs[1:])
        if inputs and all(value.constant is not None for value in inputs):
            return _of_constants(step, operation, [value.constant for value in inputs])
        if name in ("mul", "div", "dot_general"):
            return self._product(*inputs, divides=name == "div")
        if name in _NEUTRAL:
            return _Magnitude(factor=inputs[0].factor)
        return _largest(inputs) if name in ("add", "sub") else _Magnitude()

    def _product(self, left: _Magnitude, right: _Magnitude, divides: bool) -> _Magnitude:
        if left.constant is None and right.constant is None:
            return _Magnitude()
        known, other = (left, right) if right.constant is None else (right, left)
        size = _size(known.constant)
        self.sizes.append(size)
        if other.factor is None or (divides and other is right):
            return _Magnitude()
        factor = other.factor / size if divides else other.factor * size
        self.sizes.append(factor)
        return _Magnitude(factor=factor)


def _largest(values: list[_Magnitude]) -> _Magnitude:
    """A sum of values, or a choice among them. `jnp.trace` chooses between an entry and zero."""
    if all(value.constant is not None for value in values):
        return _Magnitude(constant=max(_size(value.constant) for value in values))
    factors = [value.factor for value in values if value.constant is None]
    return _Magnitude() if None in factors else _Magnitude(factor=max(map(np.float64, factors)))


def _coefficient_sizes(program: Program, coordinates: int) -> np.ndarray:
    derivatives = len(program.code.arguments) - coordinates
    arguments = [_Magnitude()] * coordinates + [_Magnitude(factor=1.0)] * derivatives
    coefficients = _FactorSizes()
    with np.errstate(all="ignore"):
        coefficients.follow(program.code, [*map(_constant, program.numbers), *arguments])
    return np.array(coefficients.sizes, float)


def _out_of_range(sizes: np.ndarray) -> np.ndarray:
    return (sizes < _SMALLEST) | (sizes > _LARGEST)


def _in_double_precision(function: Callable, program: Program, name: str) -> Program:
    """The function traced again in float64, or `program` if it does not take that."""
    widen = functools.partial(np.promote_types, np.float64)
    arguments = [jax.ShapeDtypeStruct(a.shape, widen(a.dtype)) for a in program.code.arguments]
    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return trace(function, name, *arguments)
    except (TypeError, ValueError):
        return program


def check_float32_range(function: Callable, program: Program, name: str, coordinates: int) -> None:
    """Refuse `function`, traced as `program`. It takes so many `coordinates`, then u's jet."""
    sizes = _coefficient_sizes(program, coordinates)
    flagged = _out_of_range(sizes)
    if not flagged.any():
        return
    # JAX has already rounded the numbers, so only another trace tells a true zero from a lost one.
    unrounded = _coefficient_sizes(_in_double_precision(function, program, name), coordinates)
    if len(unrounded) == len(sizes):
        sizes = unrounded
    lost = sizes[flagged & _out_of_range(sizes) & (sizes > 0) & np.isfinite(sizes)]
    if len(lost):
        raise ValueError(
            f"`{name}` has a coefficient of size {lost[0]:.1e}, which "
            f"{'underflows' if lost[0] < 1 else 'overflows'} in float32: that holds "
            f"{_SMALLEST:.0e} to {_LARGEST:.0e}. {X64_REMEDY}, or choose units in which the "
            "coefficients are nearer 1."
        )
