"""Classic equations, and their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

from chebylat.pde import Dirichlet, Neumann

from .cases import random_points

ZERO, INSULATED = Dirichlet(0.0), Neumann(0.0)
CLAMPED = ZERO, INSULATED
SQUARE = [(0, 1), (0, 1)]


def faces(*axes):
    """A boundary from what each axis takes: one entry for both ends, or a list of two."""
    ends = [entry if isinstance(entry, list) else [entry, entry] for entry in axes]
    return {(axis, side): pair[side] for axis, pair in enumerate(ends) for side in range(2)}


def laplacian(hess):
    return jnp.trace(hess, axis1=-2, axis2=-1)


def solved_by(solution, operator):
    """The equation `operator = source` that has this solution."""

    @jax.jit
    def source(x):
        return operator(x, solution(x), jax.jacfwd(solution)(x), jax.hessian(solution)(x))

    return lambda x, u, grad, hess: operator(x, u, grad, hess) - source(x)


def distance(u, solution):
    x = random_points(u.lattice, 500)
    return float(abs(u(x) - jax.jit(jax.vmap(solution))(x)).max())


def navier_stokes(reynolds):
    def equation(x, u, grad, hess):
        momentum = grad[:-1] @ u[:-1] + grad[-1] - laplacian(hess[:-1]) / reynolds
        return jnp.append(momentum, jnp.trace(grad[:-1]))

    return equation


def stokes(x, u, grad, hess):
    return jnp.append(grad[-1] - laplacian(hess[:-1]), jnp.trace(grad[:-1]))


def kovasznay(x):
    """Velocity and pressure at Reynolds number 40. The pressure has zero mean on [−½, 1]."""
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    decay, angle = jnp.exp(rate * x[0]), 2 * np.pi * x[1]
    mean = (np.exp(2 * rate) - np.exp(-rate)) / (3 * rate)
    across = rate / (2 * np.pi) * decay * jnp.sin(angle)
    return jnp.stack([1 - decay * jnp.cos(angle), across, (mean - decay**2) / 2])


def walls_of(flow, dim):
    """Data for the velocity alone."""
    return [*(Dirichlet(lambda x, i=i: flow(x)[i]) for i in range(dim)), None]


def history_error(u, times, solution):
    """The largest error in each component of a history, from `solution(t, x)`."""
    x = random_points(u.lattice, 200)
    at_times = jax.vmap(solution, (0, None))
    expected = jax.jit(jax.vmap(at_times, (None, 0)))(np.asarray(times, float), x)
    return np.max(abs(u(x) - expected), axis=(0, 1))
