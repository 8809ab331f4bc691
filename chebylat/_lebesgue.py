"""How much interpolation on a lattice can amplify errors in the samples.

The Lebesgue constant is Λ = max over x of Σ_j |ℓ_j(x)|, where the cardinal function ℓ_j is 1 at
node j and 0 at the others (Trefethen, "Approximation Theory and Approximation Practice", ch. 15).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._cell.cell import Cell
from ._evaluate import vandermonde
from ._jax.arrays import transpose
from ._jax.chunks import map_chunks
from ._jax.programs import jit_bounded
from ._lattice.lattice import Lattice, cell_of, check_not_sparse
from ._transform import to_coefficients

# Points × nodes: a few seconds of work. tests/test_lebesgue.py checks that a search within such a
# budget finds the peak.
_BUDGET = 2**28
# This bounds the memory.
_CHUNK_ENTRIES = 2**19
# The ends and the middle of each axis, without which the search means nothing.
_FEWEST_PER_AXIS = 3
# With more nodes, the budget would leave fewer than 64 points, too few to find the peak.
_MOST_NODES = _BUDGET // 64
# In many dimensions even the fewest points exceed the budget. They may do so by this factor.
_MOST_OVERRUN = 16


def _fine_axis(cell: Cell, axis: int, most: int) -> Float[Array, " n"]:
    """Four or more coordinates per gap between nodes, or the `most` nearest an end or middle."""
    steps = 2 * max(2, cell.stagger(axis)) * cell.periods[axis]
    symmetric = cell.periods[axis] % 2 == 0
    step = np.arange(steps // 2 + 1 if symmetric else steps + 1)
    distance = abs(step[:, None] - np.array([0, steps // 2, steps])).min(axis=1)
    return jnp.asarray(np.cos(np.pi * step[np.argsort(distance, kind="stable")[:most]] / steps))


@functools.partial(jit_bounded, static_argnums=0)
def _largest_sum(cell: Cell) -> Array:
    # The adjoint transform turns the basis at a point into the cardinal functions there.
    adjoint = transpose(functools.partial(to_coefficients, cell), jnp.zeros(cell.size))

    def sums(x: Float[Array, "dim m"]) -> Array:
        return abs(jax.vmap(adjoint)(vandermonde(cell, x.T))).sum(axis=1)

    def highest(axes: list[Array]) -> tuple[Array, list[Array]]:
        points = jnp.stack(jnp.meshgrid(*axes)).reshape(cell.dim, -1)
        heights = map_chunks(sums, max(1, _CHUNK_ENTRIES // cell.size), points)
        return heights.max(), list(points[:, heights.argmax(), None])

    affordable = _BUDGET // cell.size
    most = max(_FEWEST_PER_AXIS, int(affordable ** (1 / cell.dim)))
    height, peak = highest([_fine_axis(cell, axis, most) for axis in range(cell.dim)])
    for axis in range(cell.dim):
        line = _fine_axis(cell, axis, affordable // cell.dim)
        if len(line) > most:
            height, peak = highest([*peak[:axis], line, *peak[axis + 1 :]])
    return height


def lebesgue_constant(lattice: Lattice) -> Float[Array, ""]:
    """The most that an interpolant can exceed its largest sample, estimated from below.

    Each point of a grid four times finer than the nodes costs one transform. On a large lattice,
    the search takes only the grid's parts nearest the ends and the middle of each axis, and then
    climbs along the grid's lines.

    Raises:
        ValueError: If the lattice has more than 2^22 nodes, or more than 2^32 / 3^dim.

    Examples:
        >>> print(f"{cl.lebesgue_constant(cl.cartesian(2, 1)):.2f}")
        1.25
    """
    cell = cell_of(check_not_sparse(lattice, "`lebesgue_constant`"))
    most = min(_MOST_NODES, _MOST_OVERRUN * _BUDGET // _FEWEST_PER_AXIS**cell.dim)
    if cell.size > most:
        raise ValueError(
            f"In {cell.dim}-D, `lebesgue_constant` takes at most {most:,} nodes; got "
            f"{cell.size:,}. It grows only as log(degree)^dim, so extrapolate from lower degrees."
        )
    return _largest_sum(cell)
