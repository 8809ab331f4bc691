"""Eigenproblems with a mass or `near`: the time of a call, its memory, and its error."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, eigenmodes

from .harness import check, in_fresh_process, milliseconds, seconds, table

ZERO = Dirichlet(0.0)
CLAMPED = ZERO, Neumann(0.0)
# The least load that buckles a clamped unit square, and the first eigenvalue of Stokes's equations.
BUCKLING = 52.344691168


def timed(work: Callable[[], Any], expected: Any, tolerance: float) -> list[str]:
    """The warm time, the first, and the error of the first eigenvalues."""
    first = seconds(work)
    results = []
    warm = seconds(lambda: results.append(work()) or results)
    values = results[0][0][: len(expected)]
    check("the eigenvalues", values, expected, tolerance)
    error = abs(values - np.array(expected)).max() / np.abs(expected).max()
    return [milliseconds(np.array(warm)), f"{first:.1f}", f"{error:.0e}"]


def advection_and_diffusion() -> list:
    drift = np.array([2.0, -1.0, 3.0])

    def operator(x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        return drift @ grad - jnp.trace(hess)

    expected = drift @ drift / 4 + np.pi**2 / 4 * np.repeat([3, 6, 9, 11], [1, 3, 3, 3])
    work = functools.partial(eigenmodes, cl.bcc(24), operator, ZERO, 10, near=0.0)
    return ["ten modes of advection and diffusion", "bcc 24", *timed(work, expected, 1e-10)]


def orr_sommerfeld() -> list:
    def operator(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> jax.Array:
        viscous = (fourth[0, 0, 0, 0] - 2 * hess[0, 0] + u) / 10_000j
        return (1 - x[0] ** 2) * (hess[0, 0] - u) + 2 * u - viscous

    options = {"mass": lambda x, u, grad, hess: hess[0, 0] - u, "near": 0.25}
    work = functools.partial(eigenmodes, cl.cartesian(80, 1), operator, CLAMPED, 4, **options)
    times = timed(work, [0.23752649 + 0.00373967j], 3e-8)
    return ["four modes of Orr-Sommerfeld, Re 10,000", "cartesian 80", *times]


def stokes() -> list:
    def operator(x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        return jnp.append(grad[2] - hess[:2, 0, 0] - hess[:2, 1, 1], grad[0, 0] + grad[1, 1])

    problem = cl.hexagonal(24, domain=[(0, 1)] * 2), operator, [ZERO, ZERO, None], 4
    work = functools.partial(eigenmodes, *problem, mass=[1, 1, 0], near=0.0)
    return ["four modes of Stokes flow in a square", "hexagonal 24", *timed(work, [BUCKLING], 1e-8)]


def buckling() -> list:
    def plate(x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> jax.Array:
        return jnp.einsum("iijj", fourth)

    problem = cl.hexagonal(32, domain=[(0, 1)] * 2), plate, CLAMPED, 4
    work = functools.partial(eigenmodes, *problem, mass=lambda x, u, grad, hess: -jnp.trace(hess))
    return ["four buckling loads of a plate", "hexagonal 32", *timed(work, [BUCKLING], 1e-8)]


def main() -> None:
    header = ["problem", "lattice", "ms", "first call, s", "error", "peak GB"]
    runs = map(in_fresh_process, (buckling, orr_sommerfeld, stokes, advection_and_diffusion))
    table("Eigenproblems", header, ([*row, f"{memory:.2f}"] for row, memory in runs))
