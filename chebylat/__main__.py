"""`python -m chebylat`: the three jobs against plain JAX, and the samples that a lattice saves."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import chebylat as cl

from ._demo import jobs

_POINTS = 100_000
_JOB_ROW = "{:<52}{:>14}{:>13}{:>8}"
_LATTICE_ROW = "{:<16}{:>9}{:>12}{:>12}{:>16}{:>15}"


def _runge(x: Float[Array, " dim"]) -> Float[Array, ""]:
    return 1 / (1 + 3 * jnp.sum((x - 0.1) ** 2))


def _milliseconds(work: Callable[[], Any]) -> float:
    """The best of a few runs, which leaves out compilation."""
    times = []
    for _ in range(10):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def _report_job(name: str, job: jobs.Job) -> None:
    ours = _milliseconds(job.ours)
    by_hand = min(map(_milliseconds, job.peers))
    print(_JOB_ROW.format(name, f"{ours:.2f}", f"{by_hand:.2f}", f"{ours / by_hand:.2f}"))


def _report_lattice(name: str, lattice: cl.Lattice) -> None:
    x = jax.random.uniform(jax.random.key(0), (_POINTS, lattice.dim), minval=-1)
    values = jax.vmap(_runge)(lattice.points)
    p = cl.interpolate(values, lattice)
    error = abs(p(x) - jax.vmap(_runge)(x)).max()
    times = _milliseconds(lambda: cl.transform(lattice, values)), _milliseconds(lambda: p(x))
    figures = f"{lattice.size:,}", f"{error:.1e}", f"{cl.integral(p):.7f}"
    print(_LATTICE_ROW.format(name, *figures, *(f"{each:.2f}" for each in times)))


def _compare_jobs() -> None:
    print("Three jobs on bcc(16), and by hand in JAX on the tensor grid of the same degree\n")
    print(_JOB_ROW.format("job", "chebylat, ms", "by hand, ms", "ratio"))
    lattice = cl.bcc(16)
    _report_job("256 series at 1,000 points", jobs.batch(lattice, 16, 256, 1000))
    _report_job("a fitting step on 10,000 points", jobs.fitting_step(lattice, 16, 10_000))
    _report_job("a PDE residual and its gradient, ours with faces", jobs.residual(lattice, 16))


def _compare_lattices() -> None:
    print(f"\nInterpolating 1 / (1 + 3 |x - 0.1|^2), and evaluating it at {_POINTS:,} points\n")
    header = "lattice", "samples", "max error", "integral", "transform, ms", "evaluate, ms"
    print(_LATTICE_ROW.format(*header))
    for family, dim, degree in ((cl.hexagonal, 2, 48), (cl.bcc, 3, 48)):
        lattice = family(degree)
        grid = cl.cartesian(degree, dim)
        _report_lattice(f"{dim}-D tensor grid", grid)
        _report_lattice(f"{dim}-D {family.__name__}", lattice)
        saving = 1 - lattice.size / grid.size
        print(f"  {saving:.0%} fewer samples at Euclidean degree {degree}\n")


def main() -> None:
    """Print both tables."""
    with jax.enable_x64(True):
        _compare_jobs()
        _compare_lattices()


if __name__ == "__main__":
    main()
