"""What a new box costs in memory and time, once one box has been compiled for."""

from collections.abc import Callable

import jax
import numpy as np

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, peak_gigabytes, seconds, table

BOXES = 300
_MOST_MEGABYTES = 50
_UNIT_POINTS = np.random.default_rng(0).uniform(0, 1, (200, 2))


def _product(x: jax.Array) -> jax.Array:
    return x[0] * x[1]


def _series(lattice: cl.Lattice) -> None:
    low, high = np.transpose(lattice.domain)
    p = cl.interpolate(_product, lattice)
    jax.block_until_ready([cl.laplacian(p), p * p + p, cl.norm(p), cl.error_estimate(p)])
    check("the value", p(high), high.prod(), 1e-12)
    check("the integral", cl.integral(p), ((high**2 - low**2) / 2).prod(), 1e-12)


def _fit(lattice: cl.Lattice) -> None:
    low, high = np.transpose(lattice.domain)
    x = low + (high - low) * _UNIT_POINTS
    check("the fit", cl.fit(x, x.prod(axis=1), lattice)(high), high.prod(), 1e-10)


def _minimize(lattice: cl.Lattice) -> None:
    least = cl.minimize(cl.interpolate(_product, lattice))[1]
    check("the minimum", least, np.prod(np.transpose(lattice.domain)[0]), 1e-10)


def _solve(lattice: cl.Lattice) -> None:
    centre = np.mean(lattice.domain, axis=1)
    u = cl.pde.solve(lattice, 0.0, cl.pde.Dirichlet(_product))
    check("the solution", u(centre), centre.prod(), 1e-8)


CALLS: dict[str, Callable[[cl.Lattice], None]] = {
    "interpolate, evaluate, calculus and algebra": _series,
    "`fit`": _fit,
    "`minimize`": _minimize,
    "`pde.solve`": _solve,
}


def slide(names: list[str]) -> tuple[list[list[float]], float]:
    """Each box's time for each of the calls, and the megabytes that all but the first box add."""

    def visit(box: int) -> list[float]:
        lattice = cl.hexagonal(8, domain=[(1 + box, 2 + 1.01 * box), (1, 2 + box / 100)])
        return [seconds(lambda name=name: CALLS[name](lattice)) for name in names]

    times, before = [visit(0)], _resident_megabytes()
    for box in range(1, BOXES + 1):
        times.append(visit(box))
        if _resident_megabytes() - before > _MOST_MEGABYTES:
            raise SystemExit(f"{box} boxes have added over {_MOST_MEGABYTES} MB")
    return times, _resident_megabytes() - before


def _resident_megabytes() -> float:
    # The peak would hide any growth beneath the first box's compilation.
    try:
        with open("/proc/self/status") as status:
            return int(status.read().split("VmRSS:")[1].split()[0]) * 1024 / 1e6
    except FileNotFoundError:
        return 1e3 * peak_gigabytes()


def main() -> None:
    (times, added), _ = in_fresh_process(slide, list(CALLS))
    columns = zip(CALLS, np.transpose(times), strict=True)
    table(
        f"Moving the box of hexagonal 8: {BOXES} more boxes add {added:.0f} MB",
        ["calls", "first box, ms", "each later box, ms"],
        ([name, milliseconds(time[:1]), milliseconds(time[1:])] for name, time in columns),
    )
