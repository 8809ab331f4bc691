"""Standard test models of uncertainty quantification, as batched functions with their boxes."""

import numpy as np
from scipy.special import ndtr


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def otl_circuit(x):
    b1, b2, feedback, c1, c2, beta = x.T
    gain = beta * (c2 + 9)
    base = 12 * b2 / (b1 + b2) + 0.74
    return (base * gain + 11.35 * feedback + 0.74 * feedback * gain / c1) / (gain + feedback)


def piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / filled**2))


def borehole(x):
    well, radius, upper, head, lower, foot, length, conductivity = x.T
    log = np.log(radius / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (log * resistance)


def friedman(x):
    a, b, c, d, e = x.T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def park(x):
    a, b, c, d = x.T
    return 2 / 3 * np.exp(a + b) - d * np.sin(c) + c


def short_column(x):
    strength, moment, force, width, depth = x.T
    load = width * depth * strength
    return 1 - 4 * moment / (load * depth) - (force / load) ** 2


def cantilever(x):
    modulus, across, down, width, depth = x.T
    return 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, across / width**2)


def oscillator(x):
    mass, first, second, yielding, force, duration = x.T
    frequency = np.sqrt((first + second) / mass)
    return 3 * yielding - 2 * force / (first + second) * np.sin(frequency * duration / 2)


def hartmann(x):
    rates = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    squares = (rates * (x[:, None] - np.array(centres) / 1e4) ** 2).sum(axis=2)
    return -np.exp(-squares) @ [1, 1.2, 3, 3.2]


def wing_weight(x):
    """With two of its ten inputs fixed."""
    area, aspect, sweep, pressure, taper, thickness, load, weight = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    scale = 0.036 * area**0.758 * 260**0.0035 * pressure**0.006
    return scale * shape * (load * weight) ** 0.49 + 0.05 * area


def flood(x):
    flow, friction, downstream, upstream, length, width = x.T
    slope = (upstream - downstream) / length
    return downstream - 50 + (flow / (width * friction * np.sqrt(slope))) ** 0.6


def call_option(x):
    price, strike, term, rate, volatility = x.T
    spread = volatility * np.sqrt(term)
    d = (np.log(price / strike) + rate * term) / spread + spread / 2
    return price * ndtr(d) - strike * np.exp(-rate * term) * ndtr(d - spread)


def robot_arm(x):
    return (x[:, 3:] * np.cos(np.cumsum(x[:, :3], axis=1))).sum(axis=1)


# fmt: off
MODELS = {
    "Ishigami": (ishigami, [(-np.pi, np.pi)] * 3, (1e-4, 1e-6, 1e-9)),
    "Hartmann": (hartmann, [(0, 1)] * 3, (1e-2, 1e-3, 1e-5)),
    "Park": (park, [(0, 1)] * 4, (1e-7, 1e-9, 1e-11)),
    "Friedman": (friedman, [(0, 1)] * 5, (1e-3, 1e-5, 1e-7)),
    "short column": (
        short_column, [(4, 6), (1200, 2800), (300, 700), (5, 15), (15, 25)], (1e-2, 1e-3, 1e-4)),
    "cantilever": (
        cantilever, [(2.5e7, 3.3e7), (300, 700), (800, 1200), (2, 4), (2, 4)], (1e-2, 1e-3, 1e-4)),
    "OTL circuit": (
        otl_circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
        (1e-3, 1e-4, 1e-5)),
    "oscillator": (
        oscillator, [(0.8, 1.2), (0.7, 1.3), (0.07, 0.13), (0.35, 0.65), (0.4, 1.6), (0.4, 1.6)],
        (1e-4, 1e-5, 1e-6)),
    "piston": (
        piston,
        [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 1.1e5), (290, 296), (340, 360)],
        (3e-2, 1e-2, 3e-3)),
    "borehole": (
        borehole,
        [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
         (1120, 1680), (9855, 12045)],
        (1e-2, 3e-3, 1e-3)),
    "call option": (
        call_option, [(80, 120), (90, 110), (0.25, 1), (0.01, 0.08), (0.15, 0.35)], (1e-3, 1e-4)),
    "flood": (
        flood, [(500, 3000), (15, 45), (49, 51), (54, 56), (4990, 5010), (295, 305)], (1e-4, 1e-5)),
    "robot arm": (robot_arm, [(0, 2)] * 3 + [(0, 1)] * 3, (1e-3, 1e-4)),
    "wing weight": (
        wing_weight,
        [(150, 200), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500)],
        (1e-3, 1e-4)),
}
# fmt: on
