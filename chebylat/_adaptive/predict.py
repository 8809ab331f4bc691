"""The error that a lattice would have, from the lines and from a smaller lattice's coefficients.

The lines give t_i(k), the part of the function at degree k and above along axis i. With V the size
of all that varies, call d_i(k) = log(V / t_i(k)) the depth of that degree. A mode k that varies
along several axes is taken to have the size V exp(−d(k)), where

    d(k) = ‖(d_1(k_1), ..., d_dim(k_dim))‖_p − offset,

over the axes with k_i > 0, and the offset is summed from one constant for each pair of them. So p
is 1 for a product of functions of one variable and about 2 for a radial one, and a constant is very
negative for axes that barely interact. This extends the observation that coefficients fall with the
Euclidean degree (Trefethen, "Multivariate polynomial approximation in the hypercube", 2017). The
model is this project's own. It chooses the work, and decides nothing.

A lattice holds the modes inside the Voronoi cell of its reciprocal lattice, whose faces are called
walls. Its predicted error is a norm of the sizes of the first modes beyond each wall.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._accuracy.spectrum import Spectrum
from .._lattice.periods import Integers, Motif
from .._lattice.walls import walls_of
from .._sampling.decay import TINY, Decay

# The values of p that are tried, the one that is assumed, and the step that tightens it.
_POWERS = np.geomspace(1, 3, 20)
_USUAL_POWER = 1.2
_TIGHTENING = 1.08
# The log of V over the largest part that varies along one axis.
_HEADROOM = math.log(2)


class _ModelTuning(NamedTuple):
    """The parameters of the model of the spectrum. Tuned, and judged by benchmarks/samples.py."""

    # Missing modes add up in this norm: some peak together, and some do not.
    norm: float = 1.5
    # In the fit of p, a coefficient has full weight if its log is this far above the aliasing
    # error.
    clear_of_aliasing: int = 3
    least_weight: float = 0.02
    # A pair's coefficients are far from independent, so they count as at most this many.
    most_evidence: int = 20

    # Bounds on the work: the modes summed beyond a wall, and those of a pair in the fit.
    most_corners: int = 400
    most_fitted: int = 2000
    # A mode that lies on a wall but for rounding is beyond it.
    just_inside: float = 1 - 1e-12


_TUNING = _ModelTuning()


@dataclass(frozen=True)
class LatticePlan:
    """A Bravais lattice on some of the axes, with one node across each of the others."""

    axes: Integers
    motif: Motif
    periods: Integers
    scale: Integers


class Assessment(NamedTuple):
    """A plan's predicted error, and the least degree that it misses along each axis."""

    error: float
    missing: list[float]


@dataclass(frozen=True, eq=False)
class AxisCoupling:
    """How the axes interact: the power p, and the constant of each pair."""

    power: float
    offsets: Float[np.ndarray, "dim dim"]

    @staticmethod
    def usual(dim: int) -> "AxisCoupling":
        return AxisCoupling(_USUAL_POWER, np.zeros((dim, dim)))

    def tighter(self) -> "AxisCoupling":
        return AxisCoupling(min(_TIGHTENING * self.power, _POWERS[-1]), self.offsets)

    @staticmethod
    def of(squares: Spectrum, aliased: float) -> "AxisCoupling":
        """The least-squares fit to a lattice's coefficients, each of which errs by `aliased`."""
        dim = squares.modes.shape[1]
        tables = {pair: _tails(squares, *pair) for pair in itertools.combinations(range(dim), 2)}
        tables = {pair: table for pair, table in tables.items() if min(table.shape) > 1}
        if not tables:
            return AxisCoupling.usual(dim)
        log_variation = _HEADROOM + max(max(table[1, 0], table[0, 1]) for table in tables.values())
        # With little evidence, the usual power wins.
        misfits = np.log(_POWERS / _USUAL_POWER) ** 2
        offsets = np.zeros((len(_POWERS), dim, dim))
        for (i, j), table in tables.items():
            offset, misfit = _fit_pair(table, log_variation, math.log(aliased + TINY))
            offsets[:, i, j] = offsets[:, j, i] = offset
            misfits += misfit
        best = misfits.argmin()
        return AxisCoupling(_POWERS[best], offsets[best])


def _tails(squares: Spectrum, first: int, second: int) -> Float[np.ndarray, "k m"]:
    """The log of the largest part at or beyond each pair of degrees on two axes.

    A sum of those parts would fall too fast towards the edge, where the lattice cuts it short.
    """
    k = squares.modes[:, first].astype(int)
    m = squares.modes[:, second].astype(int)
    shape = k.max() + 1, m.max() + 1
    table = np.bincount(k * shape[1] + m, squares.masses, math.prod(shape)).reshape(shape)
    table = np.maximum.accumulate(np.maximum.accumulate(table[::-1, ::-1], axis=0), axis=1)
    return np.log(table[::-1, ::-1] + TINY) / 2


