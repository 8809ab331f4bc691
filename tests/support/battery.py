"""A seeded battery of functions, and the measures of how well they are approximated."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

import chebylat as cl
from chebylat._accuracy.spectrum import plain_coefficients, spectrum_of
from chebylat._sampling import direct

from .models import MODELS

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


def many_dimensions(seed=0):
    """Three families in each of 4 to 8 dimensions."""
    rng, cases = np.random.default_rng(seed), []
    for dim, tol in {4: 1e-4, 5: 3e-4, 6: 1e-3, 7: 3e-3, 8: 1e-2}.items():
        shapes = families(rng, dim)
        for name in rng.choice([name for name in shapes if name != "tensor"], 3, replace=False):
            domain = np.array([BOXES["ordinary"](rng) for _ in range(dim)])
            cases.append(Case(f"{name}, {dim}-D", shapes[name], domain, 1.0, tol))
    return cases


def model(name, tol):
    f, domain, _ = MODELS[name]
    low, high = np.transpose(domain)
    return Case(name, lambda u: f(low + (u + 1) * (high - low) / 2), np.array(domain), 1.0, tol)


def models(seed=0):
    """Each model at a tolerance near one of its own."""
    rng = np.random.default_rng(seed)
    return [model(name, rng.choice(MODELS[name][2]) * rng.uniform(0.7, 1.4)) for name in MODELS]


class Counted:
    """A batched function that records the points of each call."""

    def __init__(self, f):
        self.f, self.batches = f, []

    def __call__(self, x):
        self.batches.append(np.array(x))
        return self.f(x)

    @property
    def calls(self):
        return [len(batch) for batch in self.batches]

    @property
    def points(self):
        return np.concatenate(self.batches)


def on_grid(f, axes):
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = f(grid.reshape(-1, len(axes)))
    return values.reshape(*grid.shape[:-1], *values.shape[1:])


@functools.cache
def _fresh_points(case):
    """A random grid up to 3-D. Beyond, random points that crowd towards the faces, and corners."""
    rng = np.random.default_rng(99)
    if case.dim > 3:
        points = np.cos(rng.uniform(0, np.pi, (2000, case.dim)))
        points[:100] = np.sign(points[:100])
        return points, case.shape(points)
    count = {1: 1000, 2: 100, 3: 30}[case.dim]
    axes = [np.append(np.cos(rng.uniform(0, np.pi, count)), [-1, 1]) for _ in range(case.dim)]
    return axes, on_grid(case.shape, axes)


def dense_coefficients(p):
    """`p.to_dense()`, with no compilation."""
    modes = spectrum_of(p).modes
    dense = np.zeros((*modes.max(axis=0) + 1, *p.coefficients.shape[1:]), p.coefficients.dtype)
    dense[tuple(modes.T)] = plain_coefficients(p)
    return dense


def _products(points, counts):
    tables = (chebvander(u, count - 1) for u, count in zip(points.T, counts, strict=True))
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), tables)


def true_error(case, dense):
    """The largest error of dense coefficients at fresh points, relative to max |f|."""
    where, exact = _fresh_points(case)
    if case.dim > 3:
        half = case.dim // 2
        left = _products(where[:, :half], dense.shape[:half])
        right = _products(where[:, half:], dense.shape[half : case.dim])
        partial = left @ dense.reshape(left.shape[1], -1)
        partial = partial.reshape(*right.shape, *exact.shape[1:])
        dense = np.einsum("mk,mk...->m...", right, partial)
    else:
        for axis, u in enumerate(where):
            table = chebvander(u, dense.shape[axis] - 1)
            dense = np.moveaxis(np.tensordot(table, dense, (1, axis)), 0, axis)
    return abs(dense - exact).max() / abs(exact).max()


def largest_value(case):
    return case.size * abs(_fresh_points(case)[1]).max()


def fewest_samples(case, guess):
    """The size of the smallest `best_lattice` that a search on the true error finds.

    It starts from multiples of the degrees `guess` and from equal ones, and lowers axis by axis.
    """

    @functools.cache
    def lattice(degree):
        return cl.best_lattice(degree, case.dim)

    @functools.cache
    def suffices(degree):
        p = direct.interpolant(lattice(degree), case.shape(direct.nodes_of(lattice(degree))))
        return true_error(case, dense_coefficients(p)) <= case.tol

    def lowered(degree, axes):
        stride = max(degree[axis] for axis in axes) // 4 + 1
        while stride:
            trial = tuple(n - stride * (axis in axes) for axis, n in enumerate(degree))
            if min(trial) >= 0 and suffices(trial):
                degree = trial
            else:
                stride //= 2
        return degree

    def grown(shape):
        shapes = (np.ceil(shape * 1.05**step).astype(int) for step in itertools.count(-4))
        return next(filter(suffices, (tuple(degree.tolist()) for degree in shapes)))

    axes, fitted = range(case.dim), grown(guess)
    starts, firsts = [fitted], (0, case.dim // 2)
    if case.dim <= 3:
        # The error is not monotone in each degree, so one descent can stop short.
        cube = lowered(grown(np.full(case.dim, max(fitted))), axes)
        starts, firsts = [fitted, cube, tuple(n + n // 8 + 1 for n in fitted)], axes
    found = [
        functools.reduce(lambda d, i: lowered(d, [(first + i) % case.dim]), axes, start)
        for start in starts
        for first in firsts
    ]
    return min(lattice(degree).size for degree in found)


def measure(case):
    """The error of `approximate` over its tolerance, its samples, and the fewest possible."""
    f = Counted(case)
    p = cl.approximate(f, case.domain, tol=case.tol, batched=True)
    error = true_error(case, dense_coefficients(p) / case.size)
    guess = spectrum_of(p, largest_value(case)).box(case.tol / 10) + 0.5
    return error / case.tol, sum(f.calls), fewest_samples(case, guess)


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
