"""Problems for `eigenmodes` with a mass or `near`, whose whole spectra are known."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, eigenmodes

from . import Family, decades
from .units import Units, promised_error

ZERO = Dirichlet(0.0)
COUNT = 4
WAVES = np.pi * np.arange(1, 30)
# `near` is drawn about one of so many first eigenvalues, all of which the lattices resolve.
TARGETS = 5


def itself(x: Any, u: Any, grad: Any, hess: Any) -> Any:
    return u


def draw_near(rng: np.random.Generator, spectrum: np.ndarray, complex_share: float) -> Any:
    """An eigenvalue itself, a number just beside one, or one anywhere between them."""
    first = spectrum[np.argsort(abs(spectrum))[:TARGETS]]
    distance = rng.choice([0, decades(rng, -12, -2), rng.uniform(0, 0.5)]) * abs(first).max()
    near = rng.choice(first) + distance * np.exp(2j * np.pi * rng.uniform())
    return complex(near) if rng.uniform() < complex_share else float(near.real)


def error_of(
    precision: type,
    units: Units,
    lattice: cl.Lattice,
    sides: tuple[Callable, Callable],
    boundary: Any,
    spectrum: np.ndarray,
    near: Any = None,
) -> float:
    """The largest error, relative to the largest eigenvalue returned or wanted.

    Each value must match an eigenvalue of its own, so none is spurious or doubled. The distances
    from `near` must be the least of the spectrum and in order, so none is missed.
    """
    operator, mass = map(units.equation, sides)
    values, _ = eigenmodes(
        lattice,
        operator,
        boundary,
        COUNT,
        mass=lambda x, u, grad, hess: units.second * mass(x, u, grad, hess),
        near=None if near is None else near / units.second,
    )
    values = np.asarray(values, complex) * units.second
    origin = spectrum.real.min() if near is None else near
    wanted = spectrum[np.argsort(abs(spectrum - origin))[:COUNT]]
    distances = abs(values[:, None] - spectrum)
    unmatched = distances[scipy.optimize.linear_sum_assignment(distances)].max()
    missed = abs(abs(values - origin) - abs(wanted - origin)).max()
    return max(unmatched, missed) / abs(wanted).max() / promised_error(precision)


def symmetric(units: Units) -> Units:
    """The same units for the unknowns, with those for the rows that keep a system self-adjoint."""
    return Units(units.values, 1 / units.values, units.second, units.metre)


def heavy_end(rng: np.random.Generator, precision: type) -> float:
    """A string whose density varies by up to a factor of 1,000."""
    units = Units.draw(rng, precision)
    slope = decades(rng, -2, 1.5)

    def density(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u / (1 + slope * x[0]) ** 2

    spectrum = slope**2 * (1 / 4 + (WAVES / np.log1p(slope)) ** 2)
    sides = lambda x, u, grad, hess: -hess[0, 0], density
    return error_of(precision, units, units.line(80), sides, ZERO, spectrum)


def coupled_strings(rng: np.random.Generator, precision: type) -> float:
    """Two components in unlike units, with a full matrix for a mass."""
    units = symmetric(Units.draw(rng, precision, 2))
    stiffness, inertia = (root @ root.T + np.eye(2) / 10 for root in rng.normal(size=(2, 2, 2)))
    spectrum = np.outer(WAVES**2, scipy.linalg.eigvalsh(stiffness, inertia)).ravel()
    sides = (
        lambda x, u, grad, hess: -stiffness @ hess[:, 0, 0],
        lambda x, u, grad, hess: inertia @ u,
    )
    return error_of(precision, units, units.line(28), sides, [ZERO, ZERO], spectrum)


def lateral_inertia(rng: np.random.Generator, precision: type) -> float:
    """A membrane whose mass holds a Laplacian. It is too large for a matrix."""
    units = Units.draw(rng, precision)
    inertia = decades(rng, -5, -1)

    def mass(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u - inertia * jnp.trace(hess)

    squares = np.add.outer(WAVES**2, WAVES**2).ravel()
    sides = lambda x, u, grad, hess: -jnp.trace(hess), mass
    spectrum = squares / (1 + inertia * squares)
    return error_of(precision, units, units.square(28), sides, ZERO, spectrum)


def telegraph(rng: np.random.Generator, precision: type) -> float:
    """A damped wave as a system, whose first mode may be overdamped."""
    units = Units.draw(rng, precision, 2)
    damping = decades(rng, -3, 1)

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([u[1], hess[0, 0, 0] - damping * u[1]])

    spectrum = np.concatenate([np.roots([1, damping, wave**2]) for wave in WAVES]).astype(complex)
    problem = units.line(36), (operator, itself), [ZERO, ZERO], spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def complex_oscillator(rng: np.random.Generator, precision: type) -> float:
    """Davies's oscillator, whose eigenvalues grow ever more sensitive along a ray."""
    units = Units.draw(rng, precision)
    turn = complex(np.exp(1j * rng.uniform(-1.5, 1.5)))

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return turn * (20 * x[0] - 10) ** 2 * u - hess[0, 0] / 400

    spectrum = np.sqrt(turn) * np.arange(1, 60, 2)
    problem = units.line(110), (operator, itself), ZERO, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def stratified_layer(rng: np.random.Generator, precision: type) -> float:
    """Convection or internal waves between stress-free walls, with a pressure.

    The velocity along the walls goes as sin k y and all else as cos k y, so the system is real.
    """
    units = Units.draw(rng, precision, 4)
    prandtl = decades(rng, -1, 1)
    rayleigh = float(rng.choice([-1, 1])) * decades(rng, 1, 4)
    k = rng.uniform(1, 5)

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        along, across, heat = hess[:3, 0, 0] - k**2 * u[:3]
        momentum = [along + k * u[3], across - grad[3, 0] + rayleigh * u[2]]
        return jnp.stack([*momentum, heat + u[1], k * u[0] + grad[1, 0]])

    def mass(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([u[0] / prandtl, u[1] / prandtl, u[2], 0])

    roots = [
        np.roots([1, (1 + prandtl) * q, prandtl * (q**2 - rayleigh * k**2 / q)])
        for q in WAVES**2 + k**2
    ]
    spectrum = np.concatenate(roots).astype(complex)
    boundary = [Neumann(0.0), ZERO, ZERO, None]
    problem = units.line(40), (operator, mass), boundary, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def turning_point(rng: np.random.Generator, precision: type) -> float:
    """A mass that changes sign in the middle, so that the spectrum runs both ways."""
    units = Units.draw(rng, precision)

    def mismatch(c: float) -> float:
        (low, high), _, (other_low, other_high), _ = scipy.special.airy([-c, c])
        return low - high * other_low / other_high

    zeros = -scipy.special.ai_zeros(12)[0]
    roots = np.array([scipy.optimize.brentq(mismatch, zero - 0.2, zero + 0.2) for zero in zeros])
    spectrum = np.concatenate([roots**3, -(roots**3)])
    sides = lambda x, u, grad, hess: -hess[0, 0] / 4, lambda x, u, grad, hess: (2 * x[0] - 1) * u
    problem = units.line(60), sides, ZERO, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def sphere(rng: np.random.Generator, precision: type) -> float:
    """The radial modes of a ball, with no condition at the centre."""
    units = Units.draw(rng, precision)
    order = int(rng.integers(0, 5))

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return float(order * (order + 1)) * u - x[0] ** 2 * hess[0, 0] - 2 * x[0] * grad[0]

    def bessel(k: Any) -> Any:
        return scipy.special.spherical_jn(order, k)

    grid = np.linspace(1, 60, 200)
    starts = grid[:-1][np.diff(np.sign(bessel(grid))) != 0]
    spectrum = np.array([scipy.optimize.brentq(bessel, k, k + 0.3) for k in starts]) ** 2
    sides = operator, lambda x, u, grad, hess: x[0] ** 2 * u
    problem = units.line(44), sides, {(0, 0): None, (0, 1): ZERO}, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def drifting_square(rng: np.random.Generator, precision: type) -> float:
    """Its eigenvalues are repeated, or all but so. It is factorised, and then iterated."""
    units = Units.draw(rng, precision)
    drift = rng.uniform(-6, 6, 2)
    ratio = 1 + rng.choice([0, decades(rng, -12, 0)])

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return drift @ grad - hess[0, 0] - ratio * hess[1, 1]

    offset = drift[0] ** 2 / 4 + drift[1] ** 2 / (4 * ratio)
    spectrum = offset + np.add.outer(WAVES**2, ratio * WAVES**2).ravel()
    problem = units.square(32), (operator, itself), ZERO, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0))


