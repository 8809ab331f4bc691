"""A series at scattered points, by the cheapest of three paths."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Inexact

from .._cell.cell import Cell
from .contraction import Contraction
from .fused import Fused
from .nonuniform import NonUniform
from .primitive import evaluate_source
from .task import Evaluator, Plan, Work

Path = Literal["auto", "direct", "fused", "contraction", "nonuniform"]

_Algorithm = Fused | Contraction | NonUniform
_CANDIDATES: dict[Path, tuple[type[_Algorithm], ...]] = {
    "auto": (Fused, Contraction, NonUniform),
    "direct": (Fused, Contraction),
    "fused": (Fused,),
    "contraction": (Contraction,),
    "nonuniform": (NonUniform,),
}

# A set-up that pays only beyond so many points never does. This also keeps the crossover in int32.
_MOST_POINTS = 2**30


def evaluate(
    cell: Cell,
    coefficients: Inexact[Array, "size *value"],
    x: Float[Array, "*points dim"],
    path: Path = "auto",
) -> Inexact[Array, "..."]:
    """Values of shape (*points, *value). Only the direct paths can leave [-1, 1]^dim."""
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

    def plan(self, work: Work) -> Plan:
        turn = work.turn(min(work.members_by_points, work.members_by_numbers(self.size)))
        evaluator = self._evaluator(turn)
        # The fused sum stores no tables, and so has no cache to keep to.
        if isinstance(evaluator, Fused):
            return Fused(self.cell, work).plan()
        return Plan(evaluator, turn.members)

    def _evaluator(self, work: Work) -> Evaluator:
        candidates = [algorithm(self.cell, work) for algorithm in _CANDIDATES[self.path]]

        def cheapest(points: int) -> _Algorithm:
            return min(candidates, key=lambda candidate: candidate.cost().at(points))

        if not is_symbolic_dim(work.points):
            return cheapest(work.points)
        few = cheapest(1)
        many = cheapest(_MOST_POINTS)
        if few is many:
            return few
        set_up = many.cost().once - few.cost().once
        saving = few.cost().per_point - many.cost().per_point
        return _Either(few, many, jnp.asarray(work.points) < int(set_up / saving))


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
