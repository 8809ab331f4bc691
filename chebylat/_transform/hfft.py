"""The heterogeneous FFT: the spectra of the ILFFT, with no DCT-V.

Along the odd period P the two sub-grids interleave into the P + 1 nodes of a DCT-I. After each
has been transformed along the even period, that one DCT-I serves both: its waves r and P − r add
up on the sub-grid of offset 0, and subtract on the sub-grid of offset ½.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cell.cell import Cell
from .._cell.code import code_of
from .._kernels import dct
from .._kernels.axis import Axis


def applies(cell: Cell) -> bool:
    if cell.dim != 2 or len(cell.motif) != 2 or sum(cell.periods) % 2 == 0:
        return False
    odd = cell.periods[1] % 2
    return code_of(cell.motif) is not None and cell.motif[0][odd] != cell.motif[1][odd]


class _Layout:
    """The sub-grids with the one of offset 0 first, each with the odd period on its first axis."""

    def __init__(self, cell: Cell) -> None:
        self.odd = cell.periods[1] % 2
        self.order = -1 if cell.motif[0][self.odd] else 1
        self.even_axes = [grid[1 - self.odd] for grid in cell.grids[:: self.order]]
        self.merged_axis = Axis(2 * cell.periods[self.odd], 0.0)

    def arrange(self, grids: list[Array]) -> list[Array]:
        """To this layout from the cell's own, and back."""
        return [grid.T if self.odd else grid for grid in grids[:: self.order]]


def analyse(cell: Cell, grids: list[Float[Array, "..."]]) -> list[Float[Array, "..."]]:
    """The spectrum of each sub-grid."""
    layout = _Layout(cell)
    halves = list(map(dct.analyse, layout.even_axes, layout.arrange(grids)))
    merged = jnp.stack(halves, axis=-1).reshape(len(halves[0]), -1)
    low, high = jnp.split(dct.analyse(layout.merged_axis, merged), 2)
    return layout.arrange([low + high[::-1], low - high[::-1]])


def synthesise(cell: Cell, spectra: list[Float[Array, "..."]]) -> list[Float[Array, "..."]]:
    """The inverse of `analyse`."""
    layout = _Layout(cell)
    sums, differences = layout.arrange(spectra)
    waves = jnp.concatenate([sums + differences, (sums - differences)[::-1]]) / 2
    merged = dct.synthesise(layout.merged_axis, waves.T)
    halves = [dct.synthesise(axis, merged[i::2]).T for i, axis in enumerate(layout.even_axes)]
    return layout.arrange(halves)
