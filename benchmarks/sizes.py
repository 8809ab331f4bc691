"""Evaluation at every size, and what builds on it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl

from .harness import race, seconds, table
from .small import Workload

ROUNDS = 3
# From 4 to 30,000 terms, closer together where the paths meet.
DEGREES = {
    "line": (3, 63, 199, 255, 399, 2000, 30_000),
    "hexagonal": (1, 8, 16, 24, 32, 64, 180),
    "bcc": (1, 3, 5, 6, 8, 16, 33),
}
SWEEPS = [
    (Workload(1, 10**5), "value"),
    (Workload(1, 10**5), "points"),
    (Workload(1, 10**5), "coefficients"),
    (Workload(200, 50), "coefficients"),
]
PROGRAMS = {
    "value": "value",
    "points": "with the gradient in x",
    "coefficients": "with the gradient in c",
}

Call = Callable[[], Any]


def lattice_of(family: str, degree: int) -> cl.Lattice:
    return cl.cartesian(degree, 1) if family == "line" else getattr(cl, family)(degree)


def evaluation(family: str, degree: int, workload: Workload, program: str) -> Call:
    lattice = lattice_of(family, degree)
    arguments = workload.draw(lattice, np.float64)
    return functools.partial(workload.programs(lattice)[program], *arguments)


def fits(family: str, degree: int, points: int) -> Call:
    lattice = lattice_of(family, degree)
    _, x, y = Workload(2000, points).draw(lattice, np.float64)
    return functools.partial(jax.jit(jax.vmap(lambda x, y: cl.fit(x, y, lattice))), x, y)


def minima(family: str, degree: int) -> Call:
    lattice = lattice_of(family, degree)
    c, _, _ = Workload(200, 1).draw(lattice, np.float64)
    return functools.partial(jax.jit(jax.vmap(lambda c: cl.minimize(cl.Series(lattice, c))[1])), c)


def look_ups(family: str, degree: int) -> Call:
    lattice = lattice_of(family, degree)
    c, x, _ = Workload(1, 10**5).draw(lattice, np.float64)
    return functools.partial(cl.tabulate(cl.Series(lattice, c), 1e-6), x)


def steps(family: str, degree: int) -> Call:
    lattice = lattice_of(family, degree)
    c, x, _ = Workload(1, 1).draw(lattice, np.float64)

    @jax.jit
    def walk(p: cl.Series, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 10**4, lambda _, x: (x + p(x)) / 2, x)

    return functools.partial(walk, cl.Series(lattice, c / jnp.abs(c).sum()), x[0])


USES = {
    "2,000 fits of line 7 to 50 points": (fits, "line", 7, 50),
    "2,000 fits of hexagonal 4 to 100 points": (fits, "hexagonal", 4, 100),
    "200 minima of hexagonal 4": (minima, "hexagonal", 4),
    "a table of hexagonal 8 at 10⁵ points": (look_ups, "hexagonal", 8),
    "hexagonal 8 at one point after another, 10⁴ times": (steps, "hexagonal", 8),
}


def measure(prepare: Callable[..., Call], *arguments: Any) -> tuple[float, float]:
    """The seconds of a warm call, and of the first."""
    jax.clear_caches()
    call = prepare(*arguments)
    first = seconds(call)
    return race({"call": call}, ROUNDS)["call"].min(), first


def sweep() -> Iterator[list]:
    for (workload, program), family in itertools.product(SWEEPS, DEGREES):
        cases = ((evaluation, family, degree, workload, program) for degree in DEGREES[family])
        times, firsts = np.transpose([measure(*case) for case in cases])
        least_beyond = np.minimum.accumulate(times[::-1])[::-1]
        yield [
            f"{workload}, {PROGRAMS[program]}",
            family,
            *(f"{float(f'{1e3 * time:.2g}'):g}" for time in times),
            f"{max(times / least_beyond):.2f}",
            f"{max(firsts - times):.2f}",
        ]


def uses() -> Iterator[list]:
    for name, case in USES.items():
        time, first = measure(*case)
        yield [name, f"{1e3 * time:.3g}", f"{first:.2f}"]


def main() -> None:
    sizes = [f"size {number}" for number in range(1, len(DEGREES["line"]) + 1)]
    rows = ([family, *(lattice_of(family, n).size for n in own)] for family, own in DEGREES.items())
    table("The terms at each size of the sweep", ["family", *sizes], rows)
    header = ["work", "family", *(f"{size}, ms" for size in sizes)]
    header += ["most over a larger size", "longest compilation, s"]
    table("Evaluation at every size", header, sweep())
    table("What builds on evaluation", ["work", "ms", "first call, s"], uses())
