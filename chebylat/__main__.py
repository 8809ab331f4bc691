"""`python -m chebylat`: the main job, on a lattice and on the tensor grid of the same degree."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import chebylat as cl

_POINTS = 100_000
_ROW = "{:<16}{:>9}{:>12}{:>12}{:>16}{:>15}"


def _runge(x: Float[Array, " dim"]) -> Float[Array, ""]:
    return 1 / (1 + 3 * jnp.sum((x - 0.1) ** 2))


def _milliseconds(work: Callable[[], Any]) -> str:
    """The best of a few runs, which leaves out compilation."""
    times = []
    for _ in range(6):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return f"{1e3 * min(times):.2f}"


def _report(name: str, lattice: cl.Lattice) -> None:
    x = jax.random.uniform(jax.random.key(0), (_POINTS, lattice.dim), minval=-1)
    values = jax.vmap(_runge)(lattice.points)
    p = cl.interpolate(values, lattice)
    error = abs(p(x) - jax.vmap(_runge)(x)).max()
    times = _milliseconds(lambda: cl.transform(lattice, values)), _milliseconds(lambda: p(x))
    print(_ROW.format(name, f"{lattice.size:,}", f"{error:.1e}", f"{cl.integral(p):.7f}", *times))


def main() -> None:
    """Print the samples, error and time of each lattice."""
    print(f"Interpolating 1 / (1 + 3 |x - 0.1|^2), and evaluating it at {_POINTS:,} points\n")
    print(
        _ROW.format("lattice", "samples", "max error", "integral", "transform, ms", "evaluate, ms")
    )
    with jax.enable_x64(True):
        for family, dim, degree in ((cl.hexagonal, 2, 48), (cl.bcc, 3, 48)):
            lattice = family(degree)
            grid = cl.cartesian(degree, dim)
            _report(f"{dim}-D tensor grid", grid)
            _report(f"{dim}-D {family.__name__}", lattice)
            saving = 1 - lattice.size / grid.size
            print(f"  {saving:.0%} fewer samples at Euclidean degree {degree}\n")


if __name__ == "__main__":
    main()
