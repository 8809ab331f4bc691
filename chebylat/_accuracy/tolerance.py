"""The check of a user's `tol`."""

import math

from .._lattice.arguments import real_table


def check_tolerance(given: object) -> float:
    table = real_table(given, "tol", "one finite number that is not negative")
    if table.ndim or not 0 <= table < math.inf:
        raise ValueError(f"`tol` must be one finite number that is not negative; got {given!r}.")
    return float(table)
