"""`from_grid` and evaluation, beside interpax's cubic spline and JAX's `map_coordinates`."""

import functools
import time
from collections.abc import Callable, Iterator

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, race, ratio, table

FIELDS = 256
SIDE = 128
POINTS = 10**4
# The highest wave number of the fields on [-1, 1]²: one wave across the box, or four.
WAVE_NUMBERS = (3, 12)
AXIS = np.linspace(-1, 1, SIDE)


def fields(highest: float, x: np.ndarray) -> np.ndarray:
    """Waves in random directions under a Gaussian, with the field on the last axis."""
    rng = np.random.default_rng(0)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, FIELDS))
    vectors = highest * rng.uniform(0.5, 1, FIELDS) * np.array([np.cos(angles), np.sin(angles)])
    return np.sin(x @ vectors + phases) * np.exp(-np.sum(x**2, axis=-1, keepdims=True))


@functools.partial(jax.jit, static_argnums=0)
def ours(degree: int, values: jax.Array, x: jax.Array) -> jax.Array:
    return cl.from_grid([AXIS, AXIS], values, cl.hexagonal(degree))(x)


@jax.jit
def cubic(values: jax.Array, x: jax.Array) -> jax.Array:
    axis = jnp.asarray(AXIS, x.dtype)
    return interpax.interp2d(*x.T, axis, axis, values, method="cubic")


@jax.jit
def linear(values: jax.Array, x: jax.Array) -> jax.Array:
    """Mapped over the last axis, which is its quickest layout."""
    places = list((x.T + 1) * (SIDE - 1) / 2)
    return jax.vmap(lambda own: map_coordinates(own, places, 1, "nearest"), 2, 1)(values)


def row(highest: float, dtype: type, name: str, peer: Callable) -> list[object]:
    x = np.random.default_rng(1).uniform(-1, 1, (POINTS, 2))
    truth = fields(highest, x)
    grid = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1)
    data = jnp.asarray(fields(highest, grid), dtype), jnp.asarray(x, dtype)
    error = float(abs(peer(*data) - truth).max())
    degree = next(n for n in range(highest, 60) if abs(ours(n, *data) - truth).max() <= error)
    times = race({"ours": lambda: ours(degree, *data), "peer": lambda: peer(*data)})
    figures = map(milliseconds, times.values())
    return [highest, dtype.__name__, name, f"{error:.0e}", degree, *figures, ratio(*times.values())]


def batch_rows() -> Iterator[list[object]]:
    for highest in WAVE_NUMBERS:
        for dtype in np.float64, np.float32:
            yield row(highest, dtype, "interpax, cubic", cubic)
            yield row(highest, dtype, "`map_coordinates`, linear", linear)


def first_call(side: int, dim: int, degree: int) -> float:
    axes = [np.linspace(-1, 1, side)] * dim
    values = functools.reduce(np.multiply.outer, np.sin(degree / 4 * np.array(axes)))
    start = time.perf_counter()
    p = jax.block_until_ready(cl.from_grid(axes, values, cl.best_lattice(degree, dim)))
    elapsed = time.perf_counter() - start
    check("from_grid", p(np.full(dim, 0.3)), np.sin(0.3 * degree / 4) ** dim, 1e-4)
    return elapsed


def large_rows() -> Iterator[list[object]]:
    for side, dim, degree in (2000, 2, 100), (2000, 2, 1000), (10**6, 1, 100), (10**6, 1, 10**4):
        elapsed, gigabytes = in_fresh_process(first_call, side, dim, degree)
        yield [f"{side:,}{'²' * (dim == 2)}", degree, f"{elapsed:.1f}", f"{gigabytes:.2f}"]


def main() -> None:
    header = ["wave number", "type", "peer", "error", "our degree", "ms", "peer, ms", "ratio"]
    table(f"{FIELDS} fields of {SIDE}², from data to {POINTS:,} points", header, batch_rows())
    table("One large grid, first call", ["points", "degree", "s", "peak GB"], large_rows())
