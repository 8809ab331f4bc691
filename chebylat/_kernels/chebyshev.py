"""Chebyshev polynomials of one variable on [-1, 1]."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Int

from .arrays import like, matmul, pad_to
from .fusion import unfused

_Angle = tuple[Array, Array]

_LONGEST_MATRIX = 64
# Up to this many entries, a table without loops is as quick to run, and far quicker to compile.
_MOST_POWERED = 2**12


def polynomials(x: Float[Array, " m"], count: int, order: int = 0) -> Float[Array, "count m"]:
    """T_0 to T_(count − 1) at each x, or their derivatives of the given order.

    With x = cos θ, the pair (T_k, U_(k−1)) is (cos kθ, sin kθ / sin θ), and the angle-sum rules
    combine such pairs without ever taking a root or an arc cosine. So the result is a polynomial
    in x, smooth at ±1 and valid beyond, and has an error of count × eps. A long table takes
    2√count steps.
    """
    if order:
        return jax.jvp(lambda x: polynomials(x, count, order - 1), (x,), (jnp.ones_like(x),))[1]
    if not is_symbolic_dim(x.shape[0]) and count * len(x) <= _MOST_POWERED:
        return unfused(lambda: _by_squaring(x, count), (count, len(x)), x)
    sine_squared = (1 - x) * (1 + x)

    def multiples(step: _Angle, count: int) -> tuple[_Angle, _Angle]:
        zero = jnp.ones_like(x), jnp.zeros_like(x)
        return lax.scan(lambda a, _: (_add(a, step, sine_squared), a), zero, length=count)

    radix = math.isqrt(count - 1) + 1
    stride, fine = multiples((x, jnp.ones_like(x)), radix)
    _, coarse = multiples(stride, -(-count // radix))
    sines = (sine_squared[None] * coarse[1])[:, None] * fine[1][None]
    return lax.collapse(coarse[0][:, None] * fine[0][None] - sines, 0, 2)[:count]


def _add(a: _Angle, b: _Angle, sine_squared: Array) -> _Angle:
    return a[0] * b[0] - sine_squared * a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _by_squaring(x: Float[Array, " m"], count: int) -> Float[Array, "count m"]:
    """Each entry on its own, bit by bit of its degree. That is more arithmetic, but no loop."""
    x = lax.broadcast(x, (count,))
    degree, one = lax.broadcasted_iota(np.int32, x.shape, 0), jnp.ones_like(x)
    angle, sine_squared = (one, jnp.zeros_like(x)), (1 - x) * (1 + x)
    for bit in reversed(range((count - 1).bit_length())):
        doubled = _add(angle, angle, sine_squared)
        odd, advanced = degree & 1 << bit != 0, _add(doubled, (x, one), sine_squared)
        angle = lax.select(odd, advanced[0], doubled[0]), lax.select(odd, advanced[1], doubled[1])
    return angle[0]


def differentiate(coefficients: Float[Array, "count lines"]) -> Float[Array, "count lines"]:
    """The coefficients of each column's derivative: 2 Σ j c_j over j = k + 1, k + 3, ..."""
    count, lines = coefficients.shape
    degree = np.arange(count)
    if count <= _LONGEST_MATRIX:
        gap = degree - degree[:, None]
        matrix = np.where((gap > 0) & (gap % 2 == 1), degree, 0) * np.where(degree, 2, 1)[:, None]
        return matmul(like(matrix, coefficients), coefficients)
    scaled = (coefficients * like(degree[:, None], coefficients))[1:]
    pairs = pad_to(scaled, (count + count % 2, lines)).reshape(-1, 2, lines)
    sums = lax.cumsum(pairs, reverse=True).reshape(-1, lines)[:count]
    return sums * like(np.where(degree, 2, 1)[:, None], coefficients)


def antidifferentiate(coefficients: Float[Array, "count lines"]) -> Float[Array, "count lines"]:
    """The coefficients of each column's integral from −1. Each column must end in a zero."""
    degree = np.arange(1, len(coefficients))[:, None]
    below = coefficients[:-1] * like(np.where(degree == 1, 2, 1), coefficients)
    upper = (below - pad_to(coefficients[2:], below.shape)) / like(2 * degree, coefficients)
    constant = jnp.sum(upper * like(2 * (degree % 2) - 1, upper), axis=0, keepdims=True)
    return jnp.concatenate([constant, upper])


def to_legendre(count: int) -> Float[np.ndarray, "count count"]:
    """The triangular matrix whose column k is T_k in orthonormal Legendre polynomials."""
    degree = np.arange(1, count)
    coupling = degree / np.sqrt(4 * degree**2 - 1)
    columns = np.zeros((count, count))
    columns[0, 0] = np.sqrt(2)
    for k in range(1, count):
        columns[k, 1:] += coupling * columns[k - 1, :-1]
        columns[k, :-1] += coupling * columns[k - 1, 1:]
        if k > 1:
            columns[k] = 2 * columns[k] - columns[k - 2]
    return columns.T


def integrals(degree: Int[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The integral of each T_degree over [-1, 1]."""
    return np.divide(
        2, 1 - degree.astype(float) ** 2, np.zeros(degree.shape), where=degree % 2 == 0
    )
