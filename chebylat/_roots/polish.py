"""From the boxes that subdivision leaves to one point for each root."""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._sampling.cache import Points
from .subdivision import BoxBatch
from .system import EPS, MARGIN, PolynomialSystem, inverses, not_isolated

# These are choices, which tests/roots judges on multiple roots and on curves of roots.
# The most steps of Newton's method on a simple box, and the steps on a blurred one.
_MOST_STEPS = 64
_DAMPED_STEPS = 3
# A cluster of roots is part of a curve if there are roots so many widths away, on both sides.
_CURVE_DISTANCE = 6
# In float64, x^16 is zero to rounding on less than this much of [-1, 1].
_WIDEST_ROOT = 0.3


def _apply(matrices: Float[np.ndarray, "m dim dim"], vectors: Points) -> Points:
    return (matrices * vectors[:, None]).sum(axis=2)


def _newton(system: PolynomialSystem, boxes: BoxBatch) -> BoxBatch:
    """The root of each box that has one, and how far rounding could move it.

    The steps are x ← x − J⁻¹ f. As f is known to within 1, x is known to the row sums of |J⁻¹|.
    """
    x = boxes.centres.copy()
    radii = np.zeros_like(boxes.centres)
    low = x - boxes.half_widths
    high = x + boxes.half_widths
    low = low - (low == -1) * system.slack
    high = high + (high == 1) * system.slack
    found = np.zeros(len(x), bool)
    moving = np.arange(len(x))
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        before = x[moving]
        values, jacobians = system.linearise(before)
        inverse = inverses(jacobians)
        radii[moving] = radius = abs(inverse).sum(axis=2) + EPS
        target = before - _apply(inverse, values)
        x[moving] = after = np.clip(target, low[moving] - radius, high[moving] + radius)
        found[moving] = (after == target).all(axis=1)
        moving = moving[(abs(after - before) > radius).any(axis=1)]
    beyond = found & (abs(x) > 1 + system.blur + radii).any(axis=1)
    if beyond.any():
        values, _ = system.linearise(x[beyond].clip(-1, 1))
        found[beyond] = abs(values).max(axis=1) <= system.face_margin
    return BoxBatch(x[found], MARGIN * radii[found])


def _settle(
    system: PolynomialSystem, starts: Points, reach: Points
) -> tuple[Points, Float[np.ndarray, " m"]]:
    """The nearest thing to a root within about `reach` of each start, and its largest component.

    The steps are damped, so they do not follow the directions in which the system is flat. With the
    Jacobian U diag(σ) Vᵀ in units of `reach`, each is Levenberg and Marquardt's step

        −V diag(σ / (σ² + 1)) Uᵀ f.
    """
    x = starts
    for _ in range(_DAMPED_STEPS):
        values, jacobians = system.linearise(x)
        # Far outside the box a series can overflow.
        scaled = np.nan_to_num(jacobians * reach[:, None], posinf=0, neginf=0)
        left, singular, right = np.linalg.svd(scaled)
        step = _apply(right.mT, _apply(left.mT, values) * singular / (singular**2 + 1))
        x = np.clip(x - reach * step, starts - reach, starts + reach)
    values, jacobians = system.linearise(x)
    return x, (abs(values) - EPS * _apply(abs(jacobians), abs(x))).max(axis=1)


def touching_groups(low: Points, high: Points) -> Int[np.ndarray, " m"]:
    """A label from 0 for each box. Boxes share one unless a gap along some axis parts them."""
    labels = np.zeros(len(low), int)
    count = 0
    while count < (count := labels.max() + 1):
        for ends in np.concatenate([low, high]).T:
            order = np.lexsort([ends, np.tile(labels, 2)])
            opening = order < len(low)
            depth = np.where(opening, 1, -1).cumsum()
            labels[order[opening]] = (opening & (depth == 1)).cumsum()[opening] - 1
    return labels


def _is_root(system: PolynomialSystem, x: Points, reach: Points) -> Bool[np.ndarray, " m"]:
    return _settle(system, x, reach)[1] <= 2 * MARGIN


def _check_isolated(system: PolynomialSystem, centres: Points, widths: Points) -> None:
    """A multiple root is small, has no hole, and ends on both sides, unlike a curve."""
    if widths.max() > _WIDEST_ROOT:
        raise not_isolated("the series is zero to rounding across much of the box")
    if not _is_root(system, centres, widths / 4).all():
        raise not_isolated("they form a small ring")
    flattest = np.linalg.svd(system.linearise(centres)[1] * widths[:, None])[2][:, -1]
    offsets = _CURVE_DISTANCE * widths * flattest
    before = _is_root(system, centres - offsets, widths)
    after = _is_root(system, centres + offsets, widths)
    if (before & after).any():
        raise not_isolated("a curve of them meets the box")


def polish(system: PolynomialSystem, simple: BoxBatch, blurred: BoxBatch) -> tuple[Points, Points]:
    """The roots, each once, and their widths. Boxes that touch stand for one root."""
    simple = _newton(system, simple)
    points = simple.centres
    valid = np.ones(len(simple.centres), bool)
    if len(blurred.centres):
        candidates, residuals = _settle(system, *blurred)
        points = np.vstack([points, candidates])
        valid = np.append(valid, residuals <= 1)
    if not valid.any():
        return points[valid], points[valid]

    centres, half_widths = map(np.vstack, zip(simple, blurred, strict=True))
    low = centres - half_widths
    high = centres + half_widths
    labels = touching_groups(low, high)
    order = labels.argsort()
    firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    widths = np.maximum.reduceat(high[order], firsts) - np.minimum.reduceat(low[order], firsts)
    counts = np.bincount(labels, valid)
    means = np.add.reduceat((points * valid[:, None])[order], firsts) / counts[:, None]

    multiple = np.intersect1d(labels[len(simple.centres) :], labels[valid])
    if len(multiple):
        _check_isolated(system, means[multiple], widths[multiple])
        means[multiple] = _settle(system, means[multiple], widths[multiple] / 4)[0]
    return means[counts > 0], widths[counts > 0]
