"""Problems for `eigenmodes` with known eigenvalues, on lattices that resolve them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Robin, eigenmodes

from . import Family, decades
from .units import Units, promised_error

ZERO = Dirichlet(0.0)
COUNT = 3
LEVELS = np.arange(COUNT)


def error_of(
    precision: type,
    units: Units,
    lattice: cl.Lattice,
    operator: Callable,
    boundary: Any,
    expected: np.ndarray,
) -> float:
    """The largest error of an eigenvalue, relative to the largest of them."""
    unit = float(units.rows)

    def in_units(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        jet = [part * units.metre**k for k, part in enumerate([u, grad, hess, third, fourth])]
        return unit * operator(x / units.metre, *jet)

    values, _ = eigenmodes(lattice, in_units, boundary, COUNT)
    error = abs(np.asarray(values, float) / unit - expected).max()
    return error / abs(expected).max() / promised_error(precision)


def poeschl_teller(rng: np.random.Generator, precision: type) -> float:
    units = Units.draw(rng, precision)
    depth = rng.uniform(5, 12)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        return -hess[0, 0] / 144 - depth * (depth + 1) / jnp.cosh(12 * x[0] - 6) ** 2 * u

    return error_of(precision, units, units.line(120), operator, ZERO, -((depth - LEVELS) ** 2))


def bouncing_ball(rng: np.random.Generator, precision: type) -> float:
    """Airy's equation, with an offset in the potential."""
    units = Units.draw(rng, precision)
    height = rng.uniform(15, 60)
    offset = float(rng.normal()) * decades(rng, -1, 3)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        return (height * x[0] + offset) * u - hess[0, 0] / height**2

    expected = offset - scipy.special.ai_zeros(COUNT)[0]
    return error_of(precision, units, units.line(90), operator, ZERO, expected)


def steep_wall(rng: np.random.Generator, precision: type) -> float:
    """The potential exp 2x, up to 1e16 or to 1e7 in float32. Its modes are Bessel's K."""
    units = Units.draw(rng, precision)
    length = rng.uniform(4, 18 if precision is np.float64 else 8)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        return jnp.exp(2 * length * x[0]) * u - hess[0, 0] / length**2

    def bessel(order: float) -> float:
        """K of imaginary order at 1, by the trapezoidal rule on its integral."""
        t = np.linspace(0, 5, 400)
        return np.trapezoid(np.exp(-np.cosh(t)) * np.cos(order * t), t)

    brackets = [(2.5, 3.5), (4, 5), (5.5, 6.5)]
    expected = np.array([scipy.optimize.brentq(bessel, *ends) for ends in brackets]) ** 2
    return error_of(precision, units, units.line(160), operator, ZERO, expected)


def elastic_end(rng: np.random.Generator, precision: type) -> float:
    units = Units.draw(rng, precision)
    spring = decades(rng, -3, 4)

    def mismatch(k: float) -> float:
        return k * np.cos(k) + spring * np.sin(k)

    waves = [scipy.optimize.brentq(mismatch, (n + 0.5) * np.pi, (n + 1) * np.pi) for n in LEVELS]
    ends = {(0, 0): ZERO, (0, 1): Robin(spring / units.metre, 0.0)}
    problem = units.line(24), lambda x, u, grad, hess, *_: -hess[0, 0], ends
    return error_of(precision, units, *problem, np.square(waves))


def clamped_beam(rng: np.random.Generator, precision: type) -> float:
    units = Units.draw(rng, precision)

    def mismatch(k: float) -> float:
        return np.cos(k) - 1 / np.cosh(k)

    waves = [scipy.optimize.brentq(mismatch, (n + 1) * np.pi, (n + 2) * np.pi) for n in LEVELS]
    problem = units.line(30), lambda *jet: jet[-1][0, 0, 0, 0], (ZERO, Neumann(0.0))
    return error_of(precision, units, *problem, np.power(waves, 4))


def legendre(rng: np.random.Generator, precision: type) -> float:
    """Its diffusion vanishes at both ends, which take no condition."""
    units = Units.draw(rng, precision)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        return -x[0] * (1 - x[0]) * hess[0, 0] - (1 - 2 * x[0]) * grad[0]

    return error_of(precision, units, units.line(20), operator, None, LEVELS * (LEVELS + 1.0))


def quantum_dot(rng: np.random.Generator, precision: type) -> float:
    """An anisotropic oscillator in 2-D, which is too large for a matrix."""
    units = Units.draw(rng, precision)
    ratio = rng.uniform(1, 1.4)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        y = 10 * x - 5
        return (y[0] ** 2 + (ratio * y[1]) ** 2) * u - jnp.trace(hess) / 100

    expected = 1 + ratio + 2 * np.array([0, 1, ratio])
    return error_of(precision, units, units.square(40), operator, ZERO, expected)


def tapered_string(rng: np.random.Generator, precision: type) -> float:
    """Divided by its density, the operator is not self-adjoint, by any amount."""
    units = Units.draw(rng, precision)
    taper = decades(rng, -8, 0)

    def operator(x: Any, u: Any, grad: Any, hess: Any, *_: Any) -> Any:
        return -((1 + taper * x[0]) ** 4) * hess[0, 0]

    expected = (np.pi * (LEVELS + 1) * (1 + taper)) ** 2
    return error_of(precision, units, units.line(30), operator, ZERO, expected)


FAMILIES = [
    Family("eigenmodes", "a Pöschl-Teller well", poeschl_teller),
    Family("eigenmodes", "a bouncing ball", bouncing_ball),
    Family("eigenmodes", "a steep wall", steep_wall),
    Family("eigenmodes", "an elastic end", elastic_end),
    Family("eigenmodes", "a clamped beam", clamped_beam),
    Family("eigenmodes", "Legendre's equation", legendre),
    Family("eigenmodes", "a quantum dot", quantum_dot),
    Family("eigenmodes", "a tapered string", tapered_string, smooth=False),
]
