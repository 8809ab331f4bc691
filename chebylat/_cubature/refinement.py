"""Rules of about twice the nodes each, until one's value passes the check.

The marginals estimate each rule's error and say which axes get the new nodes. Once the estimate is
small enough, `check` decides. Slow decay gets a closer look, which tells noise from a kink, so that
a case that cannot converge ends early.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Array, Bool

from .._sampling import noise, roughness
from .._sampling.cache import Point
from .._sampling.decay import TINY
from .._sampling.failure import ConvergenceError, place, shortfall, too_rough
from .._sampling.line import SLOW_DECAY_DEGREE, Line
from .._sampling.sampler import Sampler
from . import growth, marginals
from .check import RuleCheck
from .estimate import ROUNDING, Estimate, estimate_of, integral_of, result_of
from .rule import Rule

# A rule leaves as many samples as it takes, for its check.
_BUDGET_SHARE = 1 / 2


class _GrowthTuning(NamedTuple):
    """The parameters of the refinement. Tuned, and judged by benchmarks/integration.py."""

    # The least error to ask for, in units of the rounding and of the function's own noise.
    rounding_floor: int = 2
    noise_floor: int = 4
    # Decay is slow if an axis has this many nodes, and the error falls by less than this factor. It
    # gets another look only once the nodes have grown by the last factor.
    slow_decay_nodes: int = 16
    slow_fall: int = 16
    next_look: int = 4
    # A closer look goes down to this share of `tol`.
    look_depth: float = 1 / 100
    # It stays this far above the rounding on a steep flank, which is no noise of the whole box.
    flank_margin: int = 8
    # At a kink, the error's power law is read off this many rules. It is taken to be at least like
    # that of x^−¾ at a face, nodes per axis to the power −½, and to be out by up to the factor.
    rules_in_rate: int = 3
    slowest_power: float = 0.5
    rate_margin: int = 2


_TUNING = _GrowthTuning()


class RuleRefinement:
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
        self.check = RuleCheck(f)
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
            axes = None
            if last.error <= allowed:
                finding = self.check.run(rule, last.values, last.mean, allowed)
                last.error = max(last.error, finding.error)
                if finding.error <= allowed:
                    return self._conclude(last)
                last.place = last.place if finding.place is None else finding.place
                axes = finding.axes
            if axes is None or not axes.any():
                axes = marginals.least_resolved_axes(rule, last.values)
            self.history.append((rule.size, last.error))
            rule = self._next_rule(last, axes)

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
        estimate = estimate_of(self.f, rule, self.tol is not None)
        self.f.check_reachable(self.tol)
        if self.kink and self.last:
            # At a kink the error is erratic, and one estimate can be small by chance.
            change = float(abs(estimate.mean - self.last.mean).max(initial=0))
            estimate.error = max(estimate.error, change)
        self.last = estimate
        return estimate

    def _floor(self, last: Estimate) -> float:
        """The error below which more nodes cannot help."""
        return max(_TUNING.rounding_floor * last.rounding, _TUNING.noise_floor * self.noise)

    def _goal(self, last: Estimate) -> float:
        return self._floor(last) if self.tol is None else self.tol * last.mass

    def _allowed(self, last: Estimate) -> float:
        """The goal, unless rounding or noise alone puts that out of reach."""
        goal = self._goal(last)
        is_in_reach = goal >= max(last.rounding, _TUNING.noise_floor * self.noise)
        return goal if is_in_reach else self._floor(last)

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

    def _next_rule(self, last: Estimate, axes: Bool[np.ndarray, " dim"]) -> Rule:
        counts = last.rule.counts
        axis = int(np.argmax(axes * counts))
        is_due = counts[axis] >= max(_TUNING.slow_decay_nodes, _TUNING.next_look * self.looked_at)
        is_slow = len(self.history) > 1 and _TUNING.slow_fall * last.error > self.history[-2][1]
        if is_due and is_slow and not self.kink and self.f.left > roughness.AMPLE_BUDGET:
            self.looked_at = counts[axis]
            if self._finds_more_noise(last.place, axis):
                # The same rule may now be good enough.
                return last.rule
        rule = growth.next_rule(last.rule, axes, _BUDGET_SHARE * self.f.left)
        if rule is None or (self.kink and not self._could_suffice(last)):
            self._fail_for_room(last)
        return rule

    def _finds_more_noise(self, point: Point, axis: int) -> bool:
        """Take a closer look along lines, from `point` and `axis` on. A kink is noted."""
        f = self.f
        goal = (
            max(_TUNING.look_depth * (self.tol or 0), _TUNING.rounding_floor * f.eps) * f.scale
            + TINY
        )
        degrees = []
        # A line passes a singular point by. Lines along each axis in turn close in on it.
        while f.left > 2 * roughness.COST:
            line = Line(f, point, (axis + len(degrees)) % f.dim, SLOW_DECAY_DEGREE)
            found = line.look_closer(max(goal, _TUNING.flank_margin * line.flank_rounding))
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
        old_size, old_error = self.history[-_TUNING.rules_in_rate :][0]
        size = last.rule.size
        power = _TUNING.slowest_power / self.f.dim
        if size > old_size:
            fall = math.log(old_error + TINY) - math.log(last.error + TINY)
            power = max(power, fall / math.log(size / old_size))
        goal = max(self.tol or 0, _TUNING.rounding_floor * ROUNDING * self.f.eps) * last.mass
        return last.error * (size / max(size, self.f.left)) ** power <= _TUNING.rate_margin * goal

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
