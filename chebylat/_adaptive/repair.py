"""A lattice that just misses, repaired with a few more samples in place of a second lattice.

On the nodes, a missing mode T_k equals s T_a, where a is a mode that the lattice holds and the sign
s is ±1 or 0. So any sum of the functions φ_k = T_k − s T_a can be added to the interpolant p
without spoiling it there. Their amounts come from the residuals r = f − p at samples off the nodes,
by kernel ridge regression:

    amounts = W Φᵀ (Φ Φᵀ + λ I)⁻¹ r,    Φ_jk = w_k φ_k(x_j),    W = diag(w).

The weights w are the sizes that the model predicts, so few samples suffice. This is the mean of a
Gaussian process with the prior variances w² (Rasmussen and Williams, Gaussian Processes for Machine
Learning, chapter 2). Draws from the prior, less their own fits, show where it is least certain.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import find
from .._evaluate.numpy_sums import modes_at
from .._lattice.lattice import cell_of
from .._sampling.cache import Points, Values, first_occurrences
from .._sampling.decay import TINY
from .._sampling.direct import Modes, Polynomial
from .._sampling.scatter import in_single_precision
from .._series.series import Series
from .predict import Model
from .validation import ValidationSet

# Bounds on the work, which goes with samples² × modes.
MOST_SAMPLES = 3500
_MOST_MODES = 5000
# The least λ over the kernel's diagonal, which keeps the system solvable in double precision.
_LEAST_RIDGE = 1e-12


class _RidgeTuning(NamedTuple):
    """The parameters of the ridge regression. Tuned, and judged by benchmarks/samples.py."""

    # Modes that are predicted to be this much smaller than the goal may still matter together.
    smallest_mode: float = 1 / 300
    # The predicted sizes are trusted to this power.
    prior_power: float = 0.7
    # The fit may leave this share of the goal unexplained, and at most this share of the residual.
    unexplained_of_goal: float = 0.03
    unexplained_of_residual: float = 0.01
    draws: int = 6
    # The least certain points are picked from this many times as many, or fewer if that is a lot.
    pool_factor: int = 16
    large_pool_factor: int = 4
    large_pool: int = 2000
    # The pool is stretched by 1 + most · u^power for a uniform u, so that some of it lies on the
    # faces.
    most_stretch: int = 4
    stretch_power: int = 8


_TUNING = _RidgeTuning()


def _signatures(cell: Cell, modes: Modes) -> tuple[Int[np.ndarray, "n keys"], np.ndarray]:
    """Keys that agree for modes that agree on the nodes up to sign, and that sign, or zero.

    A key is the degree that a mode folds to on each axis, and its signs on the sub-grids.
    """
    signs = np.ones((len(cell.grids), len(modes)))
    folded = np.empty_like(modes)
    for row, grid in zip(signs, cell.grids, strict=True):
        for i, (axis, k) in enumerate(zip(grid, modes.T, strict=True)):
            (degree,), (weight,) = axis.aliases(k.max() + 1)
            row *= weight[k].round()
            folded[:, i] = degree[k]
    sign = signs[abs(signs).argmax(axis=0), np.arange(len(modes))]
    pattern = 2 ** np.arange(len(signs)) @ (signs * sign > 0)
    return np.column_stack([folded, np.unique(pattern, return_inverse=True)[1]]), sign


@dataclass(frozen=True, eq=False)
class Fit:
    """The repaired polynomial, and a few draws of what its error may be, as one of many columns."""

    mean: Polynomial
    errors: Polynomial

    def least_certain(self, validation: ValidationSet, count: int) -> Points:
        """The random points at which the drawn errors are largest."""
        size = min(
            _TUNING.pool_factor * count, _TUNING.large_pool_factor * count + _TUNING.large_pool
        )
        pool = validation.random_points(size)
        stretch = (
            1 + _TUNING.most_stretch * validation.random.random((size, 1)) ** _TUNING.stretch_power
        )
        pool = in_single_precision(np.clip(pool * stretch, -1, 1))
        pool = pool[np.unique(first_occurrences(pool))]
        return pool[np.argsort(-np.linalg.norm(self.errors(pool), axis=1))[:count]]


class Repair:
    """An interpolant `p`, and the missing modes that `model` puts near `level` or above."""

    def __init__(self, p: Series, model: Model, level: float, goal: float) -> None:
        cell = cell_of(p.lattice)
        held = terms_of(cell).modes[: cell.size]
        modes, log_sizes = model.largest_modes(
            _TUNING.smallest_mode * level, cell.size + _MOST_MODES
        )
        missing = np.flatnonzero(find(modes, held) == cell.size)[:_MOST_MODES]
        self._goal = goal
        self._modes = np.concatenate([held, modes[missing]])
        keys, signs = _signatures(cell, self._modes)
        # A mode that vanishes on all nodes has no alias, and any stands in with the sign zero.
        self._alias = find(keys[cell.size :], keys[: cell.size]) % cell.size
        self._signs = signs[cell.size :] * signs[self._alias]
        log_sizes = log_sizes[missing]
        self._weights = np.exp(_TUNING.prior_power * (log_sizes - log_sizes.max(initial=-math.inf)))
        self._held = np.asarray(p.coefficients)
        self._interpolant = Polynomial(held, self._held)
        self._features = np.empty((0, len(missing)))
        self._kernel = np.empty((0, 0))

    @property
    def has_modes(self) -> bool:
        return len(self._alias) > 0

    def _extend(self, points: Points) -> None:
        """Add the rows of some points to Φ and to Φ Φᵀ."""
        missing = modes_at(points, self._modes[len(self._held) :])
        aliases = modes_at(points, self._modes[self._alias])
        rows = (missing - self._signs * aliases) * self._weights
        mixed = self._features @ rows.T
        self._kernel = np.block([[self._kernel, mixed], [mixed.T, rows @ rows.T]])
        self._features = np.concatenate([self._features, rows])

    def _with(
        self, held: np.ndarray, amounts: Inexact[np.ndarray, "missing columns"]
    ) -> Polynomial:
        """The polynomial of the coefficients `held`, plus Σ amounts_k w_k φ_k."""
        added = (self._weights[:, None] * amounts).reshape(-1, *held.shape[1:])
        coefficients = np.concatenate([held, added])
        np.subtract.at(coefficients, self._alias, (self._signs * added.T).T)
        return Polynomial(self._modes, coefficients)

    def fit(self, points: Points, values: Values) -> Fit:
        """The regression on these samples. They must begin with those of the call before."""
        self._extend(points[len(self._features) :])
        residuals = (values - self._interpolant(points)).reshape(len(points), -1)
        # In this unit the solve stays in range.
        unit = abs(residuals).max() or 1
        unexplained = min(
            _TUNING.unexplained_of_residual, _TUNING.unexplained_of_goal * self._goal / unit
        )
        ridge = max(unexplained**2, _LEAST_RIDGE) * self._kernel.diagonal().max() + TINY
        draws = np.random.default_rng(len(points)).normal(size=(len(self._weights), _TUNING.draws))
        sides = np.column_stack([self._features @ draws, residuals / unit])
        duals = np.linalg.solve(self._kernel + ridge * np.eye(len(points)), sides)
        fitted_draws, amounts = np.split(self._features.T @ duals, [_TUNING.draws], axis=1)
        errors = self._with(
            np.zeros((len(self._held), _TUNING.draws)), draws - np.real(fitted_draws)
        )
        return Fit(self._with(self._held, unit * amounts), errors)