def conveyor(rng: np.random.Generator, precision: type) -> float:
    """Advection along a periodic channel, with complex eigenvalues and no matrix."""
    units = Units.draw(rng, precision)
    speed = decades(rng, -1, 1.5)

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return speed * grad[0] - jnp.trace(hess)

    waves = 2 * np.pi * np.arange(-10, 11)
    spectrum = np.add.outer(waves**2 + 1j * speed * waves, WAVES**2).ravel()
    walls = {(0, 0): Periodic(), (0, 1): Periodic(), (1, 0): ZERO, (1, 1): ZERO}
    problem = units.square(54), (operator, itself), walls, spectrum
    return error_of(precision, units, *problem, draw_near(rng, spectrum, 0.5))


def strong_drift(rng: np.random.Generator, precision: type) -> float:
    """Its eigenvalues' condition grows as exp(drift / 2), until rounding leaves nothing of them."""
    units = Units.draw(rng, precision)
    drift = rng.uniform(10, 120 if precision is np.float64 else 50)

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return drift * grad[0] - hess[0, 0]

    spectrum = drift**2 / 4 + WAVES**2
    problem = units.line(100), (operator, itself), ZERO, spectrum
    return error_of(precision, units, *problem, rng.choice([0, 0.9]) * spectrum[0])


FAMILIES = [
    Family("eigenmodes", "mass: a heavy end", heavy_end),
    Family("eigenmodes", "mass: coupled strings", coupled_strings),
    Family("eigenmodes", "mass: lateral inertia", lateral_inertia),
    Family("eigenmodes", "near: a telegraph line", telegraph),
    Family("eigenmodes", "near: a complex oscillator", complex_oscillator),
    Family("eigenmodes", "near: a stratified layer", stratified_layer),
    Family("eigenmodes", "near: a turning point", turning_point),
    Family("eigenmodes", "near: a sphere", sphere),
    Family("eigenmodes", "near: a drifting square", drifting_square),
    Family("eigenmodes", "near: a conveyor", conveyor),
    Family("eigenmodes", "near: a strong drift", strong_drift, smooth=False),
]
