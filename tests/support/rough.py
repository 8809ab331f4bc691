"""Functions that are not smooth everywhere, of NumPy coordinates, and the measure of a result."""

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import ndtr

import chebylat as cl

LINE = [(-1, 1)]
STRIKE = 100
RATE = 0.05
VOLATILITY = 0.2


def kepler(anomaly, eccentricity):
    """Newton's method on E − e sin E = M, which converges from π."""
    angle = np.full_like(anomaly, np.pi)
    for _ in range(40):
        angle -= (angle - eccentricity * np.sin(angle) - anomaly) / (
            1 - eccentricity * np.cos(angle)
        )
    return angle


def moneyness(spot, time):
    spread = VOLATILITY * np.sqrt(np.maximum(time, 1e-300))
    return (np.log(spot / STRIKE) + RATE * time) / spread + spread / 2, spread


def call_option(spot, time):
    d, spread = moneyness(spot, time)
    return spot * ndtr(d) - STRIKE * np.exp(-RATE * time) * ndtr(d - spread)


def disk(x, y):
    return np.where(x**2 + y**2 < 0.4, np.exp(x), np.sin(y))


def _peak(sharpness):
    return lambda *x: 1 / (1 + sharpness * sum(part**2 for part in x))


# The function, its box, `tol`, and where it is roughest.
CASES = {
    "a kink and a jump": (
        lambda x: abs(x - 1 / np.pi) + np.sin(3 * x) * (x < -0.6),
        LINE,
        1e-13,
        [1 / np.pi],
    ),
    "√x": (np.sqrt, [(0, 1)], 1e-7, [0]),
    "a jump on a line": (
        lambda x, y: np.where(y < 0.123, np.cos(x + y), np.exp(x * y)),
        LINE * 2,
        1e-10,
        [0, 0.123],
    ),
    "a kink on a plane": (
        lambda x, y, z: abs(z - 1 / np.pi) * np.cos(y) + np.sin(x * y),
        LINE * 3,
        1e-10,
        [0, 0, 1 / np.pi],
    ),
    "a cone": (np.hypot, LINE * 2, 1e-8, [0, 0]),
    "1/(1 + 10⁴r²)": (_peak(1e4), LINE * 2, 1e-8, [0, 0]),
    "Kepler's equation": (kepler, [(0, np.pi), (0, 0.99)], 1e-10, [0, 0.99]),
    "a Black-Scholes call": (call_option, [(60, 170), (0, 1)], 1e-6, [STRIKE, 0]),
    "1/(1 + 10³r²)": (_peak(1e3), LINE * 3, 1e-6, [0, 0, 0]),
}


class Counted:
    """A function of coordinates as a `batched` one, which keeps the points that it gets."""

    def __init__(self, f):
        self.f = f
        self.batches = []

    def __call__(self, x):
        self.batches.append(x)
        return self.f(*x.T)

    @property
    def count(self):
        return sum(map(len, self.batches))


def built(f, domain, call=cl.piecewise, **options):
    """The result, and the number of samples that it took."""
    counted = Counted(f)
    return call(counted, domain, batched=True, **options), counted.count


def points_around(domain, landmark, rng, count=2000):
    """Points all over the box, and as many at every distance from the landmark."""
    low, high = np.transpose(domain)
    distances = 10 ** rng.uniform(-13, 0, (count, 1))
    near = landmark + (high - low) * distances * rng.uniform(-1, 1, (count, len(low)))
    return np.vstack([rng.uniform(low, high, (count, len(low))), near.clip(low, high)])


def by_numpy(p, x):
    """A `Piecewise` at points of its box, by NumPy alone."""
    values = np.full((len(x), *p.coefficients.shape[2:]), np.nan, p.coefficients.dtype)
    values = values.astype(np.result_type(values, float))
    lattice = p.piece(0).lattice
    dense = np.asarray(jax.vmap(lambda c: cl.Series(lattice, c).to_dense())(p.coefficients))
    # The boxes are sorted, so the piece above a cut comes later and has the last word.
    for box, array in zip(p.boxes, dense, strict=True):
        rows = ((box[:, 0] <= x) & (x <= box[:, 1])).all(axis=1)
        reference = 2 * (x[rows] - box[:, 0]) / np.ptp(box, axis=1) - 1
        tables = [chebvander(t, n - 1) for t, n in zip(reference.T, array.shape, strict=False)]
        partial = np.tensordot(tables[0], array, 1)
        for table in tables[1:]:
            partial = np.einsum("mk,mk...->m...", table, partial)
        values[rows] = partial
    return values


def relative_error(p, f, x):
    exact = f(*x.T)
    return abs(by_numpy(p, x) - exact).max() / abs(exact).max()
