"""Genz's test integrands on [0, 1]^dim, with their integrals in closed form."""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.special import erf

SMOOTH = ("oscillatory", "product peak", "corner peak", "Gaussian")
ROUGH = ("continuous", "discontinuous")
# The sum of the rates, which sets how hard each family is.
_RATES = dict(zip(SMOOTH + ROUGH, (9.0, 7.25, 1.85, 7.03, 20.4, 4.3), strict=True))


def integrand(name, dim, rng, hardness=1.0):
    """A batched function of the family with random parameters, and its integral."""
    a, u = rng.uniform(0.2, 1, dim), rng.uniform(0.1, 0.9, dim)
    a *= hardness * _RATES[name] / a.sum()
    if name == "oscillatory":
        exact = np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(np.sinc(a / 2 / np.pi))
        return lambda x: np.cos(2 * np.pi * u[0] + x @ a), exact
    if name == "product peak":
        exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
        return lambda x: 1 / (a**-2 + (x - u) ** 2).prod(axis=1), exact
    if name == "corner peak":
        # The closed form is an alternating sum that cancels, so it is taken in fractions.
        rates = list(map(Fraction, a))
        corners = itertools.product((0, 1), repeat=dim)
        total = sum(
            (-1) ** sum(c) / sum(itertools.compress(rates, c), Fraction(1)) for c in corners
        )
        exact = float(total / math.factorial(dim) / math.prod(rates))
        return lambda x: (1 + x @ a) ** -(dim + 1.0), exact
    if name == "Gaussian":
        exact = np.prod(np.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u)))
        return lambda x: np.exp(-(((x - u) * a) ** 2).sum(axis=1)), exact
    if name == "continuous":
        exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
        return lambda x: np.exp(-abs(x - u) @ a), exact
    u[2:] = 1
    return lambda x: np.exp(x @ a) * (x < u).all(axis=1), np.prod(np.expm1(a * u) / a)
