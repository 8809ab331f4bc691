"""A rule's error, and the orders that would cut it, from the function's marginals.

Along one axis, the Gauss and anti-Gauss nodes interlace. Summed over the other axes, the samples
there give the marginal at 2 order + 1 points, and so its Chebyshev coefficients. The last one is
the gap between the two rules. The average cancels that gap, and is exact a little beyond it. If
the last coefficients have the size c and fall by the ratio r per degree, the axis's error is about

    c max(0.002, 8 r¹⁰).

This steers the refinement. It is blind to what the sums average away, so `check` decides.
"""

import math

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._sampling.cache import Values
from .._sampling.decay import TINY
from .interpolant import to_chebyshev
from .rule import Rule

Sizes = Float[np.ndarray, " degrees"]

# Tuned, and judged by the table of true over returned errors in benchmarks/integration.py.
# The numbers of the formula above.
_FAST_DECAY_FACTOR = 0.002
_SLOW_DECAY_FACTOR = 8
_RATIO_POWER = 10
# A window holds one in this many coefficients.
_WINDOWS = 10
# The last window is taken to be at least this share of what the two before it predict.
_LEAST_OF_PREDICTED = 1 / 4
# A spectrum is flat if its last quarter reaches this share of its largest coefficient.
_FLAT = 0.1
# Differences of this order locate detail.
_LOCATING_ORDER = 4


def spectra(rule: Rule, values: Values, kinds: tuple[bool, ...] = (False, True)) -> list[Sizes]:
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


def _envelope(sizes: Sizes) -> tuple[Float[np.ndarray, " n"], int]:
    """The largest size in each window that ends at some degree, and the windows' even width."""
    width = 2 * max(1, round(len(sizes) / (2 * _WINDOWS)))
    return np.lib.stride_tricks.sliding_window_view(sizes, width).max(axis=1) + TINY, width


def _error_factor(ratio: float) -> float:
    """The error over the last coefficients, if each is `ratio` times the one before."""
    return max(_FAST_DECAY_FACTOR, _SLOW_DECAY_FACTOR * ratio**_RATIO_POWER)


def error_of(sizes: Sizes) -> float:
    """A cautious estimate of what one axis adds to the error of the mean."""
    if not sizes.any():
        return 0.0
    envelope, width = _envelope(sizes)
    last, before, first = envelope[[-1, -1 - width, max(-len(envelope), -1 - 2 * width)]]
    # One window can be small by chance, so the one before it continues its own decay too.
    earlier_fall = min(before, first) / first
    size = max(last, _LEAST_OF_PREDICTED * before * earlier_fall)
    fall = max(min(last, before) / before, earlier_fall)
    return size * _error_factor(fall ** (1 / width))


def _order_for(sizes: Sizes, level: float) -> float:
    """The order at which the axis's own share of the error should fall to `level`."""
    envelope, width = _envelope(sizes)
    # The other axes' errors show as a rise towards the last degrees.
    lowest = int(envelope.argmin())
    start = min(lowest // 2, lowest - 1)
    fall = math.log(envelope[start:].max()) - math.log(envelope[lowest]) if lowest else 0
    rate = fall / (lowest - start)
    level = level / min(1, _error_factor(math.exp(-rate))) + TINY
    if envelope[lowest] <= level:
        return (int(np.argmax(envelope <= level)) + width - 1) / 2
    if fall < 1:
        return math.inf
    return (lowest + width - 1 + (math.log(envelope[lowest]) - math.log(level)) / rate) / 2


def nodes_needed(
    rule: Rule, values: Values, both: list[Sizes], level: float
) -> Float[np.ndarray, " dim"]:
    """The Gauss nodes at which each axis's error should fall to `level`, from `spectra`."""
    orders = np.array([_order_for(sizes, level) for sizes in both])
    # An unresolved axis sets the two words apart, which spoils the other axes' spectra too. Those
    # of one word are shorter, but clean.
    own = spectra(rule, values, (True,))
    flat = np.array([s[-2 - len(s) // 4 :].max() > _FLAT * s.max() for s in own])
    if flat.any():
        caps = [_order_for(sizes, level) + 1 for sizes in own]
        orders = np.where(flat, orders, np.minimum(orders, caps))
        if np.all(orders <= rule.orders):
            # The estimate was too large all the same. On a short axis even a straight line looks
            # flat, so the blame goes to the axes whose spectra end highest.
            ends = np.array([sizes[-2:].max() for sizes in own])
            orders[ends >= _FLAT * ends.max()] = math.inf
    return orders * rule.panels


def roughest_node(rule: Rule, values: Values, axis: int) -> int:
    """The row of the first word's node with the largest high difference along an axis."""
    rows = np.moveaxis(np.arange(math.prod(rule.shapes[0])).reshape(rule.shapes[0]), axis, 0)
    rows = np.stack(np.split(rows, rule.panels[axis]), axis=1)
    order = min(_LOCATING_ORDER, len(rows) - 1)
    differences = np.diff(values[rows] / 2**order, order, axis=0)
    centres = rows[order // 2 :][: len(differences)].ravel()
    return int(centres[magnitudes(differences.reshape(len(centres), *values.shape[1:])).argmax()])
