"""Rules whose order grows axis by axis, until one's value passes the check.

The marginals estimate each rule's error and say which axes need more nodes. Once the estimate is
small enough, `check` decides. Slow decay gets a closer look, which tells noise from a kink, so that
a hopeless case ends early.
"""

import math
from typing import NoReturn

import numpy as np
from jaxtyping import Array, Float

from .._sampling import noise, roughness
from .._sampling.cache import Point
from .._sampling.decay import TINY
from .._sampling.failure import ConvergenceError, place, shortfall, too_rough
from .._sampling.line import SUSPECT_DEGREE, Line
from .._sampling.sampler import Sampler
from . import growth, marginals
from .check import Check, Finding
from .estimate import ROUNDING, Estimate, estimate_of, integral_of, result_of
from .rule import Rule

# A rule leaves as many samples as it takes, for its check.
_BUDGET_SHARE = 1 / 2

# The rest is tuned, and judged by benchmarks/integration.py and benchmarks/trust.py.
# The least error to ask for, in units of the rounding and of the function's own noise.
_ROUNDING_FLOOR = 2
_NOISE_FLOOR = 4
# Each axis aims this many times below its share of the goal.
_AXIS_MARGIN = 1.5
# After a failed check, an axis whose estimate is below this share of the goal is left as it is.
_SETTLED = 1e-3
# A check that shows an error above this share of the mean of |f| says nothing of the nodes needed.
_UNCONVERGED = 0.1
# Decay is slow if an axis of this many nodes needs twice as many. It gets another look only once
# the nodes have grown by the factor.
_SUSPECT_NODES = 16
_NEXT_LOOK = 4
# A closer look goes down to this share of `tol`.
_LOOK_DEPTH = 1 / 100
# It stays this far above the rounding on a steep flank, which is no noise of the whole box.
_FLANK_MARGIN = 8
# At a kink, the error's power law is read off this many rules. It is taken to be at least like that
# of x^−¾ at a face, nodes per axis to the power −½, and to be out by up to the factor.
_RULES_IN_RATE = 3
_SLOWEST_POWER = 0.5
_RATE_MARGIN = 2


