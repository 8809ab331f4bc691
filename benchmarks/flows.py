"""The steady driven cavity, continued to Reynolds number 1,000, below and above the dense size."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet
from chebylat.pde._failures import checked
from chebylat.pde._steady.solve_equation import attempt

from .harness import check, in_fresh_process, seconds, table

REYNOLDS = [100.0, 400.0, 700.0, 1000.0]
DEGREES = [24, 32, 48]
ZERO = Dirichlet(0.0)
LID = Dirichlet(lambda x: 16 * x[0] ** 2 * (1 - x[0]) ** 2)
WALLS = [{(0, 0): ZERO, (0, 1): ZERO, (1, 0): ZERO, (1, 1): LID}, ZERO, None]


def navier_stokes(reynolds: Any, x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
    momentum = grad[:2] @ u[:2] + grad[2] - (hess[:2, 0, 0] + hess[:2, 1, 1]) / reynolds
    return jnp.append(momentum, grad[0, 0] + grad[1, 1])


def cavity(degree: int) -> dict[str, Any]:
    lattice = cl.cartesian(degree, 2, domain=[(0, 1), (0, 1)])
    rest = cl.Series(lattice, jnp.zeros((lattice.size, 3)))
    iterations = []

    def continued() -> cl.Series:
        flow = rest
        for reynolds in REYNOLDS:
            outcome = attempt(lattice, functools.partial(navier_stokes, reynolds), WALLS, flow)
            flow = cl.Series(lattice, checked(outcome, throw=True))
            iterations.append(int(outcome.work))
        return flow

    start = time.perf_counter()
    flow = jax.block_until_ready(continued())
    first = time.perf_counter() - start
    velocity = flow(jnp.array([0.5, 0.5]))[:2].tolist()
    warm = min(seconds(continued) for _ in range(2))
    return {"warm": warm, "first": first, "iterations": iterations[-1], "velocity": velocity}


def main() -> None:
    runs = [in_fresh_process(cavity, degree) for degree in DEGREES]
    finest = np.array(runs[-1][0]["velocity"])
    rows = []
    for degree, (run, memory) in zip(DEGREES, runs, strict=True):
        check("the velocity at the centre", run["velocity"], finest, 1e-2)
        times = f"{run['warm']:.1f}", f"{run['first']:.1f}"
        rows.append([f"cartesian {degree}", *times, run["iterations"], f"{memory:.2f}"])
    header = ["lattice", "all four, s", "the first time, s", "iterations at Re 1,000", "peak GB"]
    table("The cavity at Re 100, 400, 700 and 1,000", header, rows)
