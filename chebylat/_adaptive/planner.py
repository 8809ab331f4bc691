"""Which lattice to pay for next: a pilot, the one that should suffice, or none.

A pilot is a small lattice whose coefficients show how the axes interact. With the lines of the
survey it gives a model, and `design` finds the least lattice that the model says will do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._accuracy.budget import degree_within, lattice_within
from .._accuracy.spectrum import spectrum_of
from .._lattice.codes import best_lattice
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice
from .._lattice.periods import Integers
from .._sampling import noise
from .._sampling.cache import Point
from .._sampling.sampler import Sampler
from .._series.series import Series
from .design import design, lattice_of, plan_of, size_of
from .predict import AxisCoupling, LatticePlan, Model
from .survey import Survey
from .validation import ValidationSet

# The numbers here set the cost of a result, and never whether it is accepted.

# The degree of the first lines, by dimension. Beyond, it is the least that shows a decay.
_FIRST_DEGREE = {1: 16, 2: 8, 3: 8}
_LEAST_DEGREE = 4

# From this many axes on there are many pairs to learn about, so the pilot has a larger share.
MANY_AXES = 7
_LARGE_PILOT_SHARE = 1 / 6


class _PlannerTuning(NamedTuple):
    """The parameters of the choice of a lattice. Tuned, and judged by benchmarks/samples.py."""

    # Later lines have the degree that seems needed, times this factor, and two more.
    line_margin: float = 1.05
    # Lines take at most this share of the budget.
    line_share: float = 1 / 4
    # A line's decay is continued to this many times its degree. The long first lines go further.
    extrapolation: float = 1.25
    first_extrapolation: float = 1.7

    # The bias is the true error over the predicted one. This is its value until one is measured.
    usual_bias: float = 1.5
    bias_bounds: tuple[float, float] = (0.1, 1e3)
    # The weight of a pilot's bias against the usual one, in their geometric mean.
    pilot_weight: float = 0.3
    # The coupling is tightened for as long as that leaves at most this share of a large bias.
    tightening_pays: float = 0.9
    # The largest error, over the largest coefficient at the edge of the spectrum.
    error_over_edge: float = 30

    # A pilot has this share of the nodes that should suffice, unless those are few.
    pilot_share: float = 1 / 10
    few_nodes: int = 150
    # A pilot may always take this share of the budget.
    pilot_budget_share: float = 1 / 16
    # Lines can miss a kink, so even the pilots grow by steps.
    largest_first_pilot: int = 3000
    most_pilot_growth: int = 24
    # A lattice that cannot suffice is worth its cost only if it is this many times the last one.
    least_pilot_growth: int = 3
    # The shape of a pilot trusts a line up to this many times its degree.
    pilot_extrapolation: int = 4

    # A lattice of more nodes is seldom cheap to repair, so it aims lower by this factor.
    many_nodes: int = 10_000
    caution: float = 2.5
    # A lattice leaves this many samples per axis to look for its error, or this share for a repair.
    spare_per_axis: int = 8
    spare_share: float = 1 / 8
    # A budget is still tried if the prediction is this many times larger.
    most_overrun: float = 1.5
    # Once the budget cannot suffice, the series that comes with the error may have this many nodes.
    fallback_nodes: int = 20_000
    # The last lattice of a budget must be this many times the one before.
    least_final_growth: float = 1.2
    # After this many misses, a lattice must be this many times the one before.
    most_misses: int = 3
    least_growth: float = 1.3


_TUNING = _PlannerTuning()


@dataclass(frozen=True, eq=False)
class LatticeTrial:
    """A series on [-1, 1]^dim, the largest error found in it, and where."""

    p: Series
    error: float
    worst: Point


class Planner:
    """Lines through the function, and the lattices that they suggest.

    Attributes:
        aimed: How many lattices were meant to suffice, and so were no pilots.
        is_affordable: Whether the budget held the nodes that the last prediction asked for.
    """

    def __init__(
        self, f: Sampler, survey: Survey, validation: ValidationSet, start: Integers, spends: bool
    ) -> None:
        self._f = f
        self._survey = survey
        self._validation = validation
        self._start = start
        self._spends = spends
        self._pilots: set[Lattice] = set()
        self.aimed = 0
        self.is_affordable = True

    def draw_lines(self, through: Point) -> None:
        """Add a line along each axis to the survey, if the budget allows."""
        f = self._f
        survey = self._survey
        if not survey.lines[0]:
            degrees = self._first_degrees()
            extrapolation = (
                _TUNING.first_extrapolation if f.dim in _FIRST_DEGREE else _TUNING.extrapolation
            )
        else:
            degrees = self._later_degrees()
            extrapolation = _TUNING.extrapolation
            if f.dim > 1 and (degrees + 1).sum() > _TUNING.line_share * f.budget:
                return
        survey.add(through, degrees)
        # In one dimension the line is the lattice.
        survey.refine(1 if f.dim == 1 else extrapolation)
        for axis in survey.lines:
            line = axis[-1]
            self._validation.add_some(line.points, line.values)
            if line.rough:
                point = line.roughest[None]
                self._validation.add(point, f(point))

    def _first_degrees(self) -> Int[np.ndarray, " dim"]:
        f = self._f
        degrees = np.maximum(self._start, _FIRST_DEGREE.get(f.dim, _LEAST_DEGREE))
        degrees = np.minimum(degrees, max(1, f.budget // (2 * f.dim) - 1))
        # With next to no budget, a lattice of one node has to stand for the last axes.
        return degrees * (np.cumsum(degrees + 1) < f.budget - 1)

    def _later_degrees(self) -> Int[np.ndarray, " dim"]:
        longest = self._survey.longest
        if self._f.dim == 1:
            return longest
        degrees = np.minimum(_TUNING.line_margin * self._survey.degrees_needed() + 2, 2 * longest)
        return degrees.astype(int).clip(_LEAST_DEGREE)

    def model(self, last: LatticeTrial | None) -> tuple[Model, float]:
        """The predicted errors, and their bias: the factor by which they are likely too low."""
        decays = self._survey.decays()
        if last is None:
            return Model(decays, AxisCoupling.usual(self._f.dim)), _TUNING.usual_bias
        aliased = last.error / (self._f.scale or 1) / _TUNING.error_over_edge
        coupling = AxisCoupling.of(spectrum_of(last.p, self._f.scale).squared(), aliased)
        plan = plan_of(last.p.lattice)

        def bias_of(coupling: AxisCoupling) -> float:
            predicted = Model(decays, coupling).assess(plan).error
            return float(np.clip(last.error / predicted, *_TUNING.bias_bounds))

        bias = bias_of(coupling)
        # The lines measure the axes, so a large miss is more likely the mixed modes' fault.
        while self.aimed and bias > 2 * _TUNING.usual_bias:
            tighter_bias = bias_of(coupling.tighter())
            if tighter_bias >= _TUNING.tightening_pays * bias:
                break
            coupling = coupling.tighter()
            bias = tighter_bias
        weight = 1 if self.aimed else _TUNING.pilot_weight
        return Model(decays, coupling), _TUNING.usual_bias * (bias / _TUNING.usual_bias) ** weight

    def next(self, last: LatticeTrial | None) -> Lattice | None:
        """The lattice to try, or `None` if the budget holds no better one."""
        f = self._f
        last_size = last.p.lattice.size if last else 0
        if last and f.budget < max(last_size // 2, _TUNING.spare_per_axis * f.dim // 2):
            return None
        self.draw_lines(last.worst if last else self._validation.outlier)
        if f.dim == 1:
            return self._next_line(last_size)
        model, goal, plan = self._sufficient(last)
        if self.is_affordable and size_of(plan) > self._room and not self._survey.noise:
            # Noise that no line is long enough to show makes its axis look like the slowest.
            self._survey.noise = noise.anywhere(f, self._validation.random)
            model, goal, plan = self._sufficient(last)
        self.is_affordable = size_of(plan) <= self._room
        if pilot := self._pilot(model, goal, size_of(plan), last_size):
            return pilot
        self.aimed += 1
        plan = self._affordable(plan, model, goal, last_size)
        if plan is None:
            return None
        lattice = lattice_of(plan, f.dim)
        return self._unstuck(lattice, last.p.lattice) if last else lattice

    def _sufficient(self, last: LatticeTrial | None) -> tuple[Model, float, LatticePlan]:
        """The model, the predicted error to aim at, and the least plan that has it."""
        model, bias = self.model(last)
        # Each miss halves the goal.
        goal = self._survey.goal / bias / 2 ** min(self.aimed, _TUNING.most_misses)
        return model, goal, design(model, goal, self._start)

    def _next_line(self, last_size: int) -> Lattice | None:
        """In one dimension, the lattice is the survey's line."""
        self.aimed += 1
        line = self._survey.lines[0][0]
        if line.degree < last_size:
            self._survey.overrule(line)
        return cartesian(line.degree, 1) if line.degree >= last_size else None

    @property
    def _room(self) -> int:
        """The most nodes that the budget allows."""
        f = self._f
        return f.budget - min(_TUNING.spare_per_axis * f.dim, int(_TUNING.spare_share * f.budget))

    def _most_nodes(self, wanted: int) -> int:
        """The most nodes to pay for, when `wanted` should suffice."""
        is_hopeless = not self._spends and wanted > _TUNING.most_overrun * self._room
        return min(self._room, _TUNING.fallback_nodes) if is_hopeless else self._room

    def _pilot(self, model: Model, goal: float, wanted: int, last_size: int) -> Lattice | None:
        """A lattice far smaller than the `wanted` nodes, if it would tell something new."""
        dim = self._f.dim
        most = self._most_nodes(wanted)
        size = min(
            (_TUNING.pilot_share if dim < MANY_AXES else _LARGE_PILOT_SHARE) * min(wanted, most),
            max(most - wanted, _TUNING.pilot_budget_share * most),
            max(_TUNING.largest_first_pilot, _TUNING.most_pilot_growth * last_size),
        )
        # With fewer nodes than this, several axes would have only one.
        least = max(_TUNING.least_pilot_growth * last_size, 2**dim / 4)
        if wanted <= _TUNING.few_nodes or int(size) <= least:
            return None
        trusted = _TUNING.pilot_extrapolation * self._survey.longest
        shape = np.minimum(np.ceil(model.degrees_for(goal)), trusted).astype(int)
        lattice = best_lattice(degree_within(shape, int(size)).tolist(), dim)
        # Sizes come in coarse steps, so a larger allowance can give an earlier pilot again.
        if lattice in self._pilots:
            return None
        self._pilots.add(lattice)
        return lattice

    def _affordable(
        self, plan: LatticePlan, model: Model, goal: float, last_size: int
    ) -> LatticePlan | None:
        """`plan` if it is small. Otherwise a more cautious one in the budget, if that is useful."""
        wanted = size_of(plan)
        room = self._room
        if wanted <= min(room, _TUNING.many_nodes):
            return plan
        most = self._most_nodes(wanted)
        plan = design(
            model, goal / _TUNING.caution, self._start, most - int(_TUNING.spare_share * most)
        )
        growth = _TUNING.least_final_growth if most == room else _TUNING.least_pilot_growth
        return None if wanted > room and size_of(plan) <= growth * last_size else plan

    def _unstuck(self, lattice: Lattice, last: Lattice) -> Lattice | None:
        """`lattice`, or twice the last one along all axes if the predictions keep failing."""
        is_stuck = self.aimed > _TUNING.most_misses or lattice == last
        if not is_stuck or lattice.size >= _TUNING.least_growth * last.size:
            return lattice
        modes = last.modes
        degree = modes[np.count_nonzero(modes, axis=1) <= 1].max(axis=0)
        return lattice_within([int(2 ** (1 / last.dim) * n) + 1 for n in degree], self._room)
