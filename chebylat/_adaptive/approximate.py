"""From a function and a tolerance to a series, with no degree to choose."""

import os
from collections.abc import Callable
from typing import Any

from .._accuracy.budget import lattice_within
from .._accuracy.tolerance import check_tolerance
from .._lattice.arguments import Degree, DomainLike, abridged, per_axis
from .._lattice.codes import MOST_DIM
from .._lattice.sparse_grids import total_degree_modes
from .._sampling.failure import ConvergenceError
from .._sampling.sampler import Sampler
from .._series.series import Series
from .search import LatticeSearch
from .sparse_search import SparseSearch

# The lattice of `start` must leave about this many samples per axis, to measure its error at all.
_SPARE_PER_AXIS = 8
_MANY_POINTS = 2**24


def approximate(
    f: Callable,
    domain: DomainLike,
    *,
    tol: Any = None,
    max_points: int = _MANY_POINTS,
    batched: bool = False,
    progress: bool = False,
    start: Degree | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    sparse: bool | None = None,
    throw: bool = True,
) -> Series:
    """A series within about `tol` of `f`, on a lattice with a degree per axis that suit it.

    A few lines and a small lattice predict the lattice that suffices. The result is then checked at
    fresh points, which find an error above `tol` on 3% of the box, or on 0.1% if `f` is traced. No
    point is asked for twice. This runs on the host, so call it outside `jax.jit`.

    Args:
        f: A smooth function of one point of shape `(dim,)`.
        domain: One `(low, high)` per axis, for 1 to 1,000 axes.
        tol: The error allowed, relative to max |f| over all components. The default is the noise
            of the samples: their own, or else rounding, which is some 10 to 1,000 eps of their
            dtype, and more on a box far from the origin.
        max_points: The most samples to take, in all. Those read from `checkpoint` count. Below
            about 600, or 40,000 if `f` is traced, the check may get fewer points than it needs.
        batched: Call `f` untraced, on float64 NumPy arrays of shape `(m, dim)`.
        progress: Report each lattice tried on standard error.
        start: The least degree to try, for all axes or for each. Give it if `f` has a narrow
            feature that a few samples would miss.
        batch_size: The most points in one call of `f`.
        checkpoint: A file that gets each batch of samples as it arrives. A rerun reads them, and
            asks for one again to see that the function is the same.
        sparse: Grow a sparse grid, mode by mode, which pays where few variables interact. It is the
            default beyond 8 axes, where there is no other way.
        throw: If false, return the error's `best` series in place of a `ConvergenceError`. The
            search then makes the most of a `max_points` below the default.

    Raises:
        ConvergenceError: If noise or `max_points` keeps the error above `tol`.
        ValueError: If a sample is not finite, `tol` is below the rounding error of its dtype, or
            `checkpoint` is damaged, in use, or from another box or function.

    Examples:
        >>> p = cl.approximate(lambda x: jnp.exp(x[0] * x[1]), [(0, 1), (0, 2)], tol=1e-5)
        >>> print(f"{p([0.5, 1.0]):.3f}")
        1.649
    """
    sampler = Sampler(f, domain, batched, max_points, batch_size)
    tol = None if tol is None else check_tolerance(tol)
    if sparse not in (None, True, False):
        raise TypeError(f"`sparse` must be True, False or None; got {sparse!r}.")
    if sparse is not None and not sparse and sampler.dim > MOST_DIM:
        raise ValueError(
            f"With `sparse=False`, `domain` may have at most {MOST_DIM} axes; got {sampler.dim}. "
            "Leave `sparse` out, to get a sparse grid."
        )
    least = per_axis(0 if start is None else start, sampler.dim, "start")
    room = sampler.budget - min(_SPARE_PER_AXIS * (sampler.dim + 1), sampler.budget // 2)
    modes = total_degree_modes(least) if sparse or sampler.dim > MOST_DIM else None
    if len(modes.factors) > room if modes else lattice_within(least, room) is None:
        raise ValueError(
            f"`max_points` is {max_points:,}, too few to sample and check a lattice of degree "
            f"{abridged(least)}. Lower `start`, or raise `max_points`."
        )
    spends = not throw and sampler.budget < _MANY_POINTS
    with sampler.resuming(checkpoint, tol or 0):
        try:
            if modes:
                return SparseSearch(sampler, tol, modes, progress, spends).run()
            return LatticeSearch(sampler, tol, least, progress, spends).run()
        except ConvergenceError as error:
            if throw:
                raise
            return error.best
