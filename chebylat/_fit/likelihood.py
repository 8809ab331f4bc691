"""The prior that makes one component's data most likely.

In the notation of `posterior.py`, let c be the posterior mean and Q = ‖y − V c‖²_W + cᵀ P c. With
the noise at its best value, σ² = Q n / ν, minus twice the log marginal likelihood is

    deviance = ν log Q + log det A − log det P

up to a constant. The constant mode is free and is left out of P, which would make ν = n − 1. We
take ν = n − 2, which multiplies the likelihood by σ. That keeps the noise off zero where the data
could as well be interpolated (Chung and others, Psychometrika 78, 2013).

With z = P^½ c and S = P^½ A⁻¹ P^½, the slope in log p_k is ν z_k² / Q − (1 − S_kk). Newton's method
takes the average information for its curvature (Gilmour, Thompson and Cullis, Biometrics 51, 1995),
and is damped as in Levenberg and Marquardt's. Cholesky's factorisation is about ten times cheaper
than an eigendecomposition, and loses nothing to penalties of very unlike sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, stdtrit

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate
from .._jax.arrays import matmul
from .._jax.compiling import jit_quickly
from . import prior
from .gram import Columns, rounding_floor
from .posterior import MARGIN, Factor, inverse_factor, posterior_mean
from .prior import Parameters

ParameterMatrix = Float[np.ndarray, "parameters parameters"]

_EPS = float(np.finfo(float).eps)
# Derived: the data add at most 1 to a diagonal entry, so a larger penalty would change nothing.
_LARGEST_PENALTY = 1 / _EPS
# Derived: a smaller penalty holds back no coefficient that float64 can resolve.
_SMALLEST_PENALTY = _EPS**3
# A choice: a misfit of this share of the data's spread is the arithmetic's own.
_LEAST_MISFIT = 16 * _EPS
# This only ends a search that stalls. If those from all the starts do, the data are refused.
_MOST_STEPS = 200
_BAND_QUANTILE = 0.975


class _DescentTuning(NamedTuple):
    """The parameters of the search. They steer it, and tests/fit judges them."""

    # A choice: the search ends when it expects to gain less deviance than this. A gain of 1 moves
    # the parameters by one standard error.
    negligible_gain: float = 0.05
    # Choices that steer the search: the change of damping after a step, and the longest step, as
    # the root mean square change of log p_k over the modes that the data determine.
    damping_factor: float = 5.0
    longest_step: float = 6.0


_TUNING = _DescentTuning()


class RegressionProblem(NamedTuple):
    """What the components share. The weights sum to 1, and `samples` of them are positive."""

    cell: Cell
    x: Float[Array, "m dim"]
    weights: Float[Array, " m"]
    samples: float
    gram: Float[Array, "size size"]
    floor: float

    @property
    def freedom(self) -> float:
        """ν."""
        return self.samples - 2


class Posterior(NamedTuple):
    """The posterior for one prior, and a quadratic model of the deviance around it.

    The `misfit` is Q. The `metric` measures a step by its change of log p_k, over the modes that
    the data determine.
    """

    penalties: Float[Array, " size"]
    factor: Factor
    coefficients: Columns
    residuals: Columns
    misfit: Float[Array, ""]
    deviance: Float[Array, ""]
    slope: Float[Array, " parameters"]
    curvature: Float[Array, "parameters parameters"]
    metric: Float[Array, "parameters parameters"]


class _Descent(NamedTuple):
    """Where the search from one start has ended."""

    posterior: Posterior
    parameters: Parameters
    settled: bool


@jit_quickly
def _inverse_trace(gram: Float[Array, "size size"]) -> Float[Array, ""]:
    return jnp.sum(inverse_factor(gram, jnp.zeros(len(gram))) ** 2)


def penalty_floor(gram: Float[Array, "size size"], dtype: np.dtype) -> float:
    """The least penalty that keeps A invertible here, and F usable in `dtype`.

    It is zero if the data alone see to that, so that exact data keep all their digits.
    """
    floor = max(rounding_floor(len(gram), gram.dtype), (MARGIN * float(np.finfo(dtype).eps)) ** 2)
    return 0.0 if floor * float(_inverse_trace(gram)) < 1 else floor


@jit_quickly
def _trial(problem: RegressionProblem, y: Columns, features: Array, parameters: Array) -> Posterior:
    cell, x, weights, _, gram, floor = problem
    # The constant comes first on every lattice.
    penalised = jnp.arange(cell.size) > 0
    chosen = jnp.exp(matmul(features, parameters))
    chosen = jnp.clip(chosen, _SMALLEST_PENALTY, _LARGEST_PENALTY)
    penalties = jnp.where(penalised, floor + chosen, 0)
    factor = inverse_factor(gram, penalties)
    coefficients = posterior_mean(cell, x, weights, penalties, factor, y)
    residuals = y - evaluate(cell, coefficients, x)
    roots = jnp.sqrt(penalties)[:, None]
    z = roots * coefficients
    misfit = jnp.sum(weights[:, None] * residuals**2) + jnp.sum(z**2) + _LEAST_MISFIT**2
    log_ratio = -jnp.log(jnp.diag(factor) ** 2 * jnp.where(penalised, penalties, 1)).sum()
    deviance = problem.freedom * jnp.log(misfit) + log_ratio

    # How far the data, and not the prior, decide each coefficient: 1 − S_kk.
    determined = jnp.maximum(1 - penalties * jnp.sum(factor**2, axis=0), 0)
    moving = penalised & (chosen > _SMALLEST_PENALTY) & (chosen < _LARGEST_PENALTY)
    jacobian = features * jnp.where(moving, chosen / (floor + chosen), 0)[:, None]
    shares = matmul(jnp.sum(z**2, axis=1), jacobian) / misfit
    slope = problem.freedom * shares - matmul(determined, jacobian)

    def information(column: Array) -> Array:
        moved = column[:, None] * jacobian
        explained = matmul(factor, roots * moved)
        return matmul(moved.T, moved) - matmul(explained.T, explained)

    total = jax.vmap(information, 1)(z).sum(axis=0)
    curvature = problem.freedom * (total / misfit - jnp.outer(shares, shares))
    metric = matmul(features.T, determined[:, None] * features)
    return Posterior(
        penalties, factor, coefficients, residuals, misfit, deviance, slope, curvature, metric
    )


def _bounded_step(slope: Parameters, curvature: ParameterMatrix, room: Parameters) -> Parameters:
    """The minimum of a convex quadratic over steps from `room` up, by an active set."""
    step = np.zeros_like(slope)
    free = (room < 0) | (slope < 0)
    while True:
        pull = slope + curvature @ step
        change = np.zeros_like(step)
        change[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], pull[free])[0]
        blocked = free & (step + change < room)
        if not blocked.any():
            return step + change
        reach = np.full_like(step, np.inf)
        reach[blocked] = (room - step)[blocked] / change[blocked]
        step = np.maximum(step + reach.min() * change, room)
        free[reach.argmin()] = False


def _damped_step(trial: Posterior, room: Parameters, damping: float) -> Parameters:
    metric = np.asarray(trial.metric)
    curvature = np.asarray(trial.curvature) + damping * metric
    step = _bounded_step(np.asarray(trial.slope), curvature, room)
    # The first feature is 1, so the metric's first entry counts the determined modes.
    longest_square = _TUNING.longest_step**2 * metric[0, 0]
    square = step @ metric @ step
    return step * np.sqrt(longest_square / square) if square > longest_square else step


def most_likely(problem: RegressionProblem, y: Columns) -> tuple[Posterior, Parameters]:
    """The best prior's posterior and parameters. The columns are the parts of one component."""
    guesses = prior.first_guesses(problem.cell.dim, problem.samples)
    found = [_descend(problem, y, guess) for guess in guesses]
    if not any(descent.settled for descent in found):
        raise ValueError(
            f"The smoothing did not settle in {_MOST_STEPS} steps. Take a smaller lattice, or pass "
            "a `smoothing` to `fit`."
        )
    best = min(found, key=lambda descent: np.fmin(float(descent.posterior.deviance), np.inf))
    return best.posterior, best.parameters


