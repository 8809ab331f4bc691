"""A rule's error, and the axes that cause it, from the function's marginals.

Along one axis, the Gauss and anti-Gauss nodes interlace. Summed over the other axes, the samples
there give the marginal at 2 order + 1 points, and so its Chebyshev coefficients. The last one is
the gap between the two rules. The average cancels that gap, and is exact a little beyond it. If
the last coefficients have the size c and fall by the ratio r per degree, the axis's error is about

    c max(0.002, 8 r¹⁰).

This steers the refinement. It is blind to what the sums average away, so `check` decides.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._accuracy.spectrum import magnitudes
from .._sampling.cache import Values
from .._sampling.decay import Decay
from .interpolant import to_chebyshev
from .rule import Rule

Magnitudes = Float[np.ndarray, " degrees"]


class _TailTuning(NamedTuple):
    """The parameters of an axis's error. Tuned, and judged by benchmarks/integration.py."""

    # The numbers of the formula above.
    fast_decay_factor: float = 0.002
    slow_decay_factor: int = 8
    ratio_power: int = 10
    # An axis is refined if its last coefficients reach this share of the largest axis's.
    refined_share: float = 0.1
    # Differences of this order locate detail.
    locating_order: int = 4


_TUNING = _TailTuning()


def spectra(
    rule: Rule, values: Values, kinds: tuple[bool, ...] = (False, True)
) -> list[Magnitudes]:
    """The size of each marginal's coefficients, for a rule of two complementary words.

    `kinds` picks the Gauss nodes (`False`), the anti-Gauss nodes (`True`) or both.
    """
    grids = rule.grids_of(values)
    sizes = []
    for axis, (order, panels) in enumerate(zip(rule.orders, rule.panels, strict=True)):
        halves = []
        for anti in kinds:
            index = [word[axis] > 0 for word in rule.motif].index(anti)
            grid = grids[index]
            for other, bit in reversed(list(enumerate(rule.motif[index]))):
                if other != axis:
                    grid = np.tensordot(rule.line(other, bit > 0)[1], grid, (0, other))
            halves.append(grid.reshape(panels, len(grid) // panels, *values.shape[1:]))
        marginal = np.concatenate(halves, axis=1)
        coefficients = np.tensordot(to_chebyshev(order, kinds), marginal, (1, 1))
        sizes.append(magnitudes(abs(coefficients).mean(axis=1)))
    return sizes


def error_of(sizes: Magnitudes) -> float:
    """A cautious estimate of what one axis adds to the error of the mean."""
    ratio = math.exp(-Decay.of(sizes).rate)
    factor = max(_TUNING.fast_decay_factor, _TUNING.slow_decay_factor * ratio**_TUNING.ratio_power)
    # Two, since a marginal that is even or odd has every other one zero.
    return factor * float(sizes[-2:].max())


def least_resolved_axes(rule: Rule, values: Values) -> Bool[np.ndarray, " dim"]:
    """The axes whose last coefficients are about the largest, on the anti-Gauss nodes alone.

    An unresolved axis sets the two words apart, which shows in every axis's longer spectrum.
    """
    # The constant and the slope are integrated exactly.
    tails = np.array([sizes[2:][-2:].max() for sizes in spectra(rule, values, (True,))])
    return tails >= _TUNING.refined_share * tails.max()


def roughest_node(rule: Rule, values: Values, axis: int) -> int:
    """The row of the first word's node with the largest high difference along an axis."""
    rows = np.moveaxis(np.arange(math.prod(rule.shapes[0])).reshape(rule.shapes[0]), axis, 0)
    rows = np.stack(np.split(rows, rule.panels[axis]), axis=1)
    order = min(_TUNING.locating_order, len(rows) - 1)
    differences = np.diff(values[rows] / 2**order, order, axis=0)
    centres = rows[order // 2 :][: len(differences)].ravel()
    return int(centres[magnitudes(differences.reshape(len(centres), *values.shape[1:])).argmax()])
