"""Products from which the terms with a constant factor of zero have dropped out.

In floating-point numbers 0 × log(u) is NaN where u is not positive. But a user who sweeps k through
zero in k log(u) means the term to vanish, and the solvers no longer compute the u that it read.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .code import Fixed, Primitive

PRODUCTS = {"mul", "div", "dot_general"}


def _contraction(operation: Primitive) -> tuple[Any, Any] | None:
    """The summed and the batch axes of each factor, unless it acts entry by entry."""
    return operation.parameters["dimension_numbers"] if operation.name == "dot_general" else None


def aligned(operation: Primitive, *factors: Any) -> list[Any]:
    """Two factors that broadcast to the terms: (batch, the left's own, the right's own, summed)."""
    if (axes := _contraction(operation)) is None:
        return list(factors)
    summed, batch = axes

    def arranged(side: int) -> Any:
        array = factors[side]
        own = [i for i in range(array.ndim) if i not in (*summed[side], *batch[side])]
        others = factors[1 - side].ndim - len(summed[side]) - len(batch[side])
        before = len(batch[side]) + (0 if side else len(own))
        array = array.transpose([*batch[side], *own, *summed[side]])
        return array.reshape(array.shape[:before] + (1,) * others + array.shape[before:])

    return [arranged(0), arranged(1)]


def summed_axes(operation: Primitive) -> tuple[int, ...]:
    """The axes of the terms that add up to one entry of the result."""
    axes = _contraction(operation)
    return () if axes is None else tuple(range(-len(axes[0][0]), 0))


@dataclass(frozen=True)
class SparseProduct(Primitive):
    """One of `PRODUCTS`, with only the terms that are `kept`."""

    kept: Fixed

    @staticmethod
    def of(operation: Primitive, kept: np.ndarray) -> "SparseProduct":
        return SparseProduct(**vars(operation), kept=Fixed.of(kept, kept.dtype))

    def __call__(self, *operands: Any) -> Sequence[Any]:
        (whole,) = super().__call__(*operands)
        if not self.kept.value.any():
            return [jnp.zeros_like(whole)]
        terms = whole
        if self.name == "dot_general":
            factors = (jnp.asarray(operand, whole.dtype) for operand in operands)
            terms = jnp.multiply(*aligned(self, *factors))
        return [jnp.where(self.kept.value, terms, 0).sum(summed_axes(self), whole.dtype)]
