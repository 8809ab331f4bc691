"""The check of `approximate`: a series is returned only if it matches f at fresh points.

The points come from `scatter`, by a random stream of their own. They are drawn after the series is
final, and only their number depends on the search. So what misled it cannot mislead the check.
Samples that fail a series go on to steer the search, and the next check draws new ones.
"""

import itertools

import numpy as np

from .._sampling.cache import Points, Values
from .._sampling.sampler import Sampler
from .._sampling.scatter import affordable, check_size, points_to_find, spread_evenly

# The promise: an error above the tolerance on this share of the box is found.
PROMISED_SHARE = 0.03
LEAST_POINTS = points_to_find(PROMISED_SHARE)
# A long search gets one point for this many samples, which adds little to its cost, up to a limit.
_SAMPLES_PER_POINT = 50
_MOST_POINTS = 8192
# The corners, where errors are often largest, are added if they number at most this share.
_CORNER_SHARE = 1 / 8
# Any seed but that of the search.
_SEED = 1


def check_count(f: Sampler, looks_constant: bool) -> int:
    """How many points the next check draws."""
    least = max(LEAST_POINTS, min(f.count // _SAMPLES_PER_POINT, _MOST_POINTS))
    return check_size(f, least, looks_constant)


class SeriesCheck:
    """A source of fresh samples. It reserves them in `max_points`, beside `spoken_for` others."""

    def __init__(self, f: Sampler, spoken_for: int) -> None:
        self._f = f
        self._random = np.random.default_rng(_SEED)
        f.reserve = affordable(LEAST_POINTS, f.left - spoken_for)

    def draw(self, looks_constant: bool) -> tuple[Points, Values]:
        f = self._f
        count = check_count(f, looks_constant)
        points = spread_evenly(count, f.dim, self._random)
        if 2**f.dim <= min(_CORNER_SHARE * count, f.left - count):
            points = np.vstack([points, *itertools.product((-1.0, 1.0), repeat=f.dim)])
        return points, f(points)
