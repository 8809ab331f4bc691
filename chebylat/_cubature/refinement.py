"""Rules whose order grows axis by axis, until their error is small enough."""

import math
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._accuracy.spectrum import magnitudes
from .._kernels.inputs import X64_REMEDY
from .._lattice.box import half_widths
from .._sampling import roughness
from .._sampling.failure import ConvergenceError, shortfall
from .._sampling.line import SUSPECT_DEGREE, Line
from .._sampling.sampler import Sampler
from .._sampling.scatter import comb, comb_size
from . import marginals
from .rule import Rule, shifted

_LONGEST = 256
_FIRST_ORDER = {1: 8, 2: 5, 3: 4, 4: 3, 5: 3}
# The error that rounding leaves in a sum, in units of one sample's.
_ROUNDING = 16
# No step multiplies the nodes by much more than this.
_MOST_GROWTH = 12
# An axis that seems to need this many times its order is far from resolved.
_UNRESOLVED = 4
# A spectrum is flat if its last coefficients are above this share of the largest.
_FLAT = 0.1
# From this order on, slow decay gets a closer look.
_SUSPECT_ORDER = 16
# The marginals' estimate is lowered by this much at most, on the evidence of the rule before.
_LEAST_SHARE = 0.1


class Refinement:
    """Rules of growing orders. It works with means over the box, and its errors are absolute.

    Attributes:
        mass: The mean of |f|.
        gap: The error that the marginals alone suggest.
        history: The size and error of each rule.
        place: The node at which the function is roughest.
        looked_at: The order at which slow decay last got a closer look.
        oddest: The point of a denser look whose value is furthest from the mean, and how far.
        kink: A line on which a closer look found a kink, a jump or a singularity.
    """

    def __init__(self, f: Sampler, tol: float | None) -> None:
        self.f, self.tol, self.motif = f, tol, shifted(((0.0,) * f.dim, (0.5,) * f.dim))
        self.mean, self.error, self.mass, self.gap = np.array(np.nan), math.inf, 0.0, 0.0
        self.history: list[tuple[int, float]] = []
        self.place = np.zeros(f.dim)
        self.noise, self.looked_at = 0.0, 0
        self.oddest: tuple[Float[np.ndarray, " dim"], float] | None = None
        self.kink: Line | None = None

    def run(self) -> tuple[Array, Array]:
        f = self.f
        rule = self._within(np.full(f.dim, _FIRST_ORDER.get(f.dim, 2)), f.budget)
        if rule is None:
            least = Rule.of(self.motif, (2,) * f.dim, _LONGEST).size
            raise ValueError(
                f"`max_points` must be at least {least} in {f.dim}-D; got {f.budget}. "
                "For fewer, use `chebylat.quadrature`, which has no error estimate."
            )
        while True:
            wanted = self._measure(rule)
            if wanted is None:
                return self._result()
            rule = self._next(rule, wanted)

    def _within(self, counts: np.ndarray, most: float) -> Rule | None:
        """The rule of these Gauss nodes per axis, with the most taken from until it fits."""
        while counts.min() >= 2:
            rule = Rule.of(self.motif, tuple(counts.tolist()), _LONGEST)
            if rule.size <= most:
                return rule
            counts = counts - (np.arange(len(counts)) == counts.argmax()) * (1 + counts.max() // 50)
        return None

    def _measure(self, rule: Rule) -> Float[np.ndarray, " dim"] | None:
        """Apply a rule. Unless it suffices, return the Gauss nodes that each axis seems to need."""
        f, points, weights = self.f, rule.points(), rule.weights()
        values = f(points)
        f.check_reachable(self.tol)
        sizes, before = magnitudes(values), self.mean
        # Along a contiguous axis, NumPy sums in pairs.
        self.mean = np.multiply(np.moveaxis(values, 0, -1), weights, order="C").sum(axis=-1)
        self.mass, spectra = float(weights @ sizes), marginals.spectra(rule, values)
        slopes = [m * (s @ np.arange(len(s))) for s, m in zip(spectra, rule.panels, strict=True)]
        slopes = np.minimum(slopes, 1e-3 * self.mass / f.resolution)
        rounding = _ROUNDING * (f.eps * self.mass + float(slopes @ f.resolution) / 8)
        gaps = list(map(marginals.error_of, spectra))
        change, gap = float(abs(self.mean - before).max(initial=0)), sum(gaps)
        # The change is the last rule's true error, which shows how cautious its estimate was.
        fast = gap < self.gap / 30
        share = float(np.clip(100 * change / self.gap, _LEAST_SHARE, 1)) if fast else 1
        self.gap, self.error = gap, max(share * gap, rounding, change if self.kink else 0)
        self.history.append((rule.size, self.error))
        oddness = magnitudes(values / 2 - self.mean / 2)
        self.place = points[marginals.roughest_node(rule, values, int(np.argmax(gaps)))]
        floor = max(2 * rounding, 4 * self.noise)
        goal = floor if self.tol is None else self.tol * self.mass
        if self.error <= max(goal, floor):
            if self._hides_something(2 * oddness.max(), max(goal, floor)):
                return np.full(f.dim, math.inf)
            if self.error <= goal and self.noise <= roughness.MOST_NOISE * f.scale:
                return None
            if roughness.is_cancellation(values) and self.noise > f.scale / 2:
                return None
            if goal < rounding or len(self.history) > 1:
                share = max(self.noise, rounding / _ROUNDING) / f.scale
                self._fail(f"{roughness.too_noisy(share)} {f.remedy('Raise `tol`')}.")
        share = share if len(self.history) > 1 else _LEAST_SHARE
        level = max(goal / share, rounding) / (1.5 * f.dim)
        orders = np.array([marginals.order_for(s, level) for s in spectra])
        # An unresolved axis sets the two words apart, which spoils the other axes' spectra too.
        # Those of one word are shorter, but clean.
        own = marginals.spectra(rule, values, (True,))
        flat = np.array([s[-2 - len(s) // 4 :].max() > _FLAT * s.max() for s in own])
        if flat.any():
            caps = [marginals.order_for(s, level) + 1 for s in own]
            orders = np.where(flat, orders, np.minimum(orders, caps))
            if np.all(orders <= rule.orders):
                orders[flat] = math.inf
        return orders * rule.panels

    def _hides_something(self, spread: float, goal: float) -> bool:
        """Whether samples that look constant are belied by a much denser look."""
        if self.oddest is None and spread <= 2 * goal and (count := comb_size(self.f)):
            points = comb(count, self.f.dim)
            oddness = magnitudes(self.f(points) - self.mean)
            self.oddest = points[oddness.argmax()], oddness.max()
        if self.oddest is None or self.oddest[1] <= 4 * max(goal, spread):
            return False
        self.place, self.error = self.oddest
        return True

    def _next(self, rule: Rule, wanted: Float[np.ndarray, " dim"]) -> Rule:
        f, counts = self.f, np.multiply(rule.orders, rule.panels)
        axis = int(np.argmax(wanted / counts))
        slow = wanted[axis] > 2 * counts[axis] >= 2 * max(_SUSPECT_ORDER, 4 * self.looked_at)
        if slow and not self.kink and f.budget > 4 * roughness.COST:
            self.looked_at = counts[axis]
            if self._look_closer(axis):
                return rule
        if self.kink and not self._could_suffice():
            self._fail_for_room()
        growing = wanted > counts
        factor = min(3, max(1.5, _MOST_GROWTH ** (1 / max(1, growing.sum()))))
        # A prediction that is far off is only approached, and one that is near gets a margin.
        steps = np.where(
            wanted > factor * counts, np.minimum(wanted / 1.7, factor * counts), wanted
        )
        least = counts + 1 + counts // 10
        steps = np.where(growing, np.maximum(np.ceil(steps), least), counts)
        # While one axis is far from resolved, the others give back what they do not need.
        lean = np.where(growing, steps, np.minimum(counts, np.ceil(wanted) + 1).clip(2))
        if np.any(wanted > _UNRESOLVED * counts):
            candidate = self._within(lean.astype(int), f.budget)
            if candidate is not None and candidate.size > 1.05 * rule.size:
                return candidate
        larger = self._within((steps if growing.any() else least).astype(int), f.budget)
        if larger is None or larger.size <= rule.size:
            self._fail_for_room()
        return larger

    def _look_closer(self, axis: int) -> bool:
        """Whether the function turns out to be noisy. A kink is noted."""
        f, place, degrees = self.f, self.place, []
        goal = max((self.tol or 0) / 100, 2 * f.eps) * f.scale
        # A line passes a singular point by. Lines along each axis in turn close in on it.
        while f.budget > 2 * roughness.COST:
            line = Line(f, place, (axis + len(degrees)) % f.dim, SUSPECT_DEGREE)
            found = line.look_closer(goal)
            if found.noise or found.kink:
                self.kink = line if found.kink else None
                noisier, self.noise = found.noise > self.noise, max(self.noise, found.noise)
                return noisier
            place = line.roughest
            degrees.append(found.degree)
            if max(degrees[-f.dim :]) <= max(degrees[: -f.dim], default=-1) or f.dim == 1:
                break
        return False

    def _could_suffice(self) -> bool:
        """At a kink, the error goes on falling like a power of the nodes."""
        (first, high), (last, low) = self.history[max(0, len(self.history) - 3)], self.history[-1]
        power = math.log(high / low) / math.log(last / first) if last > first else 0
        goal = max(self.tol or 0, 2 * _ROUNDING * self.f.eps) * self.mass
        return low * (last / max(last, self.f.budget)) ** max(power, 0.5 / self.f.dim) <= 2 * goal

    def _result(self) -> tuple[Array, Array]:
        value, error = np.array(self.mean), np.array(self.error)
        precision = np.dtype(np.float32 if self.f.eps > 1e-10 else np.float64)
        dtype = np.result_type(precision, np.complex64) if np.iscomplexobj(value) else precision
        with np.errstate(over="ignore"):
            for width in 2 * half_widths(self.f.domain):
                value, error = value * width, error * width
            value, error = np.asarray(value, dtype), np.asarray(error, precision)
        if np.isinf(value).any():
            remedy = f"{X64_REMEDY}, or scale" if precision == np.float32 else "Scale"
            raise ValueError(f"The integral overflows {dtype}. {remedy} the function or the box.")
        return jnp.asarray(value), jnp.asarray(error)

    def _fail_for_room(self) -> NoReturn:
        place = self.f.place(self.kink.roughest if self.kink else self.place)
        self._fail(roughness.too_rough(self.f.count, place, self.kink.axis if self.kink else None))

    def _fail(self, reason: str) -> NoReturn:
        value, error = self._result()
        message = shortfall(self.error / (self.mass or self.error), self.tol, reason, "value")
        raise ConvergenceError(message, value, float(error))

    def fail_at(self, pole: Float[np.ndarray, " dim"]) -> NoReturn:
        raise ConvergenceError(
            f"The function has a singularity: it is infinite at {self.f.place(pole)}. Split the "
            "box there, and change variables so that the integrand is smooth.",
            self._result()[0],
            math.inf,
        )
