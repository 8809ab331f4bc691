"""Rows of data that are copies of others, as after a join or in a bootstrap resample.

Two samples that agree exactly would show that there is no noise. But values of few levels, such as
counts, also agree by chance, and then each is a measurement of its own. So equal rows are copies
only if the data show no such chance: no point has two values, or no value is found at two points.
"""

import numpy as np
from jaxtyping import Float, Int


def row_labels(rows: np.ndarray) -> Int[np.ndarray, " m"]:
    """Equal rows get the same number, counted from 0."""
    order = np.lexsort(rows.T)
    labels = np.empty(len(rows), int)
    labels[order] = np.append(0, (rows[order[1:]] != rows[order[:-1]]).any(axis=1).cumsum())
    return labels


def copy_counts(
    x: Float[np.ndarray, "m dim"], y: Float[np.ndarray, "m columns"]
) -> Int[np.ndarray, " m"]:
    """How many times each row is given."""
    points = row_labels(x)
    if points.max() + 1 < len(x):
        values = row_labels(y)
        rows = row_labels(np.column_stack([points, values]))
        if rows.max() in (points.max(), values.max()):
            return np.bincount(rows)[rows]
    return np.ones(len(x), int)
