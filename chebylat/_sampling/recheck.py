"""Which samples of a checkpoint to ask for again, to see that it is from the same function.

A function may have changed in one part of its box, or only in where it jumps. So they are a large
sample, a few that lie far apart, and one on each side of every jump that an earlier run located.
"""

import numpy as np
from jaxtyping import Int

from .._accuracy.spectrum import magnitudes
from .._lattice.arguments import Domain
from .._lattice.box import centres, half_widths
from .._lattice.codes import MOST_DIM
from .cache import Points, Values

Rows = Int[np.ndarray, " rows"]

# These are choices. So many samples lie far apart, the large one among them.
_SPREAD = 8
# Different functions often agree on a face or a middle plane, so a sample there counts for less.
_SPECIAL_POINT_HANDICAP = 1e6
# Closer than this power of eps, samples are those that located a jump. Rounding decides their side.
_CROWDED_POWER = 2 / 3


def _spread(points: Points, values: Values, domain: Domain, precision: np.dtype) -> Rows:
    """The largest sample, and then always the one farthest from those before."""
    special = np.column_stack([domain, centres(domain)]).astype(precision)
    is_special = (points.astype(precision)[..., None] == special).any(axis=(1, 2))
    weights = np.where(is_special, 1 / _SPECIAL_POINT_HANDICAP, 1)
    reference = points / half_widths(domain)
    rows = [(weights * magnitudes(values)).argmax()]
    distances = np.full(len(points), np.inf)
    while len(rows) < _SPREAD:
        distances = np.minimum(distances, np.linalg.norm(reference - reference[rows[-1]], axis=1))
        rows.append((weights * distances).argmax())
    return np.array(rows)


def _beside_jumps(points: Points, values: Values, axis: int, gap: float, allowed: float) -> Rows:
    """On lines along an axis, the neighbours of each run of close samples in which f jumps."""
    others = np.delete(points, axis, axis=1)
    order = np.lexsort([points[:, axis], *others.T])
    is_on_one_line = (np.diff(others[order], axis=0) == 0).all(axis=1)
    is_close = is_on_one_line & (np.diff(points[order, axis]) < gap)
    jumps = np.flatnonzero(is_close & (magnitudes(np.diff(values[order], axis=0)) > allowed))
    wide = np.flatnonzero(~is_close)
    following = np.searchsorted(wide, jumps)
    before = wide[following[following > 0] - 1]
    after = wide[following[following < len(wide)]]
    return order[np.append(before[is_on_one_line[before]], after[is_on_one_line[after]] + 1)]


def rows_to_recheck(
    points: Points, values: Values, domain: Domain, precision: np.dtype, allowed: float
) -> Rows:
    """For a function that takes points of this `precision`, and may differ by `allowed`."""
    gaps = float(np.finfo(precision).eps) ** _CROWDED_POWER * np.abs(domain).max(axis=1)
    # No search locates jumps among more axes.
    axes = range(len(domain) if len(domain) <= MOST_DIM else 0)
    beside = [_beside_jumps(points, values, axis, gaps[axis], allowed) for axis in axes]
    return np.unique(np.concatenate([_spread(points, values, domain, precision), *beside]))
