"""From an operator and a mass to eigenvalues and modes: the lowest, or those near a number."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from ..._kernels.inputs import as_inexact
from ..._lattice.arguments import integer
from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, check_not_sparse
from .._compiling import compiled
from .._failures import Failure, Outcome, checked
from .._space.forms import Strong
from .._space.layout import Layout, cuts_of, function_of, with_odd_degrees
from .._space.posedness import check_fluxes, check_orders
from .._space.setting import Setting, dtype_of, setting_of, with_laws_for, with_multipliers
from .._tracing.boundary import Boundary
from .._tracing.mass import constraints_of, mass_function, trace_together
from .lowest import find_lowest
from .nearest import find_nearest
from .pencil import Eigenproblem
from .review import review_modes

_find_lowest = compiled(find_lowest, static_argnums=2)
_find_nearest = compiled(find_nearest, static_argnums=3)


def _trace(setting: Setting, operator: Callable[..., Any], mass: Any, flux: Any) -> Eigenproblem:
    layout = setting.layout
    functions = {"operator": operator}
    if mass is not None:
        functions["mass"] = mass_function(mass, layout.shape)
    traced = trace_together(
        functions, layout.shape, layout.cell.dim, dtype_of(setting.faces), flux=flux
    )
    return Eigenproblem(
        Strong(traced["operator"]), None if mass is None else Strong(traced["mass"])
    )


def _check_count(count: int, layout: Layout, constraints: list[int]) -> None:
    most = sum(size for i, size in enumerate(layout.sizes) if i not in constraints)
    if not most:
        raise ValueError("`mass` is zero, so every eigenvalue is infinite. Give it a term in u.")
    if count > most:
        limit = f"at most {most} finite eigenvalues" if constraints else f"only {most} modes"
        raise ValueError(
            f"`count` is {count}, but with these conditions the lattice has {limit}. Ask for "
            "fewer, or raise the degree: only the lowest third or so are accurate."
        )


def _check_near(near: Any) -> Array:
    if isinstance(near, bool | np.bool_):
        raise TypeError(f"`near` must be a number, real or complex; got {near}.")
    number = as_inexact(near, "near")
    if number.shape:
        raise ValueError(
            f"`near` must be one number; got shape {number.shape}. For several, use `jax.vmap`."
        )
    return number


def attempt(
    lattice: Lattice,
    operator: Callable[..., Any],
    boundary: Boundary,
    count: int,
    mass: Any = None,
    near: Any = None,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> Outcome:
    """`eigenmodes`, with the iteration count, and a status in place of the solver's errors."""
    setting = setting_of(
        check_not_sparse(lattice, "`eigenmodes`"), boundary, breaks, constrained=False
    )
    count = integer(count, "count", 1)
    problem = _trace(setting, operator, mass, flux)
    setting = with_laws_for(setting, boundary, problem.dtype)
    check_fluxes(setting.faces, problem.outline, lattice.dim)
    constraints = [] if problem.mass is None else constraints_of(problem.mass.equation)

    def reviewed(outcome: Outcome) -> Outcome:
        parts = lattice, setting, boundary, problem, outcome.result
        return outcome._replace(review=functools.partial(review_modes, *parts))

    if near is None:
        if constraints:
            kind, message = Failure.INDEFINITE_MASS.value
            raise kind(message)
        _check_count(count, setting.layout, constraints)
        check_orders(setting.layout, problem.operator.equation, strict=False)
        return reviewed(_find_lowest(setting, problem, count))
    setting = with_multipliers(setting, lattice, boundary, problem.outline, constraints)
    layout = with_odd_degrees(setting.layout, problem.outline, range(len(setting.faces)))
    setting = dataclasses.replace(setting, layout=layout)
    _check_count(count, setting.layout, constraints)
    check_orders(setting.layout, problem.outline, strict=False)
    return reviewed(_find_nearest(setting, problem, _check_near(near), count))


def eigenmodes(
    lattice: Lattice,
    operator: Callable[..., Any],
    boundary: Boundary,
    count: int,
    *,
    mass: ArrayLike | Sequence[ArrayLike] | Callable[..., Any] | None = None,
    near: ArrayLike | None = None,
    throw: bool = True,
    flux: Callable[..., Any] | None = None,
    breaks: Breaks = None,
) -> tuple[Inexact[Array, " count"], Any]:
    """Eigenvalues and modes of `operator(u) = λ mass(u)`: the lowest, or those nearest a number.

    Each pair is checked by its residual in the operator and the mass as they are written.

    Both are differentiable in whatever the operator, the mass and the conditions close over. At a
    repeated eigenvalue, only the derivative of a sum over all its copies has a meaning.

    Args:
        lattice: The lattice of the modes, whose domain is the box.
        operator: A function `(x, u, grad, hess)` of one point that is linear in u, such as
            `-jnp.trace(hess)`. With two more arguments it gets the third and fourth derivatives.
        boundary: As for `solve_equation`, with data of zero.
        count: How many to find.
        mass: One number for each component, or a linear function like `operator`. The default is
            u itself. A row in which it is zero is a constraint, and needs `near`.
        near: A real or complex number. With it, the operator and the mass may be any linear ones.
            Without it, both must be self-adjoint, and the mass positive. It uses JAX's `eig`,
            which runs on CPUs and GPUs, but not on TPUs.
        throw: If False, a failure gives NaN, and the program holds no host callback.
        flux: A function `(x, u, grad)` with the shape of `grad`. Its divergence is added to the
            operator, in the weak sense, so it may jump. For −∇·(k∇u), it is `-k * grad`.
        breaks: For each axis, the coordinates at which to cut the box, as where a material changes.
            Each block gets the lattice's modes, and the result is a `Piecewise`.

    Returns:
        `(values, modes)`, where the modes are one series with the parts `modes[i]`. Without
        `near`, the values are real and ascending, and the modes are orthonormal in the mass's
        inner product. With it, both are complex, and the finite values nearest to it come first.
        Each mode then has norm 1 in L², and the first of its coefficients above 0.4137 of the
        largest is real and positive.

    Raises:
        ValueError: If the operator or the mass is not linear, or `count` is too large. Without
            `near`, if there is no lowest eigenvalue or the problem is not self-adjoint. With it,
            if an eigenvalue is too sensitive to rounding, or its mode is not resolved.
        RuntimeError: If the iteration does not converge.

    Warns:
        AccuracyWarning: If nothing is traced, and the lattice is too coarse for the problem.

    Examples:
        >>> string = cl.cartesian(16, 1, domain=[(0, np.pi)])
        >>> ends = cl.pde.Dirichlet(0.0)
        >>> values, modes = cl.pde.eigenmodes(string, lambda x, u, grad, hess: -hess[0, 0], ends, 3)
        >>> print(values.round(3))
        [1. 4. 9.]
    """
    outcome = attempt(lattice, operator, boundary, count, mass, near, flux, breaks)
    values, coefficients = checked(outcome, throw)
    return values, function_of(lattice, cuts_of(lattice, breaks), coefficients)
