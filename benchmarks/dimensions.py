"""Error against samples in 4, 6 and 8 dimensions, and the cost of the largest lattices."""

import itertools
import time
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, seconds, table

# Each method gets its largest size within each budget. The lattices' own sizes would favour them.
# smolyax pads its tensors, and needs many gigabytes beyond these.
BUDGETS = {4: (3000, 30_000), 6: (5000, 30_000), 8: (10_000, 70_000)}
FUNCTIONS = ("rotated Runge", "rotated wave", "few axes matter")


def functions(x: np.ndarray) -> np.ndarray:
    """One column for each of `FUNCTIONS`."""
    dim, rng = x.shape[-1], np.random.default_rng(0)
    turned = (x - 0.1) @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    runge = 1 / (1 + turned**2 @ np.linspace(0.5, 1.5, dim))
    uneven = 1 / (1 + (x - 0.1) ** 2 @ 8.0 ** -np.arange(dim))
    return np.stack([runge, np.cos(1 + 3 * turned[..., 0]), uneven], axis=-1)


def largest(size: Callable[[int], int], budget: int) -> int:
    return next(n for n in itertools.count(1) if size(n + 1) > budget)


def on_lattice(family: Callable, x: np.ndarray, budget: int) -> tuple[int, np.ndarray]:
    lattice = family(largest(lambda n: family(n, x.shape[1]).size, budget), x.shape[1])
    return lattice.size, np.asarray(cl.interpolate(functions, lattice, batched=True)(x))


def with_minterpy(x: np.ndarray, budget: int) -> tuple[int, np.ndarray]:
    import minterpy.dds

    def size(degree: int) -> int:
        return len(minterpy.MultiIndexSet.from_degree(x.shape[1], degree, 2.0))

    modes = minterpy.MultiIndexSet.from_degree(x.shape[1], largest(size, budget), 2.0)
    values = functions(minterpy.Grid(modes).unisolvent_nodes)
    # Its divided differences take one function at a time.
    columns = [minterpy.dds.dds(column.copy(), minterpy.Grid(modes).tree) for column in values.T]
    return len(modes), minterpy.NewtonPolynomial(modes, np.column_stack(columns))(x)


def with_smolyax(x: np.ndarray, budget: int) -> tuple[int, np.ndarray]:
    """Nested Leja nodes, with equal weights on the axes."""
    from smolyax import indices, interpolation, nodes

    dim, weights = x.shape[1], np.ones(x.shape[1])

    def size(level: int) -> int:
        return int(indices.nodeset_cardinality(weights, level + 0.5, True))

    level = largest(size, budget)
    interpolant = interpolation.SmolyakBarycentricInterpolator(
        node_gen=nodes.Leja(dim=dim), k=weights, t=level + 0.5, d_out=len(FUNCTIONS), f=functions
    )
    return size(level), np.concatenate([interpolant(part) for part in np.split(x, 10)])


def accuracy(method: str, dim: int, budget: int) -> list[str]:
    x = np.random.default_rng(1).uniform(-1, 1, (500, dim))
    if method in ("best_lattice", "cartesian"):
        size, values = on_lattice(getattr(cl, method), x, budget)
    else:
        size, values = {"minterpy": with_minterpy, "smolyax": with_smolyax}[method](x, budget)
    errors = np.sqrt(np.mean((values - functions(x)) ** 2, axis=0))
    return [f"{size:,}", *(f"{error:.0e}" for error in errors)]


def accuracy_rows() -> Iterator[list]:
    for dim, budgets in BUDGETS.items():
        methods = ("best_lattice", "cartesian", "minterpy", "smolyax")
        for budget, method in itertools.product(budgets, methods):
            yield [dim, method, *in_fresh_process(accuracy, method, dim, budget)[0]]


def stages(degree: int, dim: int) -> list[str]:
    start = time.perf_counter()
    lattice = cl.best_lattice(degree, dim)
    cells = [f"{lattice.size:,}", f"{lattice.size / (degree + 1) ** dim:.3f}"]
    cells.append(f"{time.perf_counter() - start:.2f}")
    values, x = (
        lattice.points.sum(axis=1) ** 3,
        np.random.default_rng(0).uniform(-1, 1, (1000, dim)),
    )
    first = seconds(lambda: cl.transform(lattice, values))
    p = cl.Series(lattice, cl.transform(lattice, values))
    on_device = jnp.asarray(x)
    timed = [
        (first, lambda: cl.transform(lattice, values)),
        (seconds(lambda: p(x)), lambda: p(on_device)),
    ]
    for first, work in timed:
        cells += [f"{first:.1f}", milliseconds(np.array([seconds(work) for _ in range(5)]))]
    check("evaluation", p(x), x.sum(axis=1) ** 3, 1e-11)
    return cells


def main() -> None:
    header = ["degree", "dim", "nodes", "nodes over the tensor grid's", "build, s"]
    header += ["first transform, s", "transform, ms"]
    header += ["first 1,000 points, s", "1,000 points, ms", "peak GB"]
    cases = (
        (case, *in_fresh_process(stages, *case)) for case in ((16, 4), (12, 5), (6, 7), (6, 8))
    )
    rows = ([*case, *cells, f"{memory:.2f}"] for case, cells, memory in cases)
    table("`best_lattice` in many dimensions", header, rows)
    table("Root-mean-square error", ["dim", "method", "samples", *FUNCTIONS], accuracy_rows())
