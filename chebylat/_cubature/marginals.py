"""A rule's error, and the orders that would cut it, from the function's marginals.

Along one axis, the Gauss and anti-Gauss nodes interlace. Summed over the other axes, the samples
there give the marginal at 2 order + 1 points, and so its Chebyshev coefficients. The last one is
the gap between the two rules. The average cancels that gap, and is exact a little beyond it.
"""

import functools
import math

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

from .._accuracy.spectrum import magnitudes
from .._cell.cell import split
from .._sampling.cache import Values
from .rule import Rule, gauss

# The error over the last coefficients, when they barely fall and when they fall fast.
_SLOW_GAIN, _FAST_GAIN = 8, 0.02


@functools.lru_cache(maxsize=32)
def _analysis(order: int, kinds: tuple[bool, ...]) -> Float[np.ndarray, "degrees nodes"]:
    nodes = np.concatenate([gauss(order, anti)[0] for anti in kinds])
    return np.linalg.inv(chebvander(nodes, len(nodes) - 1))


def spectra(
    rule: Rule, values: Values, kinds: tuple[bool, ...] = (False, True)
) -> list[Float[np.ndarray, " degrees"]]:
    """The size of each marginal's coefficients, for a rule of two complementary words.

    `kinds` picks the Gauss nodes (`False`), the anti-Gauss nodes (`True`) or both.
    """
    rows = split(np.arange(rule.size), rule.shapes)
    grids, sizes = [values[block] for block in rows], []
    for axis, (order, panels) in enumerate(zip(rule.orders, rule.panels, strict=True)):
        halves = []
        for anti in kinds:
            index = [word[axis] > 0 for word in rule.motif].index(anti)
            word, grid = rule.motif[index], grids[index]
            for other in reversed(range(len(rule.orders))):
                if other != axis:
                    grid = np.tensordot(rule.line(other, word[other] > 0)[1], grid, (0, other))
            halves.append(grid.reshape(panels, len(grid) // panels, *values.shape[1:]))
        coefficients = np.tensordot(_analysis(order, kinds), np.concatenate(halves, axis=1), (1, 1))
        sizes.append(magnitudes(abs(coefficients).mean(axis=1)))
    return sizes


def _envelope(sizes: Float[np.ndarray, " degrees"]) -> tuple[Float[np.ndarray, " n"], int]:
    """The largest size in each window that ends at some degree, and the windows' width."""
    width = 2 * max(1, round(len(sizes) / 20))
    return np.lib.stride_tricks.sliding_window_view(sizes, width).max(axis=1) + 1e-300, width


def _gain(ratio: float) -> float:
    """The error over the last coefficients, if each is `ratio` times the one before."""
    return max(_FAST_GAIN, _SLOW_GAIN * ratio**6)


def error_of(sizes: Float[np.ndarray, " degrees"]) -> float:
    """A cautious estimate of what one axis adds to the error of the mean."""
    if not sizes.any():
        return 0.0
    envelope, width = _envelope(sizes)
    # One window can be small by chance, so the one before it continues its own decay too.
    last, before, first = envelope[[-1, -1 - width, max(-len(envelope), -1 - 2 * width)]]
    fall = min(1, before / first)
    return max(last, before * fall / 4) * _gain(min(1, max(last / before, fall)) ** (1 / width))


def order_for(sizes: Float[np.ndarray, " degrees"], level: float) -> float:
    """The order at which the axis's own share of the error should fall to `level`."""
    envelope, width = _envelope(sizes)
    # The other axes' errors show as a rise towards the last degrees.
    lowest = int(envelope.argmin())
    start = min(lowest // 2, lowest - 1)
    fall = math.log(envelope[start:].max() / envelope[lowest]) if lowest else 0
    rate = fall / (lowest - start)
    level /= min(1, _gain(math.exp(-rate)))
    if envelope[lowest] <= level:
        return (int(np.argmax(envelope <= level)) + width - 1) / 2
    if fall < 1:
        return math.inf
    return (lowest + width - 1 + math.log(envelope[lowest] / level) / rate) / 2


def roughest_node(rule: Rule, values: Values, axis: int) -> int:
    """The row of the first word's node with the largest high difference along an axis."""
    rows = np.moveaxis(np.arange(math.prod(rule.shapes[0])).reshape(rule.shapes[0]), axis, 0)
    rows = np.stack(np.split(rows, rule.panels[axis]), axis=1)
    order = min(4, len(rows) - 1)
    differences = np.diff(values[rows] / 2**order, order, axis=0)
    centres = rows[order // 2 :][: len(differences)].ravel()
    return int(centres[magnitudes(differences.reshape(len(centres), *values.shape[1:])).argmax()])
