"""The decay of a Chebyshev series of one variable, continued beyond its last coefficient."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

# Bounds on the fall from one window of coefficients to the next.
_FLATTEST, _STEEPEST = 0.9, 1e-6
TINY = 1e-300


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
    def of(sizes: Float[np.ndarray, " n"], unseen: float = 0.0) -> "Decay":
        """From the coefficients' magnitudes. An error of `unseen` overrules a far smaller tail."""
        # An even window holds both parities.
        width = 2 * max(1, round(len(sizes) / 12))
        last, before = sizes[1:][-width:].sum(), sizes[1:][-2 * width : -width].sum()
        ratio = np.clip(last / before, _STEEPEST, _FLATTEST) if before else _FLATTEST
        beyond = last * ratio / (1 - ratio)
        if unseen > 12 * beyond:
            beyond, ratio = unseen, _FLATTEST
        tails = np.append(np.cumsum(sizes[::-1])[::-1], 0) + beyond
        return Decay(np.log(tails + TINY), -math.log(ratio) / width)

    def stretched(self, degree: float, level: float) -> "Decay":
        """The same, but falling to `level` no sooner than at `degree`."""
        known = len(self.logarithms)
        if degree <= known or self.reach(level) >= degree:
            return self
        last = max(self.logarithms[-1], math.log(level * degree / known))
        return Decay(np.maximum(self.logarithms, last), (last - math.log(level)) / (degree - known))

    def __call__(self, degree: np.ndarray) -> Float[np.ndarray, "..."]:
        """The log of the part of this degree and above."""
        known = np.minimum(degree, len(self.logarithms) - 1)
        return self.logarithms[known.astype(int)] - self.rate * (degree - known)

    def reach(self, level: float) -> float:
        """The degree beyond which no more than `level` lies. Its fraction is interpolated."""
        target, logarithms = math.log(level + TINY), self.logarithms
        if logarithms[-1] > target:
            return len(logarithms) - 2 + (logarithms[-1] - target) / self.rate
        above = int(np.count_nonzero(logarithms[1:] > target))
        if not above:
            return 0.0
        high, low = logarithms[above : above + 2]
        # A sudden end, as of a polynomial, needs all of its last degree.
        return above - 1 + (high - target) / min(high - low, max(high - target, 3))
