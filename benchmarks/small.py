"""Small series and batches, beside the same sums written out by hand."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

import chebylat as cl

from .harness import check, milliseconds, race, ratio, table

RNG = np.random.default_rng(0)
DTYPES = (np.float64, np.float32)
TOLERANCES = {np.float64: 1e-11, np.float32: 2e-3}
LATTICES = {
    "line 15": cl.cartesian(15, 1),
    "line 199": cl.cartesian(199, 1),
    "hexagonal 8": cl.hexagonal(8),
    "hexagonal 16": cl.hexagonal(16),
    "bcc 6": cl.bcc(6),
    "4-D grid 3": cl.cartesian(3, 4),
}


@dataclass(frozen=True)
class Workload:
    """So many series at so many points, which they share or each have their own of."""

    series: int
    points: int
    shared: bool = False

    def __str__(self) -> str:
        kind = "" if self.series == 1 else " shared" if self.shared else " own"
        return f"{self.series:,} × {self.points:,}{kind}"

    def draw(self, lattice: cl.Lattice, dtype: type) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Coefficients, points, and a weight for each value."""
        lead = () if self.series == 1 else (self.series,)
        coefficients = RNG.normal(size=(*lead, lattice.size))
        x = RNG.uniform(-1, 1, (*(() if self.shared else lead), self.points, lattice.dim))
        weights = RNG.normal(size=(*lead, self.points))
        return tuple(jnp.asarray(array, dtype) for array in (coefficients, x, weights))

    def mapped(self, function: Callable) -> Callable:
        """A function of one series' coefficients and its points, for all the series."""
        return function if self.series == 1 else jax.vmap(function, (0, None if self.shared else 0))

    def programs(self, lattice: cl.Lattice) -> dict[str, Callable]:
        """The value, alone and with each gradient, as functions of what `draw` gives."""
        value = self.mapped(lambda c, x: cl.Series(lattice, c)(x))
        jet = self.mapped(lambda c, x: jax.vmap(jax.value_and_grad(cl.Series(lattice, c)))(x))

        def in_coefficients(c: jax.Array, x: jax.Array, weights: jax.Array) -> tuple:
            values, pull_back = jax.vjp(lambda c: value(c, x), c)
            return values, *pull_back(weights)

        return {
            "value": jax.jit(lambda c, x, _: value(c, x)),
            "points": jax.jit(lambda c, x, _: jet(c, x)),
            "coefficients": jax.jit(in_coefficients),
        }


WORKLOADS = [
    Workload(1, 10**6),
    Workload(1000, 1000, shared=True),
    Workload(5000, 50),
    Workload(10**5, 1),
]


def chebyshev_rows(x: jax.Array, count: int) -> list[jax.Array]:
    rows = [jnp.ones_like(x), x]
    while len(rows) < count:
        rows.append(2 * x * rows[-1] - rows[-2])
    return rows


def by_hand(modes: np.ndarray, coefficients: jax.Array, x: jax.Array) -> jax.Array:
    """Nested sums over the modes. There is no box, no NaN outside it, and no tie."""
    rows = [chebyshev_rows(x[..., axis], top + 1) for axis, top in enumerate(modes.max(axis=0))]

    def nested(chosen: np.ndarray, axis: int) -> jax.Array:
        if axis == len(rows):
            return coefficients[chosen[0]]
        degrees = modes[chosen, axis]
        parts = (nested(chosen[degrees == k], axis + 1) * rows[axis][k] for k in np.unique(degrees))
        return functools.reduce(operator.add, parts)

    return nested(np.arange(len(modes)), 0)


def untied(lattice: cl.Lattice) -> np.ndarray:
    """Which basis functions are a single mode."""
    dense = np.asarray(cl.Series(lattice, np.ones(lattice.size)).to_dense())
    return dense[tuple(lattice.modes.T)] == 1


def first_slope(modes: np.ndarray, coefficients: np.ndarray, point: np.ndarray) -> float:
    """The derivative along the first axis at one point, by NumPy."""
    unit = np.eye(modes.max() + 1)
    series = [chebyshev.chebder(unit), *[unit] * (len(point) - 1)]
    factors = (chebyshev.chebval(*pair)[k] for *pair, k in zip(point, series, modes.T, strict=True))
    return coefficients @ math.prod(factors)


def against_hand(name: str, workload: Workload, dtype: type) -> list[str]:
    lattice = LATTICES[name]
    c, x, weights = workload.draw(lattice, dtype)
    c *= untied(lattice)
    hand = jax.jit(workload.mapped(functools.partial(by_hand, lattice.modes)))
    programs = workload.programs(lattice)
    work = {key: functools.partial(run, c, x, weights) for key, run in programs.items()}

    tolerance = TOLERANCES[dtype]
    values = hand(c, x)
    check(name, work["value"](), values, tolerance)
    pairing = (np.asarray(work["coefficients"]()[1], float) * c).sum()
    check("the gradient in c", pairing, (np.asarray(values, float) * weights).sum(), 10 * tolerance)
    first = (np.asarray(a, float).reshape(-1, a.shape[-1])[0] for a in (c, x))
    slope = np.asarray(work["points"]()[1]).flat[0]
    check("the gradient in x", slope, first_slope(lattice.modes, *first), tolerance)

    times = race({"hand": lambda: hand(c, x), **work}, rounds=3)
    return [milliseconds(times["hand"]), *(ratio(times[key], times["hand"]) for key in work)]


