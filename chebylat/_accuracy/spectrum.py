"""The sizes of a series' coefficients, on the host, where degrees are decided."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._cell.basis import terms_of
from .._lattice.lattice import cell_of
from .._series.series import Series

# It stands in for a degree of zero as a divisor.
_ALMOST_ZERO = 1e-9
# An ellipsoid's size is found to a quarter of a degree, and finer at low degrees.
_BINS_PER_DEGREE = 4
_FEWEST_BINS = 256


def magnitudes(array: Inexact[np.ndarray, "n *value"]) -> Float[np.ndarray, " n"]:
    """The largest absolute value among each entry's components."""
    return abs(array).max(axis=tuple(range(1, array.ndim)), initial=0).astype(float, copy=False)


def plain_coefficients(p: Series) -> Inexact[np.ndarray, "terms *value"]:
    """The coefficient of each plain Chebyshev mode, with ties shared out."""
    return terms_of(cell_of(p.lattice)).expand_in_numpy(np.asarray(p.coefficients))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A non-negative mass on each mode, such as its coefficient's magnitude or square."""

    modes: Int[np.ndarray, "terms dim"]
    masses: Float[np.ndarray, " terms"]

    def squared(self) -> "Spectrum":
        return Spectrum(self.modes, self.masses**2)

    def above(self, floor: float) -> "Spectrum":
        return Spectrum(self.modes, np.where(self.masses > floor, self.masses, 0))

    def marginal(self, axis: int) -> Float[np.ndarray, " degrees"]:
        """The mass at each degree of one axis."""
        return np.bincount(self.modes[:, axis], self.masses)

    def radii(self, degree: Float[np.ndarray, " dim"]) -> Float[np.ndarray, " terms"]:
        """‖k / degree‖₂ for each mode k. It is huge if k varies along an axis of degree zero."""
        squares = (
            (k / max(n, _ALMOST_ZERO)) ** 2 for k, n in zip(self.modes.T, degree, strict=True)
        )
        return np.sqrt(sum(squares))

    def box(self, budget: float) -> Int[np.ndarray, " dim"]:
        """The least degree on each axis beyond which the mass is within `budget`."""
        axes = range(self.modes.shape[1])
        return np.array([last_needed(self.marginal(axis), budget) for axis in axes])

    def ellipsoid(self, budget: float) -> Float[np.ndarray, " dim"]:
        """The semi-axes of a small ellipsoid outside which the mass is within `budget`."""
        box = self.box(budget / self.modes.shape[1])
        # No mode of the box is further out than √dim, so the bins can stop at dim + 1.
        steps = max(_FEWEST_BINS, _BINS_PER_DEGREE * box.max())
        bins = np.ceil(np.minimum(self.radii(box), len(box) + 1) * steps).astype(int)
        return box * last_needed(np.bincount(bins, self.masses), budget) / steps


def spectrum_of(p: Series, unit: float = 1.0) -> Spectrum:
    """The magnitude of each plain mode's coefficient, over `unit` unless that is zero."""
    return Spectrum(
        terms_of(cell_of(p.lattice)).modes, magnitudes(plain_coefficients(p)) / (unit or 1)
    )


def last_needed(masses: Float[np.ndarray, " n"], budget: float) -> int:
    """The least index after which `masses` add up to no more than `budget`."""
    return int(np.count_nonzero(np.cumsum(masses[:0:-1]) > budget))
