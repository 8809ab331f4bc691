"""Whether the noise of neighbouring samples is correlated. They follow on a line, or else as rows.

With the hat matrix H and the shift S to the next sample, the residuals r of independent noise have

    E[rᵀ S r] / E[rᵀ r] = −tr(H S) / (n − tr H).

An excess over that is Durbin and Watson's test (Biometrika 37, 1950). Detail that the fit lacks
fails it too, and two things tell that from noise. The modes beyond the lattice explain it better.
And it is smooth: let e_h be what a residual differs by from the chord between those h places before
and after it (Gasser, Sroka and Jennen, Biometrika 73, 1986). As h doubles, the mean of |e_h| stays
the same in independent noise, grows by about √2 in noise that drifts, and by 2 or more in detail.
"""

import math

import numpy as np
from jaxtyping import Float

from .._cell.basis import terms_of
from .._evaluate.numpy_sums import modes_at
from .copies import labels_of
from .likelihood import Posterior, RegressionProblem

Points = Float[np.ndarray, "m dim"]
Residuals = Float[np.ndarray, "m parts"]

# The standard deviations that count, for the test and for the growth: chance gives them once in
# 4,000, and once in 40.
_SIGNIFICANT = 3.5
_SUGGESTIVE = 2.0
# Simulated: in independent noise, the growth's logarithm has this deviation over √n.
_DEVIATION = 1.4
# Derived: between the growth in a random walk, and that at a jump.
_MOST_GROWTH = math.log(1.7)
_LAGS = 1, 2, 4
# A choice: each |e_h| counts for at most so many medians, since a jump or a kink is in one place.
_MOST_MEDIANS = 2.5
# This bounds the time: tr(H S) is taken from so many pairs of neighbours.
_MOST_PAIRS = 256


def _at_distinct_points(
    problem: RegressionProblem, posterior: Posterior
) -> tuple[Points, Float[np.ndarray, " m"], Residuals]:
    """In turn: the points, the roots of their weights, and their mean residuals times those."""
    counts = np.asarray(problem.weights) > 0
    x, weights, residuals = (np.asarray(a)[counts] for a in (*problem[1:3], posterior.residuals))
    labels = labels_of(x)
    roots = np.sqrt(np.bincount(labels, weights))
    sums = np.column_stack([np.bincount(labels, weights * part) for part in residuals.T])
    rows = np.unique(labels, return_index=True)[1]
    order = slice(None) if problem.cell.dim == 1 else rows.argsort()
    return x[rows[order]], roots[order], (sums / roots[:, None])[order]


def _expected_correlation(
    problem: RegressionProblem, posterior: Posterior, x: Points, roots: Float[np.ndarray, " m"]
) -> float:
    terms = terms_of(problem.cell)
    firsts = np.unique(np.linspace(0, len(x) - 2, _MOST_PAIRS).astype(int))

    def whitened(rows: np.ndarray) -> np.ndarray:
        plain = modes_at(x[rows].clip(-1, 1), terms.modes).T
        basis = np.zeros((terms.size, len(rows)))
        np.add.at(basis, terms.owners, terms.weights[:, None] * plain)
        return np.asarray(posterior.factor) @ basis * roots[rows]

    own, following = whitened(firsts), whitened(firsts + 1)
    trace = float(posterior.metric[0, 0])
    return -trace * np.sum(own * following) / np.sum(own**2) / max(len(x) - trace, 1)


def _roughness(places: Float[np.ndarray, " m"], residuals: Residuals, lag: int) -> float:
    span = places[2 * lag :] - places[: -2 * lag]
    share = ((places[lag:-lag] - places[: -2 * lag]) / span)[:, None]
    chord = (1 - share) * residuals[: -2 * lag] + share * residuals[2 * lag :]
    sizes = abs(residuals[lag:-lag] - chord) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return float(np.minimum(sizes, _MOST_MEDIANS * np.median(sizes)).mean())


@np.errstate(divide="ignore", invalid="ignore")
def is_correlated(problem: RegressionProblem, posterior: Posterior, gain_beyond: float) -> bool:
    """`gain_beyond` is the fall of the deviance by the modes beyond the lattice."""
    x, roots, residuals = _at_distinct_points(problem, posterior)
    if len(x) <= 2 * max(_LAGS):
        return False
    products = np.sum(residuals[1:] * residuals[:-1], axis=1) / np.sum(residuals**2)
    excess = products.sum() - _expected_correlation(problem, posterior, x, roots)
    # The products' own scatter allows for noise of unequal sizes.
    score = excess / max(np.linalg.norm(products), 1 / math.sqrt(len(x)))

    places = np.append(0, np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum())
    growths = np.diff(np.log([_roughness(places, residuals, lag) for lag in _LAGS]))
    deviation = _DEVIATION / math.sqrt(len(x))
    is_rough = growths.max() < _MOST_GROWTH + deviation
    is_noise = growths[0] > _SUGGESTIVE * deviation or score**2 > gain_beyond
    return bool(score > _SIGNIFICANT and is_rough and is_noise)
