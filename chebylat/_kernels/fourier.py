"""Real FFTs along the last axis that keep a sharded batch on its devices.

XLA gathers the whole batch before its own FFT. So where there are several devices the FFT is
written out in matrix products, which it does partition.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .arrays import like, matmul, pad_to

# The largest DFT that is one matrix product. It decides only the time.
_LARGEST_RADIX = 64


def rfft(samples: Float[Array, "lines n"]) -> Complex[Array, "lines n//2+1"]:
    if jax.device_count() == 1:
        return jnp.fft.rfft(samples)
    sums = _dft(jax.lax.complex(samples, jnp.zeros_like(samples)))
    return sums[:, : samples.shape[1] // 2 + 1]


def irfft(sums: Complex[Array, "lines n//2+1"], n: int) -> Float[Array, "lines n"]:
    if jax.device_count() == 1:
        return jnp.fft.irfft(sums, n)
    # Each sum but the first and the middle one also stands for its conjugate.
    factors = np.where(2 * np.arange(sums.shape[1]) % n, 2, 1)[None] / n
    return _dft(pad_to(sums.conj() * like(factors, sums), (len(sums), n))).real


def _roots(powers: np.ndarray, n: int) -> np.ndarray:
    return np.exp(-2j * np.pi * (powers % n / n))


def _dft(lines: Complex[Array, "lines n"]) -> Complex[Array, "lines n"]:
    """Cooley and Tukey's recursion (Math. Comp. 19, 1965).

    For n = r m, a DFT is m of length r, the twiddle factors exp(−2πi jk / n), and r of length m.
    """
    count, n = lines.shape
    radix = max(factor for factor in range(1, _LARGEST_RADIX + 1) if n % factor == 0)
    if radix == 1:
        return lines if n == 1 else _bluestein(lines)
    coarse = np.arange(radix)
    fine = np.arange(n // radix)
    butterflies = like(_roots(np.outer(coarse, coarse), radix), lines)
    partial = matmul(lines.reshape(count, radix, -1).swapaxes(1, 2), butterflies[None])
    partial = (partial * like(_roots(np.outer(fine, coarse), n)[None], lines)).swapaxes(1, 2)
    sums = _dft(partial.reshape(count * radix, -1))
    return sums.reshape(count, radix, -1).swapaxes(1, 2).reshape(count, n)


def _bluestein(lines: Complex[Array, "lines n"]) -> Complex[Array, "lines n"]:
    """A length with no small factor, as a convolution whose length is a power of two.

    Bluestein's identity, 2jk = j² + k² − (k − j)², turns the sum into one with exp(−πi j² / n).
    """
    count, n = lines.shape
    length = 1 << (2 * n - 1).bit_length()
    index = np.arange(length)
    chirp = _roots(np.minimum(index, length - index) ** 2, 2 * n)[None]
    spectrum = _dft(pad_to(lines * like(chirp[:, :n], lines), (count, length)))
    convolved = _dft((spectrum * like(np.fft.fft(chirp.conj()) / length, lines)).conj()).conj()
    return convolved[:, :n] * like(chirp[:, :n], lines)
