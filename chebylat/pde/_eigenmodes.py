"""From a self-adjoint operator to its lowest eigenvalues and modes."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from .._lattice.arguments import integer
from .._lattice.lattice import Lattice
from .._series.series import Series
from ._checks.failures import Outcome, checked
from ._checks.posedness import check_orders
from ._compiling import compiled
from ._discrete.forms import Strong
from ._discrete.setting import dtype_of, setting_of
from ._solvers.modes import find_modes
from ._statement.boundary import Boundary
from ._statement.equation import trace_square

_find_modes = compiled(find_modes, static_argnums=2)


def attempt(
    lattice: Lattice, operator: Callable[..., Any], boundary: Boundary, count: int
) -> Outcome:
    """`eigenmodes`, with the iteration count, and a status in place of the solver's errors."""
    setting = setting_of(lattice, boundary, constrained=False)
    count = integer(count, "count", 1)
    layout = setting.layout
    if count > layout.size:
        raise ValueError(
            f"`count` is {count}, but with these conditions the lattice has only {layout.size} "
            "modes. Ask for fewer, or raise the degree: only the lowest third or so are accurate."
        )
    traced = trace_square(operator, "operator", layout.shape, lattice.dim, dtype_of(setting.faces))
    check_orders(layout, traced, strict=False)
    return _find_modes(setting, Strong(traced), count)


def eigenmodes(
    lattice: Lattice,
    operator: Callable[..., Any],
    boundary: Boundary,
    count: int,
    *,
    throw: bool = True,
) -> tuple[Float[Array, " count"], Series]:
    """The lowest eigenvalues of a self-adjoint operator, ascending, and their modes.

    Each pair is checked by its residual in the operator as it is written.

    Both are differentiable in whatever the operator and the conditions close over. At a repeated
    eigenvalue, only the derivative of a sum over all its copies has a meaning.

    Args:
        lattice: The lattice of the modes, whose domain is the box.
        operator: A function `(x, u, grad, hess)` of one point that is linear in u, such as
            `-jnp.trace(hess)`. With two more arguments it gets the third and fourth derivatives.
        boundary: As for `solve_equation`, with data of zero.
        count: How many to find.
        throw: If False, a failure gives NaN, and the program holds no host callback.

    Returns:
        `(values, modes)`. The modes are one series, whose parts `modes[i]` are orthonormal in L².

    Raises:
        ValueError: If the operator is not linear, not self-adjoint or not bounded below, or the
            lattice has fewer than `count` modes.
        RuntimeError: If the iteration does not converge.
    """
    values, coefficients = checked(attempt(lattice, operator, boundary, count), throw)
    return values, Series(lattice, coefficients)
