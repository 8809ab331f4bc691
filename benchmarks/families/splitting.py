"""Problems for `evolve` with `linear` or with `mass`, with closed forms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, Robin

from . import Family, decades
from .stepping import error_of
from .units import Units

ZERO = Dirichlet(0.0)


def drifting_front(rng: np.random.Generator, precision: type) -> float:
    """Nagumo's wave, with its advection in `linear`, between a held face and one with a flux."""
    units = Units.draw(rng, precision)
    length = rng.uniform(2, 8)
    threshold = rng.uniform(0.05, 0.45)
    drift = rng.uniform(-0.5, 0.5)
    speed = (1 - 2 * threshold) / 2**0.5 + drift

    def front(t: Any, x: Any, backend: Any = np) -> Any:
        return 1 / (1 + backend.exp((length * x[..., 0] - speed * t - 1) / 2**0.5))

    def linear(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] / length**2 - drift * grad[0] / length - threshold * u

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u**2 * (1 + threshold - u)

    def boundary(t: Any) -> dict:
        def value(x: Any) -> Any:
            return front(t / units.second, x, jnp)

        def slope(x: Any) -> Any:
            return -length / 2**0.5 / units.metre * value(x) * (1 - value(x))

        return {(0, 0): Dirichlet(units.data(value)), (0, 1): Neumann(units.data(slope))}

    problem = units.line(28), rate, boundary, lambda x: front(0, x, jnp), front
    return error_of(rng, precision, units, *problem, rng.uniform(1, 20), linear=linear)


def periodic_burgers(rng: np.random.Generator, precision: type) -> float:
    """By the Cole-Hopf transform, in a moving frame."""
    units = Units.draw(rng, precision)
    offset = rng.uniform(2, 5)
    drift = rng.uniform(-30, 30)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        decay = np.exp(-4 * np.pi**2 * t)
        angle = 2 * np.pi * (x[..., 0] - drift * t)
        return 4 * np.pi * decay * backend.sin(angle) / (offset + decay * backend.cos(angle))

    def linear(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] - drift * grad[0]

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return -u * grad[0]

    problem = units.line(80), rate, Periodic(), lambda x: exact(0, x, jnp), exact
    return error_of(rng, precision, units, *problem, decades(rng, -2.5, 1), linear=linear)


