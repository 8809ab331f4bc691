"""Real vectors that consist of blocks, one for each component of a system, and their norms."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Vector = Float[Array, " unknowns"]
Operator = Callable[[Vector], Vector]
# One number for each block.
PerBlock = Float[Array, " blocks"]
# The lengths of the blocks, which lie one after another.
Blocks = tuple[int, ...]


def norm(vector: Vector) -> Scalar:
    """The Euclidean norm, without overflow or underflow. It has no derivative.

    As in Blue's method (1978), the squares are summed at three scales, which takes only one kernel.
    """
    vector = lax.stop_gradient(vector)
    if len(vector) == 1:
        # Here XLA would square the shift first, which overflows.
        return abs(vector[0])
    # Derived: the shift brings the square of the least and the largest numbers into range, and a
    # plain sum within the limit has lost nothing.
    exponent = jnp.finfo(vector.dtype).maxexp
    shift = 2.0 ** (exponent * 5 // 8)
    limit = 2.0 ** (exponent * 3 // 4)
    squares = (vector * shift) ** 2, vector**2, (vector / shift) ** 2
    zeros = (np.zeros((), vector.dtype),) * 3
    small, plain, large = lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))
    scaled = jnp.where(plain < 1, jnp.sqrt(small) / shift, jnp.sqrt(large) * shift)
    return jnp.where((1 / limit < plain) & (plain < limit), jnp.sqrt(plain), scaled)


def block_norms(vector: Vector, blocks: Blocks) -> PerBlock:
    return jnp.stack([norm(part) for part in jnp.split(vector, np.cumsum(blocks)[:-1])])


def spread(values: PerBlock, blocks: Blocks) -> Vector:
    """Each block's number, at every entry of that block."""
    return jnp.concatenate([jnp.full(size, values[i]) for i, size in enumerate(blocks)])
