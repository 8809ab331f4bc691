"""Whether the data of a problem that leaves a constant free are compatible.

By Fredholm's alternative, such a problem has a solution only if its data balance: for −Δu = f with
Neumann data g, only if ∫ f + ∮ g = 0. The solver adds a constant source to each such row, which
makes up for the imbalance. The data are compatible if the lattice's own error explains that source.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .. import _tolerances as tolerances
from .._linalg.units import driven_sizes
from .._linalg.vectors import PerBlock, block_norms
from .._tracing.terms import Term, term_along
from .basis import Field
from .coupling import coupling_of
from .discretisation import Unknowns
from .forms import Coefficients, Form
from .galerkin import FACE_TERM, Galerkin
from .truncation import quadrature_error, tails


def _fluxes(space: Galerkin, terms: Coefficients, i: int, dtype: np.dtype) -> list[Field]:
    """What the data of each natural face add to the mean of row i."""
    fluxes = []
    for face in space.natural_faces(i):
        diffusion = terms.get((i, term_along(i, space.layout.cell.dim, face.axis, 2)))
        if diffusion is not None:
            on_face = jnp.take(diffusion, np.array([-face.side]), face.axis)
            width = 2 * space.half_widths[face.axis].astype(dtype)
            fluxes.append(on_face * face.g.field(dtype) / width)
    return fluxes


def _size_from_others(space: Galerkin, terms: Coefficients, i: int, amplitudes: PerBlock) -> Array:
    """How large the terms of the other components in row i could be, if they did not cancel."""
    size = jnp.zeros_like(amplitudes[i])
    for (row, (j, orders)), coefficient in terms.items():
        if row == i != j:
            lengths = jnp.prod(space.half_widths ** np.array(orders))
            size += abs(coefficient).max() * amplitudes[j] / lengths
    return size


def is_incompatible(
    space: Galerkin, form: Form, y: Unknowns, imbalances: Inexact[Array, " components"]
) -> Bool[Array, ""]:
    """Whether any row's mean is off balance by more than the lattice's own error explains."""
    layout = space.layout
    jet = space.fields(y, form.reads)
    linear = form.linearised(space, jet)
    terms = linear.strong()
    sources = form(space, {term: jnp.zeros_like(field) for term, field in jet.items()})
    amplitudes = jnp.stack([abs(box).max() for box in space.expanded(y)])
    sizes = block_norms(abs(y), layout.sizes)
    if (coupling := coupling_of(space, terms)) is not None:
        # A component that is zero but for rounding is all tail, which says nothing of the lattice.
        sizes = driven_sizes(coupling, sizes)
    truncation = jnp.nan_to_num(tails(layout, y) / sizes).max()
    truncation = jnp.clip(
        truncation, tolerances.least_imbalance(y.dtype), tolerances.MOST_TRUNCATION
    )

    flags = []
    for i, imbalance in enumerate(imbalances):
        value = term_along(i, layout.cell.dim)
        loads = [sources[value], *_fluxes(space, terms, i, y.dtype)]
        loads = [jnp.where(jnp.isfinite(load), load, 0) for load in loads]
        tests = value, Term(i, FACE_TERM)
        parts = [c * jet[term] for (test, term), c in linear.factors.items() if test in tests]
        parts += [jnp.nan_to_num(field) for test, field in sources.items() if test == tests[1]]
        size = sum(space.mean(abs(part)) for part in loads + parts)
        # Each term of a constraint can vanish, though the components in it are large.
        size += _size_from_others(space, terms, i, amplitudes)
        # Rough data are integrated far less accurately than the solution's own tail suggests.
        quadrature = sum(quadrature_error(layout, load) for load in loads)
        quadrature = jnp.minimum(quadrature, tolerances.MOST_QUADRATURE_ERROR * size)
        flags.append(abs(imbalance) > truncation * size + quadrature)
    return jnp.stack(flags).any()
