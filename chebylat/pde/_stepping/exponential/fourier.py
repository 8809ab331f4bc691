"""Waves along a periodic axis, on equally spaced nodes, as static tables for [-1, 1].

A polynomial of degree n resolves exp(iπkx) up to k = n / π: see Gottlieb and Orszag, *Numerical
Analysis of Spectral Methods* (1977), section 3. So a lattice needs no more waves than that.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from ..._space.interval import lobatto

# A low degree leaves so few waves that the first one lost would matter, so these many more are
# kept.
_SPARE_WAVES = 6


def node_count(count: int) -> int:
    """The equally spaced nodes that go with `count` polynomials. The number is even."""
    least = 2 * (math.ceil(count / np.pi) + _SPARE_WAVES)
    # The FFT is quickest with no prime factor above 5.
    return next(n for n in itertools.count(least, 2) if not pow(2 * 3 * 5, n.bit_length(), n))


def nodes(count: int) -> Float[np.ndarray, " nodes"]:
    return np.linspace(-1, 1, node_count(count), endpoint=False)


def wave_numbers(count: int, one_sided: bool) -> Float[np.ndarray, " waves"]:
    """πk in the order of the FFT. A real field needs only k ≥ 0, along one of its axes."""
    size = node_count(count)
    frequencies = np.fft.rfftfreq if one_sided else np.fft.fftfreq
    return np.pi * frequencies(size, 1 / size)


@functools.lru_cache(maxsize=8)
def from_lobatto(count: int) -> Float[np.ndarray, "nodes lobatto"]:
    """From values at the Lobatto nodes to those at the equally spaced ones, by a polynomial."""
    given = chebyshev.chebvander(lobatto(count + 1)[0], count)
    return np.linalg.solve(given.T, chebyshev.chebvander(nodes(count), count).T).T


@functools.lru_cache(maxsize=8)
def to_lobatto(count: int) -> Float[np.ndarray, "lobatto nodes"]:
    """The other way, by the waves below the Nyquist frequency."""
    size = node_count(count)
    waves = np.exp(1j * np.outer(lobatto(count + 1)[0] + 1, wave_numbers(count, True)[:-1]))
    return np.fft.irfft(waves.conj(), size)
