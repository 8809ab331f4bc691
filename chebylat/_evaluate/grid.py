"""Evaluation on a tensor grid, by summing over one axis at a time."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import Staircase
from .._jax.arrays import PRECISION, like
from .._kernels import dct
from .._kernels.axis import Axis
from .._kernels.chebyshev import polynomials
from .points import Path, evaluate

# A longer axis is evaluated as scattered points are, with no table of every T_k. This decides only
# the time and the memory.
_LONGEST_TABLE = 512


@functools.lru_cache(maxsize=16)
def _stages(cell: Cell) -> list[Staircase]:
    """For each axis from the last, its lines among the modes that the later axes leave."""
    stages = []
    modes = terms_of(cell).modes
    for axis in reversed(range(cell.dim)):
        stages.append(Staircase(modes, (axis,)))
        modes = stages[-1].columns
    return stages


def _sum_by_axes(
    cell: Cell, kernels: Sequence[Callable[[Array], Array]], coefficients: Float[Array, " size"]
) -> Float[Array, "*grid"]:
    """Each axis's kernel turns the first axis of a block from degrees into coordinates."""
    partial = terms_of(cell).expand(coefficients)
    for stage, kernel in zip(_stages(cell), reversed(kernels), strict=True):
        partial = jnp.concatenate([kernel(block).swapaxes(0, 1) for block in stage.pack(partial)])
    return partial[0]


def _at_coordinates(
    x: Float[Array, " n"], path: Path, block: Float[Array, "height *lines"]
) -> Float[Array, "n *lines"]:
    if len(block) > _LONGEST_TABLE:
        line = Cell((2 * len(block) - 2,), ((0.0,),), (1,))
        return evaluate(line, block, x[:, None], path)
    return lax.dot_general(polynomials(x, len(block)), block, (((0,), (0,)), ((), ())), PRECISION)


def _at_nodes(axis: Axis, block: Float[Array, "height *lines"]) -> Float[Array, "size *lines"]:
    waves, weights = axis.aliases(len(block))
    shares = block.reshape(1, len(block), -1) * like(weights[..., None], block)
    spectra = jnp.zeros_like(block, shape=(waves.max() + 1, shares.shape[2])).at[waves].add(shares)
    return dct.synthesise(axis, spectra.T).reshape(axis.size, *block.shape[1:])


def evaluate_on_grid(
    cell: Cell, axes: Sequence[Float[Array, " n"]], path: Path, coefficients: Float[Array, " size"]
) -> Float[Array, "*grid"]:
    """The values at every combination of the axes' coordinates, in `ij` order."""
    kernels = [functools.partial(_at_coordinates, x, path) for x in axes]
    return _sum_by_axes(cell, kernels, coefficients)


def evaluate_on_nodes(
    cell: Cell, axes: Sequence[Axis], coefficients: Float[Array, " size"]
) -> Float[Array, "*grid"]:
    """The values on a sub-grid of any lattice, by cosine transforms, which round no coordinate."""
    return _sum_by_axes(cell, [functools.partial(_at_nodes, axis) for axis in axes], coefficients)
