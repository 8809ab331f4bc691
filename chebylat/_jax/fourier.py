"""Real FFTs along the last axis that keep a sharded batch on its devices.

XLA gathers the whole batch before its own FFT. So in a program that spans several devices the FFT
is written out in matrix products, which it does partition. Only a primitive's lowering knows how
many devices that is.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Complex, Float

from .arrays import PRECISION, along, like, pad_to
from .fusion import devices_of, lower_bare
from .internals import define_batching

# The largest DFT that is one matrix product. It decides only the time.
_LARGEST_RADIX = 64


def rfft(samples: Float[Array, "lines n"]) -> Complex[Array, "lines n//2+1"]:
    return _rfft_p.bind(samples, n=samples.shape[-1], transposed=False)


def irfft(sums: Complex[Array, "lines n//2+1"], n: int) -> Float[Array, "lines n"]:
    return _rfft_p.bind(sums.conj() * _inverse_weights(n, sums), n=n, transposed=True)


def _inverse_weights(n: int, sums: Array) -> Array:
    """Each sum but the first and the middle one also stands for its conjugate."""
    weights = np.where(2 * np.arange(n // 2 + 1) % n, 2, 1) / n
    return like(along(weights, -1, sums.ndim), sums)


def _by_fft(array: Array, *, n: int, transposed: bool) -> Array:
    if transposed:
        return jnp.fft.irfft(array.conj() / _inverse_weights(n, array), n)
    return jnp.fft.rfft(array)


def _by_products(array: Array, *, n: int, transposed: bool) -> Array:
    if transposed:
        return _dft(pad_to(array, (*array.shape[:-1], n))).real
    return _dft(lax.complex(array, jnp.zeros_like(array)))[..., : n // 2 + 1]


def _result_type(array: Any, *, n: int, transposed: bool) -> Any:
    length = n if transposed else n // 2 + 1
    dtype = np.finfo(array.dtype).dtype if transposed else np.result_type(array.dtype, np.complex64)
    return array.update(shape=(*array.shape[:-1], length), dtype=dtype, weak_type=False)


def _lower(context: Any, operand: Any, **static: Any) -> Any:
    algorithm = _by_fft if devices_of(context) == 1 else _by_products
    return lower_bare(functools.partial(algorithm, **static), context, operand)


def _transpose(cotangent: Array, _: Any, *, n: int, transposed: bool) -> list[Array]:
    return [_rfft_p.bind(cotangent, n=n, transposed=not transposed)]


def _batch(arrays: Any, axes: Any, **static: Any) -> tuple[Array, int]:
    return _rfft_p.bind(jnp.moveaxis(arrays[0], axes[0], 0), **static), 0


_rfft_p = Primitive("chebylat_rfft")
_rfft_p.def_impl(_by_fft)
_rfft_p.def_abstract_eval(_result_type)
mlir.register_lowering(_rfft_p, _lower)
ad.deflinear2(_rfft_p, _transpose)
define_batching(_rfft_p, _batch)


def _roots(powers: np.ndarray, n: int) -> np.ndarray:
    return np.exp(-2j * np.pi * (powers % n / n))


def _times(lines: Array, table: np.ndarray) -> Array:
    """A product with a table of the last axes."""
    return lines * lax.expand_dims(like(table, lines), range(lines.ndim - table.ndim))


def _dft(lines: Complex[Array, "*lines n"]) -> Complex[Array, "*lines n"]:
    """Cooley and Tukey's recursion (Math. Comp. 19, 1965).

    For n = r m, a DFT is m of length r, the twiddle factors exp(−2πi jk / n), and r of length m.
    """
    *lead, n = lines.shape
    radix = max(factor for factor in range(1, _LARGEST_RADIX + 1) if n % factor == 0)
    if radix == 1:
        return lines if n == 1 else _bluestein(lines)
    coarse = np.arange(radix)
    fine = np.arange(n // radix)
    butterflies = like(_roots(np.outer(coarse, coarse), radix), lines)
    columns = lines.reshape(*lead, radix, len(fine))
    partial = jnp.tensordot(columns, butterflies, (-2, 0), precision=PRECISION)
    partial = _times(partial, _roots(np.outer(fine, coarse), n))
    return _dft(partial.swapaxes(-1, -2)).swapaxes(-1, -2).reshape(lines.shape)


def _bluestein(lines: Complex[Array, "*lines n"]) -> Complex[Array, "*lines n"]:
    """A length with no small factor, as a convolution whose length is a power of two.

    Bluestein's identity, 2jk = j² + k² − (k − j)², turns the sum into one with exp(−πi j² / n).
    """
    *lead, n = lines.shape
    length = 1 << (2 * n - 1).bit_length()
    index = np.arange(length)
    chirp = _roots(np.minimum(index, length - index) ** 2, 2 * n)
    spectrum = _dft(pad_to(_times(lines, chirp[:n]), (*lead, length)))
    convolved = _dft(_times(spectrum, np.fft.fft(chirp.conj()) / length).conj()).conj()
    return _times(convolved[..., :n], chirp[:n])
