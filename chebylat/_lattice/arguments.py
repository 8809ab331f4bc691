"""Checks that turn what a user typed into static, hashable descriptions."""

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._cell import sparse
from .._jax.arrays import is_concrete
from .._kernels.inputs import DATES_REMEDY, holds_dates

Domain = tuple[tuple[float, float], ...]
DomainLike = Sequence[Sequence[float]] | ArrayLike | None
Degree = int | Sequence[int]

# Derived: indices into the nodes are int32.
MOST_NODES = 2**31
# Derived: NumPy broadcasts over no more.
MOST_AXES = 32
# A scale of floats is read as fractions up to this denominator, which six typed digits need.
_LARGEST_DENOMINATOR = 10**6


def _refuse_traced(given: Any, name: str) -> None:
    if not is_concrete(given):
        remedy = (
            " To differentiate in the bounds, work on a fixed box and map the points to yours."
            if name == "domain"
            else ""
        )
        raise TypeError(
            f"`{name}` must be static; got a traced value. Pass Python or NumPy numbers, and "
            f"mark them static under `jax.jit`.{remedy}"
        )


def integer(given: Any, name: str, least: int | None = None) -> int:
    """A static integer that is at least `least`."""
    _refuse_traced(given, name)
    try:
        if isinstance(given, bool):
            raise TypeError
        value = operator.index(given)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer; got {given!r}.") from None
    if least is not None and value < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return value


def _is_sequence(given: Any) -> bool:
    return isinstance(given, tuple | list | range) or getattr(given, "ndim", 0) > 0


def check_axis(given: Any, dim: int) -> int:
    """An axis from 0, counted from the end if negative."""
    axis = integer(given, "axis")
    if not -dim <= axis < dim:
        raise ValueError(f"`axis` must be from {-dim} to {dim - 1} in {dim}-D; got {axis}.")
    return axis % dim


def check_dim(dim: int) -> None:
    if dim > MOST_AXES:
        raise ValueError(
            f"A lattice has at most {MOST_AXES} axes; got {_readable(dim)}. The dimension is the "
            "number of variables, not of nodes: check the order of the arguments. For more "
            "variables, use `chebylat.sparse`."
        )


def check_sparse_dim(dim: int) -> int:
    if dim > sparse.MOST_AXES:
        raise ValueError(
            f"A sparse grid has at most {sparse.MOST_AXES:,} axes; got {_readable(dim)}. Fix or "
            "combine some of the variables."
        )
    return dim


def check_modes(given: Any) -> sparse.SparseModes:
    _refuse_traced(given, "modes")
    expected = "integers from 0, with a row for each mode and a column for each axis"
    modes = given if isinstance(given, np.ndarray) else real_table(given, "modes", expected)
    if modes.ndim != 2 or not modes.size or modes.dtype.kind not in "iuf":
        raise ValueError(f"`modes` must be {expected}; got {modes.dtype} of shape {modes.shape}.")
    dim = check_sparse_dim(modes.shape[1])
    if (is_bad := ~(modes >= 0) | (modes != modes.round()) | np.isinf(modes)).any():
        raise ValueError(f"`modes` must be {expected}; got the entry {modes[is_bad][0]}.")
    return sparse.SparseModes.checked(dim, sparse.factors_of(modes))


def check_stored_modes(axes: Any, degrees: Any, dim: int) -> sparse.SparseModes:
    """The modes of a stored sparse grid, whose order is that of the stored coefficients."""
    table = np.array([axes, degrees]).astype(np.int64, casting="safe")
    if table.ndim == 3 and table.min() >= 0 and table[0].max() < check_sparse_dim(dim):
        sparse.check_size(table.shape[1], dim, int(table[1].max()))
        modes = sparse.SparseModes.checked(dim, sparse.tidied(sparse.packed(*table)))
        are_distinct = (np.diff(modes.axes) > 0) | (modes.degrees[:, 1:] == 0)
        if np.array_equal(table, [modes.axes, modes.degrees]) and are_distinct.all():
            return modes
    raise ValueError("its axes and degrees are not those of a sparse grid")


def check_degree(given: Any, dim: int, name: str = "degree") -> tuple[int, ...]:
    """One degree per axis."""
    check_dim(dim)
    return per_axis(given, dim, name)