def _fit_pair(
    tails: Float[np.ndarray, "k m"], log_variation: float, log_aliased: float
) -> tuple[Float[np.ndarray, " powers"], Float[np.ndarray, " powers"]]:
    """For each of `_POWERS`, the best constant of a pair of axes, and the misfit that it leaves."""
    is_present = tails[1:, 1:] > math.log(TINY) / 2 + 1
    k, m = (
        1 + degrees[:: 1 + len(degrees) // _TUNING.most_fitted] for degrees in is_present.nonzero()
    )
    if not len(k):
        return np.zeros_like(_POWERS), np.zeros_like(_POWERS)
    depths = log_variation - tails
    p = _POWERS[:, None]
    residuals = (depths[k, 0] ** p + depths[0, m] ** p) ** (1 / p) - depths[k, m]
    weights = np.clip(
        (tails[k, m] - log_aliased) / _TUNING.clear_of_aliasing, _TUNING.least_weight, 1
    )
    offsets = np.average(residuals, axis=1, weights=weights)
    misfits = (residuals - offsets[:, None]) ** 2 @ weights
    return offsets, misfits * min(1, _TUNING.most_evidence / weights.sum())


def _share(depths: np.ndarray) -> float:
    """What modes of these depths add to (error / V)^_TUNING.norm."""
    return float(np.exp(-_TUNING.norm * depths).sum())


class Model:
    """The predicted error of any plan, up to a factor that a measured error settles."""

    def __init__(self, decays: Sequence[Sequence[Decay]], coupling: AxisCoupling) -> None:
        self.dim = len(decays)
        self._decays = decays
        self._coupling = coupling
        varying = (float(self._log_tail(axis, np.array(1))) for axis in range(self.dim))
        self._log_variation = _HEADROOM + max(varying)
        # Neighbouring plans share most of their walls.
        self._beyond_wall = functools.cache(self._sum_beyond_wall)
        self._beyond_degree = functools.cache(self._sum_beyond_degree)

    @property
    def variation(self) -> float:
        """V."""
        return math.exp(self._log_variation)

    def degrees_for(self, level: float) -> list[float]:
        """The degree on each axis beyond which no more than `level` lies."""
        return [max(decay.degree_for(level) for decay in axis) for axis in self._decays]

    def _log_tail(self, axis: int, degree: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, (decay(degree) for decay in self._decays[axis]))

    def _depth(self, axes: Integers, k: np.ndarray) -> Float[np.ndarray, " n"]:
        """d(k) for each mode, given as a column of degrees on `axes`."""
        present = k > 0
        power = self._coupling.power
        depths = present * (self._log_variation - np.array(list(map(self._log_tail, axes, k))))
        offsets = self._coupling.offsets[np.ix_(axes, axes)]
        offset = (present * (offsets @ present)).sum(axis=0) / present.sum(axis=0).clip(1)
        depth = (depths**power).sum(axis=0) ** (1 / power) - offset
        # No mixed mode is larger than the tail of one of its axes.
        return np.maximum(depth, depths.max(axis=0))

    def _sum_beyond_degree(self, axis: int, degree: float) -> float:
        return _share(self._log_variation - self._log_tail(axis, np.array(degree)))

    def _sum_beyond_wall(
        self, axes: Integers, periods: Integers, scale: Integers
    ) -> tuple[float, list]:
        """The mixed modes' share beyond a wall, and the first degree beyond it on each axis."""
        # The wall is the plane normal · k = distance, halfway to the reciprocal vector `periods`.
        normal = np.array(periods) / np.array(scale, float) ** 2
        distance = normal @ periods / 2 * _TUNING.just_inside
        ends = np.ceil(distance / normal)
        # The first modes beyond it: any degrees on the other axes, and the least on the last one.
        last = normal.argmin()
        count = round(_TUNING.most_corners ** (1 / (len(axes) - 1)))
        spans = [np.arange(0, end + 1, 1 + end // count) for end in np.minimum(ends, periods)]
        spans[last] = np.zeros(1)
        k = np.reshape(np.meshgrid(*spans, indexing="ij"), (len(axes), -1))
        k[last] = np.ceil((distance - normal @ k) / normal[last]).clip(0)
        # The wall's centre is its own alias.
        k[last] += np.equal(periods, 2 * k.T).all(axis=1)
        k = k[:, np.count_nonzero(k, axis=0) > 1]
        return _share(self._depth(axes, k)), ends.tolist()

    def assess(self, plan: LatticePlan) -> Assessment:
        share = 0.0
        missing = [math.inf if axis in plan.axes else 1 for axis in range(self.dim)]
        for members, length in walls_of(plan.motif) if plan.axes else []:
            axes = tuple([plan.axes[i] for i in members])
            periods = tuple([plan.periods[i] for i in members])
            if len(axes) == 1:
                ends = [length * periods[0] // 2 + 1]
            else:
                scale = tuple([plan.scale[i] for i in members])
                part, ends = self._beyond_wall(axes, periods, scale)
                share += part
            for axis, end in zip(axes, ends, strict=True):
                missing[axis] = min(missing[axis], end)
        share += sum(map(self._beyond_degree, range(self.dim), missing))
        return Assessment(self.variation * share ** (1 / _TUNING.norm) + TINY, missing)

    def largest_modes(
        self, level: float, most: int
    ) -> tuple[Int[np.ndarray, "n dim"], Float[np.ndarray, " n"]]:
        """At most `most` modes above `level` by falling size, and the logs of their sizes.

        They are built up axis by axis, and only the largest go on to the next.
        """
        k = np.zeros((0, 1), int)
        log_sizes = np.zeros(1)
        for axis, needed in enumerate(self.degrees_for(level)):
            longest = max(len(decay.logarithms) for decay in self._decays[axis])
            count = int(min(needed, 2 * longest)) + 2
            k = np.vstack([k.repeat(count, axis=1), np.tile(np.arange(count), k.shape[1])])
            log_sizes = self._log_variation - self._depth(tuple(range(axis + 1)), k)
            above = np.count_nonzero(log_sizes > math.log(level))
            kept = np.argsort(-log_sizes, kind="stable")[: min(most, 1 + above)]
            k = k[:, kept]
            log_sizes = log_sizes[kept]
        return k.T, log_sizes
