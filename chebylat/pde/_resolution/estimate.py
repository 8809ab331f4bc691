"""The error of a Galerkin solution, from its residual in a richer space.

The solution's residual is zero against its own functions, on its own grid. On a finer grid it shows
what the nodes missed of the data, and against more functions it shows what the modes missed of the
solution. The error is about A⁻¹ times that residual: see Bank and Smith, *A posteriori error
estimates based on hierarchical bases* (1993). In place of A⁻¹ stands the inverse of the separable
operator with the typical size of each coefficient. That is right to a small factor, unless the
problem is near a resonance.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Inexact

from ..._jax.compiling import jit_quickly
from ..._lattice.families import cartesian
from ..._lattice.lattice import cell_of
from .. import _tolerances as tolerances
from .._compiling import promoting
from .._linalg.units import driven_sizes
from .._space.basis import Field
from .._space.coupling import coupling_of
from .._space.forms import Form, own_orders
from .._space.galerkin import Galerkin
from .._space.interval import Interval
from .._space.layout import Layout
from .._space.setting import Setting
from .._tracing.data import Samples
from .._tracing.terms import Term, term_along
from . import spectra


class _Enrichment(NamedTuple):
    """How much finer the richer space is. benchmarks/trust.py judges these."""

    # Each degree grows by this factor, or by more while the grid has so few nodes and degrees.
    least_factor: float = 1.25
    most_factor: float = 6
    cheap_nodes: int = 2**14
    cheap_degree: int = 192
    # It also gains so many, which hold both parities at any degree.
    more_degrees: int = 3


_ENRICHMENT = _Enrichment()


@functools.lru_cache(maxsize=32)
def richer(layout: Layout) -> Layout:
    """The same conditions and blocks, on a tensor grid of higher degrees."""
    cheap = (_ENRICHMENT.cheap_nodes / math.prod(layout.grid)) ** (1 / layout.cell.dim)
    factors = np.minimum(cheap, _ENRICHMENT.cheap_degree / np.array(layout.box))
    factors = factors.clip(_ENRICHMENT.least_factor, _ENRICHMENT.most_factor)
    degrees = (factors * layout.counts).astype(int) + _ENRICHMENT.more_degrees
    cell = cell_of(cartesian(degrees.tolist(), len(degrees)))
    return dataclasses.replace(layout, cell=cell, odd=())


class Residual(NamedTuple):
    """A form at a function, on a grid.

    Attributes:
        moments: Each component's, in the bases that are orthonormal in L².
        terms: The coefficients of the linearised form.
        sources: What those leave of each row.
        moved: How far each component had to move, to meet this grid's boundary data.
        least_sizes: Below these, a component is only the rounding of the others.
    """

    moments: list[Inexact[Array, "*box"]]
    terms: dict[tuple[int, Term], Field]
    sources: list[Field]
    moved: list[Field]
    least_sizes: Float[Array, " components"]


@jit_quickly
@promoting
def residual_of(setting: Setting, form: Form, u: Samples, sizes: Array) -> Residual:
    dtype = u.values.dtype
    rows = [term_along(i, u.dim) for i in range(len(setting.faces))]
    space = Galerkin.orthonormal(setting, form.reads, dtype).with_data(setting.faces, dtype)
    y = space.project(u, dtype)
    jet = space.fields(y, sorted({*form.reads, *rows}))
    fields = form(space, jet)
    linear = form.linearised(space, jet)
    tangent = linear(space, jet)
    terms = linear.strong()
    coupling = coupling_of(space, terms)
    driven = jnp.zeros_like(sizes) if coupling is None else driven_sizes(coupling, sizes)
    return Residual(
        moments=setting.layout.unpack(space.moments(fields)),
        terms=terms,
        sources=[
            fields.get(row, 0) - tangent.get(row, 0) + jnp.zeros_like(jet[row]) for row in rows
        ],
        moved=[
            jet[row] - own for row, own in zip(rows, u.components(len(rows), dtype), strict=True)
        ],
        least_sizes=tolerances.inherited_size(dtype) * driven,
    )


@functools.lru_cache(maxsize=16)
def _eigenpairs(
    line: Interval,
) -> tuple[Float[np.ndarray, " free"], Float[np.ndarray, "free count"]]:
    """The wave numbers on [-1, 1], and the map from orthonormal moments to the waves' shares."""
    root = np.sqrt(line.weights)[:, None]
    slopes = root * line.orthonormal.table(line.stiffness)[:, line.free]
    _, values, vectors = scipy.linalg.svd(slopes, full_matrices=False, lapack_driver="gesdd")
    return values ** (1 / line.stiffness), vectors @ np.eye(line.count)[line.free]


def typical(layout: Layout, field: np.ndarray) -> float:
    """The geometric mean of a coefficient's size, where it is not zero, times that share."""
    sizes = np.nan_to_num(abs(field).astype(float), posinf=0)
    is_present = sizes > tolerances.vanishing_coefficient(field.dtype) * sizes.max()
    if not (share := float(spectra.mean(layout, is_present * 1.0))):
        return 0.0
    return share * math.exp(spectra.mean(layout, np.log(np.where(is_present, sizes, 1))) / share)


def error_of(
    layout: Layout, half_widths: np.ndarray, i: int, moments: np.ndarray, terms: dict
) -> float:
    """The root mean square error of component i. One that its own row does not read gets zero."""
    own = {term.orders: c for (row, term), c in terms.items() if row == term.component == i}
    if not own:
        return 0.0
    waves = []
    for axis, order in enumerate(own_orders(terms, i, layout.cell.dim)):
        line = layout.interval(axis, layout.ends[i][axis], max(1, (order + 1) // 2))
        numbers, matrix = _eigenpairs(line)
        moments = spectra.along(matrix, moments, axis)
        # A constant counts as a wave that is longer than the box.
        waves.append(np.maximum(numbers, 1 / 2) / half_widths[axis])
    symbol = sum(
        typical(layout, c) * functools.reduce(np.multiply.outer, map(np.power, waves, orders))
        for orders, c in own.items()
    )
    return float(np.hypot.reduce(abs(moments / symbol).ravel()))
