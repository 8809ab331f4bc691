"""The families that judge `approximate` on sparse grids. They were written after the tuning.

Each draws a function of points (m, dim) of the unit cube, in NumPy. Its axes are then shuffled.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import chebylat as cl

from . import Family, decades
from .sampling import SIDE_DECADES, TEST_POINTS, VALUE_DECADES

MAX_POINTS = 40_000
# The function, its number of axes, and the log of the tightest tolerance.
Drawn = tuple[Callable, int, float]


def _weights(rng: Generator, dim: int) -> np.ndarray:
    return rng.choice([-1, 1], dim) * np.arange(1, dim + 1) ** -rng.uniform(2, 3.5)


def wave_with_falling_weights(rng: Generator) -> Drawn:
    dim = int(rng.integers(6, 60))
    slopes, phase = rng.uniform(2, 8) * _weights(rng, dim), rng.uniform(0, 6)
    return lambda u: np.exp(1j * (u @ slopes + phase)), dim, -4


def product_of_peaks(rng: Generator) -> Drawn:
    dim = int(rng.integers(6, 20))
    widths, centre = rng.uniform(1, 4) * _weights(rng, dim), rng.random(dim)
    return lambda u: np.prod(1 / (1 + (widths * (u - centre)) ** 2), axis=1), dim, -5


def chain_of_pairs(rng: Generator) -> Drawn:
    dim = int(rng.integers(9, 80))
    strengths = rng.normal(size=dim - 1)
    return lambda u: np.cos(3 * u[:, 1:] - 2 * u[:, :-1] ** 2) @ strengths, dim, -8


def symmetric_monomials(rng: Generator) -> Drawn:
    dim = int(rng.integers(9, 200))
    terms = [rng.integers(dim, size=rng.integers(2, 6)) for _ in range(4)]
    sizes = 10 ** rng.uniform(-3, 0, 4)

    def f(u: np.ndarray) -> np.ndarray:
        return sizes @ [(2 * u[:, axes] - 1).prod(axis=1) for axes in terms]

    return f, dim, -10


def reaction_rates(rng: Generator) -> Drawn:
    """Two Arrhenius rates in series, with the temperature first. Both are returned too."""
    dim = int(rng.integers(9, 16))
    energies, factors = (
        rng.uniform(3, 12, 2),
        rng.normal(size=(dim, 2)) * _weights(rng, dim)[:, None],
    )

    def f(u: np.ndarray) -> np.ndarray:
        rates = np.exp(np.outer(1 - 1 / (1 + u[:, 0] / 3), energies) + u @ factors)
        return np.column_stack([rates, 1 / (1 / rates).sum(axis=1)])

    return f, dim, -5


def faint_bump_in_a_pair(rng: Generator) -> Drawn:
    dim = int(rng.integers(9, 40))
    centre, height = rng.uniform(0.1, 0.9, 2), decades(rng, -2, 0)

    def f(u: np.ndarray) -> np.ndarray:
        return np.sin(u[:, 2:5].sum(1)) + height * np.exp(-50 * ((u[:, :2] - centre) ** 2).sum(1))

    return f, dim, -5


def hinge_in_a_pair(rng: Generator) -> Drawn:
    dim = int(rng.integers(9, 30))
    offset, power = rng.uniform(0.3, 1.5), rng.choice([1, 2, 3])
    return lambda u: np.maximum(u[:, 0] + u[:, 1] - offset, 0) ** power + u[:, 2:].mean(1), dim, -4


def root_at_a_face(rng: Generator) -> Drawn:
    dim = int(rng.integers(5, 12))
    power, slopes = rng.uniform(0.5, 2), _weights(rng, dim)
    return lambda u: abs(u[:, 0]) ** power * np.exp(u @ slopes), dim, -4


def _family(draw: Callable[[Generator], Drawn], smooth: bool) -> Family:
    def run(rng: Generator, precision: type) -> float:
        shape, dim, tightest = draw(rng)
        tol = decades(rng, max(tightest, -4) if precision is np.float32 else tightest, -2)
        sides = 10 ** rng.uniform(-SIDE_DECADES[precision], SIDE_DECADES[precision], dim)
        lows = sides * rng.uniform(-2, 1, dim)
        size = decades(rng, -VALUE_DECADES[precision], VALUE_DECADES[precision])
        order = rng.permutation(dim)

        def f(x: np.ndarray) -> np.ndarray:
            return size * shape(((x - lows) / sides)[:, order])

        box = np.column_stack([lows, lows + sides])
        p = cl.approximate(f, box, tol=tol, batched=True, sparse=True, max_points=MAX_POINTS)
        # Half are uniform. The others crowd to the faces.
        uniform, angles = rng.random((2, TEST_POINTS // 2, dim))
        x = lows + sides * np.vstack([uniform, 0.5 + 0.4999 * np.cos(np.pi * angles)])
        return abs(np.asarray(p(x)) - f(x)).max() / abs(f(x)).max() / tol

    return Family("sparse", draw.__name__.replace("_", " "), run, smooth)


_SMOOTH = [
    wave_with_falling_weights,
    product_of_peaks,
    chain_of_pairs,
    symmetric_monomials,
    reaction_rates,
    faint_bump_in_a_pair,
]
FAMILIES = [_family(draw, draw in _SMOOTH) for draw in [*_SMOOTH, hinge_in_a_pair, root_at_a_face]]
