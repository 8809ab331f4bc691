"""From a rate of change and an initial state to the states at later times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._kernels.arrays import is_concrete, working_dtype
from .._kernels.inputs import X64_REMEDY, as_numbers, check_real
from .._lattice.lattice import Lattice, check_lattice
from .._series.interpolate import tracing
from .._series.series import Series
from ._compiling import compiled
from ._discrete.posedness import check_orders
from ._discrete.setting import Setting, dtype_of, sample_boundary, setting_of
from ._solvers.failures import Failure, Outcome, checked
from ._statement.boundary import Boundary, check_boundary
from ._statement.data import Data, Samples
from ._statement.equation import Equation, trace_square
from ._statement.program import Program, check_callable, trace

# In units of the rounding error.
_LEAST_TOLERANCE = 8


def _check_times(given: Any, dtype: np.dtype) -> Any:
    times = check_real(as_numbers(given, "times"), "times")
    if np.ndim(times) != 1 or not len(times):
        raise ValueError(
            "`times` must be a vector that begins with the initial time, such as `[0.0, 1.0]`; got "
            f"shape {np.shape(times)}."
        )
    if not is_concrete(times):
        return times.astype(dtype)
    times = np.asarray(times, dtype)
    if not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise ValueError(f"{Failure.TIMES.value[1]} In {dtype}, they are {times}.")
    return times


def _check_tolerance(given: Any, dtype: np.dtype) -> Any:
    single = dtype == np.float32
    default, least = 1e-4 if single else 1e-8, _LEAST_TOLERANCE * float(np.finfo(dtype).eps)
    tol = check_real(as_numbers(default if given is None else given, "tol"), "tol")
    if np.ndim(tol) or (is_concrete(tol) and not least <= float(tol) < 1):
        raise ValueError(
            f"`tol` must be one number from {least:.0e} to 1 in {dtype}; got {given}."
            + (f" {X64_REMEDY}, to go lower." if single else "")
        )
    return tol


@compiled
def _evolve(
    setting: Setting,
    rate: Equation,
    moving: Program | None,
    initial: Samples,
    times: Array,
    tol: Array,
) -> Outcome:
    # Diffrax takes a while to import, and nothing else needs it.
    from ._solvers.transient import step_in_time

    tol = jnp.maximum(tol.astype(times.dtype), _LEAST_TOLERANCE * np.finfo(times.dtype).eps)
    return step_in_time(setting, rate, moving, initial, times, tol)


def attempt(
    lattice: Lattice,
    rate: Callable[..., Any],
    boundary: Boundary | Callable[[Array], Boundary],
    initial: Data,
    times: ArrayLike,
    tol: Any = None,
) -> Outcome:
    """`evolve`, with the number of steps, and a status in place of the solver's errors."""
    dim, first = check_lattice(lattice).dim, boundary
    if callable(boundary):
        check_callable(boundary, "boundary", ["t"])
        with tracing("`boundary`"):
            first = boundary(_check_times(times, working_dtype())[0])
    setting = setting_of(lattice, first, constrained=False)  # pyright: ignore[reportArgumentType]
    start, shape = setting.sample(initial, "initial"), setting.layout.shape
    equation = trace_square(rate, "rate", shape, dim, dtype_of(setting.faces, start), timed=True)
    check_orders(setting.layout, equation, strict=False)
    real, moving = np.finfo(equation.dtype).dtype, None
    if callable(boundary):
        moving = trace(
            lambda t: sample_boundary(check_boundary(boundary(t), dim), setting.axes, shape),
            "boundary",
            jax.ShapeDtypeStruct((), real),
        )
    return _evolve(
        setting, equation, moving, start, _check_times(times, real), _check_tolerance(tol, real)
    )


def evolve(
    lattice: Lattice,
    rate: Callable[..., Any],
    boundary: Boundary | Callable[[Array], Boundary],
    initial: Data,
    times: ArrayLike,
    *,
    tol: Any = None,
    throw: bool = True,
) -> Series:
    """The solution of ∂u/∂t = rate(t, x, u, grad, hess), by adaptive implicit steps.

    It is differentiable, in either mode, in the data and in whatever the functions close over.

    Args:
        lattice: The lattice of the result, whose domain is the box.
        rate: A function of a time and of one point, which returns u's shape. With two more
            arguments it also gets the third and fourth derivatives.
        boundary: As for `solve_equation`, or a function of t that returns such a boundary.
        initial: The state at `times[0]`: a number, a function of a point or a series. It is
            projected, in L², on the functions that meet the Dirichlet and periodic conditions.
        times: Increasing times. At most 4,096 steps are taken between two of them.
        tol: About the error of the time steps, relative to the size of u. The default is 1e-8, or
            1e-4 in float32.
        throw: If False, a failure gives NaN, and the program holds no host callback.

    Returns:
        One series whose first value axis is time, so that `u[-1]` is the last state.

    Raises:
        ValueError: If the times do not increase, or the conditions do not fit the equation.
        RuntimeError: If the solution blows up or the steps run out. It tells the time reached.
    """
    return Series(lattice, checked(attempt(lattice, rate, boundary, initial, times, tol), throw))
