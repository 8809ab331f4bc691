"""The heterogeneous fast Fourier transform (HFFT): Algorithm 2 of the paper, in its section 4.2.

It serves 2-D lattices such as Padua's, whose two sub-grids L_1 and L_2 have one odd period P. There
the ILFFT needs a DCT-V. But along that axis the sub-grids interleave into the nodes of a DCT-I:

    1. χ_1 = DCT(f(L_1)) and χ_2 = DCT(f(L_2)), of types I and II, along the even period;
    2. χ[0::2] = χ_1 and χ[1::2] = χ_2, along the odd period;
    3. χ = DCT-I(χ), along the odd period;
    4. each entry of χ moves to the mode of least degree that it aliases.

For step 4, the waves r and P − r add up on the sub-grid of offset 0, and subtract on that of offset
½. Those sums and differences are the spectra of the ILFFT, whose last step then applies.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cell.cell import Cell, split
from .._cell.code import code_of
from .._kernels import dct
from .._kernels.axis import Axis
from . import aliasing


def applies(cell: Cell) -> bool:
    if cell.dim != 2 or len(cell.motif) != 2 or sum(cell.periods) % 2 == 0:
        return False
    odd = cell.periods[1] % 2
    return code_of(cell.motif) is not None and cell.motif[0][odd] != cell.motif[1][odd]


class _Orientation:
    """The sub-grids with the one of offset 0 first, each with the odd period on its first axis."""

    def __init__(self, cell: Cell) -> None:
        self.odd = cell.periods[1] % 2
        self.order = -1 if cell.motif[0][self.odd] else 1
        self.even_axes = [grid[1 - self.odd] for grid in cell.grids[:: self.order]]
        self.merged_axis = Axis(2 * cell.periods[self.odd], 0.0)

    def arrange(self, grids: list[Array]) -> list[Array]:
        """To this layout from the cell's own, and back."""
        return [grid.T if self.odd else grid for grid in grids[:: self.order]]


def to_coefficients(cell: Cell, values: Float[Array, " size"]) -> Float[Array, " size"]:
    layout = _Orientation(cell)
    grids = layout.arrange(split(values, cell.grid_shapes))
    halves = list(map(dct.analyse, layout.even_axes, grids))
    merged = jnp.stack(halves, axis=-1).reshape(len(halves[0]), -1)
    low, high = jnp.split(dct.analyse(layout.merged_axis, merged), 2)
    spectra = layout.arrange([low + high[::-1], low - high[::-1]])
    return aliasing.separate(cell, spectra)


def to_values(cell: Cell, coefficients: Float[Array, " size"]) -> Float[Array, " size"]:
    """The inverse, which undoes the four steps in turn."""
    layout = _Orientation(cell)
    sums, differences = layout.arrange(aliasing.combine(cell, coefficients))
    waves = jnp.concatenate([sums + differences, (sums - differences)[::-1]]) / 2
    merged = dct.synthesise(layout.merged_axis, waves.T)
    halves = [dct.synthesise(axis, merged[i::2]).T for i, axis in enumerate(layout.even_axes)]
    return jnp.concatenate([grid.ravel() for grid in layout.arrange(halves)])
