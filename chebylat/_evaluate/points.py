"""A series at scattered points, by the cheaper of two paths."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Inexact

from .._cell.cell import Cell
from .contraction import Contraction
from .nonuniform import NonUniform
from .primitive import evaluate_source
from .task import Evaluator, Work

Path = Literal["auto", "contraction", "nonuniform"]

# A set-up that pays only beyond so many points never does. This also keeps the crossover in int32.
_MOST_POINTS = 2**30


def evaluate(
    cell: Cell,
    coefficients: Inexact[Array, "size *value"],
    x: Float[Array, "*points dim"],
    path: Path = "auto",
) -> Inexact[Array, "..."]:
    """Values of shape (*points, *value). Only the contraction can leave [-1, 1]^dim."""
    if jnp.iscomplexobj(coefficients):
        parts = evaluate(cell, jnp.stack([coefficients.real, coefficients.imag], axis=-1), x, path)
        return lax.complex(parts[..., 0], parts[..., 1])
    return evaluate_source(_Coefficients(cell, path), jnp.moveaxis(coefficients, 0, -1), x)


@dataclass(frozen=True)
class _Coefficients:
    cell: Cell
    path: Path

    @property
    def size(self) -> int:
        return self.cell.size

    def evaluator(self, work: Work) -> Evaluator:
        few = Contraction(self.cell, work)
        many = NonUniform(self.cell, work)
        if self.path != "auto":
            return few if self.path == "contraction" else many
        set_up, each = many.nanoseconds()
        saving = few.nanoseconds() - each
        if set_up >= saving * _MOST_POINTS:
            return few
        crossover = int(set_up / saving)
        if is_symbolic_dim(work.points):
            return _Either(few, many, jnp.asarray(work.points) < crossover)
        return few if work.points < crossover else many


@dataclass(frozen=True, eq=False)
class _Either:
    """A choice that an exported program makes once it learns the number of points."""

    few: Evaluator
    many: Evaluator
    takes_few: Array

    def evaluate(self, data: Array, x: Array) -> Array:
        return lax.cond(self.takes_few, self.few.evaluate, self.many.evaluate, data, x)

    def spread(self, weights: Array, x: Array) -> Array:
        return lax.cond(self.takes_few, self.few.spread, self.many.spread, weights, x)
