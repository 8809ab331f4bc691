"""From an evolution to the dynamics of either stepper, with what is wrong with its operators."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks.failures import Failure
from .._checks.linearity import anywhere, is_linear, linearised_at_zero, mass_faults
from .._checks.seam import is_felt, seam_in
from .._discrete.discretisation import Points
from .._discrete.eigenspace import Eigenspace
from .._discrete.forms import Strong
from .._discrete.galerkin import Galerkin
from .._discrete.layout import real_sizes, to_real
from .._discrete.mass import Mass
from .._discrete.stiff import StiffPart
from .._iterations.newton import NewtonOptions
from .._iterations.vectors import Scalar
from .._preconditioners.resolvent import groups_of, shared_eigenbases
from .._statement.equation import Equation, Term, term_along
from .._stepping.constrained import ConstrainedDynamics
from .._stepping.dynamics import Faults, Span
from .._stepping.exponential import ExponentialDynamics
from .._stepping.implicit import ImplicitDynamics
from .._stepping.problem import Evolution

# These steer the work. They are tuned, and judged by `benchmarks/stepping.py` and the tests.
# Beyond this many real unknowns, no step can afford to factorise its Jacobian.
_MOST_DENSE = 2500
_MOST_CYCLE = 64
_MOST_NEWTON_TRIALS = 10


def _spaces(problem: Evolution, reads: list[Term]) -> tuple[Galerkin, Galerkin]:
    """The lattice's space at the first time, and the one that the dynamics keep."""
    dtype = problem.rate.dtype
    bare = Galerkin.orthonormal(problem.setting, reads, dtype)
    first = bare.with_data(problem.setting.faces, dtype).with_orthogonal_lifts()
    # Data that move replace the first ones, which must then take no tangents.
    return first, first if problem.moving is None else lax.stop_gradient(bare)


def _where_it_varies(space: Galerkin, operator: Equation) -> Points:
    """The grid, or one of its points if the operator is the same at all of them."""
    if operator.reads_point:
        return Points(space.grid, space.points)
    return Points((1,) * len(space.grid), jnp.stack([axis[0] for axis in space.axes])[None])


def _dispersive_axes(equation: Equation, dim: int) -> tuple[int, ...]:
    orders = (2, 3, 4) if equation.dtype.kind == "c" else (3,)
    terms = [term for term in equation.reads if sum(term.orders) in orders]
    return tuple(axis for axis in range(dim) if any(term.orders[axis] for term in terms))


def implicit_dynamics(
    problem: Evolution, start: Scalar, spans: Span, tol: Scalar
) -> tuple[ImplicitDynamics, Faults]:
    layout = problem.setting.layout
    dtype = problem.rate.dtype
    joint = problem.joint
    first, kept = _spaces(problem, joint.reads)
    mass = None
    faults = {}
    if problem.mass is not None:
        points = _where_it_varies(first, problem.mass)
        form = Strong(problem.mass)
        linear = linearised_at_zero(points, form)
        mass = Mass(dataclasses.replace(linear, mirrored={}), problem.constraints)
        faults = mass_faults(*lax.stop_gradient((points, form, linear)))
        faults[Failure.VANISHING_MASS] = mass.vanishes_in_a_row()

    blocks = real_sizes(layout, dtype)
    multipliers = problem.constraints.multipliers
    third_order = any(sum(term.orders) == 3 for term in joint.reads)
    # Dispersion, and waves between unlike bases, can be beyond the separable preconditioner.
    awkward = third_order or len(groups_of(layout, multipliers)) > 1
    options = NewtonOptions(
        cycle=min(sum(blocks) + 1, _MOST_CYCLE),
        blocks=blocks,
        in_time_step=True,
        most_trials=_MOST_NEWTON_TRIALS,
    )
    kind = ConstrainedDynamics if any(problem.constraints) else ImplicitDynamics
    dynamics = kind(
        space=kept,
        moving=problem.moving,
        equation=problem.rate,
        initial=to_real(first.project(problem.initial, dtype)),
        start=start,
        spans=spans,
        mass=mass,
        separable=shared_eigenbases(problem.setting, joint, multipliers),
        options=options,
        may_factorise=awkward and sum(blocks) <= _MOST_DENSE,
        dispersive_axes=_dispersive_axes(joint, layout.cell.dim),
    )
    return dynamics, faults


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
    first, kept = _spaces(problem, across_walls)
    point = _where_it_varies(first, problem.linear)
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
