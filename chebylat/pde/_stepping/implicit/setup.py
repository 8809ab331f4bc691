"""From an evolution to the implicit stepper, with what is wrong with its mass."""

import dataclasses

from jax import lax

from ..._failures import Failure
from ..._linalg.newton import Method, NewtonOptions
from ..._linalg.vectors import Scalar
from ..._space.forms import Strong
from ..._space.layout import real_sizes, to_real
from ..._space.linearity import linearised_at_zero, mass_faults
from ..._space.setting import laws_of
from ..._tracing.equation import Equation
from ..._tracing.terms import term_along
from ..dynamics import Faults, Span
from ..problem import Evolution, where_it_varies
from .constrained import ConstrainedDynamics
from .mass import Mass
from .resolvent import groups_of, shared_eigenbases
from .stepper import ImplicitDynamics

# These steer the work. They are tuned, and judged by `benchmarks/stepping.py` and the tests.
# Beyond this many real unknowns, no step can afford to factorise its Jacobian.
_MOST_DENSE = 2500
_MOST_CYCLE = 64
_MOST_NEWTON_TRIALS = 10


def _dispersive_axes(equation: Equation, dim: int) -> tuple[int, ...]:
    orders = (2, 3, 4) if equation.dtype.kind == "c" else (3,)
    terms = [term for term in equation.reads if sum(term.orders) in orders]
    return tuple(axis for axis in range(dim) if any(term.orders[axis] for term in terms))


def _conserved(problem: Evolution) -> tuple[int, ...]:
    """The rows that read u in their flux alone, and whose faces let through what the data say."""
    setting, rate, mass = problem.setting, problem.rate, problem.mass

    def is_conserved(i: int) -> bool:
        is_closed = not any(
            any(ends.essential) or ends.open_sides for ends in setting.layout.ends[i]
        )
        is_given = not laws_of([setting.faces[i]]) and all(
            f.alpha is None for f in setting.faces[i]
        )
        has_density = mass is None or mass.couplings[i] == (term_along(i, len(setting.axes)),)
        return not rate.pointwise[i] and is_closed and is_given and has_density

    return tuple(filter(is_conserved, range(len(rate.pointwise))))


def implicit_dynamics(
    problem: Evolution, start: Scalar, spans: Span, tol: Scalar
) -> tuple[ImplicitDynamics, Faults]:
    layout = problem.setting.layout
    dtype = problem.rate.dtype
    joint = problem.joint
    first, kept = problem.spaces(joint.reads)
    mass = None
    faults = {}
    if problem.mass is not None:
        points = where_it_varies(first, problem.mass)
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
    initial = first.project(problem.initial, dtype)
    terms, of_mass = {}, None
    if layout.cuts:
        # Materials stay where they are, so those of the first state suit all.
        space, rate, y, held = lax.stop_gradient(
            (first, Strong(problem.rate, (start,)), initial, mass)
        )
        terms = rate.linearised(space, space.fields(y, rate.reads)).strong()
        of_mass = {} if held is None else held.form.strong()
    options = NewtonOptions(
        cycle=min(sum(blocks) + 1, _MOST_CYCLE),
        blocks=blocks,
        method=Method.STAGE,
        most_trials=_MOST_NEWTON_TRIALS,
    )
    kind = ConstrainedDynamics if any(problem.constraints) else ImplicitDynamics
    dynamics = kind(
        space=kept,
        moving=problem.moving,
        equation=problem.rate,
        initial=to_real(initial),
        start=start,
        spans=spans,
        mass=mass,
        separable=shared_eigenbases(problem.setting, joint, multipliers, terms, of_mass),
        options=options,
        may_factorise=awkward and sum(blocks) <= _MOST_DENSE,
        dispersive_axes=_dispersive_axes(joint, layout.cell.dim),
        conserved=_conserved(problem),
    )
    return dynamics, faults
