"""The decay of a Chebyshev series of one variable, continued beyond its last coefficient.

The coefficients of an analytic function fall geometrically, and the error at degree n is at most
twice their tail Σ_{j > n} |c_j| (Trefethen, Approximation Theory and Approximation Practice,
chapters 4 and 8). If the sum over the last window of coefficients is s, and r times the sum over
the window before, the unknown ones are taken to add up to s r / (1 − r).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# It keeps logarithms and quotients finite.
TINY = float(np.finfo(float).tiny)


class _DecayTuning(NamedTuple):
    """The parameters of the continuation. Tuned, and judged by benchmarks/samples.py."""

    # A window holds one in this many coefficients.
    windows: int = 6
    # Bounds on r.
    flattest: float = 0.9
    steepest: float = 1e-6
    # A measured error this many times the tail shows that the coefficients mislead.
    overruling: int = 12
    # A fall by more than this logarithm in one degree is the sudden end of a polynomial.
    sudden_fall: int = 3


_TUNING = _DecayTuning()


@dataclass(frozen=True, eq=False)
class Decay:
    """How much of a function lies at each degree and above.

    Attributes:
        logarithms: The log of Σ |c_j| over j ≥ k, for k up to one past the last known degree.
        rate: How fast that log falls from there on, per degree.
    """

    logarithms: Float[np.ndarray, " n"]
    rate: float

    @staticmethod
    def of(sizes: Float[np.ndarray, " n"], measured: float = 0.0) -> "Decay":
        """From the coefficients' magnitudes, and any error that was measured off the nodes."""
        # An even window holds both parities.
        width = 2 * max(1, round(len(sizes) / (2 * _TUNING.windows)))
        last = sizes[1:][-width:].sum()
        before = sizes[1:][-2 * width : -width].sum()
        ratio = (
            np.clip(last / before, _TUNING.steepest, _TUNING.flattest)
            if before
            else _TUNING.flattest
        )
        beyond = last * ratio / (1 - ratio)
        if measured > _TUNING.overruling * beyond:
            beyond = measured
            ratio = _TUNING.flattest
        tails = np.append(np.cumsum(sizes[::-1])[::-1], 0) + beyond
        return Decay(np.log(tails + TINY), -math.log(ratio) / width)

    def stretched(self, degree: float, level: float) -> "Decay":
        """The same, but falling to `level` no sooner than at `degree`."""
        known = len(self.logarithms)
        if degree <= known or self.degree_for(level) >= degree:
            return self
        last = max(self.logarithms[-1], math.log(level * degree / known))
        return Decay(np.maximum(self.logarithms, last), (last - math.log(level)) / (degree - known))

    def __call__(self, degree: np.ndarray) -> Float[np.ndarray, "..."]:
        """The log of the part of this degree and above."""
        known = np.minimum(degree, len(self.logarithms) - 1)
        return self.logarithms[known.astype(int)] - self.rate * (degree - known)

    def degree_for(self, level: float) -> float:
        """The degree beyond which no more than `level` lies. Its fraction is interpolated."""
        target = math.log(level + TINY)
        logarithms = self.logarithms
        if logarithms[-1] > target:
            return len(logarithms) - 2 + (logarithms[-1] - target) / self.rate
        above = int(np.count_nonzero(logarithms[1:] > target))
        if not above:
            return 0.0
        high, low = logarithms[above : above + 2]
        # A sudden end needs all of its last degree.
        return (
            above - 1 + (high - target) / min(high - low, max(high - target, _TUNING.sudden_fall))
        )
