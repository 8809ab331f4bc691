"""Test problems of many variables, as functions of points (m, dim) in NumPy, with their boxes.

The first four are from Surjanovic and Bingham's Virtual Library of Simulation Experiments.
"""

import numpy as np

from tests.support.models import MODELS


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def decaying(x):
    return 1 / (1 + x @ np.arange(1, x.shape[1] + 1) ** -2.0 / 2)


def hidden_terms(x):
    return x[:, 0] * x[:, 1] * x[:, 2] + np.cos(x[:, 3] * x[:, 4]) + x[:, 5] ** 2


def five_that_matter(x):
    a, b, c, d, e = x[:, :: x.shape[1] // 5].T
    return np.exp(a * b / 2) + np.sin(c + d / 2) * np.cos(e) + a / (3 + e)


def cube(dim):
    return [(-1, 1)] * dim


def box(lows, highs):
    return list(zip(lows, highs, strict=True))


PROBLEMS = {
    **{name: MODELS[name][:2] for name in ("OTL circuit", "piston", "borehole")},
    "wing weight": (
        wing_weight,
        box(
            [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
            [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
        ),
    ),
    "decaying weights": (decaying, cube(30)),
    "five variables": (five_that_matter, cube(5)),
    "five of 100": (five_that_matter, cube(100)),
    "hidden terms": (hidden_terms, cube(6)),
}
