"""Whether the data of a problem that leaves a constant free are compatible."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact
from numpy.polynomial import chebyshev

from ..._kernels.arrays import take
from .._discrete.basis import Field, along_axis
from .._discrete.forms import Form
from .._discrete.galerkin import Galerkin, Unknowns
from .._discrete.interval import lobatto
from .._statement.equation import term_along
from .krylov import norm


def unresolved(field: Field) -> Array:
    """About the error in a field's mean, from its last two coefficients along each axis."""
    error = jnp.zeros((), field.real.dtype)
    for axis, nodes in enumerate(field.shape):
        if nodes > 1:
            rows = np.linalg.inv(chebyshev.chebvander(lobatto(nodes)[0], nodes - 1))[-3:-1]
            error += 4 * abs(along_axis(rows, field, axis)).mean()
    return error


def is_incompatible(
    space: Galerkin, form: Form, y: Unknowns, imbalances: Inexact[Array, " components"]
) -> Bool[Array, ""]:
    """Whether any row's mean is off balance by more than the lattice's own error explains."""
    layout, dim = space.layout, space.layout.cell.dim
    least = float(jnp.finfo(y.dtype).eps) ** 0.5
    share = jnp.fmin(jnp.fmax(norm(take(abs(y), layout.outermost)) / norm(abs(y)), least), 1e-2)
    jet = space.fields(y, form.reads)
    linear = form.linearised(space, jet)
    terms = linear.strong()
    sources = form(space, {term: jnp.zeros_like(field) for term, field in jet.items()})
    amplitudes, flags = [abs(box).max() for box in space.expanded(y)], []
    for i, imbalance in enumerate(imbalances):
        value = term_along(i, dim)
        loads = [sources[value]]
        for face in space.natural_faces(i):
            if (diffusion := terms.get((i, term_along(i, dim, face.axis, 2)))) is not None:
                on_face = jnp.take(diffusion, np.array([-face.side]), face.axis)
                width = 2 * space.half_widths[face.axis].astype(y.dtype)
                loads.append(on_face * face.g.field(y.dtype) / width)
        parts = [c * jet[term] for (test, term), c in linear.factors.items() if test == value]
        loads = [jnp.where(jnp.isfinite(load), load, 0) for load in loads]
        # Each term of a constraint can vanish, though the components in it are large.
        sizes = [
            abs(c).max() * amplitudes[j] / jnp.prod(space.half_widths ** np.array(orders))
            for (row, (j, orders)), c in terms.items()
            if row == i != j
        ]
        size = sum(sizes) + sum(space.mean(abs(part)) for part in loads + parts)
        # Rough data are integrated far less accurately than the solution's own tail suggests.
        quadrature = jnp.minimum(sum(map(unresolved, loads)), size / 5)
        flags.append(abs(imbalance) > share * size + quadrature)
    return jnp.stack(flags).any()
