"""What the look at the resolution adds to an eager call, the first time and warm."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet
from chebylat.pde._eigenproblems import eigenmodes
from chebylat.pde._steady import solve, solve_equation
from chebylat.pde._stepping import evolve

from .harness import in_fresh_process, milliseconds, seconds, table
from .pde_first_calls import cavity, navier_stokes

ZERO = Dirichlet(0.0)


def bump(x: jax.Array) -> jax.Array:
    return jnp.exp(-4 * x @ x) * (1 - x**2).prod()


PROBLEMS: dict[str, Callable] = {
    "`solve`, hexagonal 24": lambda: solve.attempt(cl.hexagonal(24), bump, ZERO),
    "`solve` with advection, bcc 24": lambda: solve.attempt(
        cl.bcc(24), bump, ZERO, advection=[9.0, 0, 0]
    ),
    "a steady flow, hexagonal 24": lambda: solve_equation.attempt(
        cl.hexagonal(24), lambda x, *u: navier_stokes(0.1, *u), cavity(2, 1.0)
    ),
    "6 eigenvalues, hexagonal 24": lambda: eigenmodes.attempt(
        cl.hexagonal(24), lambda x, u, grad, hess: x @ x * u - jnp.trace(hess), ZERO, 6
    ),
    "heat with a reaction, hexagonal 24": lambda: evolve.attempt(
        cl.hexagonal(24), lambda t, x, u, grad, hess: jnp.trace(hess) - u**3, ZERO, bump, [0, 0.5]
    ),
}


def times_of(name: str) -> list[list[float]]:
    """The seconds for the result and for its review, in each call."""
    rows = []
    for _ in range(8):
        start = time.perf_counter()
        outcome = PROBLEMS[name]()
        outcome.status.block_until_ready()
        rows.append([time.perf_counter() - start, seconds(outcome.review)])
    return rows


def main() -> None:
    rows = []
    for name in PROBLEMS:
        first, *warm = np.array(in_fresh_process(times_of, name)[0])
        warm = np.median(warm, axis=0)
        added = (f"{own[1] / own[0]:.0%}" for own in (first, warm))
        rows.append([name, f"{first[0]:.1f}", next(added), milliseconds(warm[0]), next(added)])
    table("The warning's cost", ["problem", "first call, s", "added", "warm, ms", "added"], rows)
