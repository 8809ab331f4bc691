"""The two steps of every transform: cosine transforms of the sub-grids, then aliasing."""

from types import ModuleType
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cell.cell import Cell, split
from . import aliasing, hfft, ilfft

TransformMethod = Literal["auto", "ilfft", "hfft"]


def check_method(cell: Cell, method: TransformMethod) -> TransformMethod:
    """The method to use, with "auto" resolved."""
    if method not in ("auto", "ilfft", "hfft"):
        raise ValueError(f"`method` must be 'auto', 'ilfft' or 'hfft'; got {method!r}.")
    if method == "hfft" and not hfft.applies(cell):
        raise ValueError(
            "The HFFT needs a 2-D lattice of two sub-grids that interleave along its one odd "
            f"period, such as Padua's; got periods {cell.periods} and motif {cell.motif}. "
            "Use method='ilfft', which takes every lattice."
        )
    return "ilfft" if method == "auto" else method


def _grid_step(cell: Cell, method: TransformMethod) -> ModuleType:
    return hfft if check_method(cell, method) == "hfft" else ilfft


def to_coefficients(
    cell: Cell, values: Float[Array, " size"], method: TransformMethod = "auto"
) -> Float[Array, " size"]:
    spectra = _grid_step(cell, method).analyse(cell, split(values, cell.grid_shapes))
    return aliasing.separate(cell, spectra)


def to_values(
    cell: Cell, coefficients: Float[Array, " size"], method: TransformMethod = "auto"
) -> Float[Array, " size"]:
    grids = _grid_step(cell, method).synthesise(cell, aliasing.combine(cell, coefficients))
    return jnp.concatenate([grid.ravel() for grid in grids])
