"""Problems for `evolve` with closed forms, on lattices that resolve them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, evolve

from . import Family, decades
from .units import Units, points_in

ZERO = Dirichlet(0.0)
INSULATED = Neumann(0.0)


def draw_tolerance(rng: np.random.Generator, precision: type) -> float:
    return decades(rng, -9, -3) if precision is np.float64 else decades(rng, -4, -2)


def error_of(
    rng: np.random.Generator,
    precision: type,
    units: Units,
    lattice: cl.Lattice,
    rate: Callable,
    boundary: Any,
    initial: Callable,
    exact: Callable[[float, np.ndarray], np.ndarray],
    end: float,
    linear: Callable | None = None,
    mass: Callable | None = None,
) -> float:
    """The largest error at three random times, over `tol` times each component's peak so far."""
    tol = draw_tolerance(rng, precision)
    times = end * np.array([0, rng.uniform(0.05, 0.4), rng.uniform(0.5, 0.9), 1])
    start = units.data(initial)
    options = {"linear": linear and units.linear(linear), "mass": mass and units.mass(mass)}
    u = evolve(lattice, units.rate(rate), boundary, start, units.second * times, tol=tol, **options)
    x = points_in(lattice.dim)
    found = units.read(u, x)
    errors = []
    for index in range(1, len(times)):
        history = np.array([exact(t, x) for t in np.linspace(0, times[index], 200)])
        peak = abs(history).max(axis=(0, 1))
        error = abs(found[:, index] - history[-1]).max(axis=0)
        errors.append(np.max(error / np.where(peak > 0, peak, 1)))
    return np.max(errors) / tol


def fisher_front(rng: np.random.Generator, precision: type) -> float:
    """Ablowitz and Zeppetella's wave, which enters through a face."""
    units = Units.draw(rng, precision)
    length = rng.uniform(2, 10)
    delay = rng.uniform(0, 8)

    def front(t: Any, x: Any, backend: Any = np) -> Any:
        return (1 + backend.exp(length * x[..., 0] / 6**0.5 - 5 * t / 6 + delay)) ** -2.0

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] / length**2 + u * (1 - u)

    def boundary(t: Any) -> Dirichlet:
        return Dirichlet(units.data(lambda x: front(t / units.second, x, jnp)))

    problem = units.line(28), rate, boundary, lambda x: front(0, x, jnp), front
    return error_of(rng, precision, units, *problem, end=rng.uniform(1, 30))


def burgers(rng: np.random.Generator, precision: type) -> float:
    """By the Cole-Hopf transform."""
    units = Units.draw(rng, precision)
    offset = rng.uniform(1.5, 4)

    def exact(t: Any, x: Any, backend: Any = np) -> Any:
        decay = np.exp(-(np.pi**2) * t)
        angle = np.pi * x[..., 0]
        return 2 * np.pi * decay * backend.sin(angle) / (offset + decay * backend.cos(angle))

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] - u * grad[0]

    problem = units.line(40), rate, ZERO, lambda x: exact(0, x, jnp), exact
    return error_of(rng, precision, units, *problem, end=decades(rng, -2, 2))


def decay_chain(rng: np.random.Generator, precision: type) -> float:
    """Three species that diffuse, of which two start from zero, at rates five decades apart."""
    units = Units.draw(rng, precision, 3)
    rates = 10 ** rng.uniform(-2, 3, 3)
    diffusions = 10 ** rng.uniform(-3, 0, 3)
    reactions = np.diag(-rates) + np.diag(rates[:2], -1)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        mean = scipy.linalg.expm(t * reactions)[:, 0]
        wave = scipy.linalg.expm(t * (reactions - np.pi**2 * np.diag(diffusions)))[:, 0]
        return mean + np.cos(np.pi * x) * wave

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return precision(diffusions) * hess[:, 0, 0] + precision(reactions) @ u

    def initial(x: Any) -> list:
        return [1 + jnp.cos(np.pi * x[0]), 0.0, 0.0]

    problem = units.line(16), rate, [INSULATED] * 3, initial, exact
    return error_of(rng, precision, units, *problem, end=decades(rng, -1, 1) / rates.max() ** 0.5)


def damped_string(rng: np.random.Generator, precision: type) -> float:
    """The telegraph equation, for up to ten periods."""
    units = Units.draw(rng, precision, 2)
    damping = decades(rng, -3, 1)
    matrix = np.array([[0, 1], [-(np.pi**2), -damping]])

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * x) * scipy.linalg.expm(t * matrix)[:, 1]

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.stack([u[1], hess[0, 0, 0] - damping * u[1]])

    problem = units.line(16), rate, [ZERO] * 2, lambda x: [0.0, jnp.sin(np.pi * x[0])], exact
    return error_of(rng, precision, units, *problem, end=decades(rng, -0.5, 1.3))


