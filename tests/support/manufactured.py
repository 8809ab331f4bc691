"""An analytic solution, and the data that produce it, by automatic differentiation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Robin

from .cases import BOX, random_points

CENTRE = np.array([0.6, -0.4, 3.2])


def families(plane, solid):
    """One lattice of each family, on a box that is no cube."""
    return {
        "cartesian": cl.cartesian((plane * 2 // 3, plane), 2, domain=BOX[:2]),
        "padua": cl.padua(plane * 5 // 4, domain=BOX[:2]),
        "hexagonal": cl.hexagonal(plane, domain=BOX[:2]),
        "octagonal": cl.octagonal(plane, domain=BOX[:2]),
        "bcc": cl.bcc(solid, domain=BOX[:3]),
        "fcc": cl.fcc((solid * 2 // 3, solid, solid // 2), domain=BOX[:3]),
    }


@jax.jit
def exact(x):
    return 1 / (1 + 0.5 * jnp.sum((x - CENTRE[: len(x)]) ** 2))


def source(diffusion=None, advection=None, reaction=0.0, nonlinearity=None):
    def flux(x):
        return (1 if diffusion is None else diffusion(x)) * jax.grad(exact)(x)

    @jax.jit
    def at(x):
        u, slope = jax.value_and_grad(exact)(x)
        total = reaction * u - jnp.trace(jax.jacfwd(flux)(x))
        total += 0 if advection is None else advection(x) @ slope
        return total + (0 if nonlinearity is None else nonlinearity(x, u, slope))

    return at


@jax.jit
def _robin(normal, alpha, x):
    return normal @ jax.grad(exact)(x) + alpha * exact(x)


def boundary(dim, kinds):
    """Conditions that cycle through the initials in `kinds`, face by face."""
    faces = {}
    for (axis, side), kind in zip(np.ndindex(dim, 2), itertools.cycle(kinds)):
        data = functools.partial(_robin, (2 * side - 1) * np.eye(dim)[axis], 2.0 * (kind == "R"))
        faces[axis, side] = {"D": Dirichlet(exact), "N": Neumann(data), "R": Robin(2.0, data)}[kind]
    return faces


def error(u):
    x = random_points(u.lattice, 1000)
    return float(abs(u(x) - jax.vmap(exact)(x)).max())


@functools.cache
def interpolation_error(lattice):
    return error(cl.interpolate(exact, lattice))
