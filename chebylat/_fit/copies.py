"""Rows of data that are copies of others, as after a join or in a bootstrap resample.

Two samples that agree would show that there is no noise. But values of few levels, such as counts,
also agree by chance, and then each is a measurement of its own. So a point counts as many samples
as it has different values, unless chance can explain its repeats. Its rows keep equal weights, so
their mean stays as it is.
"""

import numpy as np
from jaxtyping import Float, Int

Labels = Int[np.ndarray, " m"]

# Choices. Numbers are the same within the rounding of float32, through which a copy may have gone,
# unless that is above this share of their range.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_MOST_OF_RANGE = 1e-4
# Repeats are no chance if this share of the repeated points have one value, while neighbouring
# points share theirs less often than this.
_MOSTLY = 1 / 2
_SELDOM = 1 / 4


def labels_of(rows: np.ndarray) -> Labels:
    """Rows that are the same get one number. The numbers count from 0, in the rows' own order."""
    labels = np.zeros(len(rows), int)
    for column in rows.T:
        same = min(_ROUNDING * abs(column).max(), _MOST_OF_RANGE * np.ptp(column))
        order = np.lexsort([column, labels])
        is_new = (np.diff(labels[order]) > 0) | (np.diff(column[order]) > same)
        labels[order] = np.append(0, is_new.cumsum())
    return labels


def _copies_at(points: Labels, y: Float[np.ndarray, "m parts"]) -> Float[np.ndarray, " points"]:
    """For one component, the rows of each point over its samples."""
    values = labels_of(y)
    pairs = np.unique(np.column_stack([points, values]), axis=0)
    rows = np.bincount(points)
    samples = np.bincount(pairs[:, 0])
    agreeing = np.mean(samples[rows > 1] == 1)
    shared = np.mean(np.diff(pairs[samples.cumsum() - 1, 1], prepend=-1) == 0)
    is_each_at_one_point = len(pairs) == values.max() + 1
    are_copies = agreeing == 1 or is_each_at_one_point or (agreeing > _MOSTLY and shared < _SELDOM)
    return rows / samples if are_copies and values.any() else np.ones(len(rows))


def copy_counts(
    x: Float[np.ndarray, "m dim"], y: Float[np.ndarray, "components m parts"]
) -> Float[np.ndarray, " m"]:
    """How many times each row is given, by the component that shows the most copies."""
    points = labels_of(x)
    if points.max() + 1 == len(x):
        return np.ones(len(x))
    return max((_copies_at(points, own) for own in y), key=np.sum)[points]