def switched_heater(rng: np.random.Generator, precision: type) -> float:
    """Three pulses of either sign, each of 1/200 to 1/10 of the run, on a cold rod."""
    units = Units.draw(rng, precision)
    decay = decades(rng, -1, 2)
    starts = np.array([0.01, *rng.uniform(0.1, 0.9, 2)])
    ends = starts + 10 ** rng.uniform(-2.3, -1, 3)
    powers = rng.normal(size=3)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        left = [np.exp(-decay * np.maximum(t - edges, 0)) for edges in (ends, starts)]
        return np.sin(np.pi * x[:, 0]) * (powers @ (left[0] - left[1])) / decay

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        power = jnp.where((precision(starts) < t) & (t < precision(ends)), precision(powers), 0)
        return decay / np.pi**2 * hess[0, 0] + power.sum() * jnp.sin(np.pi * x[0])

    return error_of(rng, precision, units, units.line(16), rate, ZERO, lambda x: 0.0, exact, end=1)


def ginzburg_landau(rng: np.random.Generator, precision: type) -> float:
    """A complex plane wave on a ring, which grows from a small seed and saturates."""
    units = Units.draw(rng, precision)
    seed = decades(rng, -5, -1)
    dispersion, shear = (float(number) for number in rng.uniform(-0.5, 0.5, 2))
    # Seeds of the faster, uniform mode come from rounding alone, so it must not gain much.
    diffusion = 0.002
    growth = 1 - 4 * np.pi**2 * diffusion

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        saturation = 1 + seed**2 * np.expm1(2 * growth * t) / growth
        phase = (growth - 1) * dispersion * t - shear * np.log(saturation) / 2
        return seed * np.exp(growth * t + 1j * (2 * np.pi * x[:, 0] + phase)) / np.sqrt(saturation)

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        cubic = (1 + 1j * shear) * u * u.conj() * u
        return u + diffusion * (1 + 1j * dispersion) * hess[0, 0] - cubic

    problem = units.line(24), rate, Periodic(), lambda x: seed * jnp.exp(2j * np.pi * x[0]), exact
    return error_of(rng, precision, units, *problem, end=rng.uniform(2, 16))


def chirped_plate(rng: np.random.Generator, precision: type) -> float:
    """Heat in 2-D, under a source whose frequency rises."""
    units = Units.draw(rng, precision)
    chirp = decades(rng, 0, 1.7)
    diffusion = decades(rng, -3, 1)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        return np.sin(chirp * t**2) * np.sin(np.pi * x).prod(axis=1)

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        phase = chirp * t**2
        source = 2 * chirp * t * jnp.cos(phase) + 2 * np.pi**2 * diffusion * jnp.sin(phase)
        return diffusion * jnp.trace(hess) + source * jnp.sin(np.pi * x).prod()

    return error_of(rng, precision, units, units.square(16), rate, ZERO, lambda x: 0.0, exact, 1)


@jax.jit
def _sensitivity(diffusion: Any, frequency: Any, value: Any, second: Any, tol: Any) -> Any:
    def mean(control: Any) -> Any:
        def boundary(t: Any) -> Neumann:
            return Neumann(control * jnp.cos(frequency * t / second))

        def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
            return (diffusion * hess[0, 0] + value - u) / second

        line = cl.cartesian(16, 1, domain=[(0, 1)])
        return cl.integral(evolve(line, rate, boundary, value, second * np.arange(2), tol=tol))[-1]

    return jax.grad(mean)(jnp.zeros_like(value))


def gradient_at_rest(rng: np.random.Generator, precision: type) -> float:
    """The gradient of a resting rod's mean, in the amplitude of a flux through its faces."""
    units = Units.draw(rng, precision)
    tol = draw_tolerance(rng, precision)
    diffusion = decades(rng, -1, 1)
    frequency = decades(rng, 0, 2)
    found = _sensitivity(*precision([diffusion, frequency, units.values, units.second, tol]))
    t = np.linspace(0, 1, 200)
    history = (
        2 * diffusion * ((np.exp(1j * frequency * t) - np.exp(-t)) / (1 + 1j * frequency)).real
    )
    return abs(found - history[-1]) / abs(history).max() / tol


FAMILIES = [
    Family("evolve", "a Fisher front", fisher_front),
    Family("evolve", "Burgers's equation", burgers),
    Family("evolve", "a decay chain", decay_chain),
    Family("evolve", "a damped string", damped_string),
    Family("evolve", "a switched heater", switched_heater, smooth=False),
    Family("evolve", "a Ginzburg-Landau wave", ginzburg_landau),
    Family("evolve", "a chirped plate", chirped_plate),
    Family("evolve", "a gradient at rest", gradient_at_rest),
]
