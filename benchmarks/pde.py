"""Poisson's equation on lattices, on tensor grids and by finite differences; a residual's cost."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import chebylat as cl
from chebylat.pde._solve import attempt

from .harness import check, in_fresh_process, milliseconds, race, ratio, seconds, table

_PATIENCE_SECONDS = 20


def exact(x: Any) -> Any:
    return 1 / (1 + 2 * ((x - 0.1) ** 2).sum(axis=-1))


def source(x: Any) -> Any:
    return (4 * x.shape[-1] - 16) * exact(x) ** 2 + 16 * exact(x) ** 3


def spectral(family: str, *arguments: int) -> list:
    lattice, boundary = getattr(cl, family)(*arguments), cl.pde.Dirichlet(exact)
    solve = jax.jit(lambda one: attempt(lattice, lambda x: one * source(x), boundary))
    first = seconds(lambda: solve(1.0))
    warm = np.array([seconds(lambda: solve(1.0)) for _ in range(7)])
    outcome, x = solve(1.0), np.random.default_rng(0).uniform(-1, 1, (5000, lattice.dim))
    values = cl.Series(lattice, outcome.result)(x)
    check("the solution", values, exact(x), 1e-7)
    error = f"{abs(values - exact(x)).max():.0e}"
    return [f"{lattice.size:,}", int(outcome.work), milliseconds(warm), f"{first:.1f}", error]


def finite_differences(dim: int, count: int) -> list:
    """Second-order differences on count^dim inner points, solved directly in 2-D and else by CG."""
    line = np.linspace(-1, 1, count + 2)
    x = np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1)
    inner, edge = (slice(1, -1),) * dim, exact(x)
    edge[inner] = 0
    right = source(x) * (line[1] - line[0]) ** 2
    right += sum(np.roll(edge, step, axis) for axis in range(dim) for step in (1, -1))
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (count, count))
    matrix, right = functools.reduce(scipy.sparse.kronsum, [second] * dim), right[inner].ravel()
    steps, start = [], time.perf_counter()
    if dim == 2:
        u = scipy.sparse.linalg.spsolve(matrix.tocsc(), right, permc_spec="MMD_AT_PLUS_A")
    else:
        u, _ = scipy.sparse.linalg.cg(matrix, right, rtol=1e-8, callback=lambda _: steps.append(1))
    elapsed, error = time.perf_counter() - start, abs(u - exact(x[inner]).ravel()).max()
    return [f"{len(u):,}", len(steps) or "direct", milliseconds(elapsed), "", f"{error:.0e}"]


def poisson_rows() -> Iterator[list]:
    for dim, family, degree in ((2, "hexagonal", 128), (3, "bcc", 32)):
        for case in ((family, degree), ("cartesian", degree, dim)):
            row, memory = in_fresh_process(spectral, *case)
            yield [f"{dim}-D {case[0]} {degree}", *row, f"{memory:.2f}"]
        for step in itertools.count():
            count = round((500 if dim == 2 else 64) * 4 ** (step / dim))
            row, memory = in_fresh_process(finite_differences, dim, count)
            if step == 0 or float(row[2]) > 1e3 * _PATIENCE_SECONDS:
                yield [f"{dim}-D finite differences", *row, f"{memory:.2f}"]
                if step:
                    break


def residual_row(name: str, lattice: cl.Lattice) -> list:
    u = cl.interpolate(exact, lattice)
    equations = {
        "value": lambda x, u, grad, hess: u,
        "one": lambda x, u, grad, hess: u + hess[0, 0],
        "laplacian": lambda x, u, grad, hess: u + jnp.trace(hess),
    }
    work = {"transform": lambda: u.values}
    for key, equation in equations.items():
        program = functools.partial(cl.pde.residual, equation, boundary=cl.pde.Dirichlet(0.0))
        work[key] = functools.partial(jax.jit(program), u)
    times = race(work)
    return [name, *(ratio(times[key], times["transform"]) for key in equations)]


def main() -> None:
    header = ["method", "unknowns", "iterations", "ms", "first call, s", "max error", "peak GB"]
    table("Poisson's equation", header, poisson_rows())
    cases = {"hexagonal 128": cl.hexagonal(128), "bcc 32": cl.bcc(32), "bcc 64": cl.bcc(64)}
    header = ["lattice", "u", "u and one second derivative", "u and the Laplacian"]
    table("A residual, in transforms", header, itertools.starmap(residual_row, cases.items()))
