"""The families on which the checks of `approximate` and `cubature` were tuned."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import erf, gamma, sici

from tests.support import battery, genz

from . import decades
from .sampling import Problem, draw_tol, family

# The nodes of the trapezoidal rule in log t. Under ∫ dt / t, many integrands separate by axes.
STEP = 0.125
T = np.exp(STEP * np.arange(-1600, 1600))[:, None]


def _bell_integrals(rates: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The integral of exp(−Σ rates (u − centre)²) over the unit cube."""
    roots = np.sqrt(rates)
    sides = erf(roots * centre) + erf(roots * (1 - centre))
    return np.prod(math.sqrt(math.pi) / 2 * sides / roots, axis=-1)


def _inverse_power(power: float, transforms: np.ndarray) -> float:
    """The integral of s^−power, from those of exp(−t s) at `T`."""
    return STEP * float(np.sum(T[:, 0] ** power * transforms)) / gamma(power)


def _mirrored(problem: Problem, rng: Generator) -> Problem:
    """The same, with the corner at the origin moved to a random one."""
    corner = rng.integers(2, size=problem.dim).astype(float)
    landmarks = [corner]
    return replace(
        problem, shape=lambda u, xp: problem.shape(abs(u - corner), xp), landmarks=landmarks
    )


def bump_on_a_polynomial(rng: Generator, precision: type) -> Problem:
    """It is above `tol` on a ball of 3% to 10% of the box, or from 0.2% if it is traced."""
    dim = int(rng.choice([1, 2, 2, 2, 3]))
    traced = bool(rng.random() < 0.25)
    tol = max(draw_tol(rng, precision, dim), 1e-3 if dim == 3 else 1e-8)
    share = decades(rng, -2.7 if traced and dim < 3 else -1.5, -1)
    tol = max(tol, 1e-3) if share < 0.03 else tol
    radius = (share * gamma(1 + dim / 2)) ** (1 / dim) / math.sqrt(math.pi)
    centre = rng.uniform(radius, 1 - radius, dim)
    rate = -math.log(tol) / radius**2

    def shape(u: Any, xp: Any) -> Any:
        return u.prod(axis=-1) + xp.exp(-rate * ((u - centre) ** 2).sum(axis=-1))

    integral = 0.5**dim + _bell_integrals(np.full(dim, rate), centre)
    return Problem(shape, dim, integral, landmarks=[centre], tol=tol, traced=traced)


def battery_function(rng: Generator, precision: type) -> Problem:
    dim = int(rng.choice([1, 2, 2, 3]))
    shape = rng.choice(list(battery.families(rng, dim).values()))
    return Problem(lambda u, xp: shape(2 * u - 1), dim, traced=False)


def pole_beyond_a_corner(rng: Generator, precision: type) -> Problem:
    dim = int(rng.integers(1, 4))
    slopes = rng.uniform(0.3, 1, dim)
    gap = decades(rng, {1: -3, 2: -2, 3: -1}[dim], 0)
    power = rng.uniform(0.3, dim)
    transforms = np.exp(-T[:, 0] * gap) * np.prod(-np.expm1(-T * slopes) / (T * slopes), axis=1)
    problem = Problem(
        lambda u, xp: (u @ slopes + gap) ** -power, dim, _inverse_power(power, transforms)
    )
    return _mirrored(problem, rng)


def cone(rng: Generator, precision: type) -> Problem:
    dim = int(rng.integers(1, 3))
    centre = rng.random(dim)
    power = rng.uniform(0.5, 3)

    def shape(u: Any, xp: Any) -> Any:
        return ((u - centre) ** 2).sum(axis=-1) ** (power / 2)

    return Problem(shape, dim, landmarks=[centre], tol=decades(rng, -4, -2))


def _point_singularity(rng: Generator, centre: np.ndarray) -> Problem:
    dim = len(centre)
    power = rng.uniform(0.1, 0.4) * dim
    integral = _inverse_power(power, _bell_integrals(T * np.ones(dim), centre))

    def shape(u: Any, xp: Any) -> Any:
        return ((u - centre) ** 2).sum(axis=-1) ** -power

    return Problem(shape, dim, integral, tol=decades(rng, -5, -1.5), at_zero=True)


def singular_corner(rng: Generator, precision: type) -> Problem:
    return _point_singularity(rng, rng.integers(2, size=rng.integers(1, 5)).astype(float))


def singular_point(rng: Generator, precision: type) -> Problem:
    return _point_singularity(rng, rng.random(rng.integers(1, 4)))


def layer(rng: Generator, precision: type) -> Problem:
    """At a face, an edge or a corner, on a background or on none."""
    dim = int(rng.integers(1, 4))
    rates = np.where(rng.random(dim) < 0.6, decades(rng, 1, 9), 1.0)
    background = rng.choice([0, 1])
    # With a background, the layer is as tall as it takes to matter, within the range of float32.
    height = min(rates.prod() ** rng.random(), 1e6)
    integral = background + height * np.prod(-np.expm1(-rates) / rates)
    return Problem(
        lambda u, xp: background + height * xp.exp(-(u @ rates)), dim, integral, at_zero=True
    )


def _genz(rng: Generator, names: tuple[str, ...], dims: list[int]) -> Problem:
    name = rng.choice(names)
    dim = int(rng.choice(dims))
    f, integral = genz.integrand(name, dim, rng, rng.uniform(0.3, 1.2))
    mass = abs(f(rng.random((10_000, dim)))).mean() if name == "oscillatory" else None
    return Problem(lambda u, xp: f(u), dim, integral, mass, traced=False)


def smooth_genz(rng: Generator, precision: type) -> Problem:
    return _genz(rng, genz.SMOOTH, [1, 2, 2, 3, 3, 4, 5])


def rough_genz(rng: Generator, precision: type) -> Problem:
    return replace(_genz(rng, genz.ROUGH, [1, 2, 3]), tol=decades(rng, -4, -1))


def largest_coordinate(rng: Generator, precision: type) -> Problem:
    dim = int(rng.integers(2, 5))
    return Problem(lambda u, xp: u.max(axis=-1), dim, dim / (dim + 1), tol=decades(rng, -5, -2))


def removable_singularity(rng: Generator, precision: type) -> Problem:
    """(1 − cos x) / x², which cancellation spoils near the face."""
    dim = int(rng.integers(1, 3))
    end = decades(rng, 0, 1.5)
    integral = (sici(end)[0] - (1 - math.cos(end)) / end) / end

    def shape(u: Any, xp: Any) -> Any:
        return (1 - xp.cos(end * u[..., 0])) / (end * u[..., 0]) ** 2

    tol = decades(rng, -4 if precision is np.float32 else -10, -2)
    return Problem(shape, dim, integral, tol=tol, at_zero=True)


_DRAWS = {
    ("approximate", True): [bump_on_a_polynomial, battery_function, pole_beyond_a_corner],
    ("approximate", False): [cone],
    ("cubature", True): [
        bump_on_a_polynomial,
        smooth_genz,
        pole_beyond_a_corner,
        removable_singularity,
    ],
    ("cubature", False): [singular_corner, singular_point, layer, rough_genz, largest_coordinate],
}
FAMILIES = [
    family(call, draw, smooth, held_out=False)
    for (call, smooth), draws in _DRAWS.items()
    for draw in draws
]
