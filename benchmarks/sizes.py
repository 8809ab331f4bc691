"""Evaluation at every size, and what builds on it, beside an earlier revision of the code.

Each revision runs in a process of its own, and the two take turns.
"""

import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl

from .harness import ROOT, check, import_from, race, revision, seconds, table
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
# In a worker: the call that was prepared last.
_prepared: dict[str, Call] = {}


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


def _first_call(prepare: Callable[..., Call], *arguments: Any) -> tuple[float, np.ndarray]:
    """Its seconds, and its last array. Both workers draw the same random numbers."""
    jax.clear_caches()
    call = _prepared["call"] = prepare(*arguments)
    return seconds(call), np.asarray(jax.tree.leaves(call())[-1])


def _warm_call() -> float:
    return float(race(_prepared, rounds=1)["call"][0])


def compare(workers: list[ProcessPoolExecutor], *case: Any) -> tuple[float, float, float]:
    """Our seconds, those over the earlier revision's, and how much longer our first call took."""
    ours, theirs = (worker.submit(_first_call, *case).result() for worker in workers)
    check(str(case), ours[1], theirs[1], 1e-8)
    rounds = [[worker.submit(_warm_call).result() for worker in workers] for _ in range(ROUNDS)]
    warm, earlier = np.min(rounds, axis=0)
    return warm, warm / earlier, (ours[0] - warm) - (theirs[0] - earlier)


def sweep(workers: list[ProcessPoolExecutor]) -> Iterator[list]:
    for (workload, program), family in itertools.product(SWEEPS, DEGREES):
        cases = ((evaluation, family, degree, workload, program) for degree in DEGREES[family])
        times, ratios, waits = np.transpose([compare(workers, *case) for case in cases])
        least_beyond = np.minimum.accumulate(times[::-1])[::-1]
        yield [
            f"{workload}, {PROGRAMS[program]}",
            family,
            ", ".join(f"{float(f'{1e3 * time:.2g}'):g}" for time in times),
            f"{max(times / least_beyond):.2f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
            f"{max(waits):+.2f}",
        ]


def uses(workers: list[ProcessPoolExecutor]) -> Iterator[list]:
    for name, case in USES.items():
        time, ratio, wait = compare(workers, *case)
        yield [name, f"{1e3 * time:.3g}", f"{ratio:.2f}", f"{wait:+.2f}"]


def main(baseline: str = "b06ea2d") -> None:
    sizes = ([family, [lattice_of(family, n).size for n in own]] for family, own in DEGREES.items())
    table("The sizes of the sweep", ["family", "terms"], sizes)
    start = functools.partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with (
        revision(baseline) as earlier,
        start(import_from, (ROOT,)) as ours,
        start(import_from, (earlier,)) as theirs,
    ):
        against = [f"over {baseline}", "first call's growth, s"]
        header = ["work", "family", "ms at each size", "most over a larger size", *against]
        table("Evaluation at every size", header, sweep([ours, theirs]))
        table("What builds on evaluation", ["work", "ms", *against], uses([ours, theirs]))
