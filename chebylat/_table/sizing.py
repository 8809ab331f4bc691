"""The grid and the B-spline that keep a table within its tolerance.

Smoothing turns cos kθ into itself plus aliases, whose sizes are known. Summed over the magnitudes
of the coefficients, they bound the error everywhere. A B-spline of width w has the Fourier
transform sinc^w, so on n steps the alias of degree 2nj ± k has the relative size

    (k / (2nj ± k))^w,  for j = 1, 2, ...

See Unser, "Splines: a perfect fit for signal and image processing", IEEE Signal Process. Mag. 16
(1999).
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .._evaluate.angles import AngleGrid
from .._evaluate.smoothing import Kernel
from .._kernels.inputs import X64_REMEDY

MOST_BYTES = 2**30
# A narrower spline has no second derivative on the faces.
_WIDTHS = (6, 8, 12, 16)
# Few enough sizes for like series to share a program, and all quick to transform.
_STEPS = sorted({factor << shift for factor in range(2, 8) for shift in range(26)})
# Beyond this size a table leaves the cache, and reads slow down (benchmarks/tables.py).
_CACHE_BYTES = 2**22
# Derived: from a width of 6, all aliases beyond the nearest two add less than 6%.
_FURTHER_ALIASES = 1.06
# The rounding error of a mode in units of eps: that of the sums, and per degree that of the angle.
# They are estimates, which tests/table checks against the errors of real tables.
_SUMS = 4
_ANGLES = 2


def _aliasing(degrees: Int[np.ndarray, " n"], steps: int, width: int) -> Float[np.ndarray, " n"]:
    """A bound on the error in each T_k. One that the grid leaves out is wrong by all of itself."""
    k = np.minimum(degrees, steps)
    nearest = (k / (2 * steps - k)) ** width + (k / (2 * steps + k)) ** width
    return np.where(degrees < steps, _FURTHER_ALIASES * nearest, 1)


@dataclass(frozen=True, eq=False)
class Sizing:
    """The magnitudes of a series' plain coefficients, and how its table will store numbers."""

    modes: Int[np.ndarray, "terms dim"]
    masses: Float[np.ndarray, "terms components"]
    dtype: np.dtype

    def _total(self, errors: Float[np.ndarray, " terms"]) -> float:
        return float((errors @ self.masses).max(initial=0))

    def _rounding(
        self, enlargement: Float[np.ndarray, " terms"] | float
    ) -> Float[np.ndarray, " terms"]:
        return float(np.finfo(self.dtype).eps) * (
            _SUMS * enlargement + _ANGLES * self.modes.sum(axis=1)
        )

    def _bytes(self, grid: AngleGrid) -> int:
        return grid.size * self.masses.shape[1] * self.dtype.itemsize

    def bound(self, grid: AngleGrid) -> float:
        """The most by which any component of a table on `grid` differs from the series."""
        growth = 0.0
        enlargement = 1.0
        for column, steps in zip(self.modes.T, grid.steps, strict=True):
            degrees = np.arange(column.max() + 1)
            growth += np.log1p(_aliasing(degrees, steps, grid.kernel.width))[column]
            # The samples hold each mode enlarged by as much as smoothing damps it.
            enlargement /= grid.kernel.spectrum(degrees * (degrees < steps) * np.pi / steps)[column]
        return self._total(np.expm1(growth) + self._rounding(enlargement))

    def _coarsest(self, width: int, tol: float, spare: float) -> AngleGrid:
        """A grid that meets `tol`, with `spare` shared by its axes, or one that is too large."""
        largest = self.masses.max(axis=1, initial=0)
        marginals = [np.bincount(column, largest) for column in self.modes.T]

        def steps(marginal: np.ndarray, share: float) -> int:
            def suffices(steps: int) -> bool:
                return bool(_aliasing(np.arange(len(marginal)), steps, width) @ marginal <= share)

            return _STEPS[bisect.bisect(_STEPS[:-1], False, key=suffices)]

        while True:
            share = spare / len(marginals)
            grid = AngleGrid(tuple(steps(marginal, share) for marginal in marginals), Kernel(width))
            if self._bytes(grid) > MOST_BYTES or self.bound(grid) <= tol:
                return grid
            spare /= 2

    def choose(self, tol: float) -> AngleGrid:
        """The grid that meets `tol` and is quickest to read."""
        floor = self._total(self._rounding(1.0))
        if tol <= floor:
            remedy = f" {X64_REMEDY}." if np.finfo(self.dtype).bits < 64 else ""
            raise ValueError(
                f"`tol` = {tol:g} is below the rounding error of this series in {self.dtype}. It "
                f"is an absolute bound; ask for {1.1 * floor:.1e} or more.{remedy}"
            )
        # In few dimensions the narrowest spline saves little time, and has poorer derivatives.
        widths = _WIDTHS if self.modes.shape[1] > 2 else _WIDTHS[1:]
        grids = [self._coarsest(width, tol, tol - floor) for width in widths]
        fitting = [grid for grid in grids if self._bytes(grid) <= MOST_BYTES]
        if not fitting:
            raise ValueError(
                f"A table within {tol:g} of this series needs at least "
                f"{min(map(self._bytes, grids)) / 2**30:.2f} GiB, and the limit is "
                f"{MOST_BYTES // 2**30} GiB. Loosen `tol`, tabulate components or parts of the box "
                "one by one, or call the series itself."
            )

        def time(grid: AngleGrid) -> float:
            return grid.kernel.width**grid.dim * math.sqrt(1 + self._bytes(grid) / _CACHE_BYTES)

        return min(fitting, key=time)
