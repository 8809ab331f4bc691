"""`piecewise`: its samples, its time to build, and its evaluation beside peers."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import chebylat as cl
from tests.support import rough

from .harness import check, in_fresh_process, milliseconds, race, ratio, seconds, table
from .small import by_hand, untied

RNG = np.random.default_rng(0)
POINTS = 10**5
SMOOTH = {
    "exp x, 1-D": (np.exp, 1, 1e-12),
    "sin 20x, 1-D": (lambda x: np.sin(20 * x), 1, 1e-10),
    "sin 10x cos 7y": (lambda x, y: np.sin(10 * x) * np.cos(7 * y), 2, 1e-10),
    "1/(2 + r²), 3-D": (lambda x, y, z: 1 / (2 + x**2 + y**2 + z**2), 3, 1e-8),
    "exp(x + yz − w)": (lambda x, y, z, w: np.exp(x + y * z - w), 4, 1e-6),
}


def sample_rows() -> Iterator[list]:
    for name, (f, domain, tol, landmark) in rough.CASES.items():
        p, count = rough.built(f, domain, tol=tol)
        error = rough.relative_error(p, f, rough.points_around(domain, landmark, RNG))
        yield [name, len(domain), f"{tol:g}", f"{count:,}", len(p.boxes), f"{error / tol:.2g}"]


def smooth_rows() -> Iterator[list]:
    for name, (f, dim, tol) in SMOOTH.items():
        _, ours = rough.built(f, rough.LINE * dim, tol=tol)
        _, whole = rough.built(f, rough.LINE * dim, cl.approximate, tol=tol)
        yield [name, f"{tol:g}", f"{ours:,}", f"{ours / whole:.1f}"]


def build(dim: int, frequency: float) -> list[float]:
    """The pieces of a traced function with a kink, and the seconds that they take."""
    found = []

    def f(x: jax.Array) -> jax.Array:
        return abs(x[0] - 0.3) + jnp.prod(jnp.sin(frequency * x))

    time = seconds(lambda: found.append(cl.piecewise(f, rough.LINE * dim, tol=1e-8)))
    return [len(found[0].boxes), time]


def build_rows() -> Iterator[list]:
    for dim, frequency in (1, 3000), (1, 40_000), (2, 40), (2, 120):
        (count, time), peak = in_fresh_process(build, dim, frequency)
        yield [dim, f"{count:,}", f"{time:.1f}", f"{peak:.2f}"]


def even_pieces(dim: int, depth: int, tol: float) -> tuple[cl.Piecewise, np.ndarray, np.ndarray]:
    """Random coefficients on a box that is halved `depth` times, and its tree as a heap."""
    halvings = np.bincount(np.arange(depth) % dim, minlength=dim)
    breaks = [np.linspace(-1, 1, 2**count + 1) for count in halvings]
    p = cl.piecewise(lambda x: x[:, 0], rough.LINE * dim, tol=tol, breaks=breaks, batched=True)
    kept = untied(p.piece(0).lattice)
    p = jax.tree.map(lambda c: jnp.asarray(RNG.normal(size=c.shape) * kept), p)
    boxes = np.array([rough.LINE * dim], float)
    cuts = []
    for level in range(depth):
        middles = boxes[:, level % dim].mean(axis=1)
        cuts.append(middles)
        boxes = np.repeat(boxes, 2, axis=0)
        boxes[0::2, level % dim, 1] = boxes[1::2, level % dim, 0] = middles
    order = np.lexsort(boxes[:, ::-1, 0].T).argsort()
    return p, np.concatenate(cuts), order


def descent_by_hand(p: cl.Piecewise, cuts: np.ndarray, order: np.ndarray) -> Callable:
    """A loop down the tree, then a fused sum with a gather for each term."""
    depth = len(order).bit_length() - 1
    dim = len(p.domain)
    axes = np.repeat(np.arange(depth) % dim, 2 ** np.arange(depth))
    tables = axes, cuts, p.boxes[order].mean(axis=2), np.ptp(p.boxes[order], axis=2) / 2
    modes = p.piece(0).lattice.modes

    @jax.jit
    def evaluate(tables: tuple, terms: jax.Array, x: jax.Array) -> jax.Array:
        axes, cuts, centres, half_widths = tables

        def descend(_: Any, node: jax.Array) -> jax.Array:
            coordinate = jnp.take_along_axis(x, axes[node][:, None], axis=1)[:, 0]
            return 2 * node + 1 + (coordinate >= cuts[node])

        leaf = lax.fori_loop(0, depth, descend, jnp.zeros(len(x), int)) - len(cuts)
        gathered = [row[leaf] for row in terms]
        return by_hand(modes, gathered, (x - centres[leaf]) / half_widths[leaf])

    return functools.partial(evaluate, jax.device_put(tables), p.coefficients[order].T)


def evaluation_rows() -> Iterator[list]:
    call = jax.jit(lambda p, x: p(x))
    jet = jax.jit(lambda p, x: jax.vmap(jax.value_and_grad(p))(x))
    training = jax.jit(jax.grad(lambda p, x: (p(x) ** 2).sum()))
    cases = (1, 4, 1e-8), (1, 9, 1e-8), (1, 14, 1e-8), (2, 9, 1e-6), (2, 9, 1e-8), (3, 9, 1e-6)
    for dim, depth, tol in cases:
        p, cuts, order = even_pieces(dim, depth, tol)
        x = jnp.asarray(RNG.uniform(-1, 1, (POINTS, dim)))
        hand = descent_by_hand(p, cuts, order)
        first = seconds(functools.partial(call, p, x))
        check("the pieces", call(p, x), hand(x), 1e-9)
        work = {
            "ours": functools.partial(call, p, x),
            "hand": functools.partial(hand, x),
            "jet": functools.partial(jet, p, x),
            "training": functools.partial(training, p, x),
            "one": functools.partial(call, p, x[0]),
        }
        times = race(work, rounds=5)
        yield [
            *(dim, f"{len(p.boxes):,}", p.coefficients.shape[1], milliseconds(times["ours"])),
            ratio(times["ours"], times["hand"]),
            *(ratio(times[name], times["ours"]) for name in ("jet", "training")),
            *(f"{1e6 * np.median(times['one']):.0f}", f"{first:.1f}"),
        ]


def chebpy_rows() -> Iterator[list]:
    """chebpy finds no breaks in a callable, so it is told them."""
    from chebpy import chebfun

    f, domain, tol, _ = rough.CASES["a kink and a jump"]
    x = RNG.uniform(-1, 1, POINTS)
    ours, count = rough.built(f, domain, tol=tol)
    counted = rough.Counted(f)
    # Its nodes lie on the breaks, so the pieces must end short of the jump.
    ends = [-1, -0.6 - 1e-15, -0.6, 1 / np.pi, 1]
    told = chebfun(lambda x: counted(np.reshape(x, (-1, 1))), ends)
    blind = chebfun(f, domain[0], n=count)
    functions = {
        "`piecewise`": (lambda: ours(x[:, None]), count),
        "chebpy, told the breaks": (lambda: told(x), counted.count),
        "chebpy, at our samples": (lambda: blind(x), count),
    }
    yield from peer_rows(functions, f(x))


def interpax_rows() -> Iterator[list]:
    import interpax

    f, domain, tol, landmark = rough.CASES["a cone"]
    x = jnp.asarray(rough.points_around(domain, landmark, RNG, POINTS // 2))
    ours, count = rough.built(f, domain, tol=tol)
    knots = np.linspace(-1, 1, round(count**0.5))
    cubic = interpax.Interpolator2D(knots, knots, f(knots[:, None], knots), method="cubic")
    functions = {
        "`piecewise`": (lambda: ours(x), count),
        "interpax's cubic": (functools.partial(jax.jit(lambda x: cubic(*x.T)), x), len(knots) ** 2),
    }
    yield from peer_rows(functions, f(*x.T))


def peer_rows(functions: dict[str, tuple[Callable, int]], exact: np.ndarray) -> Iterator[list]:
    times = race({name: run for name, (run, _) in functions.items()}, rounds=5)
    for name, (run, count) in functions.items():
        error = abs(np.asarray(run()) - exact).max() / abs(exact).max()
        ours = times["`piecewise`"]
        yield [
            name,
            f"{count:,}",
            f"{error:.0e}",
            milliseconds(times[name]),
            ratio(ours, times[name]),
        ]


def main() -> None:
    table(
        "Samples",
        ["function", "axes", "`tol`", "samples", "pieces", "error over `tol`"],
        sample_rows(),
    )
    table("Smooth functions", ["function", "`tol`", "samples", "over `approximate`"], smooth_rows())
    table("Building, compilation included", ["axes", "pieces", "s", "peak GB"], build_rows())
    header = ["axes", "pieces", "terms", "ms", "over by hand", "with the gradient in x"]
    header += ["gradient in c", "one point, µs", "first call, s"]
    table("Evaluation at 10⁵ points", header, evaluation_rows())
    header = ["method", "samples", "error", "10⁵ points, ms", "ours over it"]
    table("A kink and a jump in 1-D", header, chebpy_rows())
    table("A cone in 2-D", header, interpax_rows())
