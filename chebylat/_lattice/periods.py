"""The smallest periods at which a motif reproduces an ellipsoid of modes.

Two modes look alike on a Bravais lattice when they add up to a vector of its reciprocal lattice.
The ellipsoid is reproduced if no two of its modes do, which takes no basis to decide.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from .._cell.cell import Cell, norm_weights
from .._cell.code import code_of
from .._kernels.dct import fast_period
from .arguments import MOST_NODES, check_size

Motif = tuple[tuple[float, ...], ...]
Integers = tuple[int, ...]

# Above this degree, a period is raised to one that has a fast FFT, if that adds at most 6% to the
# nodes. The two decide which nodes a call returns, so they never change.
_LARGEST_UNROUNDED_DEGREE = 256
_MOST_ROUNDING = 1.06
# So do these. The hexagonal search tries short periods up to so far above the degree, and the
# first stride of any other search is about the period over 2^bits.
_HEXAGONAL_TRIALS = 8
_STRIDE_BITS = 8
# A lattice that starts out larger than this is refused without a search.
_MOST_STARTING_NODES = 4 * MOST_NODES
# This bounds the search for a code's reciprocal vectors, which is a loop in Python.
_MOST_FLIP_SETS = 2**20


def count_nodes(periods: Sequence[int], motif: Motif) -> int:
    return Cell(tuple(periods), motif, ()).size


def reciprocal_vectors(motif: Motif) -> list[Integers]:
    """A Bravais motif's short reciprocal vectors, in units of the periods.

    They are twice each axis, and the words of the dual code. Longer words are sums of these.
    """
    code = code_of(motif)
    assert code is not None
    searched = sum(math.comb(code.dim, count) for count in range(code.rank + 2))
    if searched > _MOST_FLIP_SETS:
        raise ValueError(
            f"A code of {code.rank} independent rows on {code.dim} axes needs a search of "
            f"{searched:,} sets of axes, and the most is {_MOST_FLIP_SETS:,}. Drop some rows."
        )
    words = [flips for flips in code.flip_sets(code.rank + 1) if flips and not code.syndrome(flips)]
    axes = range(code.dim)
    doubled = [tuple(2 * (i == axis) for i in axes) for axis in axes]
    return doubled + [tuple(int(i in flips) for i in axes) for flips in words]


def _is_sum_of_two_modes(vector: Sequence[int], degree: Integers) -> bool:
    """Whether two different modes of the ellipsoid add up to `vector`."""
    if any(v > 2 * n for v, n in zip(vector, degree, strict=True)):
        return False
    vector, radii = zip(*((v, n) for v, n in zip(vector, degree, strict=True) if v), strict=True)
    room = 4 - sum(Fraction(v, n) ** 2 for v, n in zip(vector, radii, strict=True))
    if room <= 0:
        return False
    weights = norm_weights(radii, [2 * n for n in radii])
    first = second = 0
    distinct = False
    for axis, (v, n) in enumerate(zip(vector, radii, strict=True)):
        # By the parallelogram law, the two modes differ by at most this much on the axis.
        gap = min(v, math.isqrt(math.floor(room * n * n)))
        k = np.arange((v - gap + 1) // 2, (v + gap) // 2 + 1).astype(weights.dtype)
        k = k.reshape([len(k) if i == axis else 1 for i in range(len(radii))])
        first = first + weights[axis] * k**2
        second = second + weights[axis] * (v - k) ** 2
        distinct = distinct | (2 * k != v)
    return bool(np.any(distinct & (np.maximum(first, second) <= math.lcm(*radii) ** 2)))


def reproduces(periods: Sequence[int], vectors: list[Integers], degree: Integers) -> bool:
    return not any(
        _is_sum_of_two_modes(
            [v * period for v, period in zip(vector, periods, strict=True)], degree
        )
        for vector in vectors
    )


def _shrink(
    motif: Motif, ideal: list[float], step: int, works: Callable[[list[int]], bool]
) -> Integers:
    """Round the `ideal` periods up to multiples of `step`, then lower them while they work.

    Axes of equal ideal period stay equal. An axis of degree zero gets period 1.
    """
    periods = [max(1, step * math.ceil(length / step)) for length in ideal]
    lengths = set(ideal) - {0} if count_nodes(periods, motif) <= _MOST_STARTING_NODES else set()
    # Long periods try long strides first, so that a very anisotropic search stays short.
    strides = {length: step << (int(length) >> _STRIDE_BITS).bit_length() for length in lengths}
    while strides:
        length = max(strides, key=lambda n: ((periods[ideal.index(n)] - step) / n, n))
        trial = [p - strides[length] * (n == length) for p, n in zip(periods, ideal, strict=True)]
        if min(trial) > 0 and works(trial):
            periods = trial
        elif strides[length] > step:
            strides[length] //= 2
        else:
            del strides[length]
    return tuple(periods)


def bravais_periods(motif: Motif, degree: Integers, *, even: bool = True) -> Integers:
    """Periods in proportion to the degrees. Even ones make the nodes symmetric on every axis."""
    vectors = reciprocal_vectors(motif)
    # With these periods, every reciprocal vector is at least as long as the ellipsoid's diameter.
    ideal = [
        2 * n / min(math.hypot(*vector) for vector in vectors if vector[axis])
        for axis, n in enumerate(degree)
    ]
    return _shrink(motif, ideal, 1 + even, lambda periods: reproduces(periods, vectors, degree))


def octagonal_periods(motif: Motif, degree: Integers) -> Integers:
    """Even periods P whose octagon, k_i ≤ 3 P_i / 2 and Σ k_i / P_i ≤ 2, holds the ellipse."""

    def works(periods: list[int]) -> bool:
        (p, q), (m, n) = zip(*sorted(zip(periods, degree, strict=True)), strict=True)
        if 2 * m > 3 * p or 2 * n > 3 * q:
            return False
        # On the slanted side, every mode but the middle one is in a tie.
        rim = ((k, math.isqrt(n * n * (m * m - k * k) // (m * m or 1))) for k in range(m + 1))
        return all(j * q + k * p < 2 * p * q or (j, k) == (p, q) for j, k in rim)

    return _shrink(motif, [n / math.sqrt(2) for n in degree], 2, works)


def hexagonal_periods(motif: Motif, degree: Integers) -> Integers:
    """The pair with fewest nodes: one period near its degree, the other near √3 times its own."""
    vectors = reciprocal_vectors(motif)
    if all(degree):
        check_size(count_nodes((degree[0], math.isqrt(3 * degree[1] ** 2)), motif), "about ")
    candidates = []
    for order in (1, -1):
        short, long = degree[::order]
        for period in range(max(1, short), min(2 * short + 1, short + _HEXAGONAL_TRIALS) + 1):
            other = max(1, long)
            if period < 2 * short:
                other = max(other, math.ceil(long * math.sqrt(4 - (period / short) ** 2)) + 1)
            other = _least(
                lambda n, p=period, o=order: reproduces((p, n)[::o], vectors, degree), other
            )
            candidates.append((period, other)[::order])
    return min(candidates, key=lambda periods: count_nodes(periods, motif))


def _least(works: Callable[[int], bool], enough: int) -> int:
    """The least positive integer that works, searching down from one that does."""
    stride = 1
    while stride:
        if enough > stride and works(enough - stride):
            enough = enough - stride
            stride = 2 * stride
        else:
            stride //= 2
    return enough


def round_for_speed(periods: Integers, motif: Motif, degree: Integers) -> Integers:
    """Long periods raised to even numbers with small prime factors, if that costs few nodes."""
    if count_nodes(periods, motif) > MOST_NODES:
        return periods
    rounded = tuple(
        fast_period(period, 2) if n > _LARGEST_UNROUNDED_DEGREE else period
        for period, n in zip(periods, degree, strict=True)
    )
    limit = min(MOST_NODES, _MOST_ROUNDING * count_nodes(periods, motif))
    return rounded if count_nodes(rounded, motif) <= limit else periods