def band_factor(problem: RegressionProblem, posterior: Posterior) -> float:
    """How much wider a 95% band is, for the noise and the smoothing being estimates.

    The noise turns the normal quantile into Student's. Parameters of covariance C add J C Jᵀ to
    that of the coefficients, with J = ∂c/∂θ = −A⁻¹ P c ∂log p/∂θ (Kass and Steffey, JASA 84, 1989).
    Both are compared as means over the data. C has a vague prior, for where the deviance is flat.
    """
    metric = np.asarray(posterior.metric)
    student = stdtrit(problem.freedom, _BAND_QUANTILE) / ndtri(_BAND_QUANTILE)
    if not metric[0, 0]:
        return student
    penalties, factor, coefficients = map(np.asarray, posterior[:3])
    gram = np.asarray(problem.gram)
    features = prior.features(terms_of(problem.cell).modes[: len(gram)])
    vague = metric / metric[0, 0] / _TUNING.longest_step**2
    information = np.asarray(posterior.curvature) / 2 + vague
    slopes = (factor.T @ (factor @ ((penalties * c)[:, None] * features)) for c in coefficients.T)
    added = sum(np.trace(np.linalg.lstsq(information, J.T @ (gram @ J))[0]) for J in slopes)
    plain = float(posterior.misfit) / problem.freedom * metric[0, 0]
    return student * np.sqrt(1 + max(added, 0) / plain)


def _descend(problem: RegressionProblem, y: Columns, parameters: Parameters) -> _Descent:
    """The local minimum of the deviance that lies downhill from these parameters."""
    cell = problem.cell
    features = prior.features(terms_of(cell).modes[: cell.size])
    lowest = prior.lower_bounds(cell.dim)
    best = _trial(problem, y, features, parameters)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        room = lowest - parameters
        # Damping hides some of what is left to gain, so a bolder step judges that.
        bold = _damped_step(best, room, damping / _TUNING.damping_factor**2)
        if -(np.asarray(best.slope) @ bold) / 2 <= _TUNING.negligible_gain:
            return _Descent(best, parameters, settled=True)
        step = _damped_step(best, room, damping)
        trial = _trial(problem, y, features, parameters + step)
        # A failed factorisation gives NaN, and so a shorter step.
        if float(trial.deviance) < float(best.deviance):
            best = trial
            parameters = np.maximum(parameters + step, lowest)
            damping /= _TUNING.damping_factor
        else:
            damping *= _TUNING.damping_factor**2
    return _Descent(best, parameters, settled=False)
