"""The first call of each kind of PDE in a fresh process, eager and under the user's `jit`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, evolve, solve_equation

from .harness import in_fresh_process, seconds, table

ZERO = Dirichlet(0.0)


def heat(split: bool) -> Callable:
    def start(x: Any) -> Any:
        return jnp.cos(np.pi * x / 2).prod()

    def run(a: Any) -> cl.Series:
        def diffusion(x: Any, u: Any, grad: Any, hess: Any) -> Any:
            return a * jnp.trace(hess)

        def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
            return u - u**3 + (0 if split else diffusion(x, u, grad, hess))

        linear = diffusion if split else None
        return evolve(cl.hexagonal(12), rate, ZERO, start, [0, 0.5], linear=linear, tol=1e-6)

    return run


def navier_stokes(viscosity: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
    friction = viscosity * jnp.trace(hess[:-1], axis1=1, axis2=2)
    return jnp.append(friction - grad[:-1] @ u[:-1] - grad[-1], jnp.trace(grad[:-1]))


def cavity(dim: int, speed: Any) -> list:
    lid = Dirichlet(lambda x: speed * ((1 - x[:-1] ** 2) ** 2).prod() * (x[-1] + 1) / 2)
    return [lid, *[ZERO] * (dim - 1), None]


def steady_flow(a: Any) -> cl.Series:
    return solve_equation(cl.hexagonal(12), lambda x, *u: navier_stokes(a, *u), cavity(2, 1.0))


def flow(lattice: cl.Lattice, moving: bool = False) -> Callable:
    dim = lattice.dim
    walls = (lambda t: cavity(dim, jnp.cos(t))) if moving else cavity(dim, 1.0)
    options = {"mass": [1] * dim + [0], "tol": 1e-3}
    return lambda a: evolve(
        lattice, lambda t, x, *u: navier_stokes(a, *u), walls, 0.0, [0, 0.1], **options
    )


def heat_gradient(a: Any) -> jax.Array:
    knots = np.linspace(-1, 1, 200)

    def loss(source: Any) -> Any:
        def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
            return hess[0, 0] + jnp.interp(x[0], knots, source)

        return cl.integral(evolve(cl.cartesian(24, 1), rate, ZERO, 0.0, [0, 0.5], tol=1e-6)[-1])

    return jax.grad(loss)(a * np.cos(knots))


PROBLEMS = {
    "heat with a reaction, `linear`": lambda: heat(split=True),
    "the same without": lambda: heat(split=False),
    "a steady flow": lambda: steady_flow,
    "a flow in time": lambda: flow(cl.hexagonal(12)),
    "the same on bcc 8": lambda: flow(cl.bcc(8)),
    "with moving walls": lambda: flow(cl.bcc(8), moving=True),
    "on cartesian 8": lambda: flow(cl.cartesian(8, 3)),
    "with moving walls there": lambda: flow(cl.cartesian(8, 3), moving=True),
    "a gradient in 200 parameters": lambda: heat_gradient,
}


def first_and_warm(name: str, jitted: bool) -> tuple[float, float]:
    run = PROBLEMS[name]()
    run = jax.jit(run) if jitted else run
    start = time.perf_counter()
    jax.block_until_ready(run(0.1))
    return time.perf_counter() - start, min(seconds(lambda: run(0.1)) for _ in range(3))


def main() -> None:
    def row(name: str) -> list[str]:
        (eager, _), (jitted, warm) = (in_fresh_process(first_and_warm, name, j)[0] for j in (0, 1))
        return [name, f"{eager:.1f}", f"{jitted:.1f}", f"{warm:.2g}"]

    table("First calls", ["problem", "eager, s", "under `jit`, s", "warm, s"], map(row, PROBLEMS))
