"""Whether the noise of neighbouring samples is correlated.

Let e_h be what a residual differs by from the chord between those h places before and after it,
scaled as by Gasser, Sroka and Jennen (Biometrika 73, 1986). As h doubles, the mean of |e_h| stays
the same in independent noise. It grows by about √2 in noise that drifts, and by 2 or more where the
function has detail that the fit lacks. Neighbours follow one another on a line, or else as rows.
"""

import math

import numpy as np
from jaxtyping import Float

from .copies import row_labels
from .likelihood import Posterior, RegressionProblem

# Simulated: in independent noise, the logarithm of that growth has this standard deviation, over
# the root of the count.
_DEVIATION = 1.4
# A choice: each |e_h| counts for at most so many medians, since a jump or a kink is in one place.
_MOST_MEDIANS = 2.5
# The standard deviations of growth that suffice: once in 4,000 by chance, or once in 40 where the
# residuals are known to hold more than independent noise.
_SIGNIFICANT = 3.5
_SUGGESTIVE = 2.0
# Derived: between the growth in a random walk, and that at a jump.
_MOST_GROWTH = math.log(1.7)
_LAGS = 1, 2, 4


def _roughness(places: Float[np.ndarray, " m"], residuals: np.ndarray, lag: int) -> float:
    before = places[lag:-lag] - places[: -2 * lag]
    span = places[2 * lag :] - places[: -2 * lag]
    share = np.divide(before, span, out=np.full_like(span, 1 / 2), where=span > 0)[:, None]
    chord = (1 - share) * residuals[: -2 * lag] + share * residuals[2 * lag :]
    scale = np.sqrt(1 + share**2 + (1 - share) ** 2)
    sizes = abs(residuals[lag:-lag] - chord) / scale
    return float(np.minimum(sizes, _MOST_MEDIANS * np.median(sizes)).mean())


def _evidence(x: Float[np.ndarray, "m dim"], residuals: Float[np.ndarray, "m parts"]) -> float:
    """In standard deviations. It is zero if the residuals look like a function."""
    places = np.append(0, np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum())
    sizes = [_roughness(places, residuals, lag) for lag in _LAGS]
    if not min(sizes):
        return 0.0
    growths = np.diff(np.log(sizes))
    deviation = _DEVIATION / math.sqrt(len(x))
    return 0.0 if growths.max() > _MOST_GROWTH + deviation else growths[0] / deviation


def is_correlated(problem: RegressionProblem, posterior: Posterior, is_limited: bool) -> bool:
    """`is_limited` says whether the modes beyond the lattice have explained some residuals."""
    weights = np.asarray(problem.weights)
    residuals = np.sqrt(weights)[:, None] * np.asarray(posterior.residuals)
    rows = np.column_stack([problem.x, residuals])[weights > 0]
    # Copies of a row would pass for neighbours that agree.
    rows = rows[np.sort(np.unique(row_labels(rows), return_index=True)[1])]
    if len(rows) <= 2 * max(_LAGS):
        return False
    if problem.cell.dim == 1:
        rows = rows[rows[:, 0].argsort(kind="stable")]
    x, residuals = np.split(rows, [problem.cell.dim], axis=1)
    # Durbin and Watson's test is sharper, but cannot tell such noise from detail.
    lagged = np.sum(residuals[1:] * residuals[:-1]) * math.sqrt(len(x))
    # Only on a line are the neighbours sure to be near each other, so that modes would see them.
    holds_more = is_limited and problem.cell.dim == 1
    holds_more |= bool(lagged > _SIGNIFICANT * np.sum(residuals**2))
    return bool(_evidence(x, residuals) > (_SUGGESTIVE if holds_more else _SIGNIFICANT))