def stiff_chain(rng: np.random.Generator, precision: type) -> float:
    """Three species, of which two start from zero, with the first reaction left in the rate."""
    units = Units.draw(rng, precision, 3)
    rates = 10 ** rng.uniform([-1, -2, -2], [1, 3, 3])
    diffusions = 10 ** rng.uniform(-3, 0, 3)
    reactions = np.diag(-rates) + np.diag(rates[:2], -1)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        mean = scipy.linalg.expm(t * reactions)[:, 0]
        wave = scipy.linalg.expm(t * (reactions - np.pi**2 * np.diag(diffusions)))[:, 0]
        return mean + np.cos(np.pi * x) * wave

    def linear(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return precision(diffusions) * hess[:, 0, 0] + precision(reactions[:, 1:]) @ u[1:]

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return precision(reactions[:, 0]) * u[0]

    def initial(x: Any) -> list:
        return [1 + jnp.cos(np.pi * x[0]), 0.0, 0.0]

    problem = units.line(16), rate, [Neumann(0.0)] * 3, initial, exact
    return error_of(rng, precision, units, *problem, decades(rng, -1, 1), linear=linear)


def driven_string(rng: np.random.Generator, precision: type) -> float:
    """A wave that enters and leaves through ends that move."""
    units = Units.draw(rng, precision, 2)
    waves = rng.uniform(1, 8)
    frequency = np.hypot(waves, 1)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        phase = waves * x[..., 0] - frequency * t
        return backend.stack([backend.sin(phase), -frequency * backend.cos(phase)], axis=-1)

    def linear(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([u[1], hess[0, 0, 0]])

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([0.0, -u[0]])

    def boundary(t: Any) -> list:
        return [Dirichlet(units.data(lambda x: exact(t / units.second, x, jnp), i)) for i in (0, 1)]

    problem = units.line(22), rate, boundary, lambda x: exact(0, x, jnp), exact
    return error_of(rng, precision, units, *problem, decades(rng, -0.5, 1), linear=linear)


def cooling_channel(rng: np.random.Generator, precision: type) -> float:
    """Robin walls beside a periodic axis, with a loss that oscillates."""
    units = Units.draw(rng, precision)
    alpha = decades(rng, -1, 2)
    frequency = decades(rng, 0, 2)
    root = scipy.optimize.brentq(lambda k: k * np.tan(k / 2) - alpha, 0, np.pi - 1e-9, xtol=1e-15)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        wave = 1 + np.exp(-0.4 * np.pi**2 * t) * backend.cos(2 * np.pi * x[..., 0])
        decay = np.exp(np.sin(frequency * t) - 0.1 * root**2 * t)
        return decay * wave * backend.cos(root * (x[..., 1] - 0.5))

    def linear(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return 0.1 * jnp.trace(hess)

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return frequency * jnp.cos(frequency * t) * u

    wall = Robin(alpha / units.metre, 0.0)
    boundary = {(0, 0): Periodic(), (0, 1): Periodic(), (1, 0): wall, (1, 1): wall}
    problem = units.square(22), rate, boundary, lambda x: exact(0, x, jnp), exact
    return error_of(rng, precision, units, *problem, decades(rng, -1, 0.3), linear=linear)


def seepage(rng: np.random.Generator, precision: type) -> float:
    """Barenblatt's equation, whose mass holds a derivative, with a switch in its source."""
    units = Units.draw(rng, precision)
    lag = decades(rng, -3, 1)
    end = decades(rng, -1, 1)
    switch = rng.uniform(0.1, 0.9) * end
    inertia = 1 + lag * np.pi**2

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        heated = 1 - np.exp(-(np.pi**2) * max(t - switch, 0) / inertia)
        return (np.exp(-(np.pi**2) * t / inertia) + heated) * backend.sin(np.pi * x[..., 0])

    def mass(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u - lag * hess[0, 0]

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] + jnp.where(t > switch, np.pi**2 * jnp.sin(np.pi * x[0]), 0)

    problem = units.line(18), rate, ZERO, lambda x: exact(0, x, jnp), exact
    return error_of(rng, precision, units, *problem, end, mass=mass)


def potential(rng: np.random.Generator, precision: type) -> float:
    """A charge that drifts in its own potential, which is fixed only up to a constant."""
    units = Units.draw(rng, precision, 2)
    mobility = decades(rng, -1, 2)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        charge = np.exp(-(np.pi**2 + mobility) * t) * backend.cos(np.pi * x[..., 0])
        return backend.stack([1 + charge, charge / np.pi**2], axis=-1)

    def mass(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([u[0], 0.0])

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([hess[0, 0, 0] + mobility * hess[1, 0, 0], hess[1, 0, 0] + u[0] - 1])

    def initial(x: Any) -> Any:
        return exact(0, x, jnp).at[1].set(0)

    problem = units.line(18), rate, [Neumann(0.0)] * 2, initial, exact
    return error_of(rng, precision, units, *problem, decades(rng, -2, 1), mass=mass)


def stirred_box(rng: np.random.Generator, precision: type) -> float:
    """A stagnation flow that the walls drive, and whose pressure follows their acceleration."""
    units = Units.draw(rng, precision, 3)
    viscosity = decades(rng, -1.5, 0)
    frequency = decades(rng, 0, 1)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        strain = 1 + backend.sin(frequency * t) / 2
        change = frequency * backend.cos(frequency * t) / 2
        a, b = x[..., 0], x[..., 1]
        pressure = change * (b**2 - a**2) / 2 - strain**2 * (a**2 + b**2 - 2 / 3) / 2
        return backend.stack([strain * a, -strain * b, pressure], axis=-1)

    def mass(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.append(u[:2], 0.0)

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        momentum = viscosity * (hess[:2, 0, 0] + hess[:2, 1, 1]) - grad[:2] @ u[:2] - grad[2]
        return jnp.append(momentum, grad[0, 0] + grad[1, 1])

    def boundary(t: Any) -> list:
        walls = (units.data(lambda x: exact(t / units.second, x, jnp), i) for i in (0, 1))
        return [*map(Dirichlet, walls), None]

    lattice = cl.hexagonal(8, domain=[(0, units.metre)] * 2)
    problem = lattice, rate, boundary, lambda x: exact(0.0, x, jnp), exact
    return error_of(rng, precision, units, *problem, rng.uniform(0.3, 2), mass=mass)


FAMILIES = [
    Family("linear", "a drifting front", drifting_front),
    Family("linear", "periodic Burgers", periodic_burgers),
    Family("linear", "a stiff chain", stiff_chain),
    Family("linear", "a driven string", driven_string),
    Family("linear", "a cooling channel", cooling_channel),
    Family("mass", "seepage", seepage, smooth=False),
    Family("mass", "a potential", potential),
    Family("mass", "a stirred box", stirred_box),
]
