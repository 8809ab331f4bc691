"""From any equation or system up to fourth order to its solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, check_not_sparse
from .._compiling import compiled
from .._failures import Failure, Outcome, checked
from .._linalg.newton import NewtonOptions
from .._resolution.review import Solution, review, traits_of
from .._space.forms import Coefficients, Strong
from .._space.galerkin import Fields, Galerkin
from .._space.layout import cuts_of, function_of, with_odd_degrees
from .._space.posedness import (
    check_fluxes,
    check_orders,
    is_underdetermined,
    looks_elliptic,
    pinned,
)
from .._space.setting import Setting, dtype_of, setting_of, with_laws_for, with_multipliers
from .._tracing.boundary import Boundary
from .._tracing.data import Data
from .._tracing.equation import trace_square
from .solver import Guess, choose_options, solve_steady


@functools.partial(compiled, static_argnums=3)
def _solve(setting: Setting, form: Strong, guess: Guess, options: NewtonOptions) -> Outcome:
    def faults(space: Galerkin, jet: Fields, terms: Coefficients) -> dict[Failure, Array]:
        finite = [jnp.isfinite(field).all() for field in form(space, jet).values()]
        return {
            Failure.UNDEFINED: ~jnp.stack(finite).all(),
            Failure.UNDERDETERMINED: is_underdetermined(space, form.equation, terms),
        }

    return solve_steady(setting, form, guess, options, form.equation.dtype, faults)


def attempt(
    lattice: Lattice,
    equation: Callable[..., Any],
    boundary: Boundary,
    guess: Data | None = None,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> Outcome:
    """`solve_equation`, with the iteration count, and a status in place of the solver's errors."""
    setting = setting_of(
        check_not_sparse(lattice, "`solve_equation`"), boundary, breaks, constrained=True
    )
    start = None if guess is None else setting.sample(guess, "guess")
    shape = setting.layout.shape
    traced = trace_square(
        equation, "equation", shape, lattice.dim, dtype_of(setting.faces, start), flux
    )
    setting = with_laws_for(setting, boundary, traced.dtype)
    check_fluxes(setting.faces, traced, lattice.dim)
    check_orders(setting.layout, traced, strict=True)
    setting = with_multipliers(setting, lattice, boundary, traced, range(len(traced.couplings)))
    # Only where a constant is free could a second such function be.
    free = set(range(len(setting.faces))) - {i for i, orders in traced.reads if not any(orders)}
    layout = with_odd_degrees(setting.layout, traced, sorted(free - pinned(setting.layout)))
    setting = dataclasses.replace(setting, layout=layout)
    form = Strong(traced)
    elliptic = looks_elliptic(layout, form)
    options = choose_options(layout, traced.dtype, elliptic=elliptic, linear=False)
    outcome = _solve(setting, form, Guess.of(layout, start, traced.dtype), options)
    solution = Solution(outcome.result, boundary, lambda _: form, **traits_of(traced))
    return outcome._replace(review=functools.partial(review, lattice, setting, solution))


def solve_equation(
    lattice: Lattice,
    equation: Callable[..., Any],
    boundary: Boundary,
    *,
    guess: Data | None = None,
    throw: bool = True,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> Any:
    """The u that makes `equation` zero, by Galerkin's and Newton's methods.

    The equation is a scalar or a system, linear or not, real or complex, up to fourth order. A
    component that is fixed only up to a constant, such as a pressure, gets zero mean. Derivatives
    in the data, and in whatever the functions close over, cost one more linear solve.

    Each component converges on its own scale, so they may have unlike units.

    Args:
        lattice: The lattice of the result, whose domain is the box.
        equation: A function `(x, u, grad, hess)` of one point, which returns u's shape. With two
            more arguments it also gets the third and fourth derivatives. Derivative axes go last.
            In a system, entry i is the equation that governs component i.
        boundary: What each face takes, or a dict from every `(axis, side)` to that. A list of such
            boundaries makes u a vector, with one component for each.
        guess: Where Newton's method starts: a number, a function of a point or a series. The
            default extends the Dirichlet data into the box.
        throw: If False, a failure gives NaN, and the program holds no host callback.
        flux: A function `(x, u, grad)` with the shape of `grad`. Its divergence is added to the
            equation, in the weak sense, so it may jump.
        breaks: For each axis, the coordinates at which to cut the box, as where a material changes.
            Each block gets the lattice's modes, and the result is a `Piecewise`.

    Raises:
        ValueError: If the conditions do not fit the equation, or the problem is singular or
            underdetermined, or its data are incompatible.
        RuntimeError: If the iteration does not converge. In compiled code, JAX chooses the type of
            any error that depends on traced values: catch both.

    Warns:
        AccuracyWarning: If nothing is traced, and the lattice is too coarse for the problem.

    Examples:
        >>> def bratu(x, u, grad, hess):
        ...     return hess[0, 0] + jnp.exp(u)
        >>> line = cl.cartesian(12, 1, domain=[(0, 1)])
        >>> print(f"{cl.pde.solve_equation(line, bratu, cl.pde.Dirichlet(0.0))([0.5]):.4f}")
        0.1405
    """
    outcome = attempt(lattice, equation, boundary, guess, flux, breaks)
    return function_of(lattice, cuts_of(lattice, breaks), checked(outcome, throw))
