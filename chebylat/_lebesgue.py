"""How much interpolation on a lattice can amplify errors in the samples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._cell.cell import Cell
from ._evaluate import vandermonde
from ._evaluate.chunks import map_chunks
from ._kernels.arrays import transpose
from ._lattice.lattice import Lattice, check_lattice
from ._transform import to_coefficients

# Points × nodes: a few seconds of work.
_BUDGET = 2**28
_CHUNK_ENTRIES = 2**19


def _fine_axis(cell: Cell, axis: int, most: int) -> Float[np.ndarray, " n"]:
    """Four or more coordinates per gap between nodes, or the `most` nearest an end or middle."""
    steps = 2 * max(2, cell.stagger(axis)) * cell.periods[axis]
    symmetric = cell.periods[axis] % 2 == 0
    step = np.arange(steps // 2 + 1 if symmetric else steps + 1)
    distance = abs(step[:, None] - np.array([0, steps // 2, steps])).min(axis=1)
    return np.cos(np.pi * step[np.argsort(distance, kind="stable")[:most]] / steps)


@functools.partial(jax.jit, static_argnums=0)
def _largest_sum(cell: Cell) -> Array:
    most = max(3, int((_BUDGET / cell.size) ** (1 / cell.dim)))
    axes = [jnp.asarray(_fine_axis(cell, axis, most)) for axis in range(cell.dim)]
    points = jnp.stack(jnp.meshgrid(*axes)).reshape(cell.dim, -1)
    # The adjoint transform turns the basis at a point into the cardinal functions there.
    adjoint = transpose(functools.partial(to_coefficients, cell), jnp.zeros(cell.size))

    def sums(x: Float[Array, "dim m"]) -> Array:
        return abs(jax.vmap(adjoint)(vandermonde(cell, x.T))).sum(axis=1)

    return map_chunks(sums, max(1, _CHUNK_ENTRIES // cell.size), points).max()


def lebesgue_constant(lattice: Lattice) -> Float[Array, ""]:
    """The most that an interpolant can exceed its largest sample, estimated from below.

    Each point of a grid four times finer than the nodes costs one transform. On a large lattice,
    each axis of that grid keeps only its parts nearest the ends and the middle, where peaks lie.
    """
    return _largest_sum(check_lattice(lattice)._cell)
