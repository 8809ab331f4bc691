"""Standard problems of global optimisation, each with its usual box and a global minimiser.

The functions take NumPy points with the coordinates on the first axis. `degree` holds a function
on its usual box. A polynomial needs no more on a wider one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin


class Problem(NamedTuple):
    f: Callable
    box: list
    best: list
    degree: int
    wide_degree: int | None
    """What holds it on a box ten times as wide, if anything affordable does."""


def polynomial(f, bounds, best, degree):
    return Problem(f, [bounds] * len(best), best, degree, degree)


def beale(x, y):
    return sum((c - x + x * y**k) ** 2 for k, c in enumerate([1.5, 2.25, 2.625], 1))


def goldstein_price(x, y):
    s, t = x + y, 2 * x - 3 * y
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (30 + t**2 * (18 - 16 * t + 3 * t**2))


def six_hump_camel(x, y):
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2


def three_hump_camel(x, y):
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2


def freudenstein_roth(x, y):
    return (x - 13 + ((5 - y) * y - 2) * y) ** 2 + (x - 29 + ((y + 1) * y - 14) * y) ** 2


def rosenbrock(*x, steepness=100):
    return sum(steepness * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(len(x) - 1))


def styblinski_tang(*x):
    return sum(t**4 - 16 * t**2 + 5 * t for t in x) / 2


def dixon_price(*x):
    return (x[0] - 1) ** 2 + sum(
        (i + 1) * (2 * x[i] ** 2 - x[i - 1]) ** 2 for i in range(1, len(x))
    )


def zakharov(*x):
    s = sum(i * t for i, t in enumerate(x, 1)) / 2
    return sum(t**2 for t in x) + s**2 + s**4


def trid(*x):
    return sum((t - 1) ** 2 for t in x) - sum(x[i] * x[i - 1] for i in range(1, len(x)))


def colville(a, b, c, d):
    valleys = rosenbrock(a, b) + rosenbrock(c, d, steepness=90)
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def powell(a, b, c, d):
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def perm(*x):
    powers = range(1, len(x) + 1)
    return sum(sum((j**i + 0.5) * ((x[j - 1] / j) ** i - 1) for j in powers) ** 2 for i in powers)


def power_sum(*x):
    return sum((sum(t**i for t in x) - b) ** 2 for i, b in enumerate([8, 18, 44, 114], 1))


def branin(x, y):
    return (y - 5.1 * (x / pi) ** 2 / 4 + 5 * x / pi - 6) ** 2 + (10 - 10 / (8 * pi)) * cos(x) + 10


def rastrigin(*x):
    return sum(10 + t**2 - 10 * cos(2 * pi * t) for t in x)


def griewank(*x):
    waves = np.prod([cos(t / i**0.5) for i, t in enumerate(x, 1)], axis=0)
    return 1 + sum(t**2 for t in x) / 4000 - waves


def shubert(*x):
    return np.prod([sum(i * cos((i + 1) * t + i) for i in range(1, 6)) for t in x], axis=0)


def bohachevsky(x, y):
    return x**2 + 2 * y**2 - 0.3 * cos(3 * pi * x) - 0.4 * cos(4 * pi * y) + 0.7


def hartmann(*x):
    rates = [[3, 10, 30], [0.1, 10, 35]] * 2
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return -sum(
        depth * exp(-sum(a * (t - c / 1e4) ** 2 for a, t, c in zip(rate, x, centre, strict=True)))
        for depth, rate, centre in zip([1, 1.2, 3, 3.2], rates, centres, strict=True)
    )


def _dixon_price_best(dim):
    return [2 ** (2 ** (1 - i) - 1) for i in range(1, dim + 1)]


_TANG = -2.903534027771177

PROBLEMS = {
    "Beale": polynomial(beale, (-4.5, 4.5), [3, 0.5], 8),
    "Beale on ±10": polynomial(beale, (-10, 10), [3, 0.5], 8),
    "Goldstein-Price": polynomial(goldstein_price, (-2, 2), [0, -1], 8),
    "six-hump camel": polynomial(six_hump_camel, (-3, 3), [0.0898420131, -0.7126564030], 8),
    "three-hump camel": polynomial(three_hump_camel, (-5, 5), [0, 0], 8),
    "Freudenstein-Roth": polynomial(freudenstein_roth, (-10, 10), [5, 4], 8),
    "Himmelblau": polynomial(
        lambda x, y: (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2, (-5, 5), [3, 2], 8
    ),
    "Leon": polynomial(lambda x, y: 100 * (y - x**3) ** 2 + (1 - x) ** 2, (-1.2, 1.2), [1, 1], 8),
    "Matyas": polynomial(lambda x, y: 0.26 * (x**2 + y**2) - 0.48 * x * y, (-10, 10), [0, 0], 8),
    "Rosenbrock 2": polynomial(rosenbrock, (-5, 10), [1, 1], 8),
    "steep Rosenbrock": polynomial(lambda *x: rosenbrock(*x, steepness=1e7), (-2, 2), [1, 1], 8),
    "Perm 4": polynomial(perm, (-4, 4), [1, 2, 3, 4], 8),
    "power sum": polynomial(power_sum, (0, 4), [1, 2, 2, 3], 8),
    "Colville": polynomial(colville, (-10, 10), [1] * 4, 8),
    "Powell": polynomial(powell, (-4, 5), [0] * 4, 8),
    "Rosenbrock 4": polynomial(rosenbrock, (-5, 10), [1] * 4, 8),
    "Dixon-Price 5": polynomial(dixon_price, (-10, 10), _dixon_price_best(5), 4),
    "Styblinski-Tang 5": polynomial(styblinski_tang, (-5, 5), [_TANG] * 5, 4),
    "Dixon-Price 6": polynomial(dixon_price, (-10, 10), _dixon_price_best(6), 4),
    "Rosenbrock 6": polynomial(rosenbrock, (-5, 10), [1] * 6, 4),
    "Styblinski-Tang 6": polynomial(styblinski_tang, (-5, 5), [_TANG] * 6, 4),
    "Trid 6": polynomial(trid, (-36, 36), [6, 10, 12, 12, 10, 6], 4),
    "Zakharov 4": polynomial(zakharov, (-5, 10), [0] * 4, 8),
    "Forrester": Problem(
        lambda x: (6 * x - 2) ** 2 * sin(12 * x - 4), [(0, 1)], [0.7572487578], 700, None
    ),
    "Griewank 1": Problem(griewank, [(-600, 600)], [0], 700, 6300),
    "Rastrigin 1": Problem(rastrigin, [(-5.12, 5.12)], [0], 700, 700),
    "Branin": Problem(branin, [(-5, 10), (0, 15)], [pi, 2.275], 120, 120),
    "Rastrigin 2": Problem(rastrigin, [(-5.12, 5.12)] * 2, [0, 0], 120, 400),
    "Griewank 2": Problem(griewank, [(-60, 60)] * 2, [0, 0], 120, None),
    "Shubert": Problem(shubert, [(-10, 10)] * 2, [-7.0835064077, 4.8580568789], 120, None),
    "Bohachevsky": Problem(bohachevsky, [(-2.5, 2.5)] * 2, [0, 0], 120, 400),
    "Hartmann 3": Problem(
        hartmann, [(0, 1)] * 3, [0.1145888767, 0.5556488946, 0.8525469847], 48, None
    ),
}
