"""The interleaved fast Fourier transform (ILFFT): Algorithm 1 of the paper, in its section 4.1.

A lattice is a union of m Cartesian sub-grids L_1 to L_m. On any one of them, the modes of an
aliasing class k all look like one wave. But each sub-grid sees them with other signs, so the m
spectra together tell m of those modes apart:

    1. F_i = DCT(f(L_i))                                     for each sub-grid i,
    2. (c_1k, ..., c_mk) = M_k (F_1k, ..., F_mk)             for each class k.

`aliasing.py` applies the matrices M_k. See Greene, "Bravais Lattices for Euclidean Degree Efficient
Polynomial Interpolation", arXiv:2412.07179.

Any axes after the first hold further functions. That layout suits many small transforms.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cell.cell import Cell, split
from .._kernels import dct
from . import aliasing

PerNode = Float[Array, "size *columns"]


def to_coefficients(cell: Cell, values: PerNode) -> PerNode:
    grids = split(values, cell.grid_shapes)
    spectra = list(map(dct.analyse_grid, cell.grids, grids))
    return aliasing.separate(cell, spectra)


def to_values(cell: Cell, coefficients: PerNode) -> PerNode:
    """The inverse, which undoes the two steps in turn."""
    spectra = aliasing.combine(cell, coefficients)
    grids = map(dct.synthesise_grid, cell.grids, spectra)
    return jnp.concatenate([lax.collapse(grid, 0, cell.dim) for grid in grids])
