"""Evaluation on a tensor grid, by summing over one axis at a time."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.staircase import Staircase
from .._kernels.arrays import PRECISION
from .._kernels.chebyshev import polynomials
from .points import Path, evaluate

_LONGEST_TABLE = 512


@functools.lru_cache(maxsize=16)
def _stages(cell: Cell) -> list[Staircase]:
    """For each axis from the last, its lines among the modes that the later axes leave."""
    stages, modes = [], terms_of(cell).modes
    for axis in reversed(range(cell.dim)):
        stages.append(Staircase(modes, (axis,)))
        modes = stages[-1].columns
    return stages


def _along_lines(
    block: Float[Array, "height lines *grid"], x: Float[Array, " n"], path: Path
) -> Float[Array, "lines n *grid"]:
    if len(block) <= _LONGEST_TABLE:
        table = polynomials(x, len(block))
        values = lax.dot_general(table, block, (((0,), (0,)), ((), ())), PRECISION)
    else:
        line = Cell((2 * len(block) - 2,), ((0.0,),), (1,))
        values = evaluate(line, block, x[:, None], path)
    return values.swapaxes(0, 1)


def evaluate_on_grid(
    cell: Cell, axes: Sequence[Float[Array, " n"]], path: Path, coefficients: Float[Array, " size"]
) -> Float[Array, "*grid"]:
    """The values at every combination of the axes' coordinates, in `ij` order."""
    partial = terms_of(cell).expand(coefficients)
    for stage, x in zip(_stages(cell), reversed(axes), strict=True):
        partial = jnp.concatenate([_along_lines(block, x, path) for block in stage.pack(partial)])
    return partial[0]