class Refinement:
    """Rules of growing orders. It works with means over the box, and its errors are absolute.

    Attributes:
        last: The estimate of the latest rule.
        history: The size and error of each rule.
        noise: The size of the function's own noise, once a closer look has found it.
        kink: A line on which a closer look found a kink, a jump or a singularity.
        looked_at: The nodes per axis at which slow decay last got a closer look.
    """

    def __init__(self, f: Sampler, tol: float | None) -> None:
        self.f = f
        self.tol = tol
        self.check = Check(f)
        self.last: Estimate | None = None
        self.history: list[tuple[int, float]] = []
        self.noise = 0.0
        self.kink: Line | None = None
        self.looked_at = 0

    def run(self) -> tuple[Array, Array]:
        rule = self._first_rule()
        while True:
            last = self._apply(rule)
            allowed = self._allowed(last)
            if last.error <= allowed:
                finding = self.check.run(rule, last.values, last.mean, allowed)
                if finding.error <= allowed:
                    last.error = max(last.error, finding.error)
                    return self._conclude(last)
                wanted = self._wanted_by_check(last, finding, allowed)
            else:
                level = max(self._goal(last), last.rounding) / (_AXIS_MARGIN * self.f.dim)
                wanted = marginals.nodes_needed(rule, last.values, last.spectra, level)
            self.history.append((rule.size, last.error))
            rule = self._next_rule(last, wanted)

    def _first_rule(self) -> Rule:
        f = self.f
        least = growth.smallest_size(f.dim)
        rule = growth.first_rule(f.dim, min(f.left, max(least, _BUDGET_SHARE * f.left)))
        if rule is None:
            raise ValueError(
                f"`max_points` must be at least {least} in {f.dim}-D for one rule, and a few times "
                f"that to check it; got {f.left}. For fewer, use `chebylat.quadrature`, which has "
                "no error estimate."
            )
        return rule

    def _apply(self, rule: Rule) -> Estimate:
        estimate = estimate_of(self.f, rule)
        self.f.check_reachable(self.tol)
        if self.kink and self.last:
            # At a kink the error is erratic, and one estimate can be small by chance.
            change = float(abs(estimate.mean - self.last.mean).max(initial=0))
            estimate.error = max(estimate.error, change)
        self.last = estimate
        return estimate

    def _floor(self, last: Estimate) -> float:
        """The error below which more nodes cannot help."""
        return max(_ROUNDING_FLOOR * last.rounding, _NOISE_FLOOR * self.noise)

    def _goal(self, last: Estimate) -> float:
        return self._floor(last) if self.tol is None else self.tol * last.mass

    def _allowed(self, last: Estimate) -> float:
        """The goal, unless rounding or noise alone puts that out of reach."""
        goal = self._goal(last)
        return goal if goal >= max(last.rounding, _NOISE_FLOOR * self.noise) else self._floor(last)

    def _conclude(self, last: Estimate) -> tuple[Array, Array]:
        """Return a checked value, unless noise keeps it from the goal."""
        f = self.f
        f.check_underflow(self.tol)
        meets_tol = self.tol is not None and last.error <= self._goal(last)
        if not (meets_tol or noise.is_tolerable(f, self.tol, self.noise, last.mass, last.values)):
            self._fail(last, f"{noise.too_noisy(f, max(self.noise, last.rounding / ROUNDING))}.")
        if f.underflows(float(integral_of(f, np.array(last.mass))), self.tol) and last.mass:
            raise ValueError(
                f"The integral underflows {f.real_dtype}. {f.scaling_remedy()} the function or the "
                "box."
            )
        return result_of(f, last.mean, last.error)

    def _wanted_by_check(
        self, last: Estimate, finding: Finding, allowed: float
    ) -> Float[np.ndarray, " dim"]:
        """Take note of a failed check, and say how many nodes the axes that it suspects need."""
        last.error = finding.error
        if finding.place is not None:
            last.place = finding.place
        axes = finding.axes
        if axes is None:
            axes = np.array([marginals.error_of(s) > _SETTLED * allowed for s in last.spectra])
        counts = last.rule.counts
        if not 0 < allowed < finding.error < _UNCONVERGED * last.mass:
            return np.where(axes | ~axes.any(), math.inf, counts)
        # If the error falls geometrically, the nodes per axis go with the digits.
        ratio = math.log(allowed / last.mass) / math.log(finding.error / last.mass)
        return np.where(axes | ~axes.any(), ratio * counts, counts)

    def _next_rule(self, last: Estimate, wanted: Float[np.ndarray, " dim"]) -> Rule:
        counts = last.rule.counts
        axis = int(np.argmax(wanted / counts))
        is_due = counts[axis] >= max(_SUSPECT_NODES, _NEXT_LOOK * self.looked_at)
        is_slow = wanted[axis] > 2 * counts[axis]
        if is_due and is_slow and not self.kink and self.f.left > roughness.AMPLE_BUDGET:
            self.looked_at = counts[axis]
            if self._finds_more_noise(last.place, axis):
                # The same rule may now be good enough.
                return last.rule
        rule = growth.next_rule(last.rule, wanted, _BUDGET_SHARE * self.f.left)
        if rule is None or (self.kink and not self._could_suffice(last)):
            self._fail_for_room(last)
        return rule

    def _finds_more_noise(self, point: Point, axis: int) -> bool:
        """Take a closer look along lines, from `point` and `axis` on. A kink is noted."""
        f = self.f
        goal = max(_LOOK_DEPTH * (self.tol or 0), _ROUNDING_FLOOR * f.eps) * f.scale + TINY
        degrees = []
        # A line passes a singular point by. Lines along each axis in turn close in on it.
        while f.left > 2 * roughness.COST:
            line = Line(f, point, (axis + len(degrees)) % f.dim, SUSPECT_DEGREE)
            found = line.look_closer(max(goal, _FLANK_MARGIN * line.flank_rounding))
            if found.kink:
                self.kink = line
            if found.noise > self.noise:
                self.noise = found.noise
                return True
            point = line.roughest
            degrees.append(found.degree)
            is_closing_in = max(degrees[-f.dim :]) > max(degrees[: -f.dim], default=-1)
            if found.kink or found.noise or f.dim == 1 or not is_closing_in:
                break
        return False

    def _could_suffice(self, last: Estimate) -> bool:
        """Whether the budget may reach the goal, if the error falls like a power of the nodes."""
        old_size, old_error = self.history[-_RULES_IN_RATE:][0]
        size = last.rule.size
        power = _SLOWEST_POWER / self.f.dim
        if size > old_size:
            fall = math.log(old_error + TINY) - math.log(last.error + TINY)
            power = max(power, fall / math.log(size / old_size))
        goal = max(self.tol or 0, _ROUNDING_FLOOR * ROUNDING * self.f.eps) * last.mass
        return last.error * (size / max(size, self.f.left)) ** power <= _RATE_MARGIN * goal

    def _fail_for_room(self, last: Estimate) -> NoReturn:
        if not self.f.left or last.error == math.inf:
            self._fail(last, "`max_points` leaves no samples to check the value. Raise it.")
        (point,) = self.f.in_box((self.kink.roughest if self.kink else last.place)[None])
        self._fail(last, too_rough(self.f, point, self.kink.axis if self.kink else None), point)

    def _fail(self, last: Estimate, reason: str, location: Point | None = None) -> NoReturn:
        value, error = result_of(self.f, last.mean, last.error)
        share = last.error / last.mass if last.error < last.mass else 1
        message = shortfall(share, self.tol, reason, "value")
        raise ConvergenceError(message, value, float(error), location)

    def fail_at(self, pole: Point) -> NoReturn:
        mean = self.last.mean if self.last else np.array(np.nan)
        (point,) = self.f.in_box(pole[None])
        raise ConvergenceError(
            f"The function has a singularity: it is infinite at {place(self.f, point)}. Split the "
            "box there, and change variables so that the integrand is smooth.",
            result_of(self.f, mean, math.inf)[0],
            math.inf,
            point,
        )
