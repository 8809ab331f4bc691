"""Sparse grids: samples, errors and times, beside smolyax and PyChebyshev's tensor train."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl
from tests.support.simulations import PROBLEMS, cube, decaying

from .harness import check, milliseconds, race, ratio, table

TOLERANCES = {
    "OTL circuit": 1e-6,
    "piston": 1e-3,
    "borehole": 1e-4,
    "wing weight": 1e-4,
    "decaying weights": 1e-3,
    "five variables": 1e-6,
    "five of 100": 1e-6,
    "hidden terms": 1e-8,
}
# With 30 axes, the tensor train's count of its grid overflows.
COMPARED = "OTL circuit", "piston", "borehole", "wing weight"
TIMED_POINTS = 1000


class Problem:
    """A function that counts its samples, and 10⁴ points that judge a result."""

    def __init__(self, name: str) -> None:
        self.f, self.box = PROBLEMS[name]
        self.dim = len(self.box)
        self.x = np.random.default_rng(0).uniform(*np.transpose(self.box), (10_000, self.dim))
        self.exact = self.f(self.x)
        self.count = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.count += len(x)
        return self.f(x)

    def error(self, values: Any) -> float:
        return float(abs(np.ravel(values) - self.exact).max() / abs(self.exact).max())


def ours(problem: Problem, tol: float) -> cl.Series:
    return cl.approximate(problem, problem.box, tol=tol, batched=True, sparse=True)


def tolerance_rows() -> Iterator[list]:
    for name, tol in TOLERANCES.items():
        problem = Problem(name)
        p = ours(problem, tol)
        error = problem.error(p(problem.x))
        estimate = cl.error_estimate(p) / abs(problem.exact).max()
        counts = f"{problem.count:,}", f"{p.lattice.size:,}"
        yield [
            name,
            problem.dim,
            f"{tol:.0e}",
            *counts,
            f"{error / tol:.2f}",
            f"{estimate / error:.2g}",
        ]


def with_smolyax(problem: Problem, p: cl.Series, count: int) -> Callable:
    """On at most `count` Leja points. It does not adapt, so it is told our degree on each axis."""
    from smolyax import indices, interpolation, nodes

    degrees = cl.truncate(p, cl.error_estimate(p) / 10).lattice.modes.max(axis=0).clip(1)
    order = np.argsort(-degrees, stable=True)
    weights = degrees.max() / degrees[order]
    back = order.argsort()
    interpolant = interpolation.SmolyakBarycentricInterpolator(
        node_gen=nodes.Leja(domains=np.array(problem.box, float)[order]),
        k=weights,
        t=indices.find_approximate_threshold(weights, count, nested=True),
        d_out=1,
        f=lambda x: problem(np.atleast_2d(x)[:, back]),
    )
    return lambda x: np.concatenate(
        [interpolant(part[:, order]) for part in np.array_split(x, len(x) // 250)]
    )


def with_tensor_train(problem: Problem, tol: float) -> Callable:
    """The first of growing nodes and ranks that meets `tol`. Only its own samples count."""
    from pychebyshev import ChebyshevTT

    for nodes, rank in [
        (4, 2),
        (5, 3),
        (6, 3),
        (8, 4),
        (11, 5),
        (15, 6),
        (22, 7),
        (32, 8),
        (48, 8),
    ]:
        problem.count = 0
        train = ChebyshevTT(
            lambda x, _: float(problem(np.array([x]))[0]),
            problem.dim,
            [list(bounds) for bounds in problem.box],
            [nodes] * problem.dim,
            max_rank=rank,
            tolerance=tol / 10,
        )
        train.build(verbose=False, seed=0)
        if problem.error(train.eval_batch(problem.x)) <= tol:
            break
    return train.eval_batch


def peer_rows() -> Iterator[list]:
    for name in COMPARED:
        problems = [Problem(name) for _ in range(3)]
        p = ours(problems[0], TOLERANCES[name])
        methods = {
            "chebylat": p,
            "smolyax": with_smolyax(problems[1], p, problems[0].count),
            "tensor train": with_tensor_train(problems[2], TOLERANCES[name]),
        }
        x = problems[0].x[:TIMED_POINTS]
        times = race({label: lambda g=g, x=x: g(x) for label, g in methods.items()}, rounds=3)
        cells = (
            (f"{own.count:,}", f"{own.error(g(own.x)):.0e}", milliseconds(times[label]))
            for own, (label, g) in zip(problems, methods.items(), strict=True)
        )
        yield [name, *("; ".join(cell) for cell in cells)]


def by_hand_rows() -> Iterator[list]:
    """Against a gather from a table of every T_k, which is what a user would write."""
    for (degree, dim), count in itertools.product([(3, 12), (6, 8), (2, 100)], [1, 1000]):
        grid = cl.sparse(degree, dim)
        rng = np.random.default_rng(0)
        p = cl.Series(grid, rng.normal(size=grid.size))
        x = jnp.asarray(rng.uniform(-1, 1, (count, dim)))

        @jax.jit
        def by_hand(p: cl.Series, x: jax.Array, degree: int = degree) -> jax.Array:
            def step(pair: tuple, _: None) -> tuple:
                return (pair[1], 2 * x.T * pair[1] - pair[0]), pair[0]

            _, waves = jax.lax.scan(step, (jnp.ones_like(x.T), x.T), length=degree + 1)
            factors = (waves[k, axis] for axis, k in enumerate(p.lattice.modes.T))
            return p.coefficients @ math.prod(factors)

        check("by hand", by_hand(p, x), p(x), 1e-10)
        call = jax.jit(lambda p, x: p(x))
        contenders = {"ours": call, "by hand": by_hand}
        times = race({k: lambda g=g, p=p, x=x: g(p, x) for k, g in contenders.items()}, rounds=3)
        yield [
            degree,
            dim,
            f"{grid.size:,}",
            count,
            milliseconds(times["ours"]),
            ratio(*times.values()),
        ]


def search_rows() -> Iterator[list]:
    for dim, budget in itertools.product((10, 100), (10_000, 100_000)):
        start = time.perf_counter()
        cl.approximate(decaying, cube(dim), batched=True, max_points=budget, throw=False)
        yield [dim, f"{budget:,}", f"{time.perf_counter() - start:.1f}"]


def main() -> None:
    header = [
        "function",
        "axes",
        "`tol`",
        "samples",
        "modes",
        "error over `tol`",
        "estimate over error",
    ]
    table("To a tolerance", header, tolerance_rows())
    title = "Samples; relative error; microseconds for each point"
    table(title, ["function", "chebylat", "smolyax", "tensor train"], peer_rows())
    header = ["degree", "axes", "modes", "points", "ms", "over JAX by hand"]
    table("Evaluation", header, by_hand_rows())
    table("The search's own time", ["axes", "samples", "seconds"], search_rows())
