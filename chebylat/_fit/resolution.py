"""Whether the data hold more than the lattice can: a test of the modes just beyond it.

Give those modes U the prior variance t σ² / n. In the notation of `likelihood.py`, let
s = Uᵀ W (y − V c) and K = Uᵀ W U − Uᵀ W V A⁻¹ Vᵀ W U. The deviance then falls by

    −ν log(1 − sᵀ (K + 1/t)⁻¹ s / Q) − log det(1 + t K)

Its largest value is a restricted likelihood ratio test of t = 0 (Crainiceanu and Ruppert, J. R.
Stat. Soc. B 66, 2004). The residuals have not steered the choice of the modes.
"""

import functools
import math

import numpy as np
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import distinct_modes, find
from .._cell.terms import Modes, Terms
from .._evaluate.numpy_sums import modes_at
from .._jax.arrays import matmul
from .._jax.compiling import jit_quickly
from . import prior
from .gram import CHUNK_ENTRIES, Columns, gram_matrix, mode_sums, rounding_floor
from .likelihood import Posterior, RegressionProblem
from .posterior import Factor
from .prior import Parameters

# A function that is even or odd leaves every other layer of modes empty.
_FEWEST_LAYERS = 2
# Choices: more layers are taken up to so many modes, and the most modes bound time and memory.
_FEWEST_MODES = 64
_MOST_MODES = 2048
# A choice: on a sparse grid, only the axes that matter most get steps.
_LIKELY_AXES = 16
# The missing part may be in a few modes or spread over many, so each of these counts is tested.
_GROUP_SIZES = (2, 8, 32, 128, 512)
# The values of t that are tried, times the largest eigenvalue of K.
_VARIANCES = np.logspace(-2, 10, 49)
# Derived: with nothing missing, one test exceeds this about three times in 10⁴, as half a χ²₁.
SIGNIFICANT_GAIN = 12.0


@functools.lru_cache(maxsize=32)
def modes_beyond(cell: Cell) -> Modes:
    """The nearest layers of modes that the cell lacks. Those of a sparse grid are too many."""
    if cell.sparse:
        return np.zeros((0, cell.dim), int)
    known = set(map(tuple, terms_of(cell).modes.tolist()))
    layer = known
    found: list[tuple[int, ...]] = []
    layers = 0
    while len(found) < (_MOST_MODES if layers < _FEWEST_LAYERS else _FEWEST_MODES):
        raised = {(*k[:i], k[i] + 1, *k[i + 1 :]) for k in layer for i in range(cell.dim)}
        layer = raised - known
        known = known | layer
        found += sorted(layer, key=lambda k: (sum(degree**2 for degree in k), k))
        layers += 1
    return np.array(found[:_MOST_MODES])


def _likeliest(modes: Modes, parameters: Parameters, count: int) -> Int[np.ndarray, " count"]:
    return np.argsort(prior.features(modes) @ parameters, kind="stable")[:count]


def _likely_beyond(cell: Cell, parameters: Parameters) -> Modes:
    """The missing modes that the prior favours, a step or two from those that it favours most."""
    known = terms_of(cell).modes
    units = np.eye(cell.dim, dtype=known.dtype)
    units = units[_likeliest(units, parameters, _LIKELY_AXES)]
    steps = np.concatenate([units * (layer + 1) for layer in range(_FEWEST_LAYERS)])
    raised = known[_likeliest(known, parameters, _GROUP_SIZES[-1]), None] + steps
    raised = distinct_modes(raised.reshape(-1, cell.dim))[0]
    missing = raised[find(raised, known) == len(known)]
    return missing[_likeliest(missing, parameters, _GROUP_SIZES[-1])]


@jit_quickly
def gram_matrices(
    cell: Cell, x: Float[Array, "m dim"], weights: Float[Array, " m"]
) -> tuple[Float[Array, "size size"], Float[Array, "beyond size+beyond"]]:
    """The cell's Gram matrix, and the rows that the modes beyond it would add."""
    terms = terms_of(cell)
    beyond = modes_beyond(cell)
    size = cell.size
    wider = Terms(
        size + len(beyond),
        np.insert(terms.modes, size, beyond, axis=0),
        np.insert(terms.owners, size, size + np.arange(len(beyond))),
        np.insert(terms.weights, size, np.ones(len(beyond))),
    )
    gram = gram_matrix(wider, x, weights)
    return gram[:size, :size], gram[size:]


def _unexplained_on_sparse(
    problem: RegressionProblem, tested: Modes, factor: Factor, residuals: Columns
) -> tuple[np.ndarray, np.ndarray]:
    """s and K in NumPy, since each component tests other modes."""
    size = problem.cell.size
    modes = np.concatenate([terms_of(problem.cell).modes, tested])
    x, weights, given = map(np.asarray, (problem.x, problem.weights, residuals))
    sums = np.zeros((len(tested), len(modes) + given.shape[1]))
    for rows in np.array_split(np.arange(len(x)), math.ceil(len(x) * len(modes) / CHUNK_ENTRIES)):
        table = np.hstack([modes_at(x[rows].clip(-1, 1), modes), given[rows]])
        sums += (table[:, size : len(modes)].T * weights[rows]) @ table
    explained = sums[:, :size] @ np.asarray(factor).T
    return sums[:, len(modes) :], sums[:, size : len(modes)] - explained @ explained.T


@jit_quickly
def _unexplained(
    problem: RegressionProblem, rows: Array, tested: Array, factor: Factor, residuals: Columns
) -> tuple[Columns, Float[Array, "tested tested"]]:
    """s and K."""
    size = problem.cell.size
    sums = mode_sums(modes_beyond(problem.cell), problem.x, problem.weights[:, None] * residuals)
    rows = rows[tested]
    explained = matmul(rows[:, :size], factor.T)
    return sums[tested], rows[:, size + tested] - matmul(explained, explained.T)


def gain_beyond(
    problem: RegressionProblem,
    rows: Array,
    trial: Posterior,
    parameters: Parameters,
    rounding: float,
) -> float:
    """The largest fall of the deviance by modes beyond the lattice that are above `rounding`."""
    if problem.cell.sparse:
        tested = _likely_beyond(problem.cell, parameters)
        found = _unexplained_on_sparse(problem, tested, trial.factor, trial.residuals)
    else:
        tested = _likeliest(modes_beyond(problem.cell), parameters, _GROUP_SIZES[-1])
        found = _unexplained(problem, rows, tested, trial.factor, trial.residuals)
    sums, products = map(np.asarray, found)
    misfit = float(trial.misfit)
    least = rounding_floor(problem.cell.size, products.dtype)
    largest = 0.0
    for count in _GROUP_SIZES:
        values, vectors = np.linalg.eigh(products[:count, :count])
        values = np.maximum(values, least)
        squares = np.sum((vectors.T @ sums[:count]) ** 2, axis=1)
        variances = _VARIANCES[:, None] / values.max()
        explained = np.sum(squares / (values + 1 / variances), axis=1)
        # Only rounding can exceed the misfit, in modes that the points cannot tell apart.
        explained = np.minimum(explained, misfit)
        left = np.maximum(1 - explained / misfit, least)
        gains = -problem.freedom * np.log(left) - np.log1p(variances * values).sum(axis=1)
        largest = gains.max(initial=largest, where=explained > rounding**2)
    return sums.shape[1] * float(largest)
