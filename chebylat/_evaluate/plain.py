"""Plain Chebyshev coefficients, laid out in any static pattern by one gather each."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cell.terms import Terms
from .._kernels.arrays import like, take


def lay_out(
    terms: Terms, coefficients: Float[Array, " size"], layouts: Sequence[Int[np.ndarray, "..."]]
) -> list[Float[Array, "..."]]:
    """The coefficient of the term at each entry of each layout. One past the last term is zero.

    This is one kernel to compile per layout, where `Terms.expand` and a scatter are several.
    """
    count = len(terms.modes)
    shared = np.concatenate([terms.tied, np.arange(terms.size, count)])
    shares = take(coefficients, terms.owners[shared]) * like(terms.weights[shared], coefficients)
    pool = jnp.concatenate([coefficients, shares, jnp.zeros(1, coefficients.dtype)])
    places = np.arange(count + 1, dtype=np.int32)
    places[shared], places[count] = terms.size + np.arange(len(shared)), len(pool) - 1
    return [take(pool, places[layout]) for layout in layouts]


def dense_layout(terms: Terms) -> Int[np.ndarray, "*box"]:
    layout = np.full(terms.box, len(terms.modes), np.int32)
    layout[tuple(terms.modes.T)] = np.arange(len(terms.modes))
    return layout
