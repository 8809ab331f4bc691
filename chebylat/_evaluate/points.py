"""A series at scattered points, by the cheapest of three paths, or by that of a sparse grid."""

from dataclasses import dataclass, replace
from typing import Literal

import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Inexact

from .._cell.cell import Cell
from .._jax.chunks import typical
from .._jax.evaluation import Evaluator, Plan, Slopes, Work
from .._jax.evaluation_rules import evaluate_source
from .contraction import Contraction
from .fused import Fused
from .nonuniform import NonUniform
from .sparse import SparseSum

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
    return evaluate_source(_SeriesSource(cell, path), coefficients, x, data_first=True)


@dataclass(frozen=True)
class _SeriesSource:
    cell: Cell
    path: Path

    @property
    def size(self) -> int:
        return self.cell.size

    def _cheapest(self, work: Work, points: int) -> _Algorithm | SparseSum:
        if self.cell.sparse:
            return SparseSum(self.cell.sparse, work)
        candidates = [algorithm(self.cell, work) for algorithm in _CANDIDATES[self.path]]
        return min(candidates, key=lambda candidate: candidate.cost().at(points))

    def plan(self, work: Work) -> Plan:
        members = min(work.members_by_points, work.members_by_numbers(self.size))
        counts = (1, _MOST_POINTS) if is_symbolic_dim(work.points) else (work.points,) * 2
        few, many = (self._cheapest(replace(work, members=members), count) for count in counts)
        # The fused sum stores no tables, and so has no cache to keep to.
        if isinstance(few, Fused) and few == many:
            return Fused(self.cell, work).plan()
        set_up = many.cost().once - few.cost().once
        saving = few.cost().per_point - many.cost().per_point
        if not work.on_cpu:
            members = work.members_in_memory(max(few.footprint, many.footprint))
            few, many = (replace(own, work=replace(work, members=members)) for own in (few, many))
        if few == many:
            return Plan(few, members)
        return Plan(_Either(few, many, jnp.asarray(work.points) < int(set_up / saving)), members)

    def slopes(self, work: Work) -> Slopes | None:
        cheapest = self._cheapest(work, typical(work.points, otherwise=_MOST_POINTS))
        return cheapest if isinstance(cheapest, Contraction) and cheapest.forms_basis else None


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
