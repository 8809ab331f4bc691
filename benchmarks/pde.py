"""Steady problems on lattices, on tensor grids and by finite differences; a residual's cost."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, race, ratio, seconds, table


def exact(x: Any) -> Any:
    return 1 / (1 + 2 * ((x - 0.1) ** 2).sum(axis=-1))


def source(x: Any) -> Any:
    return (4 * x.shape[-1] - 16) * exact(x) ** 2 + 16 * exact(x) ** 3


def error_of(u: cl.Series, solution: Callable, tolerance: float) -> str:
    x = np.random.default_rng(0).uniform(*np.transpose(u.lattice.domain), (5000, u.lattice.dim))
    expected = jax.vmap(solution)(x)
    check("the solution", u(x), expected, tolerance)
    return f"{abs(u(x) - expected).max():.0e}"


def first_and_warm(work: Callable[[], Any]) -> list[str]:
    first = seconds(work)
    return [milliseconds(np.array([seconds(work) for _ in range(3)])), f"{first:.1f}"]


# Every problem takes a traced factor of 1, so that the compiler cannot solve any of it.
def poisson(lattice: cl.Lattice, one: jax.Array) -> cl.Series:
    return cl.pde.solve(lattice, lambda x: one * source(x), cl.pde.Dirichlet(exact))


def nonlinear(lattice: cl.Lattice, one: jax.Array) -> cl.Series:
    def diffusion(x: jax.Array) -> jax.Array:
        return one + 0.3 * jnp.sin(x[0] + x[1])

    def load(x: jax.Array) -> jax.Array:
        return (
            diffusion(x) * source(x) - jax.grad(diffusion)(x) @ jax.grad(exact)(x) + exact(x) ** 3
        )

    terms = {"diffusion": diffusion, "nonlinearity": lambda x, u, grad: u**3}
    return cl.pde.solve(lattice, load, cl.pde.Dirichlet(exact), **terms)


def against_the_grid() -> Iterator[list]:
    pairs = {
        "hexagonal 128": (cl.hexagonal(128), cl.cartesian(128, 2)),
        "bcc 32": (cl.bcc(32), cl.cartesian(32, 3)),
    }
    problems = {"Poisson": poisson, "variable diffusion and u³": nonlinear}
    for (name, lattices), (title, problem) in itertools.product(pairs.items(), problems.items()):
        programs = (jax.jit(functools.partial(problem, lattice)) for lattice in lattices)
        ours, grid = (functools.partial(program, 1.0) for program in programs)
        times = race({"ours": ours, "grid": grid}).values()
        errors = (error_of(work(), exact, 1e-7) for work in (ours, grid))
        yield [title, name, *map(milliseconds, times), ratio(*times), *errors]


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
    start = time.perf_counter()
    if dim == 2:
        u = scipy.sparse.linalg.spsolve(matrix.tocsc(), right, permc_spec="MMD_AT_PLUS_A")
    else:
        u, _ = scipy.sparse.linalg.cg(matrix, right, rtol=1e-8)
    elapsed, error = time.perf_counter() - start, abs(u - exact(x[inner]).ravel()).max()
    return [f"{count}^{dim}", milliseconds(elapsed), f"{error:.0e}"]


def kovasznay() -> list:
    """At Reynolds number 40, with data for the velocity alone."""
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)

    def flow(x: jax.Array) -> jax.Array:
        decay, angle = jnp.exp(rate * x[0]), 2 * np.pi * x[1]
        across = rate / (2 * np.pi) * decay * jnp.sin(angle)
        pressure = ((np.exp(2 * rate) - np.exp(-rate)) / (3 * rate) - decay**2) / 2
        return jnp.stack([1 - decay * jnp.cos(angle), across, pressure])

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        momentum = grad[:2] @ u[:2] + grad[2] - (hess[:2, 0, 0] + hess[:2, 1, 1]) / 40
        return jnp.append(momentum, grad[0, 0] + grad[1, 1])

    lattice = cl.hexagonal((16, 26), domain=[(-0.5, 1), (-0.5, 1.5)])
    walls = [cl.pde.Dirichlet(lambda x, i=i: flow(x)[i]) for i in range(2)]
    work = functools.partial(cl.pde.solve_equation, lattice, equation, [*walls, None])
    return [
        "Kovasznay flow",
        "hexagonal (16, 26)",
        *first_and_warm(work),
        error_of(work(), flow, 1e-10),
    ]


def training_step() -> list:
    space = cl.pde.Space(cl.bcc(48), cl.pde.Dirichlet(exact))

    def equation(x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        return jnp.trace(hess) + source(x) + exact(x) ** 3 - u**3

    step = jax.jit(jax.value_and_grad(lambda y: jnp.sum(space.residual(equation, y) ** 2)))
    work = functools.partial(step, space.project(exact))
    times, size = first_and_warm(work), f"{work()[0] ** 0.5:.0e}"
    return ["`Space.residual` and its gradient, at the solution", "bcc 48", *times, size]


def modes() -> list:
    def membrane(x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        return -jnp.trace(hess)

    work = functools.partial(cl.pde.eigenmodes, cl.bcc(32), membrane, cl.pde.Dirichlet(0.0), 10)
    times, values = first_and_warm(work), work()[0]
    expected = np.pi**2 / 4 * np.repeat([3, 6, 9, 11], [1, 3, 3, 3])
    check("the eigenvalues", values, expected, 1e-10)
    return [
        "ten eigenmodes of the Laplacian",
        "bcc 32",
        *times,
        f"{abs(values - expected).max():.0e}",
    ]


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
    header = ["equation", "lattice", "ms", "tensor grid, ms", "ratio", "error", "grid's error"]
    table("`solve`, against a tensor grid of the same degree", header, against_the_grid())
    rows = itertools.starmap(finite_differences, [(2, 1000), (3, 128)])
    table("Poisson's equation by finite differences", ["grid", "ms", "error"], rows)
    header = ["problem", "lattice", "ms", "first call, s", "error", "peak GB"]
    runs = map(in_fresh_process, (kovasznay, training_step, modes))
    table("Larger problems", header, ([*row, f"{memory:.2f}"] for row, memory in runs))
    cases = {"hexagonal 128": cl.hexagonal(128), "bcc 32": cl.bcc(32), "bcc 64": cl.bcc(64)}
    header = ["lattice", "u", "u and one second derivative", "u and the Laplacian"]
    table("`residual`, in transforms", header, itertools.starmap(residual_row, cases.items()))
