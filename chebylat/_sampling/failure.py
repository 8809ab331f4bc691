"""The error for a function that could not be resolved, and the parts of its message."""

import itertools
import math
from typing import Any

from .._lattice.arguments import abridged
from .cache import Point
from .sampler import Sampler

# A place is given to this share of the box's side. Near a face it gets more digits, to a tenth of
# its distance from there, but none below the second share.
_PLACE_STEP = 1e-3
_FINEST_PLACE_STEP = 1e-6
# From so many axes on, a sparse grid often needs fewer samples than a lattice.
_SPARSE_MAY_PAY = 5


class ConvergenceError(RuntimeError):
    """`approximate`, `piecewise` or `cubature` could not reach its tolerance.

    Attributes:
        best: The function of least error among those tried, or the best value of the integral.
        error: An estimate of its error, max |best − f| for a series. It is absolute.
        location: About where the trouble is, as a point of the box, or `None` if it is all over.

    Examples:
        >>> try:
        ...     cl.approximate(lambda x: jnp.sign(x[0] - 0.3), [(0, 1)])
        ... except cl.ConvergenceError as error:
        ...     print(f"{error.location[0]:.2f}")
        0.30
    """

    def __init__(
        self, message: str, best: Any, error: float, location: Point | None = None
    ) -> None:
        super().__init__(message)
        self.best = best
        self.error = error
        self.location = location

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.best, self.error), self.__dict__


class UndefinedError(ConvergenceError, ValueError):
    """A function is not finite on a region. That is a `ValueError` for `approximate` too."""


# Pickles and tracebacks name a class by its module, so they must see the public one.
ConvergenceError.__module__ = "chebylat"


def _short_coordinate(x: float, low: float, high: float) -> str:
    """`x` with few digits, but enough to lie inside the bounds."""
    half_width = high / 2 - low / 2
    allowed = max(min(x - low, high - x) / 10, 2 * _FINEST_PLACE_STEP * half_width)
    fewest = -math.floor(math.log10(2 * _PLACE_STEP * half_width))
    x = min(max(x, low), high)
    roundings = (round(x, digits) for digits in itertools.count(fewest))
    short = next(r for r in roundings if low <= r <= high and abs(r - x) <= allowed)
    # Adding zero turns −0.0 into 0.0.
    return f"{short + 0.0:.15g}"


def place(f: Sampler, point: Point) -> str:
    """A point of the user's box, with few digits."""
    pairs = zip(point.tolist(), f.domain, strict=True)
    return abridged([_short_coordinate(x, *bounds) for x, bounds in pairs])


def shortfall(share: float, tol: float | None, reason: str, result: str) -> str:
    """The message for a relative error of `share`. `result` says what `best` is."""
    return (
        f"The relative error is about {share:.1e}, above "
        f"{'rounding' if tol is None else f'tol={tol:g}'}: {reason} This error's "
        f"`best` attribute holds the best {result} found."
    )


def too_rough(f: Sampler, point: Point, axis: int | None) -> str:
    """The reason to give when `max_points` runs out, with the place of the trouble."""
    return (
        f"after {f.count:,} samples, the decay shows that `max_points` cannot suffice. The trouble "
        f"is near {place(f, point)}{'' if axis is None else f', along axis {axis}'}. If the "
        "function has a kink, a jump, a singularity or a narrow peak, split the box there, as "
        "`chebylat.piecewise` does in up to four dimensions. Otherwise raise `tol` or `max_points`."
        + " If few variables interact, try `sparse=True`."
        * (f.dim >= _SPARSE_MAY_PAY)
    )
