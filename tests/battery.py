"""A seeded battery of functions, and an interpolant in plain NumPy to measure them with.

`python -m tests.battery [seed]` prints the figures of docs/adaptive.md.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import scipy.fft
from numpy.polynomial.chebyshev import chebvander

import chebylat as cl

BOXES = {
    "ordinary": lambda rng: np.array([0, rng.uniform(1, 3)]) + rng.uniform(-2, 0),
    "tiny": lambda rng: np.array([-1, rng.uniform(0.5, 2)]) * 1e-40,
    "huge": lambda rng: np.array([0, rng.uniform(0.5, 2)]) * 1e40,
    "far-off": lambda rng: np.array([0, rng.uniform(1, 3)]) + 1e4,
}
SIZES = (1.0, 1e-100, 1e100, 1e-7, 1e12)
TOLERANCES = {1: (1e-6, 1e-10, 1e-13), 2: (1e-5, 1e-8, 1e-11), 3: (1e-4, 1e-6, 1e-8)}


def _franke(u):
    x, y = 4.5 * (u[:, 0] + 1), 4.5 * (u[:, -1] + 1)
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def families(rng, dim):
    """Functions on [-1, 1]^dim. They vary more slowly in more dimensions, to stay affordable."""
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    rates = rng.uniform(0.5, 1.5, dim) * {1: 5, 2: 2, 3: 1.1}.get(dim, 1.5 / dim)
    centre, phase = rng.uniform(-0.5, 0.5, dim), rng.uniform(0, 2 * np.pi)
    slope = turn @ rates

    def z(u):
        return (u - centre) @ turn * rates

    def square(v):
        return (v**2).sum(axis=1)

    def corner(u):
        return (1 + (1 + u * np.sign(slope)) @ abs(slope) / 2) ** -(dim + 1.0)

    return {
        "Genz oscillatory": lambda u: np.cos(phase + 4 * u @ slope),
        "Genz product peak": lambda u: 1 / (1 + z(u) ** 2).prod(axis=1),
        "Genz corner peak": corner,
        "Genz Gaussian": lambda u: np.exp(-2 * square(z(u))),
        "Runge": lambda u: 1 / (1 + square(u) * rates.mean() ** 2),
        "Franke": _franke,
        "odd": lambda u: np.tanh(u @ slope / 1.5),
        "even": lambda u: np.cos(3 * rates[0] * square(u)),
        "ripple": lambda u: np.sin(25 * rates[0] * u[:, -1] + phase) * np.exp(u.sum(axis=1) / 2),
        "near a branch": lambda u: np.log(1 + 0.3 / rates[0] + u[:, 0]) * np.cos(u[:, -1]),
        "vector": lambda u: np.stack([np.sin(2 * u @ slope), np.exp(-square(z(u)))], axis=1),
        "tensor": lambda u: np.cos(z(u)[:, :, None] * [1.0, 2.0] + phase),
        "complex wave": lambda u: np.exp(3j * u @ slope - square(u)),
        "complex pole": lambda u: 1 / (u @ slope - 0.3 - 1.5j),
    }


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    shape: Callable
    domain: np.ndarray
    size: float
    tol: float

    @property
    def dim(self):
        return len(self.domain)

    def __call__(self, x):
        low, high = self.domain.T
        return self.size * self.shape(2 * (x - low) / (high - low) - 1)


def battery(seed=0):
    rng, cases = np.random.default_rng(seed), []
    for dim in (1, 2, 3):
        for name, shape in families(rng, dim).items():
            box = list(BOXES)[(len(cases) + seed) % len(BOXES)]
            domain = np.array([BOXES[box](rng) for _ in range(dim)])
            # Points near 1e4 are rounded by 1e-12, which the functions amplify.
            tol = max(rng.choice(TOLERANCES[dim]), 1e-8 * (box == "far-off"))
            size = SIZES[len(cases) % len(SIZES)]
            cases.append(Case(f"{name}, {dim}-D, {box}", shape, domain, size, float(tol)))
    return cases


class Counted:
    """A batched function that records how many points each call had."""

    def __init__(self, f):
        self.f, self.calls = f, []

    def __call__(self, x):
        self.calls.append(len(x))
        return self.f(x)


def on_grid(f, axes):
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = f(grid.reshape(-1, len(axes)))
    return values.reshape(*grid.shape[:-1], *values.shape[1:])


def dense_interpolant(shape, lattice):
    """Dense coefficients of the interpolant on an unshifted Bravais lattice.

    The nodes are part of a tensor grid. Zeros elsewhere make the spectrum repeat on the reciprocal
    lattice, and the interpolant is the copy nearest to the origin.
    """
    periods, words = np.array(lattice.periods), (2 * np.array(lattice.motif)).astype(int)
    values = on_grid(shape, [np.cos(np.pi * np.arange(p + 1) / p) for p in periods])
    spread = np.zeros_like(values)
    for word in words:
        nodes = tuple(slice(bit, None, 2) for bit in word)
        spread[nodes] = values[nodes]
    spectrum = scipy.fft.dctn(spread, 1, axes=range(lattice.dim))
    k = np.ix_(*(np.arange(p + 1) for p in periods))
    inside, copies = True, 0
    for turns in itertools.product((-1, 0, 1, 2), repeat=lattice.dim):
        if not (words @ turns % 2).any():
            steps = zip(k, turns * periods, lattice.scale, strict=True)
            gain = sum((v * (v - 2 * j) / s**2 for j, v, s in steps if v), np.zeros(()))
            inside, copies = inside & (gain > -1e-9), copies + (abs(gain) < 1e-9)
    halves = [np.where(j, 2, 1) / p for j, p in zip(k, periods, strict=True)]
    weights = functools.reduce(np.multiply, halves) * inside / copies / len(words)
    return (spectrum.T * weights.T).T


@functools.cache
def _fresh_grid(case):
    rng, count = np.random.default_rng(99), {1: 1000, 2: 100, 3: 30}[case.dim]
    axes = [np.append(np.cos(rng.uniform(0, np.pi, count)), [-1, 1]) for _ in range(case.dim)]
    return axes, on_grid(case.shape, axes)


def true_error(case, dense):
    """The largest error of dense coefficients on a random grid, relative to max |f|."""
    axes, exact = _fresh_grid(case)
    for axis, u in enumerate(axes):
        table = chebvander(u, dense.shape[axis] - 1)
        dense = np.moveaxis(np.tensordot(table, dense, (1, axis)), 0, axis)
    return abs(dense - exact).max() / abs(exact).max()


def largest_value(case):
    return case.size * abs(_fresh_grid(case)[1]).max()


@functools.cache
def smallest_sufficient(case):
    """The degrees of the smallest `best_lattice` that a search on the true error finds."""

    @functools.cache
    def lattice(degree):
        return cl.best_lattice(degree, case.dim)

    @functools.cache
    def suffices(degree):
        return true_error(case, dense_interpolant(case.shape, lattice(degree))) <= case.tol

    def lowered(degree, axes):
        stride = max(degree[axis] for axis in axes) // 4 + 1
        while stride:
            trial = tuple(n - stride * (axis in axes) for axis, n in enumerate(degree))
            if min(trial) >= 0 and suffices(trial):
                degree = trial
            else:
                stride //= 2
        return degree

    axes = range(case.dim)
    sizes = (round(6 * 1.3**step) for step in itertools.count())
    cube = lowered(next(d for n in sizes if suffices(d := (n,) * case.dim)), axes)
    # The error is not monotone in each degree, so start also from the spectrum's own proportions.
    fine = abs(dense_interpolant(case.shape, cl.cartesian(max(cube) + 4, case.dim)))
    box = np.argwhere(fine > fine.max() * case.tol / 10).max(axis=0)[: case.dim] + 1
    shapes = (tuple(np.ceil(box * 1.05**step).astype(int).tolist()) for step in itertools.count(-4))
    fitted = next(filter(suffices, shapes))
    found = [
        functools.reduce(lambda d, i: lowered(d, [(first + i) % case.dim]), axes, start)
        for start in (cube, fitted, tuple(n + n // 8 + 1 for n in fitted))
        for first in axes
    ]
    return min(found, key=lambda degree: lattice(degree).size)


def measure(case):
    """The error of `approximate` over its tolerance, and its samples over the fewest possible."""
    f = Counted(case)
    p = cl.approximate(f, case.domain, tol=case.tol, batched=True)
    error = true_error(case, np.asarray(p.to_dense()) / case.size)
    fewest = cl.best_lattice(smallest_sufficient(case), case.dim).size
    return error / case.tol, sum(f.calls) / fewest


def estimate_ratios(cases):
    """`error_estimate` over the true error, on lattices from unresolved to nearly resolved."""
    lattices = [cl.cartesian(n, 1) for n in (12, 25, 64)]
    lattices += [cl.hexagonal(10), cl.padua(25), cl.octagonal(24), cl.hexagonal(41)]
    lattices += [cl.bcc(6), cl.fcc(11), cl.bcc(16)]
    for lattice, case in itertools.product(lattices, cases):
        if lattice.dim == case.dim:
            p = cl.interpolate(case.size * case.shape(np.asarray(lattice.points)), lattice)
            error = true_error(case, np.asarray(p.to_dense()) / case.size)
            if error > 1e-13:
                yield float(cl.error_estimate(p)) / (error * largest_value(case))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cases = battery(*map(int, sys.argv[1:]))
    errors, samples = np.transpose([measure(case) for case in cases])
    ratios = np.array(list(estimate_ratios(cases)))
    for name, row in (("error / tol", errors), ("samples / fewest", samples), ("estimate", ratios)):
        print(f"{name}: least {row.min():.2g}, median {np.median(row):.3g}, most {row.max():.3g}")
    print(f"the estimate is below the error in {np.sum(ratios < 1)} of {len(ratios)}")
