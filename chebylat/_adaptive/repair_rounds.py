"""When a repair is worth its samples, and its rounds: fit, then sample where that is least sure."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._sampling import direct
from .._sampling.decay import TINY
from .._sampling.sampler import Sampler
from .._series.series import Series
from .peaks import Peak, PeakSearch
from .planner import MANY_AXES, LatticeTrial, Planner
from .repair import MOST_SAMPLES, Repair
from .survey import Survey
from .validation import ValidationSet


class _RepairTuning(NamedTuple):
    """The parameters of the rounds of a repair. Tuned, and judged by benchmarks/samples.py."""

    # A lattice that misses by more than this factor shows that the lines missed something.
    far_miss: int = 20
    # A repair is tried if the lattice lacks at most this many times its nodes.
    most_lacking: int = 4
    # The least ratio of the function's spread to an error, which keeps its logarithm positive.
    least_fall: float = 1.5
    # A repair may cost as much as its lattice did. That grows by this factor for a pilot, which is
    # small, and again for an error within `near_miss` times the one allowed.
    longer_repair: int = 3
    near_miss: float = 1.6
    # The first round of a repair takes this share of the lattice's nodes, and a few for each axis.
    first_round: float = 0.04
    round_per_axis: int = 4
    round_growth: float = 1.25
    rounds_per_model: int = 3
    # A repair ends once a model's rounds leave more than this share of the least error before them.
    stalled_repair: float = 0.8
    # The peaks of a repair's error are hard to find until a few rounds have sampled where they were
    # likely. So the first round must reach this share of the error allowed, and each next one less.
    first_margin: float = 0.7
    margin_per_round: float = 0.1
    # The modes dropped from a repaired series add up to at most this share of the goal.
    dropped: float = 1 / 5


_TUNING = _RepairTuning()


@dataclass(frozen=True, eq=False)
class RepairRounds:
    """The repair of the `last` attempt, with the parts of the search that it draws on."""

    last: LatticeTrial
    f: Sampler
    survey: Survey
    planner: Planner
    validation: ValidationSet
    peaks: PeakSearch
    allowed: Callable[[], float]
    report: Callable[[str, float], None]

    def _is_worthwhile(self) -> bool:
        last = self.last
        size = last.p.lattice.size
        goal = self.survey.goal
        # At a kink, the missing modes are too many to fit.
        if self.f.dim == 1 or self.survey.has_kink or not direct.has_short_axes(last.p):
            return False
        # In many dimensions the next lattice is far larger, so even a pilot that is near will do.
        is_near = last.error <= _TUNING.far_miss * goal
        if is_near and self.f.dim >= MANY_AXES and 2**self.f.dim / 2 <= size <= MOST_SAMPLES:
            return True
        # The error falls about geometrically, so the degree goes with the log of its fall.
        falls = np.log([self.validation.spread + TINY]) - np.log([goal, last.error + TINY])
        wanted, reached = np.maximum(falls, math.log(_TUNING.least_fall))
        lacking = size * ((wanted / reached) ** np.count_nonzero(self.survey.degrees_needed()) - 1)
        return bool(
            self.planner.aimed and lacking <= _TUNING.most_lacking * min(size, MOST_SAMPLES)
        )

    def _may_go_on(self, spent: int, errors: list[float]) -> bool:
        earlier = min(errors[: -_TUNING.rounds_per_model], default=math.inf)
        if min(errors[-_TUNING.rounds_per_model :]) > _TUNING.stalled_repair * earlier:
            return False
        allowance = self.last.p.lattice.size
        if not self.planner.aimed:
            allowance *= _TUNING.longer_repair
        if errors[-1] < _TUNING.near_miss * self.allowed():
            allowance *= _TUNING.longer_repair
        has_room = self.f.budget >= 2 * _TUNING.round_per_axis * self.f.dim
        return spent <= allowance and has_room and len(self.validation.points) <= MOST_SAMPLES

    def candidates(self) -> Iterator[Series]:
        """Each repaired series that seems good enough to check."""
        if not self._is_worthwhile():
            return
        f = self.f
        validation = self.validation
        last = self.last
        goal = self.survey.goal
        count_before = f.count
        validation.keep_worst(direct.as_function(last.p), MOST_SAMPLES // 2)
        count = (
            _TUNING.first_round * min(last.p.lattice.size, 2 * MOST_SAMPLES)
            + _TUNING.round_per_axis * f.dim
        )
        peak = Peak(last.error, last.worst)
        errors = [peak.error]
        repair = None
        for number in itertools.count():
            if not self._may_go_on(f.count - count_before, errors):
                return
            if repair is None or number % _TUNING.rounds_per_model == 0:
                if number or peak.error > _TUNING.far_miss * goal:
                    self.planner.draw_lines(peak.point)
                model, bias = self.planner.model(last)
                repair = Repair(last.p, model, goal / max(1, bias), goal)
            if not repair.has_modes:
                return
            fitted = repair.fit(validation.points, validation.values)
            starts = fitted.least_certain(validation, int(count))
            limit = (
                min(1, _TUNING.first_margin + _TUNING.margin_per_round * number) * self.allowed()
            )
            peak = self.peaks.run(fitted.mean, lambda limit=limit: limit, starts)
            self.report("mended", peak.error)
            errors.append(peak.error)
            if peak.error <= limit:
                dropped = min(_TUNING.dropped * goal, self.allowed() - peak.error)
                if (p := fitted.mean.to_series(last.p.coefficients.dtype, dropped)) is None:
                    return
                yield p
            count *= _TUNING.round_growth
