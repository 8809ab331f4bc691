"""Series on the boxes of a tiling, as the partition and the coefficients of one function."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._jax.arrays import working_dtype
from .._lattice import holding
from .._lattice.lattice import cell_of, check_not_sparse
from .._lattice.partition import Partition
from .resample import moved_to
from .series import Series, check_series


def stacked(given: Iterable[Series]) -> tuple[Partition, Inexact[Array, "count size *value"]]:
    if isinstance(given, Series) or not isinstance(given, Iterable):
        raise TypeError(f"`pieces` must be a list of series; got {type(given).__name__}.")
    pieces = [check_series(p, f"pieces[{i}]") for i, p in enumerate(given)]
    for p in pieces:
        check_not_sparse(p.lattice, "`Piecewise.from_series`")
    kinds = {(p.lattice.dim, p.coefficients.shape[1:]) for p in pieces}
    if len(kinds) != 1:
        raise ValueError(
            "`pieces` must be one or more series of one dimension and one value shape; got the "
            f"pairs {sorted(kinds)}."
        )
    pieces.sort(key=lambda p: [low for low, _ in p.domain])
    cell = functools.reduce(holding.for_sum, dict.fromkeys(cell_of(p.lattice) for p in pieces))
    try:
        partition = Partition.of(cell, np.array([p.domain for p in pieces]))
    except ValueError as error:
        raise ValueError(
            f"The series make no function on a box: {error}. Neighbours must share their bounds "
            "exactly, with no gap and no overlap. If they do, `resample` one of them on two boxes, "
            "so that a cut goes right through."
        ) from None
    dtype = working_dtype(*{p.coefficients.dtype for p in pieces})
    columns = [moved_to((cell_of(p.lattice), p.coefficients), cell) for p in pieces]
    return partition, jnp.stack([column.astype(dtype) for column in columns])
