"""Long runs of `evolve`, each in a fresh process, and each checked against another method."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, Periodic, evolve, solve_equation

from .harness import in_fresh_process, seconds, table

# The run, and from its result the largest distance from the other method's.
Case = tuple[Callable[[], cl.Series], Callable[[cl.Series], Any]]

RAYLEIGH = 5000.0
WAVE_NUMBER = 3.117


def distance(found: cl.Series, expected: cl.Series) -> Any:
    return abs(found.values - expected(found.lattice.points)).max() / abs(found.values).max()


def rolls() -> Case:
    """Against `solve_equation`, with the rolls held in place by their symmetry about x = 0."""

    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        transport = hess[:, 0, 0] + hess[:, 1, 1] - grad @ u[:2]
        momentum = transport[:2] - grad[2] + jnp.array([0, RAYLEIGH * u[3]])
        return jnp.array([*momentum, grad[0, 0] + grad[1, 1], transport[3]])

    def channel(sides: Any, bottom: float) -> dict:
        return {(0, 0): sides, (0, 1): sides, (1, 0): Dirichlet(bottom), (1, 1): Dirichlet(0.0)}

    def initial(x: Any) -> Any:
        disturbance = 1e-3 * jnp.cos(WAVE_NUMBER * x[0]) * jnp.sin(np.pi * x[1])
        return jnp.array([0, 0, 0, 1 - x[1] + disturbance])

    def run() -> cl.Series:
        lattice = cl.cartesian((28, 18), 2, domain=[(0, 2 * np.pi / WAVE_NUMBER), (0, 1)])
        still = channel(Periodic(), 0.0)
        boundary = [still, still, None, channel(Periodic(), 1.0)]
        return evolve(lattice, rate, boundary, initial, [0, 3], mass=[1, 1, 0, 1], tol=1e-6)[-1]

    def judge(u: cl.Series) -> Any:
        half = cl.cartesian(18, 2, domain=[(0, np.pi / WAVE_NUMBER), (0, 1)])
        mirror = cl.pde.Neumann(0.0)
        boundary = [channel(Dirichlet(0.0), 0.0), channel(mirror, 0.0), None, channel(mirror, 1.0)]
        steady = solve_equation(half, lambda x, u, g, h: rate(0, x, u, g, h), boundary, guess=u)
        return distance(steady[1], u[1])

    return run, judge


def dispersive(
    degree: int,
    length: float,
    end: float,
    a: tuple[float, float, float],
    initial: Callable,
    **options: Any,
) -> Callable[..., cl.Series]:
    """u_t = −a₀ u u_x + a₁ u_xx − a₂ u_xxx, with or without `linear`."""

    def linear(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        return a[1] * hess[0, 0] - a[2] * third[0, 0, 0]

    def mild(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
        return -a[0] * u * grad[0]

    def whole(t: Any, x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        return mild(t, x, u, grad, hess) + linear(x, u, grad, hess, third, fourth)

    def run(split: bool, finer: int = 1) -> cl.Series:
        line = cl.cartesian(finer * degree, 1, domain=[(0, length)])
        rate, part = (mild, linear) if split else (whole, None)
        return evolve(line, rate, Periodic(), initial, [0, end], linear=part, **options)[-1]

    return run


def against_finer_waves(run: Callable[..., cl.Series], split: bool) -> Case:
    return lambda: run(split), lambda u: distance(u, run(True, finer=2))


def kdv_burgers() -> Case:
    def initial(x: Any) -> Any:
        return jnp.exp(-2 * (x[0] - 5) ** 2) / 8

    return against_finer_waves(dispersive(1023, 10, 10, (1, 1e-4, 2e-4), initial), split=True)


def zabusky_kruskal() -> Case:
    run = dispersive(320, 2, 1, (1, 0, 0.022**2), lambda x: jnp.cos(np.pi * x[0]), tol=1e-5)
    return against_finer_waves(run, split=False)


def soliton() -> Case:
    run = dispersive(160, 32, 1, (6, 0, 1), lambda x: 2 / jnp.cosh(x[0] - 14) ** 2)
    return against_finer_waves(run, split=False)


CASES = {
    "Rayleigh-Bénard rolls at Ra = 5,000, cartesian (28, 18), `tol` 1e-6": rolls,
    "KdV-Burgers to t = 10, degree 1023, with `linear`": kdv_burgers,
    "Zabusky and Kruskal's KdV to t = 1, degree 320, `tol` 1e-5": zabusky_kruskal,
    "a KdV soliton to t = 1, degree 160": soliton,
}


def measure(name: str) -> list[float]:
    run, judge = CASES[name]()
    start = time.perf_counter()
    u = jax.block_until_ready(run())
    first = time.perf_counter() - start
    return [seconds(run), first, float(judge(u))]


def main() -> None:
    rows = []
    for name in CASES:
        (warm, first, error), _ = in_fresh_process(measure, name)
        rows.append([name, f"{warm:.2g}", f"{first:.1f}", f"{error:.0e}"])
    table("Long runs", ["problem", "s", "first call, s", "distance"], rows)
