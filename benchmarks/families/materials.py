"""Walls of four layers with closed forms, for `flux`, `Flux` and `breaks`.

With the heat capacity 1 / k, such a wall is uniform in its resistance s = ∫ dX / k.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from chebylat import pde
from chebylat.pde import Dirichlet, Flux

from . import Family, decades
from .units import Units, points_in, promised_error

ZERO = Dirichlet(0.0)
CUTS = np.array([0, 1 / 256, 3 / 8, 7 / 8, 1])


class Wall(NamedTuple):
    """Its whole resistance is 1."""

    units: Units
    conductivities: np.ndarray

    @staticmethod
    def draw(rng: np.random.Generator, precision: type) -> "Wall":
        units = Units.draw(rng, precision)
        # Each set of breaks is compiled anew, so there are only two.
        metre = 1e-3 if units.metre < 1 else 300.0
        k = 10 ** rng.uniform(0, 6 if precision is np.float64 else 3, 4)
        k = precision(k * (np.diff(CUTS) / k).sum())
        return Wall(Units(units.values, units.rows, units.second, metre), k)

    @property
    def breaks(self) -> list:
        return [CUTS[1:-1] * self.units.metre]

    def k(self, x: Any) -> Any:
        """In square metres."""
        layer = jnp.searchsorted(jnp.asarray(CUTS[1:-1]), x[0] / self.units.metre)
        return jnp.asarray(self.conductivities)[layer] * self.units.metre**2

    def capacity(self, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return u * (self.units.metre**2 / self.k(x))

    def resistance(self, x: Any) -> Any:
        return (jnp.clip(x[0] - CUTS[:-1], 0, np.diff(CUTS)) / self.conductivities).sum()

    def error(self, u: Any, exact: Any) -> float:
        """`exact` is a function of the resistance."""
        x = np.vstack([points_in(1), CUTS[1:-1, None] / 2])
        with jax.enable_x64(True):
            expected = np.asarray(exact(jax.vmap(self.resistance)(x)))
        return abs(self.units.read(u, x) - expected).max() / abs(expected).max()


def nothing(*jet: Any) -> Any:
    return 0 * jet[-3]


def radiating_wall(rng: np.random.Generator, precision: type) -> float:
    wall = Wall.draw(rng, precision)
    unit, metre, strength = wall.units.values, wall.units.metre, decades(rng, -2, 2)
    loss = Flux(lambda x, u: -strength * unit * metre * (u / unit) ** 4)
    faces = {(0, 0): Dirichlet(unit), (0, 1): loss}
    u = pde.solve(wall.units.line(4), 0.0, faces, diffusion=wall.k, breaks=wall.breaks)
    end = brentq(lambda own: 1 - own - strength * own**4, 0, 1)
    return wall.error(u, lambda s: 1 + (end - 1) * s) / promised_error(precision)


def conductivity_that_rises(rng: np.random.Generator, precision: type) -> float:
    wall = Wall.draw(rng, precision)
    unit, rise = wall.units.values, rng.uniform(0.1, 1)

    def flux(x: Any, u: Any, grad: Any) -> Any:
        return wall.k(x) * jnp.exp(rise * u / unit) * grad

    faces = {(0, 0): ZERO, (0, 1): Dirichlet(unit)}
    u = pde.solve_equation(wall.units.line(18), nothing, faces, flux=flux, breaks=wall.breaks)
    error = wall.error(u, lambda s: jnp.log1p(np.expm1(rise) * s) / rise)
    return error / promised_error(precision)


def modes_of_a_wall(rng: np.random.Generator, precision: type) -> float:
    wall = Wall.draw(rng, precision)
    options = {"flux": lambda x, u, grad: -wall.k(x) * grad, "mass": wall.capacity}
    values, _ = pde.eigenmodes(wall.units.line(20), nothing, ZERO, 3, breaks=wall.breaks, **options)
    return abs(values / (np.pi * np.arange(1, 4)) ** 2 - 1).max() / promised_error(precision)


def cooling_wall(rng: np.random.Generator, precision: type) -> float:
    wall = Wall.draw(rng, precision)
    second = wall.units.second
    tol = 1e-6 if precision is np.float64 else promised_error(precision)
    u = pde.evolve(
        wall.units.line(16),
        nothing,
        ZERO,
        wall.units.data(lambda x: jnp.sin(np.pi * wall.resistance(x))),
        [0, second / np.pi**2],
        flux=lambda t, x, u, grad: wall.k(x) / second * grad,
        mass=wall.capacity,
        breaks=wall.breaks,
        tol=tol,
    )
    return wall.error(u[-1], lambda s: jnp.sin(np.pi * s) / np.e) / np.e / tol


FAMILIES = [
    Family("breaks", run.__name__, run)
    for run in (radiating_wall, conductivity_that_rises, modes_of_a_wall, cooling_wall)
]
