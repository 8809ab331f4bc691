"""The check of `cubature`: a value is returned only if samples off its rule bear it out.

The marginals can miss in two ways, and the check has a part for each.

1. A feature lies between the nodes. So f is sampled at evenly spread points, and on `rays`. The
   rule integrates the mean p of its two words' interpolants p₀ and p₁, whose nodes interlace. If it
   has seen all of f, then e = |f − p| is within about max |p₀ − p₁|. The *excess* over that counts
   as error: in full at an evenly spread point, and times its share of the box on a ray.
2. The nodes see a feature that the marginals average away, such as a kink along a diagonal. So a
   second rule, tensor Gauss-Legendre with more nodes and none in common, must give the same value.

Both rules can fall short of a peak in a corner by the same amount. But Gauss rules are exact to
twice the degree of p, so their relative error is about the square of p's. On a ray into a corner or
an edge, the excess is therefore at least e² / (e + v), where v is the variation of f at the nodes.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .._accuracy.spectrum import magnitudes
from .._sampling.cache import Point, Points, Values
from .._sampling.decay import TINY
from .._sampling.sampler import Sampler
from .._sampling.scatter import affordable, check_size, points_to_find, spread_evenly
from .interpolant import interpolate
from .rays import Rays
from .rule import Rule, rule_within

# A feature that stands out on this share of the box is found. A bump that is above `tol` on 3%
# stands out on less, since p is far less accurate than its integral.
_PROMISED_SHARE = 0.01
# Tuned on the tuning families of benchmarks/trust.py, and judged on the others.
# |f − p| may be this many times the largest |p₀ − p₁|.
_INTERPOLATION_MARGIN = 2
# An error on a ray is the ray's own if it is this many times the largest elsewhere.
_LOCAL_ERROR = 16
# The second rule has this many times the nodes of the first. In 2-D, where rules are small, it has
# more, so that the two seldom agree by chance at a singular point.
_SECOND_RULE_SIZE = 1.5
_SECOND_RULE_SIZE_2D = 2.5
# The error over the difference of the rules. At a singularity both err to the same side.
_DIFFERENCE_MARGIN = 3


@dataclass(frozen=True, eq=False)
class Finding:
    """The error in the mean of f that the check shows, and where, if it can tell.

    Attributes:
        place: The point of the largest excess, on [-1, 1]^dim.
        axes: The axes along which the nodes are too far from that point.
    """

    error: float
    place: Point | None = None
    axes: Bool[np.ndarray, " dim"] | None = None


def second_rule(rule: Rule, most: int) -> Rule | None:
    """A tensor Gauss-Legendre rule in the proportions of `rule`, that shares no node with it."""
    # The mean of the Gauss and the anti-Gauss nodes.
    shape = rule.counts + 0.5
    factor = _SECOND_RULE_SIZE_2D if len(shape) == 2 else _SECOND_RULE_SIZE
    size = min(factor * rule.size, most)
    counts = np.rint(shape * (size / shape.prod()) ** (1 / len(shape))).astype(int).clip(1)
    tensor = ((0.0,) * len(shape),)
    second = rule_within(tensor, counts, most, fewest=1)
    while second is not None and second.shares_a_node(rule):
        second = rule_within(tensor, second.counts, second.size - 1, fewest=1)
    return second


class _Scattered:
    """The samples of the first part. One set serves every rule, as none is fitted to it."""

    def __init__(self, f: Sampler, looks_constant: bool) -> None:
        self._f = f
        random = np.random.default_rng(0)
        least = affordable(points_to_find(_PROMISED_SHARE), f.left)
        even = spread_evenly(max(1, check_size(f, least, looks_constant)), f.dim, random)
        self._even_count = len(even)
        self._rays = Rays(f, random)
        self._box_points: Points = f.in_box(even)
        self._values = f(even)
        self._shares = np.ones(len(even))
        self._axes = np.ones(even.shape, bool)
        self._add_rays()
        self._points = f.to_reference(self._box_points)
        self._cancelled: Bool[np.ndarray, " m"] | None = None

    def _add_rays(self) -> None:
        f = self._f
        rays = self._rays
        if count := affordable(len(rays.points), f.left):
            values = f.probe(rays.points[:count])
            # So near a singularity, even a removable one, a formula may overflow or give 0/0.
            rows = np.flatnonzero(np.isfinite(magnitudes(values)))
            self._box_points = np.concatenate([self._box_points, rays.points[rows]])
            self._values = np.concatenate([self._values, values[rows]])
            self._shares = np.concatenate([self._shares, rays.shares[rows]])
            self._axes = np.concatenate([self._axes, rays.axes[rows]])

    def _excesses(self, rule: Rule, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each point's excess times its share of the box, and its error."""
        first, second = interpolate(rule, values, self._points)
        gaps = magnitudes(first - second)
        # Interpolants err most at the faces, so the rays must not excuse the other points.
        expected = np.full(len(gaps), gaps.max())
        expected[: self._even_count] = gaps[: self._even_count].max()
        errors = magnitudes(self._values - (first / 2 + second / 2))
        excesses = (errors - _INTERPOLATION_MARGIN * expected).clip(0)
        variation = magnitudes(values / 2 - rule.mean_of(values) / 2).max() * 2
        is_in_a_corner = self._axes.sum(axis=1) > 1
        is_in_a_corner[: self._even_count] = False
        squared = errors * (errors / (errors + variation + TINY))
        excesses = np.maximum(excesses, is_in_a_corner * squared)
        # A product that underflows still shows that the function is not zero.
        return np.where(excesses > 0, np.maximum(excesses * self._shares, math.ulp(0)), 0), errors

    def _total(self, excesses: Float[np.ndarray, " m"]) -> float:
        return float(max(excesses[: self._even_count].max(), excesses[self._even_count :].sum()))

    def run(self, rule: Rule, values: Values, allowed: float) -> Finding:
        excesses, errors = self._excesses(rule, values)
        if self._cancelled is None and self._total(excesses) > allowed:
            self._cancelled = self._rays.in_cancellation(self._box_points)
        if self._cancelled is not None:
            excesses[self._cancelled] = 0
        worst = int(excesses.argmax())
        error = self._total(excesses)
        if error > allowed and worst < self._even_count and 1 < self._f.dim <= self._f.left:
            return Finding(error, self._points[worst], self._coarse_axes(rule, values, worst))
        # An error that is about as large all over the box says nothing of the ray's own axes.
        is_local = errors[worst] > _LOCAL_ERROR * errors[: self._even_count].max()
        return Finding(error, self._points[worst], self._axes[worst] if is_local else None)

    def _coarse_axes(self, rule: Rule, values: Values, row: int) -> Bool[np.ndarray, " dim"]:
        """The axes along which a move to the nearest node halves the error at a point."""
        point = self._points[row]
        points = np.tile(point, (len(point) + 1, 1))
        for axis, x in enumerate(point):
            nodes = rule.line(axis, anti=False)[0]
            points[1 + axis, axis] = nodes[abs(nodes - x).argmin()]
        samples = np.concatenate([self._values[row : row + 1], self._f(points[1:])])
        errors = magnitudes(samples - (interpolate(rule, values, points) / 2).sum(axis=0))
        return errors[1:] < errors[0] / 2


class RuleCheck:
    """Both parts. With too few samples left for them, the error that they show is infinite."""

    def __init__(self, f: Sampler) -> None:
        self._f = f
        self._scattered: _Scattered | None = None

    def run(self, rule: Rule, values: Values, mean: np.ndarray, allowed: float) -> Finding:
        """Check the `mean` that `rule` gives for `values`, as far as it takes to fail `allowed`."""
        f = self._f
        if self._scattered is None:
            if not f.left:
                return Finding(math.inf)
            looks_constant = magnitudes(values / 2 - mean / 2).max() <= allowed
            self._scattered = _Scattered(f, looks_constant)
        finding = self._scattered.run(rule, values, allowed)
        if not finding.error <= allowed:
            return finding
        second = second_rule(rule, f.left)
        if second is None:
            return Finding(math.inf)
        difference = float(abs(second.mean_of(f(second.points())) - mean).max(initial=0))
        return Finding(max(finding.error, _DIFFERENCE_MARGIN * difference))