QUARTIC = cl.cartesian(4, 1)


def einsum_layer(weights: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.einsum("bik,iko->bo", jnp.stack(chebyshev_rows(x, QUARTIC.size), axis=-1), weights)


def basis_layer(weights: jax.Array, x: jax.Array) -> jax.Array:
    basis = cl.Series(QUARTIC, jnp.eye(QUARTIC.size, dtype=x.dtype))
    return jnp.einsum("bik,iko->bo", basis(x[..., None]), weights)


def activations_layer(weights: jax.Array, x: jax.Array) -> jax.Array:
    each_input = jax.vmap(lambda c, x: cl.Series(QUARTIC, c)(x[:, None]), (0, 1))
    return each_input(weights, x).sum(axis=0)


def activations_by_hand(weights: jax.Array, x: jax.Array) -> jax.Array:
    each_input = jax.vmap(lambda c, x: by_hand(QUARTIC.modes, c, x[:, None, None]), (0, 1))
    return each_input(weights, x).sum(axis=0)


LAYERS = {
    "`einsum`": einsum_layer,
    "one series as the basis": basis_layer,
    "a series for each input": activations_layer,
    "the same by hand": activations_by_hand,
}


def network(dtype: type) -> list[str]:
    shapes = (64, QUARTIC.size, 32), (32, QUARTIC.size, 10), (1400, 64), (1400, 10)
    *weights, x, y = (jnp.asarray(RNG.normal(size=shape) / 10, dtype) for shape in shapes)

    @functools.partial(jax.jit, static_argnums=0)
    def step(layer: Callable, weights: list, x: jax.Array, y: jax.Array) -> list:
        def loss(weights: list) -> jax.Array:
            output = functools.reduce(lambda x, own: layer(own, jnp.tanh(x)), weights, x)
            return jnp.mean((output - y) ** 2)

        return jax.tree.map(operator.sub, weights, jax.grad(loss)(weights))

    work = {name: functools.partial(step, layer, weights, x, y) for name, layer in LAYERS.items()}
    for name, run in work.items():
        check(name, run()[0], work["`einsum`"]()[0], TOLERANCES[dtype])
    theirs, *ours = race(work).values()
    return [dtype.__name__, milliseconds(theirs), *(ratio(times, theirs) for times in ours)]


def runge(x: jax.Array) -> jax.Array:
    return 1 / (1 + jnp.sum((x - 0.1) ** 2, axis=-1))


def at_equal_accuracy(family: Callable, degree: int) -> list:
    """A tensor grid, and the least lattice that is as accurate."""
    dim = family(degree).dim
    x = jnp.asarray(RNG.uniform(-1, 1, (10**6, dim)))
    probes = np.asarray(x[:2000])

    def error(p: cl.Series) -> float:
        at = chebyshev.chebval2d if dim == 2 else chebyshev.chebval3d
        return abs(at(*probes.T, np.asarray(p.to_dense())) - runge(probes)).max()

    grid = cl.interpolate(runge, cl.cartesian(degree, dim))
    candidates = (cl.interpolate(runge, family(n)) for n in itertools.count(degree - 1))
    p = next(p for p in candidates if error(p) <= error(grid))
    times = race({"ours": lambda: p(x), "grid": lambda: grid(x)}, rounds=5)
    sizes = p.lattice.size, grid.lattice.size
    timings = milliseconds(times["ours"]), ratio(times["ours"], times["grid"])
    return [family.__name__, f"{error(grid):.0e}", *sizes, *timings]


def hand_rows(dtype: type) -> Iterator[list]:
    for name, workload in itertools.product(LATTICES, WORKLOADS):
        yield [name, LATTICES[name].size, workload, *against_hand(name, workload, dtype)]
        jax.clear_caches()


def main() -> None:
    header = ["lattice", "terms", "series × points", "by hand, ms", "value"]
    header += ["with the gradient in x", "with the gradient in c"]
    for dtype in DTYPES:
        title = f"Small series over the hand-written value, {dtype.__name__}"
        table(title, header, hand_rows(dtype))
    header = ["type", "`einsum`, ms", *list(LAYERS)[1:]]
    table("A network's training step over the `einsum` version", header, map(network, DTYPES))
    header = ["family", "error", "terms", "the grid's", "ms", "over the grid"]
    cases = [(cl.hexagonal, degree) for degree in (6, 12, 16, 20, 24, 32)]
    cases += [(cl.bcc, degree) for degree in (4, 6, 8, 10)]
    rows = itertools.starmap(at_equal_accuracy, cases)
    table("Lattices against the tensor grid at equal accuracy, 10⁶ points", header, rows)
