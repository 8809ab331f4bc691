"""Roots that are differentiated through their equations.

If F(y, p) = 0, then J dy = −(∂F/∂p) dp, so a derivative costs one linear solve, and no step of
Newton's is differentiated. Lineax and Optimistix do this too, but their derivatives raise on a
failed linear solve, through a host callback, whatever `throw` says. Here such a derivative is NaN.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._jax.arrays import nan_unless
from .._compiling import promoting
from .newton import Linearisation, Method, NewtonOptions, Root, Tolerance, newton
from .units import Coupling
from .vectors import Operator, Vector

# A budget. Each round of refinement gains digits, so a few are the rule.
_MOST_REFINEMENTS = 20


class Problem(eqx.Module):
    """Equations for a real vector, with the arrays of a preconditioner that suits the start."""

    options: NewtonOptions = eqx.field(static=True)
    preconditioner: Any

    @abc.abstractmethod
    def linearise(self, y: Vector) -> Linearisation: ...

    @abc.abstractmethod
    def precondition(
        self, preconditioner: Any, residual: Vector, transposed: bool = False
    ) -> Vector: ...


def solve_linear(
    apply: Operator,
    load: Vector,
    precondition: Callable[[Vector, bool], Vector],
    options: NewtonOptions,
    coupling: Coupling | None = None,
    tolerance: Tolerance | None = None,
) -> Vector:
    """The solution, by default to rounding, or NaN. It can be differentiated and transposed.

    `precondition` also takes whether the operator is transposed.
    """
    options = dataclasses.replace(
        options, method=Method.REFINEMENT, probe=False, most_trials=_MOST_REFINEMENTS
    )

    def solve(transposed: bool, apply: Operator, load: Vector) -> Vector:
        own = coupling.T if transposed and coupling is not None else coupling
        found = newton(
            lambda y: Linearisation(apply(y) - load, apply, coupling=own),
            lambda _, residual: precondition(residual, transposed),
            None,
            jnp.zeros_like(load),
            tolerance or Tolerance.rounding(load.dtype),
            options,
        )
        return found.value + nan_unless(found.converged, load.dtype)

    forward = functools.partial(solve, False)
    backward = functools.partial(solve, True)
    return lax.custom_linear_solve(apply, load, forward, backward)


@eqx.filter_custom_jvp
def find_root(problem: Problem, start: Vector, tolerance: Tolerance) -> Root:
    """A root, whose value is differentiable in the problem's arrays."""
    return newton(
        problem.linearise,
        problem.precondition,
        problem.preconditioner,
        start,
        tolerance,
        problem.options,
    )


@find_root.def_jvp
@promoting
def _differentiate(primals: Any, tangents: Any) -> tuple[Root, Any]:
    problem, _, tolerance = primals
    root = find_root(*primals)
    constant = Root(*[None] * len(Root._fields))  # pyright: ignore[reportArgumentType]
    _, change = eqx.filter_jvp(
        lambda own: own.linearise(root.value).residual, (problem,), tangents[:1]
    )
    if change is None:
        return root, constant
    local = problem.linearise(root.value)
    slope = solve_linear(
        local.jacobian,
        -change,
        functools.partial(problem.precondition, local.preconditioner),
        problem.options,
        local.coupling,
        # The root's scale says nothing of its derivative's.
        tolerance._replace(scale=0.0),
    )
    return root, constant._replace(value=slope)
