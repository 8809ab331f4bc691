"""What a user has asked to evolve: mass(∂u/∂t) = linear(u) + rate(t, u)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._lattice.lattice import Lattice
from .._space.discretisation import PointGrid
from .._space.galerkin import Galerkin
from .._space.posedness import check_fluxes, check_orders
from .._space.setting import Setting, with_multipliers
from .._tracing.boundary import Boundary
from .._tracing.data import Samples
from .._tracing.equation import Equation
from .._tracing.mass import mass_function, trace_together
from .._tracing.program import Program
from .._tracing.terms import Term
from .exponential.splitting import Splitting, split_linear
from .implicit.mass import Constraints, constraints_in


class Evolution(eqx.Module):
    """The problem, traced. It has a `linear` or a `mass`, or neither.

    Attributes:
        setting: The lattice and the boundary data at the first time.
        moving: The boundary data as a function of t, if they move.
    """

    setting: Setting
    moving: Program | None
    initial: Samples
    rate: Equation
    linear: Equation | None = None
    mass: Equation | None = None
    splitting: Splitting | None = eqx.field(static=True, default=None)
    constraints: Constraints = eqx.field(static=True, default=Constraints())

    @property
    def joint(self) -> Equation:
        """The rate, but with the terms of all the operators."""
        other = self.linear or self.mass
        return self.rate if other is None else self.rate.with_terms_of(other)

    def spaces(self, reads: list[Term]) -> tuple[Galerkin, Galerkin]:
        """The lattice's space at the first time, and the one that a stepper keeps."""
        dtype = self.rate.dtype
        bare = Galerkin.orthonormal(self.setting, reads, dtype)
        first = bare.with_data(self.setting.faces, dtype).with_orthogonal_lifts()
        # Data that move replace the first ones, which must then take no tangents.
        return first, first if self.moving is None else lax.stop_gradient(bare)


def where_it_varies(space: Galerkin, operator: Equation) -> PointGrid:
    """The grid, or one of its points if the operator is the same at all of them."""
    if operator.reads_point:
        return PointGrid(space.grid, space.points)
    return PointGrid((1,) * len(space.grid), jnp.stack([axis[0] for axis in space.axes])[None])


def _sum_of(rate: Callable, linear: Callable, depths: tuple[int, int]) -> Callable:
    def whole(t: Any, x: Any, u: Any, grad: Any, hess: Any, third: Any, fourth: Any) -> Any:
        jet = u, grad, hess, third, fourth
        return jnp.asarray(rate(t, x, *jet[: depths[0]])) + jnp.asarray(
            linear(x, *jet[: depths[1]])
        )

    return whole


def trace_operators(
    setting: Setting, dtype: np.dtype, rate: Callable, linear: Callable | None, mass: Any, flux: Any
) -> tuple[Equation, Equation | None, Equation | None]:
    """The three, in one type. With a mass, a flux or breaks, `linear` is added to the rate."""
    shape = setting.layout.shape
    functions = {"rate": rate}
    if linear is not None:
        functions["linear"] = linear
    if mass is not None:
        functions["mass"] = mass_function(mass, shape)
    traced = trace_together(functions, shape, setting.layout.cell.dim, dtype, {"rate"}, flux)
    if linear is None or (mass is None and flux is None and not setting.layout.cuts):
        return traced["rate"], traced.get("linear"), traced.get("mass")
    whole = _sum_of(rate, linear, (traced["rate"].depth, traced["linear"].depth))
    return trace_operators(setting, dtype, whole, None, mass, flux)


def checked_problem(problem: Evolution, lattice: Lattice, boundary: Boundary) -> Evolution:
    """The problem with its splitting or its constraints. `boundary` is that of the first time."""
    setting = problem.setting
    if problem.mass is not None:
        constraints = constraints_in(setting, problem.mass, problem.rate)
        problem = dataclasses.replace(problem, constraints=constraints)
    check_fluxes(setting.faces, problem.rate, lattice.dim)
    check_orders(setting.layout, problem.joint, strict=False)
    if multipliers := problem.constraints.multipliers:
        setting = with_multipliers(setting, lattice, boundary, problem.rate, multipliers)
        return dataclasses.replace(problem, setting=setting)
    if problem.linear is None:
        return problem
    splitting = split_linear(setting.layout, problem.linear, problem.rate)
    return dataclasses.replace(problem, splitting=splitting)
