"""Chebyshev polynomials as a list of elementwise expressions, which XLA keeps in registers.

With x = cos θ, both T_k = cos kθ and U_(k−1) = sin kθ / sin θ obey

    y_(k+1) = 2 x y_k − y_(k−1),

and T′_k = k U_(k−1). So a value and a slope differ only in their first two rows and in a factor.
See Mason and Handscomb, "Chebyshev Polynomials", chapters 1 and 2.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import along

# Near ±1 the recurrence's error grows as k^1.5, so it starts afresh after this many degrees. The
# error then grows as k, which tests/evaluate holds it to, and a processor overlaps the runs.
RUN = 16

PolynomialRows = list[Float[Array, "... orders points"]]


def polynomial_rows(
    x: Float[Array, "... orders points"], count: int, orders: Sequence[int]
) -> PolynomialRows:
    """T_0 to T_(count − 1) at x, each differentiated as often as its place in `orders` says."""
    order = along(np.array(orders), -2, x.ndim)

    def pick(for_slopes: Array, for_values: Array) -> Array:
        if all(orders):
            return for_slopes
        return jnp.where(order > 0, for_slopes, for_values) if any(orders) else for_values

    def values_or_slopes(x: Array) -> PolynomialRows:
        rows = _recur(x, count, pick)
        if not any(orders):
            return rows
        factors = (np.where(order > 0, k, 1).astype(x.dtype) for k in range(count))
        return list(map(lax.mul, rows, factors))

    def derivatives(times: int, x: Array) -> PolynomialRows:
        if times <= 1:
            return values_or_slopes(x)
        return jax.jvp(functools.partial(derivatives, times - 1), (x,), (jnp.ones_like(x),))[1]

    lowest, *higher = sorted({max(own, 1) for own in orders})
    rows = derivatives(lowest, x)
    for own in higher:
        pairs = zip(derivatives(own, x), rows, strict=True)
        rows = [jnp.where(order == own, *pair) for pair in pairs]
    return rows


def _recur(x: Array, count: int, pick: Callable[[Array, Array], Array]) -> PolynomialRows:
    """U_(k−1) or T_k for each k, as `pick` chooses between the two."""
    one = jnp.ones_like(x)
    twice = x + x
    sine_squared = (1 - x) * (1 + x)

    @functools.cache
    def pair(k: int) -> tuple[Array, Array]:
        """U_(k−1) and T_k, by the angle-sum rules."""
        if k < 2:
            return (one, x) if k else (jnp.zeros_like(x), one)
        power_of_two = 1 << ((k - 1).bit_length() - 1)
        sine, cosine = pair(power_of_two)
        other_sine, other_cosine = pair(k - power_of_two)
        return (
            sine * other_cosine + cosine * other_sine,
            cosine * other_cosine - sine_squared * sine * other_sine,
        )

    # A last run of under half the length is not worth a start of its own.
    starts = range(0, max(count - RUN // 2, 1), RUN)
    rows: PolynomialRows = []
    for k in range(count):
        if k in starts or k - 1 in starts:
            rows.append(pick(*pair(k)))
        else:
            rows.append(lax.sub(lax.mul(twice, rows[-1]), rows[-2]))
    return rows
