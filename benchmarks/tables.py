"""A table of a smooth series, beside exact evaluation and interpax's cubic spline."""

import time
from collections.abc import Callable

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import chebylat as cl

from .harness import check, milliseconds, race, ratio, table

TOL = 1e-6
POINTS = 10**5
STEPS = 5000
KNOTS = 96


def smooth(x: jax.Array) -> jax.Array:
    return jnp.exp(-x @ x) * jnp.cos(3 * x[0] + 2 * x[1] - x[2])


def at_points(function: Callable, x: jax.Array) -> jax.Array:
    return function(*x.T) if isinstance(function, interpax.Interpolator3D) else function(x)


@jax.jit
def along_a_path(function: Callable, path: jax.Array) -> jax.Array:
    """One point per step, which depends on the value before, as in a time stepper."""

    def step(value: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = at_points(function, x + 0.01 * value).reshape(())
        return value, value

    return lax.scan(step, jnp.zeros(()), path)[1]


def megabytes(function: Callable) -> float:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(function)) / 1e6


def main() -> None:
    p = cl.interpolate(smooth, cl.bcc(32))
    knots = jnp.linspace(-1, 1, KNOTS)
    cubic = interpax.Interpolator3D(knots, knots, knots, p.on_grid(*[knots] * 3), method="cubic")
    start = time.perf_counter()
    ours = jax.block_until_ready(cl.tabulate(p, TOL))
    built = time.perf_counter() - start
    functions = {"table": ours, "exact": p, f"interpax's cubic on {KNOTS}³": cubic}

    x = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (POINTS, 3)))
    path = 0.9 * jnp.sin(0.01 * np.arange(STEPS)[:, None] * np.sqrt([1, 2, 3]))
    many = jax.jit(at_points)
    errors = {name: float(abs(many(f, x) - p(x)).max()) for name, f in functions.items()}
    check("the table", ours(x), p(x), TOL)
    for name, function in functions.items():
        check(name, along_a_path(function, path), along_a_path(p, path), 1e-3)

    in_bulk = race({name: lambda f=f: many(f, x) for name, f in functions.items()}, 7)
    in_steps = race({name: lambda f=f: along_a_path(f, path) for name, f in functions.items()}, 7)
    rows = (
        [
            name,
            f"{errors[name]:.0e}" if function is not p else "",
            f"{megabytes(function):.2g}",
            milliseconds(in_bulk[name]),
            ratio(in_bulk["table"], in_bulk[name]),
            milliseconds(in_steps[name] * 1e3 / STEPS),
            ratio(in_steps["table"], in_steps[name]),
        ]
        for name, function in functions.items()
    )
    timings = ["10⁵ points, ms", "table over it", "one point per step, µs", "table over it"]
    title = f"A table of bcc 32 at {TOL:g}, float64, built and compiled in {built:.1f} s"
    table(title, ["function", "error", "MB", *timings], rows)
