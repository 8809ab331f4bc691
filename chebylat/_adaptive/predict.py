"""The error that a lattice would have, from the lines and from a smaller lattice's coefficients.

The lines say how much of the function lies beyond each degree of each axis. Let u_i be the log of
that share. A mixed mode's share is taken to have the log −‖u‖_p, plus a constant for each pair of
axes. So p is 1 for a product of functions of one variable and about 2 for a radial one, and the
constant is very negative for axes that barely interact.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import Spectrum
from .._lattice.periods import Integers, Motif
from .._lattice.walls import walls_of
from .._sampling.decay import TINY, Decay

_POWERS, _USUAL_POWER = np.geomspace(1, 3, 20), 1.2
# The whole function, over the largest part that varies along one axis.
_HEADROOM = math.log(2)
# Missing modes add up in this norm: some peak together, and some do not.
_NORM = 1.5
_MOST_CORNERS = 400


@dataclass(frozen=True)
class Plan:
    """A Bravais lattice on some of the axes, with one node across each of the others."""

    axes: Integers
    motif: Motif
    periods: Integers
    scale: Integers


@dataclass(frozen=True, eq=False)
class Coupling:
    power: float
    offsets: Float[np.ndarray, "dim dim"]

    @staticmethod
    def usual(dim: int) -> "Coupling":
        return Coupling(_USUAL_POWER, np.zeros((dim, dim)))

    def tighter(self) -> "Coupling":
        return Coupling(min(1.08 * self.power, _POWERS[-1]), self.offsets)

    @staticmethod
    def of(power: Spectrum, aliased: float) -> "Coupling":
        """The best fit to the squares of a lattice's coefficients, of which `aliased` is error."""
        dim, edge = power.modes.shape[1], math.log(aliased + TINY)
        tables = {pair: _tails(power, *pair) for pair in itertools.combinations(range(dim), 2)}
        tables = {pair: table for pair, table in tables.items() if min(table.shape) > 1}
        if not tables:
            return Coupling.usual(dim)
        top = _HEADROOM + max(max(table[1, 0], table[0, 1]) for table in tables.values())
        misfits, offsets = np.log(_POWERS / _USUAL_POWER) ** 2, np.zeros((len(_POWERS), dim, dim))
        powers = _POWERS[:, None]
        for (i, j), table in tables.items():
            k, m = np.nonzero(table[1:, 1:] > math.log(TINY) / 2 + 1)
            k, m = (1 + degrees[:: 1 + len(degrees) // 2000] for degrees in (k, m))
            if len(k):
                depth = ((top - table[k, 0]) ** powers + (top - table[0, m]) ** powers) ** (
                    1 / powers
                )
                residuals = table[k, m] - top + depth
                # Entries no larger than the lattice's edge are spoilt by aliasing.
                weights = np.clip((table[k, m] - edge) / 3, 0.02, 1)
                mean = np.average(residuals, axis=1, weights=weights)
                offsets[:, i, j] = offsets[:, j, i] = mean
                misfits += (residuals - mean[:, None]) ** 2 @ weights * min(1, 20 / weights.sum())
        best = misfits.argmin()
        return Coupling(_POWERS[best], offsets[best])


def _tails(power: Spectrum, first: int, second: int) -> Float[np.ndarray, "k m"]:
    """The log of the largest part at or beyond each pair of degrees.

    A sum of those parts would fall too fast towards the edge, where the lattice cuts it short.
    """
    k, m = power.modes[:, first], power.modes[:, second]
    shape = int(k.max()) + 1, int(m.max()) + 1
    table = np.bincount(k.astype(int) * shape[1] + m, power.masses, math.prod(shape)).reshape(shape)
    table = np.maximum.accumulate(np.maximum.accumulate(table[::-1, ::-1], axis=0), axis=1)
    return np.log(table[::-1, ::-1] + TINY) / 2


class Model:
    """The predicted error of any plan, up to a factor that a measured error settles."""

    def __init__(self, decays: Sequence[Sequence[Decay]], coupling: Coupling) -> None:
        self.dim, self._decays, self._coupling = len(decays), decays, coupling
        self._top = _HEADROOM + max(float(self._tail(i, np.array(1))) for i in range(self.dim))
        self._wall = functools.cache(self._beyond_wall)
        self._axis = functools.cache(
            lambda i, k: self._share(self._top - self._tail(i, np.array(k)))
        )

    @property
    def variation(self) -> float:
        return math.exp(self._top)

    def reaches(self, level: float) -> list[float]:
        return [max(decay.reach(level) for decay in axis) for axis in self._decays]

    def _tail(self, axis: int, degree: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, (decay(degree) for decay in self._decays[axis]))

    @staticmethod
    def _share(depth: np.ndarray) -> float:
        return float(np.exp(-_NORM * depth).sum())

    def _beyond_wall(
        self, axes: Integers, periods: Integers, scale: Integers
    ) -> tuple[float, list]:
        """The mixed modes' share beyond a wall, and the first degree beyond it on each axis."""
        normal = np.array(periods) / np.array(scale, float) ** 2
        distance = normal @ periods / 2 * (1 - 1e-12)
        ends = np.ceil(distance / normal)
        # Its corners: any degrees on the other axes, and the least that it then takes on one.
        last, count = normal.argmin(), round(_MOST_CORNERS ** (1 / (len(axes) - 1)))
        spans = [np.arange(0, end + 1, 1 + end // count) for end in np.minimum(ends, periods)]
        spans[last] = np.zeros(1)
        k = np.reshape(np.meshgrid(*spans, indexing="ij"), (len(axes), -1))
        k[last] = np.ceil((distance - normal @ k) / normal[last]).clip(0)
        # The wall's centre is its own alias.
        k[last] += np.equal(periods, 2 * k.T).all(axis=1)
        k = k[:, np.count_nonzero(k, axis=0) > 1]
        return self._share(self._depth(axes, k)), ends.tolist()

    def _depth(self, axes: Integers, k: np.ndarray) -> Float[np.ndarray, " n"]:
        """Minus the log of the share of each mode, given as a column of degrees on `axes`."""
        present, power = k > 0, self._coupling.power
        depths = present * (self._top - np.array(list(map(self._tail, axes, k))))
        offsets = self._coupling.offsets[np.ix_(axes, axes)]
        offset = (present * (offsets @ present)).sum(axis=0) / present.sum(axis=0).clip(1)
        depth = (depths**power).sum(axis=0) ** (1 / power) - offset
        return np.maximum(depth, depths.max(axis=0))

    def largest_modes(self, level: float, most: int) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
        """At most `most` modes above `level` by falling size, and the logs of their sizes."""
        k, depth = np.zeros((0, 1), int), np.zeros(1)
        for axis, reach in enumerate(self.reaches(level)):
            count = int(min(reach, 2 * self._longest(axis))) + 2
            k = np.vstack([k.repeat(count, axis=1), np.tile(np.arange(count), k.shape[1])])
            depth = self._depth(tuple(range(axis + 1)), k)
            kept = np.argsort(depth, kind="stable")[
                : min(most, 1 + np.sum(self._top - depth > math.log(level)))
            ]
            k, depth = k[:, kept], depth[kept]
        return k.T, self._top - depth

    def _longest(self, axis: int) -> int:
        return max(len(decay.logarithms) for decay in self._decays[axis])

    def assess(self, plan: Plan) -> tuple[float, list[float]]:
        """The error, and the least degree that the plan misses along each axis."""
        share, missing = 0.0, [math.inf if i in plan.axes else 1 for i in range(self.dim)]
        for members, length in walls_of(plan.motif) if plan.axes else []:
            axes, periods, scale = (
                tuple([entries[i] for i in members])
                for entries in (plan.axes, plan.periods, plan.scale)
            )
            if len(axes) == 1:
                part, ends = 0, [length * periods[0] // 2 + 1]
            else:
                part, ends = self._wall(axes, periods, scale)
            share += part
            for axis, end in zip(axes, ends, strict=True):
                missing[axis] = min(missing[axis], end)
        share += sum(map(self._axis, range(self.dim), missing))
        return self.variation * share ** (1 / _NORM) + TINY, missing
