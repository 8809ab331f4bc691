"""From a function and a tolerance to a series, with no degree to choose."""

import os
from collections.abc import Callable
from typing import Any

from .._accuracy.budget import lattice_within
from .._accuracy.tolerance import check_tolerance
from .._lattice.arguments import Degree, DomainLike, check_degree
from .._sampling.sampler import Sampler
from .._series.series import Series
from .search import LatticeSearch

# The lattice of `start` must leave about this many samples per axis, to measure its error at all.
_SPARE_PER_AXIS = 8


def approximate(
    f: Callable,
    domain: DomainLike,
    *,
    tol: Any = None,
    max_points: int = 2**24,
    batched: bool = False,
    progress: bool = False,
    start: Degree | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Series:
    """A series within about `tol` of `f`, on a lattice with a degree per axis that suit it.

    A few lines and a small lattice predict the lattice that suffices. The result is then checked at
    fresh points, which find an error above `tol` on 3% of the box, or on 0.1% if `f` is traced. No
    point is asked for twice. This runs on the host, so call it outside `jax.jit`.

    Args:
        f: A smooth function of one point of shape `(dim,)`.
        domain: One `(low, high)` per axis, for 1 to 8 axes.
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
    least = check_degree(0 if start is None else start, sampler.dim, "start")
    room = sampler.budget - min(_SPARE_PER_AXIS * (sampler.dim + 1), sampler.budget // 2)
    if lattice_within(least, room) is None:
        raise ValueError(
            f"`max_points` is {max_points:,}, too few to sample and check a lattice of degree "
            f"{least}. Lower `start`, or raise `max_points`."
        )
    with sampler.resuming(checkpoint, tol or 0):
        return LatticeSearch(sampler, tol, least, progress).run()
