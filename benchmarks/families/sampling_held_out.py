"""The families that judge `approximate` and `cubature`. They were written after the tuning.

A product of functions of one variable has its integral from SciPy's `quad`. So has a ridge function
g(a · u) in 2-D, against the trapezoidal density of a · u. The others have closed forms.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.integrate import quad
from scipy.special import erf, gamma

from . import decades
from .sampling import Problem, draw_tol, family


def _quad(g: Callable, low: float, high: float, breaks: list[float]) -> float:
    options = {"epsabs": 1e-15, "epsrel": 1e-13, "limit": 500, "full_output": 1}
    return quad(g, low, high, points=breaks, **options)[0]


def _product(factors: list[Callable], breaks: np.ndarray) -> Problem:
    """Π g_i(u_i). Each g takes a coordinate and an array module, and is steep at its break."""

    def shape(u: Any, xp: Any) -> Any:
        return math.prod(g(u[..., axis], xp) for axis, g in enumerate(factors))

    pairs = list(zip(factors, breaks, strict=True))
    integral = math.prod(_quad(lambda t, g=g: g(t, np), 0, 1, [b]) for g, b in pairs)
    mass = math.prod(_quad(lambda t, g=g: abs(g(t, np)), 0, 1, [b]) for g, b in pairs)
    return Problem(shape, len(factors), integral, mass, landmarks=[breaks])


def _ridge(rng: Generator, g: Callable) -> Problem:
    """g(a · u − b), where the line a · u = b crosses the square at any angle."""
    short = rng.uniform(0.05, 0.5)
    slopes = rng.permutation([short, 1 - short])
    offset = rng.uniform(0.15, 0.85)
    flip = rng.integers(2, size=2).astype(float)

    def density(t: float) -> float:
        return min(t, short, 1 - t) / (short * (1 - short))

    breaks = [short, 1 - short, offset]
    integral = _quad(lambda t: g(t - offset, np) * density(t), 0, 1, breaks)
    mass = _quad(lambda t: abs(g(t - offset, np)) * density(t), 0, 1, breaks)
    landmarks = [abs(offset - flip)]
    return Problem(
        lambda u, xp: g(abs(u - flip) @ slopes - offset, xp), 2, integral, mass, landmarks
    )


def front_at_an_angle(rng: Generator, precision: type) -> Problem:
    steepness = decades(rng, 0, 1.1)
    return _ridge(rng, lambda t, xp: xp.tanh(steepness * t) + 0.3)


def chirp_at_an_angle(rng: Generator, precision: type) -> Problem:
    rate = decades(rng, 0.5, 1.5)
    return _ridge(rng, lambda t, xp: xp.sin(rate * t**2 + 1) * xp.exp(t))


def resonances(rng: Generator, precision: type) -> Problem:
    dim = int(rng.integers(1, 4))
    centres = rng.random(dim)
    widths = 10 ** rng.uniform({1: -2, 2: -0.9, 3: -0.4}[dim], 0, dim)
    factors = [
        lambda t, xp, c=c, w=w: 1 / xp.sqrt(1 + ((t - c) / w) ** 2)
        for c, w in zip(centres, widths, strict=True)
    ]
    return _product(factors, centres)


def power_laws(rng: Generator, precision: type) -> Problem:
    """As in a formula of physics, with up to six inputs that each vary by a modest factor."""
    dim = int(rng.integers(2, 7))
    powers = rng.uniform(-2, 2, dim)
    ranges = 10 ** rng.uniform(-1.5, 1 - dim / 4, dim)
    factors = [
        lambda t, xp, p=p, r=r: (1 + r * t) ** p for p, r in zip(powers, ranges, strict=True)
    ]
    return _product(factors, np.full(dim, 0.5))


def complex_waves(rng: Generator, precision: type) -> Problem:
    """A vector of two damped plane waves."""
    dim = int(rng.integers(1, 5))
    rates = (rng.normal(size=(dim, 2)) + 1j * rng.normal(size=(dim, 2)) * 20 / dim) / dim
    integral = np.prod(np.expm1(rates) / rates, axis=0)
    mass = np.prod(np.expm1(rates.real) / rates.real, axis=0).max()
    return Problem(lambda u, xp: xp.exp(u @ rates), dim, integral, mass)


def faint_spot_on_a_wave(rng: Generator, precision: type) -> Problem:
    """An ellipse of 3% to 6% of the box is above `tol`. Its peak is 10 to 10,000 times `tol`."""
    dim = int(rng.integers(1, 3))
    tol = min(draw_tol(rng, precision, dim), 1e-3)
    contrast = decades(rng, 1, 4)
    radius = (rng.uniform(0.03, 0.06) * gamma(1 + dim / 2)) ** (1 / dim) / math.sqrt(math.pi)
    radii = radius * (1.5 ** (rng.uniform(-1, 1) * np.array([1, -1])) if dim == 2 else np.ones(1))
    centre = rng.uniform(radii, 1 - radii)
    roots = math.sqrt(math.log(contrast)) / radii
    slopes = rng.uniform(0.2, 1, dim) / dim
    height = contrast * tol

    def shape(u: Any, xp: Any) -> Any:
        return xp.cos(u @ slopes) + height * xp.exp(-(((u - centre) * roots) ** 2).sum(axis=-1))

    wave = np.prod(np.expm1(1j * slopes) / (1j * slopes)).real
    spot = np.prod(
        (erf(roots * centre) + erf(roots * (1 - centre))) * math.sqrt(math.pi) / 2 / roots
    )
    return Problem(shape, dim, wave + height * spot, landmarks=[centre], tol=tol)


def thin_slab(rng: Generator, precision: type) -> Problem:
    """A peak in one of up to five variables, on a plane. It is above `tol` on 3% to 10%."""
    dim = int(rng.integers(1, 6))
    axis = rng.integers(dim)
    tol = max(draw_tol(rng, precision, dim), 1e-6)
    centre = rng.uniform(0.1, 0.9, dim)
    root = math.sqrt(-math.log(tol)) / rng.uniform(0.015, 0.05)

    def shape(u: Any, xp: Any) -> Any:
        return u.mean(axis=-1) + xp.exp(-((root * (u[..., axis] - centre[axis])) ** 2))

    sides = erf(root * centre[axis]) + erf(root * (1 - centre[axis]))
    return Problem(
        shape, dim, 0.5 + sides * math.sqrt(math.pi) / 2 / root, landmarks=[centre], tol=tol
    )


def logarithm_near_a_corner(rng: Generator, precision: type) -> Problem:
    """log(gap + u₀ + u₁), with up to two more variables that enter mildly."""
    dim = int(rng.integers(2, 5))
    gap = decades(rng, -2 if dim == 2 else -1, -0.5)
    corner = rng.integers(2, size=dim).astype(float)

    def shape(u: Any, xp: Any) -> Any:
        return (1 - xp.log(gap + abs(u - corner)[..., :2].sum(axis=-1))) * (0.5 + u[..., 2:]).prod(
            axis=-1
        )

    integral = _quad(lambda t: (1 - math.log(gap + t)) * min(t, 2 - t), 0, 2, [gap, 1])
    return Problem(shape, dim, integral, landmarks=[corner])


def hinge_at_an_angle(rng: Generator, precision: type) -> Problem:
    power = rng.choice([1, 1.5, 2])
    problem = _ridge(rng, lambda t, xp: 0.2 + xp.maximum(t, 0) ** power)
    return replace(problem, tol=decades(rng, -1.5 - power, -1.5))


def step_at_an_angle(rng: Generator, precision: type) -> Problem:
    problem = _ridge(rng, lambda t, xp: xp.where(t > 0, 1.0, 0.3) + t)
    return replace(problem, tol=decades(rng, -3, -1.5))


def root_at_a_face(rng: Generator, precision: type) -> Problem:
    dim = int(rng.integers(1, 4))
    power = rng.uniform(0.3, 1.7)
    factors = [lambda t, xp: t**power + 0.1] + [lambda t, xp: xp.exp(t)] * (dim - 1)
    problem = _product(factors, np.full(dim, 1e-6))
    return replace(problem, tol=decades(rng, -4, -2), at_zero=True)


def gamma_density_on_a_long_box(rng: Generator, precision: type) -> Problem:
    """x^k exp(−x) along one or two axes, up to a bound that stands in for infinity."""
    dim = int(rng.integers(1, 3))
    power = int(rng.integers(4))
    end = decades(rng, 2, 7)

    def shape(u: Any, xp: Any) -> Any:
        return ((end * u) ** power * xp.exp(-end * u)).prod(axis=-1)

    return Problem(shape, dim, (math.factorial(power) / end) ** dim, at_zero=True)


_SMOOTH = [
    front_at_an_angle,
    chirp_at_an_angle,
    resonances,
    power_laws,
    complex_waves,
    faint_spot_on_a_wave,
    thin_slab,
    logarithm_near_a_corner,
]
_ROUGH = {
    "approximate": [hinge_at_an_angle, root_at_a_face],
    "cubature": [hinge_at_an_angle, step_at_an_angle, root_at_a_face, gamma_density_on_a_long_box],
}
FAMILIES = [
    family(call, draw, draw in _SMOOTH, held_out=True)
    for call, rough in _ROUGH.items()
    for draw in _SMOOTH + rough
]
