"""The points that check a result: random, spread evenly over the box, and chosen by nothing else.

A set that fills a share v of the box escapes n independent points with probability (1 − v)^n. With
one point in each of n cells of equal volume (stratified sampling) it is no more, whatever the set's
shape, and for a compact set it is far less. The points are then moved slightly, so that each of n
slices across any axis holds one, as in a Latin hypercube (McKay, Beckman and Conover, 1979). So a
feature that depends on one variable alone cannot escape, unless it is thinner than two slices.
"""

import math

import numpy as np

from .cache import Points
from .sampler import Sampler

# The chance that a feature of the promised size escapes, were the points independent.
_ESCAPE = 0.01
# The count for a traced function, whose samples are cheap: whole batches, which find 0.06%.
_TRACED_POINTS = 8192
# Samples that are all alike say nothing of a function's scale, so they get this many points for
# each axis, up to four axes. A choice, which the tests of narrow bumps judge.
_CONSTANT_POINTS_PER_AXIS = 1000
_CONSTANT_MOST_AXES = 4
# One check takes at most this share of the samples that are left, and as much is reserved for it.
_BUDGET_SHARE = 1 / 4


def points_to_find(share: float) -> int:
    """How many points find a feature that fills this share of the box."""
    return math.ceil(math.log(_ESCAPE) / math.log1p(-share))


def affordable(count: int, left: int) -> int:
    """`count`, or as many of them as a check may take of `left` samples."""
    return min(count, int(_BUDGET_SHARE * left))


def check_size(f: Sampler, least: int, looks_constant: bool) -> int:
    """The points of one check: `least`, and more where they are cheap or badly needed."""
    wanted = _TRACED_POINTS if f.caller.is_traced else 0
    if looks_constant:
        wanted = max(wanted, _CONSTANT_POINTS_PER_AXIS * min(f.dim, _CONSTANT_MOST_AXES))
    return min(max(least, affordable(wanted, f.left)), f.left)


def in_single_precision(points: Points) -> Points:
    """Points that float32 holds exactly, so that evaluation adds no rounding of its own."""
    return points.astype(np.float32).astype(float)


def _stratified(count: int, dim: int, random: np.random.Generator) -> Points:
    """One point in each of `count` cells of equal volume in [0, 1]^dim.

    A cell that is to hold n points is cut across its longest side, in the ratio ⌊n/2⌋ : ⌈n/2⌉.
    """
    corners = np.zeros((count, dim))
    sides = np.ones((count, dim))
    rows = np.arange(count)
    # Each point follows its own way down: how many share its cell, and its rank among them.
    sharing = np.full(count, count)
    ranks = np.arange(count)
    while sharing.max(initial=0) > 1:
        axes = sides.argmax(axis=1)
        lower = sharing // 2
        cut = sides[rows, axes] * lower / sharing
        is_upper = ranks >= lower
        corners[rows, axes] += is_upper * cut
        sides[rows, axes] = np.where(is_upper, sides[rows, axes] - cut, cut)
        ranks -= is_upper * lower
        sharing = np.where(is_upper, sharing - lower, lower)
    return corners + sides * random.random((count, dim))


def spread_evenly(count: int, dim: int, random: np.random.Generator) -> Points:
    """`count` random points of [-1, 1]^dim, as the module describes."""
    slices = _stratified(count, dim, random).argsort(axis=0).argsort(axis=0)
    return in_single_precision(2 * (slices + random.random(slices.shape)) / count - 1)
