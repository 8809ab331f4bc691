"""`piecewise`: its arguments, its first pieces and their lattice."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._accuracy.budget import degree_within
from .._accuracy.tolerance import check_tolerance
from .._jax.arrays import working_dtype
from .._lattice.arguments import DomainLike, check_domain, real_table
from .._lattice.box import check_resolved
from .._lattice.breaks import check_breaks
from .._lattice.codes import best_lattice
from .._lattice.lattice import Lattice
from .._sampling.sampler import Sampler
from .._series.piecewise import Piecewise
from .pieces import Pieces
from .refinement import PieceRefinement
from .whole_box import in_one_piece

# Each further axis multiplies the nodes of a piece by about six.
_MOST_DIMENSIONS = 4
# These are choices, which benchmarks/pieces.py judges.
# The degree of a piece for each digit of `tol`, by dimension, and the least that is chosen.
_DEGREES_PER_DIGIT = {1: 2.0, 2: 1.4, 3: 1.25, 4: 1.1}
_LEAST_DEGREE = 8
# A small `max_points` lowers it, down to this, until the first pieces take at most this share.
_LOWEST_DEGREE = 2
_FIRST_SHARE = 1 / 4
# The first sample, which only tells the precision, is taken at a point that is special to no one.
_ANYWHERE = math.sqrt(2) / 10


def _check_min_width(given: Any, dim: int) -> Float[np.ndarray, " dim"] | None:
    if given is None:
        return None
    expected = f"one positive length, or one for each of {dim} axes"
    table = real_table(given, "min_width", expected)
    if table.shape not in ((), (dim,)) or not np.all(table > 0):
        raise ValueError(f"`min_width` must be {expected}; got {given!r}.")
    return np.broadcast_to(table, dim)


def _grid_of(ends: list[Float[np.ndarray, " n"]]) -> Pieces:
    """The pieces between breaks. The function is never asked for its value on one."""
    boxes = np.array(list(itertools.product(*map(itertools.pairwise, ends))))
    domain = np.array([own[[0, -1]] for own in ends])
    unknown = np.full(boxes.shape[:2], np.nan)
    return Pieces(boxes, (boxes != domain).astype(int), unknown, np.zeros(len(boxes), int))


def _lattice_for(f: Sampler, tol: float | None, count: int) -> Lattice:
    """That of every piece, of which there are `count` at first."""
    digits = -math.log10(max(tol or 0, f.eps))
    degree = max(_LEAST_DEGREE, 2 * round(_DEGREES_PER_DIGIT[f.dim] * digits / 2))
    degrees = degree_within(np.full(f.dim, degree), int(_FIRST_SHARE * f.left / count))
    if degrees.min() < _LOWEST_DEGREE:
        least = math.ceil(count * best_lattice(_LOWEST_DEGREE, f.dim).size / _FIRST_SHARE) + f.count
        raise ValueError(
            f"`max_points` is too few to sample and check {count:,} first pieces. Raise it to "
            f"{least:,} at least{', or pass fewer `breaks`' * (count > 1)}."
        )
    return best_lattice(degrees.tolist(), f.dim)


def piecewise(
    f: Callable,
    domain: DomainLike,
    *,
    tol: Any = None,
    breaks: Sequence[ArrayLike | Sequence[float]] | None = None,
    min_width: ArrayLike | Sequence[float] | None = None,
    max_points: int = 2**24,
    batched: bool = False,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = False,
) -> Piecewise:
    """A function with kinks, jumps or sharp features, within about `tol`, as series on pieces.

    A jump or a kink along a plane of the axes is located to rounding, and the box is cut there.
    Anywhere else, pieces are halved until they match `f` at fresh points. The whole result is then
    checked as by `approximate`. This runs on the host, so call it outside `jax.jit`.

    Args:
        f: A function of one point of shape `(dim,)`. It may be infinite or NaN at single points,
            on cuts and on faces, if it has a finite limit there.
        domain: One `(low, high)` per axis, for 1 to 4 axes.
        tol: The error allowed, relative to max |f| over the whole box and all components. The
            default is the noise of the samples, as for `approximate`.
        breaks: For each axis, the coordinates at which the box must be cut.
        min_width: One length, or one per axis. No piece is cut below it, and one that still misses
            `tol` is kept, as its entry of `errors` shows. A jump along a curve needs this.
        max_points: The most samples to take, in all. Those read from `checkpoint` count.
        batched: Call `f` untraced, on float64 NumPy arrays of shape `(m, dim)`.
        batch_size: The most points in one call of `f`.
        checkpoint: A file that keeps every finite sample, as for `approximate`. A rerun asks
            again for a few, and for one on each side of every jump.
        progress: Report each round on standard error.

    Raises:
        ConvergenceError: At a pole, at a curve that is too rough, or if noise or `max_points` keeps
            the error above `tol`. If `f` is not finite on a region, it is a `ValueError` too.
        ValueError: If a break lies outside the box, `tol` is below rounding, or `checkpoint` is
            damaged, in use, or from another box or function.

    Examples:
        >>> p = cl.piecewise(lambda x: abs(x[0] - 0.3), [(0, 1)], tol=1e-5)
        >>> print(f"{p.boxes[0, 0, 1]:.4f}")
        0.3000
    """
    domain = check_domain(domain)
    if len(domain) > _MOST_DIMENSIONS:
        raise ValueError(
            f"`piecewise` works in up to {_MOST_DIMENSIONS} dimensions; got {len(domain)}. For a "
            "smooth function, `chebylat.approximate` takes more."
        )
    sampler = Sampler(f, domain, batched, max_points, batch_size)
    check_resolved(domain, working_dtype())
    tol = None if tol is None else check_tolerance(tol)
    ends = check_breaks(breaks, domain)
    count = math.prod(len(own) - 1 for own in ends)
    box = _grid_of(list(np.array(domain)))
    least_widths = _check_min_width(min_width, sampler.dim)
    with sampler.resuming(checkpoint, tol or 0):
        first = _grid_of([own[:2] for own in ends])
        (anywhere,) = first.spread(np.full((1, sampler.dim), _ANYWHERE))
        sampler.finite_or_not(anywhere.astype(sampler.caller.precision).astype(float))
        sampler.check_reachable(tol)
        lattice = _lattice_for(sampler, tol, count)
        # On a line, pieces cost so little that the attempt would not repay its samples.
        may_stay_whole = count == 1 and sampler.dim > 1
        if may_stay_whole and (p := in_one_piece(sampler, tol, lattice, progress)) is not None:
            return p
        refinement = PieceRefinement(sampler, tol, lattice, least_widths, progress)
        return refinement.run(box, _grid_of(ends))