def per_axis(given: Any, dim: int, name: str) -> tuple[int, ...]:
    _refuse_traced(given, name)
    entries = given if _is_sequence(given) else [given] * dim
    if len(entries) != dim:
        raise ValueError(
            f"`{name}` must be one integer, or {dim} of them for a {dim}-D lattice; got {given!r}."
        )
    degree = tuple(integer(entry, name, 0) for entry in entries)
    check_size(max(degree, default=0) + 1, "at least ")
    return degree


def check_periods(given: Any) -> tuple[int, ...]:
    _refuse_traced(given, "periods")
    if not _is_sequence(given) or not len(given):
        raise ValueError(f"`periods` must hold one positive integer per axis; got {given!r}.")
    periods = tuple(integer(entry, "periods", 1) for entry in given)
    check_size(max(periods) // 2, "at least ")
    return periods


def real_table(given: Any, name: str, expected: str) -> np.ndarray:
    """Static real numbers, as a float64 array."""
    _refuse_traced(given, name)
    if holds_dates(given):
        raise TypeError(f"`{name}` must be {expected}; got dates or durations. {DATES_REMEDY}")
    try:
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        return np.asarray(given, float) + 0.0  # adding zero turns −0.0 into 0.0
    except (TypeError, ValueError) as error:
        raise type(error)(f"`{name}` must be {expected}; got {given!r}.") from None


def check_motif(given: Any, dim: int) -> tuple[tuple[float, ...], ...]:
    expected = f"a list of distinct points, each of {dim} offsets from 0 to 0.5"
    table = real_table(given, "motif", expected)
    if table.ndim == 2 and table.size and table.shape[1] == dim:
        motif = tuple(map(tuple, table.tolist()))
        if np.all((table >= 0) & (table <= 0.5)) and len(set(motif)) == len(motif):
            return motif
    raise ValueError(f"`motif` must be {expected}; got {given!r}.")


def check_scale(given: Any, dim: int) -> tuple[int, ...]:
    """Coprime integers in the given proportions."""
    if given is None:
        return (1,) * dim
    expected = f"{dim} positive numbers, one per axis"
    table = real_table(given, "scale", expected)
    if table.shape != (dim,) or not np.all((table > 0) & np.isfinite(table)):
        raise ValueError(f"`scale` must be {expected}; got {given!r}.")
    if all(isinstance(entry, int | np.integer) for entry in given):
        ratios = [Fraction(int(entry)) for entry in given]
    else:
        # Read 0.1 : 0.3 as 1 : 3, so that the ties that the user meant are found.
        ratios = [
            Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR) for ratio in table / table.min()
        ]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    whole = [int(ratio * common) for ratio in ratios]
    return tuple(entry // math.gcd(*whole) for entry in whole)


def check_domain(given: Any, dim: int | None = None) -> Domain:
    """One `(low, high)` per axis. With no `dim`, the domain itself says how many there are."""
    if given is None and dim is not None:
        return ((-1.0, 1.0),) * dim
    expected = "one (low, high) pair per axis"
    if dim is not None:
        example = [(0, 1)] * dim if dim <= MOST_AXES else f"[(0, 1)] * {dim}"
        expected += f", {dim} in all, such as {example}"
    table = real_table(given, "domain", expected)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table) or dim not in (None, len(table)):
        raise ValueError(f"`domain` must be {expected}; got {given!r}.")
    for axis, (low, high) in enumerate(table.tolist()):
        if not -math.inf < low < high < math.inf:
            raise ValueError(
                f"`domain` needs finite bounds with low < high; got ({low}, {high}) on axis {axis}."
            )
    return tuple((low, high) for low, high in table.tolist())


def abridged(entries: Sequence) -> str:
    """One entry for each axis, or of very many the first few."""
    shown = entries if len(entries) <= MOST_AXES else [*entries[:3], "..."]
    return f"({', '.join(map(str, shown))})"


def _readable(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"10^{math.log10(count):.0f}"


def check_size(size: int, qualifier: str = "") -> None:
    """Refuse too many nodes. A `qualifier`, such as "about ", marks a count that is not exact."""
    if size > MOST_NODES:
        raise ValueError(
            f"This lattice would have {qualifier}{_readable(size)} nodes, and the most is "
            f"2^31 = {MOST_NODES:,}. Lower the degree, on some axes or on all."
        )
