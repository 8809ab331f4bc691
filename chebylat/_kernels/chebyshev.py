"""Chebyshev polynomials of one variable on [-1, 1].

The recurrences are in Mason and Handscomb, "Chebyshev Polynomials", chapter 2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Int

from .._jax.arrays import along, like, matmul, pad_to, repeat
from .._jax.fusion import unfused

_Angle = tuple[Array, Array]

# These three choose between equivalent ways, and decide only the time (benchmarks/evaluation.py).
# Up to this length a derivative is one matrix product, rather than a running sum.
_LONGEST_MATRIX = 192
# Up to these sizes a table is worked out entry by entry, rather than from two short ones.
_LONGEST_DIRECT = 16
_MOST_DIRECT = 2**12
# Derived: up to this order, the entries of such a matrix stay far within float32.
_HIGHEST_MATRIX_ORDER = 4


def polynomials(x: Float[Array, " m"], count: int, order: int = 0) -> Float[Array, "count m"]:
    """T_0 to T_(count − 1) at each x, or their derivatives of the given order.

    With x = cos θ, the pair (T_k, U_(k−1)) is (cos kθ, sin kθ / sin θ), and the angle-sum rules
    combine such pairs without ever taking a root or an arc cosine. So the result is a polynomial
    in x, smooth at ±1 and valid beyond, and has an error of count × eps.
    """
    if order:
        return jax.jvp(lambda x: polynomials(x, count, order - 1), (x,), (jnp.ones_like(x),))[1]
    x = unfused(x)
    if count <= _LONGEST_DIRECT or (not is_symbolic_dim(x.size) and count * x.size <= _MOST_DIRECT):
        return unfused(_multiples(lax.broadcast(x, (count,)), 0)[0])

    def short_table(count: int, doublings: int) -> Float[Array, "count 2 m"]:
        is_cosine = np.array([True, False])[None, :, None]
        return unfused(jnp.where(is_cosine, *_multiples(lax.broadcast(x, (count, 2)), doublings)))

    # With k = coarse × 2^bits + fine, cos kθ follows from two tables of about √count rows.
    bits = (count - 1).bit_length() // 2
    fine = short_table(2**bits, 0)
    coarse = short_table(-(-count // 2**bits), bits)
    sines = ((1 - x) * (1 + x))[None, None] * coarse[:, None, 1] * fine[None, :, 1]
    table = unfused(coarse[:, None, 0] * fine[None, :, 0] - sines)
    return lax.collapse(table, 0, 2)[:count]


def of_degrees(
    x: Float[Array, "n m"], degrees: Int[np.ndarray, " n"], order: int = 0
) -> Float[Array, "n m"]:
    """In each row, T of that row's degree, or its derivative of the given order."""
    if order:
        return jax.jvp(lambda x: of_degrees(x, degrees, order - 1), (x,), (jnp.ones_like(x),))[1]
    return _multiples(x, 0, degrees)[0]


def _multiples(
    x: Float[Array, "count *points"], doublings: int, degrees: np.ndarray | None = None
) -> _Angle:
    """In row k, the pair of degree k × 2^doublings, built up bit by bit. `degrees` may replace k.

    With c = cos kθ and s = sin kθ / sin θ, each bit doubles k and may then add one:

        2k:     (c² − (1 − x²) s²,  2 c s)
        k + 1:  (c x − (1 − x²) s,  c + s x)
    """
    rows = lax.iota(np.int32, len(x)) if degrees is None else jnp.asarray(degrees, np.int32)
    highest = len(x) - 1 if degrees is None else int(degrees.max())
    row = along(rows, 0, x.ndim)
    sine_squared = (1 - x) * (1 + x)
    top = max(highest.bit_length() - 1, 0)
    cosine = jnp.where(row >> top == 1, x, 1)
    sine = (row >> top).astype(x.dtype) + jnp.zeros_like(x)
    for bit in reversed(range(-doublings, top)):
        cosine, sine = cosine * cosine - sine_squared * sine * sine, (cosine + cosine) * sine
        if bit >= 0:
            odd = row & 1 << bit != 0
            advanced = cosine * x - sine_squared * sine
            cosine, sine = jnp.where(odd, advanced, cosine), jnp.where(odd, cosine + sine * x, sine)
    return cosine, sine


def differentiate(
    coefficients: Float[Array, "count lines"], order: int = 1
) -> Float[Array, "count lines"]:
    """The coefficients of each column's derivative: 2 Σ j c_j over j = k + 1, k + 3, ..."""
    count, lines = coefficients.shape
    degree = np.arange(count)
    if count <= _LONGEST_MATRIX and order <= _HIGHEST_MATRIX_ORDER:
        gap = degree - degree[:, None]
        matrix = (gap > 0) * (gap % 2) * degree * np.where(degree, 2.0, 1.0)[:, None]
        return matmul(like(np.linalg.matrix_power(matrix, order), coefficients), coefficients)
    if order != 1:
        return repeat(differentiate, order, coefficients)
    scaled = (coefficients * like(degree[:, None], coefficients))[1:]
    pairs = pad_to(scaled, (count + count % 2, lines)).reshape(-1, 2, lines)
    sums = lax.cumsum(pairs, reverse=True).reshape(-1, lines)[:count]
    return sums * like(np.where(degree, 2, 1)[:, None], coefficients)


def antidifferentiate(coefficients: Float[Array, "count lines"]) -> Float[Array, "count lines"]:
    """The coefficients of each column's integral from −1. Each column must end in a zero.

    They are (c_(k−1) − c_(k+1)) / 2k, with c_0 counted twice. The constant makes it zero at −1.
    """
    degree = np.arange(1, len(coefficients))[:, None]
    below = coefficients[:-1] * like(np.where(degree == 1, 2, 1), coefficients)
    upper = (below - pad_to(coefficients[2:], below.shape)) / like(2 * degree, coefficients)
    constant = jnp.sum(upper * like(2 * (degree % 2) - 1, upper), axis=0, keepdims=True)
    return jnp.concatenate([constant, upper])


def to_legendre(count: int) -> Float[np.ndarray, "count count"]:
    """The triangular matrix whose column k is T_k in Legendre polynomials of mean square 1.

    It runs T_(k+1) = 2 x T_k − T_(k−1), where x P_j = b_(j+1) P_(j+1) + b_j P_(j−1) and
    b_j = j / √(4j² − 1).
    """
    degree = np.arange(1, count)
    coupling = degree / np.sqrt(4 * degree**2 - 1)
    columns = np.zeros((count, count))
    columns[0, 0] = 1
    for k in range(1, count):
        columns[k, 1:] += coupling * columns[k - 1, :-1]
        columns[k, :-1] += coupling * columns[k - 1, 1:]
        if k > 1:
            columns[k] = 2 * columns[k] - columns[k - 2]
    return columns.T


def means(degree: Int[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The mean of each T_degree over [-1, 1]: 1 / (1 − degree²) if that is even, or 0."""
    return np.divide(
        1, 1 - degree.astype(float) ** 2, np.zeros(degree.shape), where=degree % 2 == 0
    )


def integrals(degree: Int[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return 2 * means(degree)
