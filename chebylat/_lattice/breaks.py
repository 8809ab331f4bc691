"""The coordinates at which a user cuts a box."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._jax.arrays import working_dtype
from .arguments import Domain, real_table
from .box import check_resolved

Breaks = Sequence[ArrayLike | Sequence[float] | None] | ArrayLike | None


def rounded(x: Any) -> Any:
    """The nearest coordinates of the working precision."""
    return np.asarray(x).astype(working_dtype()).astype(float)


def check_breaks(given: Any, domain: Domain) -> list[Float[np.ndarray, " n"]]:
    """Each axis's bounds, with its breaks between them."""
    dim = len(domain)
    expected = (
        f"one list of coordinates for each of {dim} axes, such as {[[0.5]] + [[]] * (dim - 1)}"
    )
    given = [()] * dim if given is None else given
    if not (isinstance(given, Sequence) or np.ndim(given)):
        raise TypeError(f"`breaks` must be {expected}; got {given!r}.")
    if dim == 1 and len(given) != 1 and not any(map(np.ndim, given)):
        given = [given]
    tables = [real_table(() if own is None else own, "breaks", expected) for own in given]
    if len(tables) != dim or any(table.ndim > 1 for table in tables):
        raise ValueError(f"`breaks` must be {expected}; got {given!r}.")
    ends = []
    for axis, (table, (low, high)) in enumerate(zip(tables, domain, strict=True)):
        if len(outside := table[~((low <= table) & (table <= high))]):
            raise ValueError(
                f"`breaks` must lie within {(low, high)} on axis {axis}; got {outside[0]}. Drop "
                "that break, or widen the box."
            )
        inside = np.unique(rounded(table))
        inside = inside[(rounded(low) < inside) & (inside < rounded(high))]
        ends.append(np.concatenate([[low], inside, [high]]))
        for bounds in itertools.pairwise(ends[-1].tolist()):
            try:
                check_resolved((bounds,), working_dtype())
            except ValueError:
                raise ValueError(
                    f"`breaks` leave a piece from {bounds[0]} to {bounds[1]} on axis {axis}, which "
                    f"is too thin for {working_dtype()}. Drop one of them."
                ) from None
    return ends
