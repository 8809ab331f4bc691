"""Which lattice to pay for next: a pilot, the one that should suffice, or none.

A pilot is a small lattice whose coefficients show how the axes interact. With the lines of the
survey it gives a model, and `design` finds the least lattice that the model says will do.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from .._accuracy.budget import degree_within, lattice_within
from .._accuracy.spectrum import spectrum_of
from .._lattice.codes import best_lattice
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice
from .._lattice.periods import Integers
from .._sampling.cache import Point
from .._sampling.sampler import Sampler
from .._series.series import Series
from .design import design, lattice_of, plan_of, size_of
from .predict import Coupling, Model, Plan
from .survey import Survey
from .validation import ValidationSet

# All numbers here are tuned, and judged by benchmarks/samples.py. They set the cost of a result,
# and never whether it is accepted.

# The degree of the first lines, by dimension. Beyond, it is the least that shows a decay.
_FIRST_DEGREE = {1: 16, 2: 8, 3: 8}
_LEAST_DEGREE = 4
# Later lines have the degree that seems needed, times this factor, and two more.
_LINE_MARGIN = 1.05
# Lines take at most this share of the budget.
_LINE_SHARE = 1 / 4
# A line's decay is continued to this many times its degree. The long first lines go further.
_EXTRAPOLATION = 1.25
_FIRST_EXTRAPOLATION = 1.7

# The bias is the true error over the predicted one. This is its value until one is measured.
_USUAL_BIAS = 1.5
_BIAS_BOUNDS = (0.1, 1e3)
# The weight of a pilot's bias against the usual one, in their geometric mean.
_PILOT_WEIGHT = 0.3
# The coupling is tightened for as long as that leaves at most this share of a large bias.
_TIGHTENING_PAYS = 0.9
# The largest error, over the largest coefficient at the edge of the spectrum.
_ERROR_OVER_EDGE = 30

# A pilot has this share of the nodes that should suffice, unless those are few.
_PILOT_SHARE = 1 / 10
_FEW_NODES = 150
# From this many axes on there are many pairs to learn about, so it has a larger share.
MANY_AXES = 7
_LARGE_PILOT_SHARE = 1 / 6
# A pilot may always take this share of the budget.
_PILOT_BUDGET_SHARE = 1 / 16
# Lines can miss a kink, so even the pilots grow by steps.
_LARGEST_FIRST_PILOT = 3000
_MOST_PILOT_GROWTH = 24
# A lattice that cannot suffice is worth its cost only if it is this many times the last one.
_LEAST_PILOT_GROWTH = 3
# The shape of a pilot trusts a line up to this many times its degree.
_PILOT_EXTRAPOLATION = 4

# A lattice of more nodes is seldom cheap to repair, so it aims lower by this factor.
_MANY_NODES = 10_000
_CAUTION = 2.5
# A lattice leaves this many samples per axis to look for its error, or this share for a repair.
_SPARE_PER_AXIS = 8
_SPARE_SHARE = 1 / 8
# A budget is still tried if the prediction is this many times larger.
_MOST_OVERRUN = 1.5
# Once the budget cannot suffice, the series that comes with the error may have this many nodes.
_FALLBACK_NODES = 20_000
# The last lattice of a budget must be this many times the one before.
_LEAST_FINAL_GROWTH = 1.2
# After this many misses, a lattice must be this many times the one before.
_PATIENCE = 3
_LEAST_GROWTH = 1.3


@dataclass(frozen=True, eq=False)
class Attempt:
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
        self, f: Sampler, survey: Survey, validation: ValidationSet, start: Integers
    ) -> None:
        self._f = f
        self._survey = survey
        self._validation = validation
        self._start = start
        self._pilots: set[Lattice] = set()
        self.aimed = 0
        self.is_affordable = True

    def draw_lines(self, through: Point) -> None:
        """Add a line along each axis to the survey, if the budget allows."""
        f = self._f
        survey = self._survey
        if not survey.lines[0]:
            degrees = self._first_degrees()
            extrapolation = _FIRST_EXTRAPOLATION if f.dim in _FIRST_DEGREE else _EXTRAPOLATION
        else:
            degrees = self._later_degrees()
            extrapolation = _EXTRAPOLATION
            if f.dim > 1 and (degrees + 1).sum() > _LINE_SHARE * f.budget:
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
        degrees = np.minimum(_LINE_MARGIN * self._survey.degrees_needed() + 2, 2 * longest)
        return degrees.astype(int).clip(_LEAST_DEGREE)

    def model(self, last: Attempt | None) -> tuple[Model, float]:
        """The predicted errors, and their bias: the factor by which they are likely too low."""
        decays = self._survey.decays()
        if last is None:
            return Model(decays, Coupling.usual(self._f.dim)), _USUAL_BIAS
        aliased = last.error / (self._f.scale or 1) / _ERROR_OVER_EDGE
        coupling = Coupling.of(spectrum_of(last.p, self._f.scale).squared(), aliased)
        plan = plan_of(last.p.lattice)

        def bias_of(coupling: Coupling) -> float:
            predicted = Model(decays, coupling).assess(plan).error
            return float(np.clip(last.error / predicted, *_BIAS_BOUNDS))

        bias = bias_of(coupling)
        # The lines measure the axes, so a large miss is more likely the mixed modes' fault.
        while self.aimed and bias > 2 * _USUAL_BIAS:
            tighter_bias = bias_of(coupling.tighter())
            if tighter_bias >= _TIGHTENING_PAYS * bias:
                break
            coupling = coupling.tighter()
            bias = tighter_bias
        weight = 1 if self.aimed else _PILOT_WEIGHT
        return Model(decays, coupling), _USUAL_BIAS * (bias / _USUAL_BIAS) ** weight

    def next(self, last: Attempt | None) -> Lattice | None:
        """The lattice to try, or `None` if the budget holds no better one."""
        f = self._f
        last_size = last.p.lattice.size if last else 0
        if last and f.budget < max(last_size // 2, _SPARE_PER_AXIS * f.dim // 2):
            return None
        self.draw_lines(last.worst if last else self._validation.outlier)
        if f.dim == 1:
            return self._next_line(last_size)
        model, bias = self.model(last)
        # Each miss halves the goal.
        goal = self._survey.goal / bias / 2 ** min(self.aimed, _PATIENCE)
        plan = design(model, goal, self._start)
        self.is_affordable = size_of(plan) <= self._room
        if pilot := self._pilot(model, goal, size_of(plan), last_size):
            return pilot
        self.aimed += 1
        plan = self._affordable(plan, model, goal, last_size)
        if plan is None:
            return None
        lattice = lattice_of(plan, f.dim)
        return self._unstuck(lattice, last.p.lattice) if last else lattice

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
        return f.budget - min(_SPARE_PER_AXIS * f.dim, int(_SPARE_SHARE * f.budget))

    def _most_nodes(self, wanted: int) -> int:
        """The most nodes to pay for, when `wanted` should suffice."""
        is_hopeless = wanted > _MOST_OVERRUN * self._room
        return min(self._room, _FALLBACK_NODES) if is_hopeless else self._room

    def _pilot(self, model: Model, goal: float, wanted: int, last_size: int) -> Lattice | None:
        """A lattice far smaller than the `wanted` nodes, if it would tell something new."""
        dim = self._f.dim
        most = self._most_nodes(wanted)
        size = min(
            (_PILOT_SHARE if dim < MANY_AXES else _LARGE_PILOT_SHARE) * min(wanted, most),
            max(most - wanted, _PILOT_BUDGET_SHARE * most),
            max(_LARGEST_FIRST_PILOT, _MOST_PILOT_GROWTH * last_size),
        )
        # With fewer nodes than this, several axes would have only one.
        least = max(_LEAST_PILOT_GROWTH * last_size, 2**dim / 4)
        if wanted <= _FEW_NODES or int(size) <= least:
            return None
        trusted = _PILOT_EXTRAPOLATION * self._survey.longest
        shape = np.minimum(np.ceil(model.degrees_for(goal)), trusted).astype(int)
        lattice = best_lattice(degree_within(shape, int(size)).tolist(), dim)
        # Sizes come in coarse steps, so a larger allowance can give an earlier pilot again.
        if lattice in self._pilots:
            return None
        self._pilots.add(lattice)
        return lattice

    def _affordable(self, plan: Plan, model: Model, goal: float, last_size: int) -> Plan | None:
        """`plan` if it is small. Otherwise a more cautious one in the budget, if that is useful."""
        wanted = size_of(plan)
        room = self._room
        if wanted <= min(room, _MANY_NODES):
            return plan
        most = self._most_nodes(wanted)
        plan = design(model, goal / _CAUTION, self._start, most - int(_SPARE_SHARE * most))
        growth = _LEAST_FINAL_GROWTH if most == room else _LEAST_PILOT_GROWTH
        return None if wanted > room and size_of(plan) <= growth * last_size else plan

    def _unstuck(self, lattice: Lattice, last: Lattice) -> Lattice | None:
        """`lattice`, or twice the last one along all axes if the predictions keep failing."""
        is_stuck = self.aimed > _PATIENCE or lattice == last
        if not is_stuck or lattice.size >= _LEAST_GROWTH * last.size:
            return lattice
        modes = last.modes
        degree = modes[np.count_nonzero(modes, axis=1) <= 1].max(axis=0)
        return lattice_within([int(2 ** (1 / last.dim) * n) + 1 for n in degree], self._room)
