"""The interleaved FFT: each Cartesian sub-grid takes its own cosine transform."""

from collections.abc import Callable

from jaxtyping import Array, Float

from .._cell.cell import Cell
from .._kernels import dct
from .._kernels.axis import Axis


def _each_axis(
    kernel: Callable[[Axis, Array], Array], axes: tuple[Axis, ...], grid: Array
) -> Array:
    for axis in reversed(axes):
        grid = kernel(axis, grid.reshape(-1, grid.shape[-1])).reshape(-1, *grid.shape[:-1])
    return grid


def analyse(cell: Cell, grids: list[Float[Array, "..."]]) -> list[Float[Array, "..."]]:
    """The spectrum of each sub-grid."""
    return [_each_axis(dct.analyse, *pair) for pair in zip(cell.grids, grids, strict=True)]


def synthesise(cell: Cell, spectra: list[Float[Array, "..."]]) -> list[Float[Array, "..."]]:
    """The inverse of `analyse`."""
    return [_each_axis(dct.synthesise, *pair) for pair in zip(cell.grids, spectra, strict=True)]
