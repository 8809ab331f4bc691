"""Problems for `solve_equation` with closed forms, on lattices that resolve them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Robin, solve_equation

from . import Family, decades
from .units import Units, points_in, promised_error

ZERO = Dirichlet(0.0)


def error_of(
    precision: type,
    units: Units,
    lattice: cl.Lattice,
    equation: Callable,
    boundary: Any,
    exact: Callable,
) -> float:
    """The largest error of any component, relative to its own size."""
    u = solve_equation(lattice, units.equation(equation), boundary)
    x = points_in(lattice.dim)
    with jax.enable_x64(True):
        expected = np.asarray(jax.vmap(lambda point: jnp.asarray(exact(point)))(x))
    errors = abs(units.read(u, x) - expected).max(axis=0) / abs(expected).max(axis=0)
    return np.max(errors) / promised_error(precision)


def solved_by(exact: Callable, operator: Callable) -> Callable:
    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        source = operator(x, exact(x), jax.jacfwd(exact)(x), jax.hessian(exact)(x))
        return operator(x, u, grad, hess) - source

    return equation


def cubic_spring(rng: np.random.Generator, precision: type) -> float:
    units = Units.draw(rng, precision)
    pole = decades(rng, -0.7, 1)

    def exact(x: Any) -> Any:
        return 1 / (x[0] + pole)

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return hess[0, 0] - 2 * u**3

    return error_of(precision, units, units.line(40), equation, Dirichlet(units.data(exact)), exact)


def reacting_species(rng: np.random.Generator, precision: type) -> float:
    """Three species, each of which feeds the next, with reactions of any strength."""
    units = Units.draw(rng, precision, 3)
    strengths = precision(10 ** rng.uniform(-3, 2, 3))
    waves = precision(rng.uniform(1, 3, 3))

    def exact(x: Any) -> Any:
        return x[0] * (1 - x[0]) * jnp.exp(jnp.sin(waves * x[0]))

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return strengths * (jnp.sinh(u) + u * jnp.roll(u, 1) ** 2) + jnp.roll(u, 1) - hess[:, 0, 0]

    return error_of(precision, units, units.line(28), solved_by(exact, operator), [ZERO] * 3, exact)


def supported_beam(rng: np.random.Generator, precision: type) -> float:
    """A beam on an elastic bed, as a system for its deflection and its moment."""
    units = Units.draw(rng, precision, 2)
    bed = decades(rng, -2, 5)

    def exact(x: Any) -> Any:
        return jnp.array([1, np.pi**2]) * jnp.sin(np.pi * x[0]) / (np.pi**4 + bed)

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        load = jnp.sin(np.pi * x[0]) - bed * u[0]
        return jnp.stack([hess[0, 0, 0] + u[1], hess[1, 0, 0] + load])

    return error_of(precision, units, units.line(20), equation, [ZERO] * 2, exact)


def stagnation_flow(rng: np.random.Generator, precision: type) -> float:
    """Navier and Stokes's equations in 2-D, each velocity and the pressure in a unit of its own."""
    units = Units.draw(rng, precision, 3)
    viscosity = decades(rng, -1.3, 1)

    def exact(x: Any) -> Any:
        flow = jnp.exp(x[0]) * jnp.stack([jnp.cos(x[1]), -jnp.sin(x[1])])
        return jnp.append(flow, (np.expm1(2.0) / 2 - jnp.exp(2 * x[0])) / 2)

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        momentum = grad[:2] @ u[:2] + grad[2] - viscosity * (hess[:2, 0, 0] + hess[:2, 1, 1])
        return jnp.append(momentum, grad[0, 0] + grad[1, 1])

    walls = [Dirichlet(units.data(exact, i)) for i in range(2)]
    return error_of(precision, units, units.square(14), equation, [*walls, None], exact)


def orbit(rng: np.random.Generator, precision: type) -> float:
    """An oscillator as a system of first order, with time as the axis."""
    units = Units.draw(rng, precision, 2)
    frequency = decades(rng, -1, 1.3)

    def exact(x: Any) -> Any:
        return jnp.stack([jnp.cos(frequency * x[0]), -frequency * jnp.sin(frequency * x[0])])

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return grad[:, 0] - jnp.stack([u[1], -(frequency**2) * u[0]])

    start = [{(0, 0): Dirichlet(units.data(exact, i)), (0, 1): None} for i in range(2)]
    return error_of(precision, units, units.line(36), equation, start, exact)


def joule_heating(rng: np.random.Generator, precision: type) -> float:
    """A potential that is fixed only up to a constant, whose current heats a rod."""
    units = Units.draw(rng, precision, 2)
    heating = decades(rng, -4, 4)

    def exact(x: Any) -> Any:
        warmth = x[0] * (1 - x[0]) / 4 + (1 - jnp.cos(2 * np.pi * x[0])) / (8 * np.pi**2)
        return jnp.stack([jnp.cos(np.pi * x[0]) / np.pi, heating * warmth])

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        sources = jnp.stack([np.pi * jnp.cos(np.pi * x[0]), heating * grad[0, 0] ** 2])
        return hess[:, 0, 0] + sources

    return error_of(precision, units, units.line(24), equation, [Neumann(0.0), ZERO], exact)


def outflow_layer(rng: np.random.Generator, precision: type) -> float:
    """Advection and diffusion, with Danckwerts's condition at the inflow."""
    units = Units.draw(rng, precision)
    peclet = decades(rng, -1, 2.3)

    def exact(x: Any) -> Any:
        return 1 - jnp.exp(peclet * (x[0] - 1))

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return peclet * grad[0] - hess[0, 0]

    alpha = peclet / units.metre
    ends = {(0, 0): Robin(alpha, alpha * units.values), (0, 1): ZERO}
    return error_of(precision, units, units.line(72), equation, ends, exact)


def plane_wave(rng: np.random.Generator, precision: type) -> float:
    """Helmholtz's complex equation in 2-D, in a medium that absorbs."""
    units = Units.draw(rng, precision)
    wave = complex(rng.uniform(1, 9), rng.uniform(0.2, 1))
    angle = rng.uniform(0, np.pi / 2)

    def exact(x: Any) -> Any:
        return jnp.exp(1j * wave * (x[0] * float(np.cos(angle)) + x[1] * float(np.sin(angle))))

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jnp.trace(hess) + wave**2 * u

    data = Dirichlet(units.data(exact))
    return error_of(precision, units, units.square(20), equation, data, exact)


FAMILIES = [
    Family("solve_equation", "a cubic spring", cubic_spring),
    Family("solve_equation", "reacting species", reacting_species),
    Family("solve_equation", "a supported beam", supported_beam),
    Family("solve_equation", "a stagnation flow", stagnation_flow),
    Family("solve_equation", "an orbit", orbit),
    Family("solve_equation", "Joule heating", joule_heating),
    Family("solve_equation", "an outflow layer", outflow_layer),
    Family("solve_equation", "a plane wave", plane_wave),
]
