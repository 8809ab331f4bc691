"""Kernels that smooth samples on a uniform grid into a function, as piecewise polynomials."""

import functools
from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre, polynomial

# The exponent's factor per step of width, which Barnett, Magland and af Klinteberg give for a grid
# of two steps per mode.
_SHARPNESS = 2.3
# The Gauss points on each step, for the core's Fourier transform. tests/evaluate judges the error.
_GAUSS_POINTS = 12


@dataclass(frozen=True)
class Kernel:
    """An "exponential of semicircle" of `core` steps, convolved with boxes up to `width` steps.

    The core, of Barnett, Magland and af Klinteberg, keeps aliasing small up to two steps per mode.
    Each box makes it vanish to one more order in the low modes, and lets the kernel bear one more
    derivative. Without a core this is the B-spline.

    A point's *place* t in [-1, 1] says where it lies between the two nearest samples.
    """

    width: int
    core: int = 0

    def spectrum(self, frequencies: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The factor by which smoothing damps a wave of each frequency, in radians per step."""
        boxes = np.sinc(frequencies / (2 * np.pi)) ** (self.width - self.core)
        if not self.core:
            return boxes
        place, weights = legendre.leggauss(_GAUSS_POINTS)
        masses = polynomial.polyval(place, _core_pieces(self.core)) * weights
        half = slice(self.core // 2)
        pairs = zip(masses[half].flat, _distances(place, self.core).T[half].flat, strict=True)
        return boxes * sum(mass * np.cos(distance * frequencies) for mass, distance in pairs)

    def weights(
        self, place: Float[Array, "*points"], square: Float[Array, "*points"]
    ) -> Float[Array, "*points width"]:
        """The weight of each neighbour, with the even powers of t taken from `square`."""
        shape = (*place.shape, self.width)
        pieces = _pieces(self).astype(place.dtype)
        place, square = (lax.broadcast_in_dim(a, shape, range(a.ndim)) for a in (place, square))

        def horner(rows: np.ndarray) -> Array:
            terms = [lax.broadcast(row, shape[:-1]) for row in rows[::-1]]
            return functools.reduce(lambda total, row: lax.add(lax.mul(total, square), row), terms)

        return horner(pieces[::2]) + place * horner(pieces[1::2])


def _distances(place: Float[np.ndarray, " n"], width: int) -> Float[np.ndarray, "n width"]:
    return (place[:, None] + width - 1 - 2 * np.arange(width)) / 2


@functools.cache
def _core_pieces(width: int) -> Float[np.ndarray, "powers width"]:
    """exp(β (√(1 − z²) − 1)) at each neighbour, as a polynomial in the place."""
    place = chebyshev.chebpts1(4 * width)
    degree = (3 * width + 2) // 4
    square = (_distances(place, width) * 2 / width) ** 2
    samples = np.exp(-_SHARPNESS * width * square / (1 + np.sqrt(1 - square)))
    pieces = np.zeros((degree + 1, width))
    for k, row in enumerate(chebyshev.chebfit(place, samples, degree)):
        pieces[: k + 1] += np.outer(chebyshev.cheb2poly([0] * k + [1]), row)
    return pieces


@functools.cache
def _pieces(kernel: Kernel) -> Float[np.ndarray, "powers width"]:
    pieces = _core_pieces(kernel.core) if kernel.core else np.ones((1, 1))
    while pieces.shape[1] < kernel.width:
        # A box one step wide covers the end of one piece and the start of the next.
        end = -polynomial.polyint(pieces, lbnd=1)
        start = polynomial.polyint(pieces, lbnd=-1)
        pieces = (np.pad(end, [(0, 0), (0, 1)]) + np.pad(start, [(0, 0), (1, 0)])) / 2
    return pieces
