"""Which entries of its arguments a traced function can read.

XLA drops an unused array, but not an unused entry of one, such as those that `jnp.trace` skips.
So labels follow the entries through operations that only move them, and any other operation counts
as reading all the labels that reach it. That can overestimate, but never misses one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

_MOVES = {"broadcast_in_dim", "dynamic_slice", "gather", "reshape", "slice", "squeeze", "transpose"}
# What it takes to work out a constant index or mask.
_INDEXING = _MOVES | {"add", "concatenate", "convert_element_type", "eq", "iota", "lt", "select_n"}


class _Labels(NamedTuple):
    array: Any


def _follow(jaxpr: Any, arguments: Sequence[Any], read: set[float]) -> list[Any]:
    """Run `jaxpr` on values that are labels, constants, or None for unknown."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known.get(variable)

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, list(map(value, step.invars))
        constant = [given is not None and not isinstance(given, _Labels) for given in inputs]
        if name == "jit":
            outputs = _follow(step.params["jaxpr"].jaxpr, inputs, read)
        elif name in _INDEXING and all(constant):
            outputs = [step.primitive.bind(*inputs, **step.params)]
        elif name in _MOVES and isinstance(inputs[0], _Labels) and all(constant[1:]):
            outputs = [_Labels(step.primitive.bind(inputs[0].array, *inputs[1:], **step.params))]
        elif name == "select_n" and constant[0]:
            cases = [case.array if isinstance(case, _Labels) else 0 for case in inputs[1:]]
            shape = step.outvars[0].aval.shape
            chosen = np.choose(np.broadcast_to(inputs[0], shape).astype(int), cases)
            outputs = [_Labels(chosen.astype(np.float32))]
        else:
            outputs = [None] * len(step.outvars)
            _note(inputs, read)
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(value, jaxpr.outvars))


def _note(values: Sequence[Any], read: set[float]) -> None:
    for given in values:
        if isinstance(given, _Labels):
            read.update(np.ravel(given.array).tolist())


def labels_read(jaxpr: Any, labels: Sequence[np.ndarray | None]) -> set[float]:
    """The labels that the result can depend on, given positive ones for some arguments' entries."""
    arguments = [None if given is None else _Labels(given.astype(np.float32)) for given in labels]
    read: set[float] = set()
    with jax.ensure_compile_time_eval():
        _note(_follow(jaxpr, arguments, read), read)
    return read
