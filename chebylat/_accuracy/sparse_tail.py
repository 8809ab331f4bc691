"""The error of an interpolant on a sparse grid, from the ends of its lines of modes.

Most lines are too short to show a decay of their own, so each takes that of its axis. Let M_k be
the largest coefficient of degree k on that axis, and W_k = M_(k−1) + M_k, which holds both
parities. A line that ends at degree n with the coefficients c_(n−1) and c_n lacks about

    (|c_(n−1)| + |c_n|) W_(n+2) / W_n.

Where the axis itself ends before n + 2, its last such ratio serves. Degree 0 counts in none of
these, since it says nothing of how the function varies along the axis.

No line leads to a product of more variables than any mode has. If the grid holds all products of so
many, their sizes are continued in the same way. Otherwise it has chosen among them already.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._cell.sparse import SparseModes
from .._jax.arrays import take
from .._jax.sharding import jit_anywhere

# Tuned, and judged by benchmarks/sparse.py. A missing mode counts twice, absent and aliased.
_SAFETY = 4


def _ratio(later: Array, earlier: Array) -> Array:
    """At most 1."""
    falls = later < earlier
    return jnp.where(falls, later / jnp.where(falls, earlier, 1), 1)


def _beyond_lines(modes: SparseModes, sizes: Float[Array, " size"]) -> Float[Array, ""]:
    size = len(sizes)
    tops = np.zeros(modes.dim, int)
    np.maximum.at(tops, modes.axes, modes.degrees)
    varies = modes.degrees > 0
    largest = jnp.zeros_like(sizes, shape=(modes.dim, tops.max() + 1))
    places = modes.axes[varies], modes.degrees[varies]
    largest = largest.at[places].max(take(sizes, np.nonzero(varies)[0]))
    windows = largest + jnp.pad(largest[:, :-1], [(0, 0), (1, 0)])
    total = jnp.zeros_like(sizes, shape=())
    for lines, axes in itertools.chain.from_iterable(modes.lines):
        ends = np.count_nonzero(lines < size, axis=0) - 1
        columns = np.arange(len(axes))
        last_two = [lines[ends, columns], np.where(ends > 1, lines[ends - 1, columns], size)]
        beyond = np.minimum(ends + 2, tops[axes])
        ratios = _ratio(windows[axes, beyond], windows[axes, np.maximum(beyond - 2, 0)])
        total += (take(jnp.pad(sizes, (0, 1)), np.array(last_two)).sum(axis=0) * ratios).sum()
    return total


def _beyond_interactions(modes: SparseModes, sizes: Float[Array, " size"]) -> Array | float:
    counts = np.count_nonzero(modes.degrees, axis=1)
    is_linear = modes.degrees.max(axis=1) == 1
    most = int(counts.max())
    varying = int(np.count_nonzero(is_linear & (counts == 1)))
    if most < 2 or np.count_nonzero(is_linear & (counts == most)) < math.comb(varying, most):
        return 0.0
    last, before = (
        take(sizes, np.flatnonzero(is_linear & (counts == n))) for n in (most, most - 1)
    )
    longer_per_product = (varying - most) / (most + 1)
    return last.sum() * _ratio(jnp.median(last), jnp.median(before)) * longer_per_product


@functools.partial(jit_anywhere, static_argnums=0)
def sparse_tail_error(
    modes: SparseModes, coefficients: Inexact[Array, "size *value"]
) -> Float[Array, ""]:
    def of_component(sizes: Float[Array, " size"]) -> Array:
        missing = _beyond_lines(modes, sizes) + _beyond_interactions(modes, sizes)
        return _SAFETY * missing + sizes.sum() * float(jnp.finfo(sizes.dtype).eps)

    return jax.vmap(of_component, 1)(abs(coefficients).reshape(len(coefficients), -1)).max(
        initial=0
    )
