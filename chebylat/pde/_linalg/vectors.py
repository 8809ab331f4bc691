"""Real vectors that consist of blocks, one for each component of a system, and their norms."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import take

Scalar = Float[Array, ""]
Vector = Float[Array, " unknowns"]
Operator = Callable[[Vector], Vector]
# One number for each block.
PerBlock = Float[Array, " blocks"]
# The lengths of the blocks, which lie one after another.
Blocks = tuple[int, ...]


def norm(rows: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    """The Euclidean norm along the last axis, without overflow or underflow. It has no derivative.

    As in Blue's method (1978), the squares are summed at three scales, which takes only one kernel.
    """
    rows = lax.stop_gradient(rows)
    if rows.shape[-1] == 1:
        # Here XLA would square the shift first, which overflows.
        return abs(rows[..., 0])
    # Derived: the shift brings the square of the least and the largest numbers into range, and a
    # plain sum within the limit has lost nothing.
    exponent = jnp.finfo(rows.dtype).maxexp
    shift = 2.0 ** (exponent * 5 // 8)
    limit = 2.0 ** (exponent * 3 // 4)
    squares = (rows * shift) ** 2, rows**2, (rows / shift) ** 2
    zeros = (np.zeros((), rows.dtype),) * 3
    last = (rows.ndim - 1,)
    small, plain, large = lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), last)
    scaled = jnp.where(plain < 1, jnp.sqrt(small) / shift, jnp.sqrt(large) * shift)
    return jnp.where((1 / limit < plain) & (plain < limit), jnp.sqrt(plain), scaled)


def block_norms(vector: Vector, blocks: Blocks) -> PerBlock:
    """As rows of one length, the blocks share a kernel."""
    if len(blocks) == 1:
        return norm(vector[None])
    is_used = np.arange(max(blocks)) < np.array(blocks)[:, None]
    places = (is_used.cumsum() - 1).reshape(is_used.shape)
    return norm(jnp.where(is_used, take(vector, places), 0))


def spread(values: PerBlock, blocks: Blocks) -> Vector:
    """Each block's number, at every entry of that block."""
    if len(blocks) == 1:
        return jnp.broadcast_to(values, blocks)
    return take(values, np.repeat(np.arange(len(blocks)), blocks))
