"""Problems of any difficulty with closed forms, on one fixed lattice each and for `refine`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import chebylat as cl
from chebylat import pde
from chebylat.pde import Dirichlet, Neumann, Periodic

from . import Family, decades
from .steady import solved_by
from .units import Units

ZERO = Dirichlet(0.0)


class Problem(NamedTuple):
    """`exact` is U(X). `compute` takes a lattice, and the `tol` of any steps in time."""

    units: Units
    exact: Callable
    compute: Callable[[cl.Lattice, float], Any]


def outflow_layer(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    speed = decades(rng, 0.7, 2.7)

    def exact(x: Any) -> Any:
        return x[0] - jnp.exp(speed * (x[0] - 1))

    def compute(lattice: cl.Lattice, _: float) -> Any:
        source, drift = speed * units.values / units.metre**2, [speed / units.metre]
        return pde.solve(lattice, source, Dirichlet(units.data(exact)), advection=drift)

    return Problem(units, exact, compute)


def poisson(units: Units, exact: Callable) -> Problem:
    """With the diffusion 1 + X₀."""

    def source(x: Any) -> Any:
        return -(1 + x[0]) * jnp.trace(jax.hessian(exact)(x)) - jax.grad(exact)(x)[0]

    def compute(lattice: cl.Lattice, _: float) -> Any:
        data = units.data(source), Dirichlet(units.data(exact))
        return pde.solve(lattice, *data, diffusion=lambda x: units.metre * (units.metre + x[0]))

    return Problem(units, exact, compute)


def spot(rng: np.random.Generator, precision: type) -> Problem:
    centre, width = precision(rng.uniform(0.2, 0.8, 2)), decades(rng, -1.2, -0.1)
    units = Units.draw(rng, precision)
    return poisson(units, lambda x: jnp.exp(-(((x - centre) / width) ** 2).sum()))


def pole_near_a_cube(rng: np.random.Generator, precision: type) -> Problem:
    pole = precision([-decades(rng, -0.8, 0.5), *rng.uniform(size=2)])
    return poisson(Units.draw(rng, precision), lambda x: ((x - pole) ** 2).sum() ** -0.5)


def wavy_wall(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    k, phase = decades(rng, 0.5, 1.7), rng.uniform(0, 6)

    def exact(x: Any) -> Any:
        return jnp.sin(k * x[0] + phase) * jnp.exp(-k * x[1])

    return Problem(units, exact, lambda own, _: pde.solve(own, 0.0, Dirichlet(units.data(exact))))


def standing_wave(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    k, phase = decades(rng, 1, 1.8), rng.uniform(0, 6)

    def exact(x: Any) -> Any:
        return jnp.sin(k * x[0] + phase)

    equation = units.equation(lambda x, u, grad, hess: hess[0, 0] + k**2 * u)
    ends = Dirichlet(units.data(exact))
    return Problem(units, exact, lambda own, _: pde.solve_equation(own, equation, ends))


def two_species(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision, 2)
    centre, width = rng.uniform(0.3, 0.7), decades(rng, -1.5, 0)

    def exact(x: Any) -> Any:
        return jnp.stack([jnp.cos(x[0]), jnp.tanh((x[0] - centre) / width)])

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u**3 + u[::-1] - hess[:, 0, 0]

    equation = units.equation(solved_by(exact, operator))
    ends = [Dirichlet(units.data(exact, i)) for i in range(2)]
    return Problem(units, exact, lambda own, _: pde.solve_equation(own, equation, ends))


def ground_state(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    depth = decades(rng, 0.5, 2.7)

    def exact(x: Any) -> Any:
        return jnp.exp(depth / np.pi**2 * (jnp.sin(np.pi * x[0]) ** 2 - 1))

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return jax.hessian(exact)(x / units.metre)[0, 0] / exact(x / units.metre) * u - (
            units.metre**2 * hess[0, 0]
        )

    def compute(lattice: cl.Lattice, _: float) -> Any:
        mode = pde.eigenmodes(lattice, operator, Neumann(0.0), 1)[1][0]
        return mode / mode([units.metre / 2]) * units.values

    return Problem(units, exact, compute)


def travelling_shock(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    viscosity = decades(rng, -2, -0.5)

    def wave(t: Any, x: Any) -> Any:
        return 0.4 - jnp.tanh((x[0] - 0.3 - 0.4 * t) / (2 * viscosity))

    rate = units.rate(lambda t, x, u, grad, hess: viscosity * hess[0, 0] - u * grad[0])

    def ends(t: Any) -> Any:
        return Dirichlet(units.data(functools.partial(wave, t / units.second)))

    def compute(lattice: cl.Lattice, tol: float) -> Any:
        start = units.data(functools.partial(wave, 0.0))
        return pde.evolve(lattice, rate, ends, start, [0, units.second], tol=tol)

    return Problem(units, lambda x: wave(np.arange(2), x), compute)


def spreading_pulse(rng: np.random.Generator, precision: type) -> Problem:
    units = Units.draw(rng, precision)
    age, centre = decades(rng, -3.7, -1.3), rng.uniform()

    def pulse(t: Any, x: Any) -> Any:
        distances = x[0] - centre - np.arange(-4, 5)
        return jnp.exp(-(distances**2) / (4 * t)).sum() * (age / t) ** 0.5

    def compute(lattice: cl.Lattice, tol: float) -> Any:
        start = units.data(functools.partial(pulse, age))
        options = {"linear": units.linear(lambda x, u, grad, hess: hess[0, 0]), "tol": tol}
        times = [0, 2 * age * units.second]
        return pde.evolve(lattice, lambda *jet: 0 * jet[2], Periodic(), start, times, **options)

    return Problem(units, lambda x: jnp.stack([pulse(age, x), pulse(3 * age, x)]), compute)


def weak_joint(rng: np.random.Generator, precision: type) -> Problem:
    """The diffusion jumps, by much or by little, and there is no break."""
    units = Units.draw(rng, precision)
    joint, ratio = rng.uniform(0.2, 0.8), 1 + decades(rng, -3, 2)

    def exact(x: Any) -> Any:
        return jnp.minimum(x[0], joint) + jnp.maximum(x[0] - joint, 0) / ratio

    def diffusion(x: Any) -> Any:
        return jnp.where(x[0] < joint * units.metre, 1.0, ratio)

    ends = Dirichlet(units.data(exact))
    return Problem(units, exact, lambda own, _: pde.solve(own, 0.0, ends, diffusion=diffusion))


def differences(problem: Problem, u: Any) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the exact values, at points that fill the box evenly."""
    x = qmc.Halton(len(u.domain), seed=0).random(1024).clip(1e-5, 1 - 1e-5)
    with jax.enable_x64(True):
        expected = np.asarray(jax.vmap(problem.exact)(x))
    return problem.units.read(u, x) - expected, expected


