"""Test problems of many variables, as functions of points (m, dim) in NumPy, with their boxes.

The first four are from Surjanovic and Bingham's Virtual Library of Simulation Experiments.
"""

import numpy as np


def otl_circuit(x):
    rb1, rb2, rf, rc1, rc2, beta = x.T
    base = 12 * rb2 / (rb1 + rb2)
    gain = beta * (rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def borehole(x):
    rw, r, tu, hu, tl, hl, length, kw = x.T
    logarithm = np.log(r / rw)
    resistance = 1 + 2 * length * tu / (logarithm * rw**2 * kw) + tu / tl
    return 2 * np.pi * tu * (hu - hl) / (logarithm * resistance)


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume / gas * ambient
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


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
    "OTL circuit": (otl_circuit, box([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])),
    "piston": (
        piston,
        box([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]),
    ),
    "borehole": (
        borehole,
        box(
            [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
            [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
        ),
    ),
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
