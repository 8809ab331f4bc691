"""Roots that are differentiated through their equations.

Lineax and Optimistix do this too, but their derivatives raise on a failed linear solve, through a
host callback, whatever `throw` says. Here such a derivative is NaN.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._kernels.arrays import nan_unless
from .._compiling import promoting
from .krylov import Operator, Vector
from .newton import Local, Method, Root, Tolerance, newton


class Problem(eqx.Module):
    """Equations for a real vector, with a preconditioner whose `gains` suit the start."""

    method: Method = eqx.field(static=True)
    gains: list[Array]

    @abc.abstractmethod
    def near(self, y: Vector) -> Local: ...

    @abc.abstractmethod
    def precondition(self, gains: Any, defect: Vector, transposed: bool = False) -> Vector: ...


def solve_linear(
    apply: Operator, load: Vector, precondition: Callable[[Vector, bool], Vector], method: Method
) -> Vector:
    """The solution to rounding, or NaN. It can be differentiated and transposed."""
    method = Method(method.cycle, method.dense, linear=True, steps=20)

    def solve(transposed: bool, apply: Operator, load: Vector) -> Vector:
        found = newton(
            lambda y: Local(apply(y) - load, apply, None),
            lambda _, defect: precondition(defect, transposed),
            None,
            jnp.zeros_like(load),
            Tolerance.rounding(load),
            method,
        )
        return found.value + nan_unless(found.converged, load.dtype)

    forward, backward = functools.partial(solve, False), functools.partial(solve, True)
    return lax.custom_linear_solve(apply, load, forward, backward)


@eqx.filter_custom_jvp
def find_root(problem: Problem, start: Vector, tolerance: Tolerance) -> Root:
    return newton(
        problem.near, problem.precondition, problem.gains, start, tolerance, problem.method
    )


@find_root.def_jvp
@promoting
def _differentiate(primals: Any, tangents: Any) -> tuple[Root, Any]:
    problem, root = primals[0], find_root(*primals)
    _, change = eqx.filter_jvp(lambda own: own.near(root.value).defect, (problem,), tangents[:1])
    if change is None:
        return root, Root(*[None] * 4)  # pyright: ignore[reportArgumentType]
    local = problem.near(root.value)
    precondition = functools.partial(problem.precondition, local.gains)
    slope = solve_linear(local.jacobian, -change, precondition, problem.method)
    return root, Root(slope, *[None] * 3)  # pyright: ignore[reportArgumentType]
