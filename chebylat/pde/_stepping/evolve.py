"""From a rate of change and an initial state to the states at later times."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.arrays import is_concrete, is_outermost, working_dtype
from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, check_not_sparse
from ..._series.interpolate import tracing
from .._failures import Outcome, checked
from .._space.layout import cuts_of, function_of
from .._space.setting import dtype_of, sample_boundary, setting_of, with_laws_for
from .._tracing.boundary import Boundary, check_boundary
from .._tracing.data import Data
from .._tracing.dependence import reads_time
from .._tracing.program import check_callable, trace
from .problem import Evolution, checked_problem, trace_operators
from .review import SNAPSHOTS, Run
from .schedule import check_schedule, check_times


def attempt(
    lattice: Lattice,
    rate: Callable[..., Any],
    boundary: Boundary | Callable[[Array], Boundary],
    initial: Data,
    times: ArrayLike,
    tol: Any = None,
    max_step: Any = None,
    linear: Callable[..., Any] | None = None,
    mass: Any = None,
    progress: bool = False,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> Outcome:
    """`evolve`, with the number of trial steps, and a status in place of the solver's errors."""
    dim = check_not_sparse(lattice, "`evolve`").dim
    first: Any = boundary
    if callable(boundary):
        check_callable(boundary, "boundary", ["t"])
        with tracing("`boundary`"):
            first = boundary(check_times(times)[0].astype(working_dtype()))
    setting = setting_of(lattice, first, breaks, constrained=False)
    shape = setting.layout.shape
    start = setting.sample(initial, "initial")
    operators = trace_operators(setting, dtype_of(setting.faces, start), rate, linear, mass, flux)
    dtype = operators[0].dtype
    setting = with_laws_for(setting, first, dtype)

    real = np.finfo(dtype).dtype
    moving = None
    if callable(boundary):
        moving = trace(
            lambda t: sample_boundary(check_boundary(boundary(t), dim), setting.axes, shape, dtype),
            "boundary",
            jax.ShapeDtypeStruct((), real),
        )
        moving = moving if reads_time(moving) else None
    problem = checked_problem(Evolution(setting, moving, start, *operators), lattice, first)
    schedule, most_steps = check_schedule(times, tol, max_step, real)
    # Diffrax takes a while to import, and nothing else needs it.
    from .solver import step_and_report, step_in_time

    if not (is_concrete((problem, schedule)) and is_outermost()):
        return step_in_time(problem, schedule, most_steps, 0)[0]
    step = step_and_report if progress else step_in_time
    outcome, between = step(problem, schedule, most_steps, SNAPSHOTS)
    at_time = boundary if callable(boundary) else lambda _: boundary
    run = Run(lattice, problem, at_time, initial, check_times(times), outcome, between)
    return outcome._replace(review=run.review)


def evolve(
    lattice: Lattice,
    rate: Callable[..., Any],
    boundary: Boundary | Callable[[Array], Boundary],
    initial: Data,
    times: ArrayLike,
    *,
    linear: Callable[..., Any] | None = None,
    mass: Any = None,
    max_step: Any = None,
    tol: Any = None,
    throw: bool = True,
    progress: bool = False,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> Any:
    """The solution of mass(∂u/∂t) = linear(u) + rate(t, u), by adaptive steps.

    Each state is confirmed by a second solution, in steps of twice the length. The result is
    differentiable, in either mode, in the data and in whatever the functions close over.

    Args:
        lattice: The lattice of the result, whose domain is the box.
        rate: A function of a time and of one point, which returns u's shape. With two more
            arguments it also gets the third and fourth derivatives.
        boundary: As for `solve_equation`, or a function of t that returns such a boundary.
        initial: The state at `times[0]`: a number, a function of a point or a series. It is
            projected, in L², on the functions that meet the Dirichlet and periodic conditions, and
            then on those that meet the constraints.
        times: Increasing times. At most 8,192 steps are tried between two of them, besides those
            that `max_step` asks for, if neither is traced.
        linear: The stiff part, as a function `(x, u, grad, hess)`, or with two more arguments. It
            is linear in u, with constant coefficients, and is integrated exactly. `rate` then holds
            only what is mild, and the steps are many times quicker. Along a periodic axis, all data
            must be smooth across the seam. With `mass`, `flux` or `breaks`, it is only added to
            `rate`.
        mass: One number for each component, or a linear function like `linear`, whose coefficients
            may vary in x. Where it is zero the equation is a constraint, as with `[1, 1, 0]` for
            incompressible flow, and the component's initial value is only a guess.
        max_step: The longest step. A source or a boundary value that lasts 1/200 of an interval of
            `times` is found without it. For a shorter one, give its duration.
        tol: About the error of the time steps in each component, relative to the largest size that
            the component has had so far. The default is 1e-8, or 1e-4 in float32.
        throw: If False, a failure gives NaN, and the program holds no host callback.
        progress: Report the time reached on standard error, at each of `times` and about once a
            second. Under `jit`, `vmap` or `grad` there is no report.
        flux: A function `(t, x, u, grad)` with the shape of `grad`. Its divergence is added to the
            rate, in the weak sense, so it may jump.
        breaks: For each axis, the coordinates at which to cut the box, as where a material changes.
            Each block gets the lattice's modes, and the result is a `Piecewise`.

    Returns:
        One series whose first value axis is time, so that `u[-1]` is the last state.

    Raises:
        ValueError: If the times do not increase or are blurred by rounding, or the conditions do
            not fit the equation, as when an inflow has none. Or if `linear` or `mass` is not of the
            kind described, the data have a seam, or a constraint determines nothing.
        RuntimeError: If the solution blows up, the steps run out, their solver fails, or a state
            cannot be confirmed, as in a long chaotic run. It tells the time reached.

    Warns:
        AccuracyWarning: If nothing is traced, and the lattice is too coarse for the problem.

    Examples:
        >>> def heat(t, x, u, grad, hess):
        ...     return hess[0, 0]
        >>> rod = cl.cartesian(12, 1, domain=[(0, np.pi)])
        >>> u = cl.pde.evolve(rod, heat, cl.pde.Dirichlet(0.0), lambda x: jnp.sin(x[0]), [0, 1])
        >>> print(f"{u[-1]([np.pi / 2]):.3f}")
        0.368
    """
    outcome = attempt(
        lattice, rate, boundary, initial, times, tol, max_step, linear, mass, progress, flux, breaks
    )
    return function_of(lattice, cuts_of(lattice, breaks), checked(outcome, throw))
