"""An equation's function, run on the sums of derivatives that it reads.

An equation gets whole arrays, such as the Hessian, and often only picks and adds their entries.
Stacking those arrays at every point, to take them apart again, costs more than the equation itself.
So the steps that only pick and add run once, on zeros, which leaves their constants. The other
steps get those constants plus the sums. A Laplacian then also needs only one transform.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.sharding import jit_anywhere
from .code import Computation, Instruction, Operand, Variable
from .dependence import Labels
from .terms import Term

Sum = tuple[Term, ...]


@dataclass(frozen=True)
class Sums:
    """Where a code only adds terms.

    Attributes:
        variables: Those whose entries are sums of terms, plus constants.
        used: Those of them that any other step, or the result, reads; with the terms of each entry.
    """

    variables: frozenset[Variable]
    used: tuple[tuple[Variable, tuple[Sum, ...]], ...]

    @staticmethod
    def of(
        code: Computation, sums: Mapping[Variable, Labels], terms_in: Callable[[int], Sum]
    ) -> "Sums":
        """From the labels of such variables, and the terms that some labels stand for."""
        others = [step for step in code.steps if sums.keys().isdisjoint(step.results)]
        read = {*code.results, *(operand for step in others for operand in step.operands)}
        used = [(own, tuple(map(terms_in, sums[own].flat))) for own in sums if own in read]
        return Sums(frozenset(sums), tuple(entry for entry in used if any(entry[1])))

    def groups(self, terms: Iterable[Term]) -> list[Sum]:
        """The terms, with those together that occur only in the same sums."""
        sums = [own for _, entries in self.used for own in entries]
        groups: dict[tuple[bool, ...], list[Term]] = {}
        for term in terms:
            groups.setdefault(tuple(term in own for own in sums), []).append(term)
        return list(map(tuple, groups.values()))


@functools.partial(jit_anywhere, static_argnums=(0, 1))
def run_on_sums(
    code: Computation, sums: Sums, leading: Sequence[Any], jet: dict[Term, Array]
) -> Array:
    """The code's one result at a point. `leading` are its inputs before the derivatives."""
    derivatives = (code.numbers + code.arguments)[len(leading) :]
    zeros = [jnp.zeros(variable.shape, variable.dtype) for variable in derivatives]

    def stacked(variable: Variable, entries: tuple[Sum, ...]) -> Array:
        zero = jnp.zeros((), variable.dtype)
        parts = ([jet[term] for term in own if term in jet] or [zero] for own in entries)
        totals = [functools.reduce(jnp.add, own) for own in parts]
        return jnp.stack(totals).reshape(variable.shape) if variable.shape else totals[0]

    totals: dict[Operand, Array] = {own: stacked(own, entries) for own, entries in sums.used}

    def whole(operand: Operand, constant: Any) -> Any:
        if operand not in totals:
            return constant
        return totals[operand] if operand in derivatives else constant + totals[operand]

    def apply(step: Instruction, inputs: list[Any]) -> Sequence[Any]:
        if sums.variables.isdisjoint(step.results):
            inputs = list(map(whole, step.operands, inputs))
        return step.operation(*inputs)

    (result,) = code.interpret([*leading, *zeros], lambda value: value, apply)
    return whole(code.results[0], result)
