"""A square system on [-1, 1]^dim, with each component in units of its own rounding error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.chebyshev import chebder

from .._cell.rounding import rounding_level
from .._cell.terms import Terms, tie_weights
from .._evaluate.numpy_sums import ModeSum, careful_table
from .._lattice.arguments import Domain
from .._lattice.box import centres, half_widths

EPS = float(np.finfo(float).eps)
# A root needs a point where no component exceeds 1, and ends where one exceeds this. The gap keeps
# the edge of a multiple root from crumbling into several.
MARGIN = 2.0

# These are choices, which tests/roots judges on known simple, multiple and boundary roots.
# A coefficient or a coordinate is taken to have been rounded so many times.
_ROUNDINGS = 2
# Noise is taken to reach so many standard deviations.
_DEVIATIONS = 4
# A root so many roundings beyond a face still counts as on it.
_LEAST_FACE_MARGIN = 256
# A coefficient counts towards the degree from so many roundings on.
_SIGNIFICANT = 1000

# This bounds the memory of an evaluation.
_CHUNK_ENTRIES = 2**21


def not_isolated(finding: str) -> ValueError:
    return ValueError(
        f"The roots are not isolated: {finding}. Divide out any factor that the components share, "
        "or, if the series is only tiny there beside its largest value, take a smaller box or "
        "compute in float64."
    )


def _sampling_noise(
    terms: Terms, plain: Float[np.ndarray, "dim terms"], blur: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, " dim"]:
    """What rounded nodes did to the values, if the highest quarter of the modes holds no more.

    On a far-off box this is well above the rounding of the coefficients.
    """
    most = abs(plain) @ (terms.modes @ blur)
    by_norm = np.linalg.norm(terms.modes / terms.box, axis=1).argsort()
    highest = by_norm[3 * len(by_norm) // 4 - 1 :]
    power = (plain[:, highest] ** 2 / tie_weights(terms.modes[highest])).mean(axis=1)
    seen = _DEVIATIONS * np.sqrt(len(plain.T) * power)
    return np.where(power <= most**2, np.minimum(seen, most), 0)


@dataclass(frozen=True, eq=False)
class PolynomialSystem:
    """Plain Chebyshev coefficients, scaled so that a value below 1 is zero to rounding.

    Attributes:
        dense: One array for each component, at least linear in each variable.
        eps: The precision that they came in.
        blur: How far the rounding of coordinates moves a point, beyond what it would about 0.
    """

    dense: Float[np.ndarray, "dim *box"]
    eps: float
    blur: Float[np.ndarray, " dim"]

    @staticmethod
    def of(
        terms: Terms, coefficients: Float[np.ndarray, "size dim"], domain: Domain, errors: Any = 0
    ) -> "PolynomialSystem":
        """A component's known `errors` count as its rounding, where they are larger."""
        eps = float(np.finfo(coefficients.dtype).eps)
        blur = _ROUNDINGS * eps * abs(centres(domain) / half_widths(domain))
        # A power of two brings each component to about 1 without rounding it.
        _, exponents = np.frexp(abs(coefficients).max(axis=0))
        plain = terms.expand_in_numpy(np.ldexp(coefficients.astype(float), -exponents)).T
        level = _ROUNDINGS * rounding_level(terms.modes, plain, eps)
        level = np.maximum(level, _sampling_noise(terms, plain, blur + _ROUNDINGS * eps))
        level = np.maximum(level, np.ldexp(errors, -exponents, dtype=float))
        dense = np.zeros((len(plain), *np.maximum(terms.box, 2)))
        dense[:, *terms.modes.T] = plain / np.where(level > 0, level, 1)[:, None]
        return PolynomialSystem(dense, eps, blur)

    @property
    def face_margin(self) -> float:
        """How many roundings a root may lie beyond a face, where a gradient errs by degree²."""
        return max(_LEAST_FACE_MARGIN, min(max(self.dense.shape) ** 2, self.eps**-0.25))

    @cached_property
    def slack(self) -> Float[np.ndarray, " dim"]:
        """How far beyond each pair of faces to look for a root that belongs on one."""
        return self.blur + self.face_margin * self.eps

    @property
    def dim(self) -> int:
        return len(self.dense)

    @cached_property
    def degrees(self) -> Int[np.ndarray, " dim"]:
        """Each variable's degree, without the coefficients that are near rounding."""
        return np.argwhere(abs(self.dense).max(axis=0) > _SIGNIFICANT).max(axis=0, initial=1)

    @cached_property
    def _with_derivatives(self) -> ModeSum:
        """Its values have shape (component, 1 + dim): each component, then its gradient."""
        parts = [self.dense]
        for axis in range(1, self.dim + 1):
            padding = [(0, int(i == axis)) for i in range(self.dim + 1)]
            parts.append(np.pad(chebder(self.dense, axis=axis), padding))
        modes = np.indices(self.dense.shape[1:]).reshape(self.dim, -1).T
        coefficients = np.stack(parts, axis=-1).reshape(self.dim, len(modes), -1).swapaxes(0, 1)
        return ModeSum(modes, coefficients, careful_table)

    def linearise(
        self, x: Float[np.ndarray, "m dim"]
    ) -> tuple[Float[np.ndarray, "m dim"], Float[np.ndarray, "m dim dim"]]:
        """The values and Jacobians at one or more points."""
        entries_per_point = max(self.dense.shape) ** ((self.dim + 1) // 2) * self.dim**2
        jets = self._with_derivatives(x, max(1, _CHUNK_ENTRIES // entries_per_point))
        return jets[..., 0], jets[..., 1:]


def inverses(matrices: Float[np.ndarray, "m dim dim"]) -> Float[np.ndarray, "m dim dim"]:
    """Each matrix's inverse, or the identity if it has none."""
    regular = abs(np.linalg.det(matrices))[:, None, None] > 0
    return np.linalg.inv(np.where(regular, matrices, np.eye(matrices.shape[-1])))
