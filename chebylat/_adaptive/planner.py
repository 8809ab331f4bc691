"""Which lattice to pay for next: a pilot, the one that should suffice, or none."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._accuracy.budget import degree_within, lattice_within
from .._accuracy.spectrum import spectrum_of
from .._lattice.codes import best_lattice
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice
from .._lattice.periods import Integers
from .._sampling.sampler import Sampler
from .._series.series import Series
from .design import design, lattice_of, plan_of, size_of
from .predict import Coupling, Model
from .survey import Survey
from .validation import Witnesses

# The error over the prediction, until one has been measured, and how far a pilot's counts.
_USUAL_GAIN, _PILOT_TRUST = 3, 0.3
# A pilot lattice has this share of the nodes that should suffice, unless those are few.
_PILOT_SHARE, _FEW_NODES = 1 / 6, 150
# Lines can miss a kink, so even the pilots grow by steps.
_FIRST_PILOT, _PILOT_GROWTH = 3000, 24
# A lattice of more nodes is seldom cheap to mend, so it aims lower by this factor.
_MANY_NODES, _CAUTION = 10_000, 2.5
# A budget is still tried if the prediction is this many times larger.
_DOUBT = 1.5
# Once the budget cannot suffice, the series that comes with the error may cost this much.
_CONSOLATION = 20_000
_PATIENCE = 3
# The largest error, over the largest coefficient at the edge of the spectrum.
_ERROR_OVER_EDGE = 30


@dataclass(frozen=True, eq=False)
class Attempt:
    """A series on [-1, 1]^dim, the largest error found in it, and where."""

    p: Series
    error: float
    worst: Float[np.ndarray, " dim"]


class Planner:
    """Lines through the function, and the lattices that they suggest.

    Attributes:
        aimed: How many lattices were meant to suffice.
    """

    def __init__(self, f: Sampler, survey: Survey, witnesses: Witnesses, start: Integers) -> None:
        self._f, self._survey, self._witnesses, self._start = f, survey, witnesses, start
        self.aimed = 0
        self._pilots: set[Lattice] = set()

    def draw_lines(self, worst: Float[np.ndarray, " dim"]) -> None:
        """Lines through the worst point so far, as long as those before suggest."""
        f, survey = self._f, self._survey
        first = not survey.lines[0]
        if first:
            degrees = np.maximum(self._start, {1: 16, 2: 8, 3: 8}.get(f.dim, 4))
            degrees = np.minimum(degrees, max(1, f.budget // (2 * f.dim) - 1))
            # With next to no budget, a lattice of one node has to stand for the last axes.
            degrees *= np.cumsum(degrees + 1) < f.budget - 1
        else:
            longest = survey.longest
            degrees = np.minimum(1.05 * survey.reaches() + 2, 2 * longest).astype(int).clip(4)
            degrees = longest if f.dim == 1 else degrees
        if first or f.dim == 1 or (degrees + 1).sum() <= f.budget // 4:
            survey.add(worst, degrees)
            survey.refine(1 if f.dim == 1 else 1.7 if first and f.dim < 4 else 1.25)
            for axis in survey.lines:
                self._witnesses.remember(axis[-1].points, axis[-1].values)
                if axis[-1].rough:
                    self._witnesses.add(point := axis[-1].roughest[None], f(point))

    def model(self, last: Attempt | None) -> tuple[Model, float]:
        """The predicted errors, and the factor by which they are likely to be too low."""
        decays = self._survey.decays()
        if last is None:
            return Model(decays, Coupling.usual(self._f.dim)), _USUAL_GAIN
        aliased = last.error / (self._f.scale or 1) / _ERROR_OVER_EDGE
        coupling = Coupling.of(spectrum_of(last.p, self._f.scale).squared(), aliased)
        plan = plan_of(last.p.lattice)

        def gain_of(coupling: Coupling) -> float:
            return float(np.clip(last.error / Model(decays, coupling).assess(plan)[0], 0.1, 1e3))

        gain = gain_of(coupling)
        # The lines measure the axes, so a large miss is more likely the mixed modes' fault.
        while self.aimed and gain > 2 * _USUAL_GAIN and gain_of(coupling.tighter()) < 0.9 * gain:
            coupling = coupling.tighter()
            gain = gain_of(coupling)
        trust = 1 if self.aimed else _PILOT_TRUST
        return Model(decays, coupling), _USUAL_GAIN * (gain / _USUAL_GAIN) ** trust

    def next(self, last: Attempt | None) -> Lattice | None:
        """The lattice to try, or `None` if the budget holds no better one."""
        f, done = self._f, last.p.lattice.size if last else 0
        if f.budget < done // 2 or (last and f.budget < 4 * f.dim):
            return None
        self.draw_lines(last.worst if last else self._witnesses.oddest)
        if f.dim == 1:
            self.aimed, degree = self.aimed + 1, self._survey.lines[0][0].degree
            return cartesian(degree, 1) if degree >= done else None
        model, gain = self.model(last)
        goal = self._survey.goal / gain / 2 ** min(self.aimed, _PATIENCE)
        plan = design(model, goal, self._start)
        wanted, room = size_of(plan), f.budget - min(8 * f.dim, f.budget // 8)
        most = room if wanted <= _DOUBT * room else min(room, _CONSOLATION)
        pilot = min(min(wanted, most) * _PILOT_SHARE, max(most - wanted, most / 16))
        pilot = int(min(pilot, max(_FIRST_PILOT, _PILOT_GROWTH * done)))
        if wanted > _FEW_NODES and pilot > max(3 * done, 2**f.dim / 4):
            degree = np.minimum(np.ceil(model.reaches(goal)), 4 * self._survey.longest)
            lattice = best_lattice(degree_within(degree.astype(int), pilot).tolist(), f.dim)
            # Sizes come in coarse steps, so a larger allowance can give an earlier pilot again.
            if lattice not in self._pilots:
                self._pilots.add(lattice)
                return lattice
        self.aimed += 1
        if wanted > min(room, _MANY_NODES):
            # Some of a tight budget is better spent on mending.
            plan = design(model, goal / _CAUTION, self._start, most - most // 8)
            if wanted > room and size_of(plan) <= (1.2 if most == room else 3) * done:
                return None
        lattice = lattice_of(plan, f.dim)
        stuck = self.aimed > _PATIENCE or (last and lattice == last.p.lattice)
        if last and stuck and lattice.size < 1.3 * done:
            # The predictions keep failing, so step along all axes.
            modes = last.p.lattice.modes
            degree = modes[np.count_nonzero(modes, axis=1) <= 1].max(axis=0)
            return lattice_within([int(2 ** (1 / f.dim) * n) + 1 for n in degree], room)
        return lattice