def lattice_for(units: Units, dim: int, degree: int) -> cl.Lattice:
    if dim == 3:
        return cl.bcc(degree, domain=[(0, units.metre)] * 3)
    return units.line(degree) if dim == 1 else units.square(degree)


def on_a_fixed_lattice(
    draw: Callable, dim: int, degree: int, rng: np.random.Generator, precision: type
) -> float:
    """The error in the mean square, in percent."""
    problem = draw(rng, precision)
    u = problem.compute(lattice_for(problem.units, dim, degree), 2e-5)
    errors, sizes = (np.linalg.norm(own, axis=0) for own in differences(problem, u))
    return 100 * np.max(errors / sizes)


def refined(draw: Callable, dim: int, rng: np.random.Generator, precision: type) -> float:
    problem = draw(rng, precision)
    tol = decades(rng, (-8 + dim) if precision is np.float64 else -3.5, -2.5)
    first = lattice_for(problem.units, dim, 8)
    u = pde.refine(lambda own: problem.compute(own, tol / 10), first, tol=tol)
    errors, sizes = (abs(own).max(axis=0) for own in differences(problem, u))
    return np.max(errors / sizes) / tol


# With the dimension, and a degree that resolves some of the problems.
SMOOTH = [
    (outflow_layer, 1, 24),
    (spot, 2, 20),
    (pole_near_a_cube, 3, 8),
    (wavy_wall, 2, 16),
    (standing_wave, 1, 22),
    (two_species, 1, 24),
    (ground_state, 1, 24),
    (travelling_shock, 1, 32),
    (spreading_pulse, 1, 24),
]
FAMILIES = [
    *(
        Family("coarse", draw.__name__, functools.partial(on_a_fixed_lattice, draw, dim, degree))
        for draw, dim, degree in [*SMOOTH, (weak_joint, 1, 32)]
    ),
    *(
        Family("refine", draw.__name__, functools.partial(refined, draw, dim))
        for draw, dim, _ in SMOOTH
    ),
]
