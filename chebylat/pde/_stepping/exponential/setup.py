"""From an evolution to the exponential stepper, with what is wrong with its `linear`."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._failures import Failure
from ..._linalg.vectors import Scalar
from ..._space.forms import Strong
from ..._space.layout import to_real
from ..._space.linearity import anywhere, is_linear, linearised_at_zero
from ..._tracing.terms import term_along
from ..dynamics import Faults, Span
from ..problem import Evolution, where_it_varies
from .eigenspace import Eigenspace
from .seam import is_felt, seam_in
from .stepper import ExponentialDynamics
from .stiff import StiffPart


def exponential_dynamics(
    problem: Evolution, start: Scalar, spans: Span, tol: Scalar
) -> tuple[ExponentialDynamics, Faults]:
    assert problem.linear is not None and problem.splitting is not None
    layout = problem.setting.layout
    dtype = problem.rate.dtype
    dim = layout.cell.dim
    # Derivatives along periodic axes are those of the waves, and need no tables.
    across_walls = [
        term_along(i, dim, axis, order)
        for i, orders in problem.joint.reads
        for axis, order in enumerate(orders)
        if axis not in layout.periodic_axes
    ]
    first, kept = problem.spaces(across_walls)
    point = where_it_varies(first, problem.linear)
    form = Strong(problem.linear)
    linear = linearised_at_zero(point, form)
    stiff = StiffPart.of(linear, problem.splitting)

    bare = Eigenspace.of(first, problem.splitting.leaders, dtype)
    space = bare.with_data(first)
    fields = problem.initial.components(len(space.walls), dtype)
    initial = {term_along(i, dim): space.resampled(field) for i, field in enumerate(fields)}
    fixed = problem.moving is None
    dynamics = ExponentialDynamics(
        space=kept,
        moving=problem.moving,
        equation=problem.rate,
        initial=to_real(space.moments(initial)),
        start=start,
        spans=spans,
        eigenspace=space if fixed else lax.stop_gradient(space),
        stiff=stiff,
        forcing=stiff.forcing(space) if fixed else None,
        tol=lax.stop_gradient(tol),
    )
    # The eigenfunctions' values at a Robin face are then lost in their rounding.
    eps = float(np.finfo(dtype).eps)
    nearly_held = anywhere(
        eps * wall.alphas * space.half_widths[axis] > tol
        for walls in space.walls
        for axis, wall in walls.items()
        if wall.alphas is not None
    )
    seams = jnp.stack([seam_in(field, layout.periodic_axes) for field in fields])
    return dynamics, {
        Failure.SEAM: is_felt(seams, jnp.stack([abs(field).max() for field in fields]), tol),
        Failure.STIFF_PART: ~is_linear(*lax.stop_gradient((point, form, linear))),
        Failure.HUGE_ALPHA: nearly_held,
    }
