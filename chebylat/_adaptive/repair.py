"""A lattice that just misses, mended with a few more samples in place of a second lattice.

On the nodes, a missing mode equals one that the lattice holds, up to sign. Their difference can be
added to the interpolant without spoiling it there, and samples off the nodes say how much of it to
add. The fit favours the modes that are predicted to be large, so it needs few samples.
"""

import math

import numpy as np
from jaxtyping import Inexact, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.embed import find
from .._lattice.lattice import cell_of
from .._sampling.cache import Points, Values
from .._sampling.decay import TINY
from .._sampling.direct import Modes, Polynomial, products
from .._series.series import Series
from .predict import Model

MOST_SAMPLES = 3500
_MOST_MODES = 5000
# Modes that are predicted to be this much smaller than the goal may still matter together.
_DEPTH = 300
# The predicted sizes are trusted to this power.
_TEMPER = 0.7
_DECOYS = 6


def _signatures(cell: Cell, modes: Modes) -> tuple[Int[np.ndarray, "n keys"], np.ndarray]:
    """Keys that agree for modes that agree on the nodes up to sign, and that sign, or zero."""
    signs, waves = np.ones((len(cell.grids), len(modes))), np.empty_like(modes)
    for row, grid in zip(signs, cell.grids, strict=True):
        for i, (axis, k) in enumerate(zip(grid, modes.T, strict=True)):
            (wave,), (weight,) = axis.aliases(k.max() + 1)
            row *= weight[k].round()
            waves[:, i] = wave[k]
    sign = signs[abs(signs).argmax(axis=0), np.arange(len(modes))]
    pattern = 2 ** np.arange(len(signs)) @ (signs * sign > 0)
    return np.column_stack([waves, np.unique(pattern, return_inverse=True)[1]]), sign


class Repair:
    """An interpolant, and the missing modes that matter most."""

    def __init__(self, p: Series, model: Model, level: float, goal: float) -> None:
        cell = cell_of(p.lattice)
        held, self._goal = terms_of(cell).modes[: cell.size], goal
        modes, sizes = model.largest_modes(level / _DEPTH, cell.size + _MOST_MODES)
        missing = np.flatnonzero(find(modes, held) == cell.size)[:_MOST_MODES]
        self._modes = np.concatenate([held, modes[missing]])
        keys, signs = _signatures(cell, self._modes)
        # A mode that vanishes on all nodes has no alias, and any stands in with the sign zero.
        self._alias = find(keys[cell.size :], keys[: cell.size]) % cell.size
        self._signs = signs[cell.size :] * signs[self._alias]
        self._prior = np.exp(_TEMPER * (sizes[missing] - sizes[missing].max(initial=-math.inf)))
        self._held = np.asarray(p.coefficients)
        self._base = Polynomial(held, self._held)
        self._rows, self._kernel = np.empty((0, len(missing))), np.empty((0, 0))

    @property
    def has_modes(self) -> bool:
        return len(self._alias) > 0

    def _extend(self, points: Points) -> None:
        angles = np.arccos(points)
        rows = products(angles, self._modes[len(self._held) :])
        rows = (rows - self._signs * products(angles, self._modes[self._alias])) * self._prior
        mixed = self._rows @ rows.T
        self._kernel = np.block([[self._kernel, mixed], [mixed.T, rows @ rows.T]])
        self._rows = np.concatenate([self._rows, rows])

    def _with(
        self, held: np.ndarray, amounts: Inexact[np.ndarray, "missing columns"]
    ) -> Polynomial:
        added = (self._prior[:, None] * amounts).reshape(-1, *held.shape[1:])
        coefficients = np.concatenate([held, added])
        np.subtract.at(coefficients, self._alias, (self._signs * added.T).T)
        return Polynomial(self._modes, coefficients)

    def fit(self, points: Points, values: Values) -> tuple[Polynomial, Polynomial]:
        """The mended series, and what the same fit leaves of a few random errors of this kind.

        Each call's points must begin with those of the call before.
        """
        self._extend(points[len(self._rows) :])
        residuals = (values - self._base(points)).reshape(len(points), -1)
        # What the fit leaves unexplained should be well below the goal.
        slack = min(0.01, 0.03 * self._goal / (abs(residuals).max() or 1)) ** 2
        ridge = max(slack, 1e-12) * self._kernel.diagonal().max() + TINY
        decoys = np.random.default_rng(len(points)).normal(size=(len(self._prior), _DECOYS))
        sides = np.column_stack([self._rows @ decoys, residuals])
        amounts = self._rows.T @ np.linalg.solve(self._kernel + ridge * np.eye(len(points)), sides)
        doubt = self._with(np.zeros((len(self._held), _DECOYS)), decoys - amounts[:, :_DECOYS].real)
        return self._with(self._held, amounts[:, _DECOYS:]), doubt
