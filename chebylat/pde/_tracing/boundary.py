"""Boundary conditions, and their data on the faces of a grid."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from ..._series.interpolate import accepts
from .data import Axes, Data, Samples, sample_on_grid
from .equation import Equation, trace_law


@final
class Dirichlet(eqx.Module):
    """The condition u = g.

    Attributes:
        g: A number, a function of a point, or a series on the whole box.

    Examples:
        >>> line = cl.cartesian(4, 1, domain=[(0, 1)])
        >>> faces = {(0, 0): cl.pde.Dirichlet(0.0), (0, 1): cl.pde.Dirichlet(2.0)}
        >>> print(f"{cl.pde.solve(line, 0.0, faces)([1.0]):.4f}")
        2.0000
    """

    g: Data


@final
class Neumann(eqx.Module):
    """The condition ∂u/∂n = g, with n the outward normal. The diffusion is no part of it.

    Attributes:
        g: A number, a function of a point, or a series on the whole box.

    Examples:
        >>> line = cl.cartesian(4, 1, domain=[(0, 1)])
        >>> faces = {(0, 0): cl.pde.Dirichlet(0.0), (0, 1): cl.pde.Neumann(3.0)}
        >>> print(f"{cl.pde.solve(line, 0.0, faces)([1.0]):.4f}")
        3.0000
    """

    g: Data


@final
class Robin(eqx.Module):
    """The condition ∂u/∂n + alpha u = g, with n the outward normal.

    Attributes:
        alpha: A number, a function of a point, or a series on the whole box.
        g: The same.

    Examples:
        >>> line = cl.cartesian(4, 1, domain=[(0, 1)])
        >>> faces = {(0, 0): cl.pde.Dirichlet(0.0), (0, 1): cl.pde.Robin(1.0, 3.0)}
        >>> print(f"{cl.pde.solve(line, 0.0, faces)([1.0]):.4f}")
        1.5000
    """

    alpha: Data
    g: Data


@final
class Flux(eqx.Module):
    """The condition n·flux = g, with n the outward normal. In `solve`, the flux is a ∇u.

    Attributes:
        g: A number, a series, or a function `(x, u)` that gets the whole of u and gives one number.

    Examples:
        >>> line = cl.cartesian(4, 1, domain=[(0, 1)])
        >>> faces = {(0, 0): cl.pde.Dirichlet(3.0), (0, 1): cl.pde.Flux(lambda x, u: -u**2)}
        >>> print(f"{cl.pde.solve(line, 0.0, faces, diffusion=4.0)([1.0]):.4f}")
        2.0000
    """

    g: Data | Callable[[Any, Any], Any]


@final
class Periodic(eqx.Module):
    """On both faces of an axis: u and its derivatives below the equation's order agree there.

    Examples:
        >>> circle = cl.cartesian(16, 1, domain=[(0, 2 * np.pi)])
        >>> u = cl.pde.solve(circle, lambda x: jnp.cos(x[0]), cl.pde.Periodic(), reaction=1.0)
        >>> print(f"{u([0.0]):.4f}")
        0.5000
    """


Condition = Dirichlet | Neumann | Robin | Flux | Periodic
_OnFace = Condition | tuple[Condition, ...] | None
_OnComponent = _OnFace | Mapping[tuple[int, int], _OnFace]
Boundary = _OnComponent | list[_OnComponent]
# The conditions on each face, by axis and then side. Of two, the Dirichlet one is first.
Conditions = dict[tuple[int, int], tuple[Condition, ...]]


class Face(eqx.Module):
    """One condition sampled on one face, whose normal axis has length 1.

    Attributes:
        side: 0 for the lower bound of `axis`, and 1 for the upper.
        slope: Whether the condition is ∂u/∂n + alpha u = g, rather than u = g.
    """

    axis: int = eqx.field(static=True)
    side: int = eqx.field(static=True)
    slope: bool = eqx.field(static=True)
    alpha: Samples | None
    g: Samples


class FluxFace(Face):
    """A `Flux` condition, whose right side is g plus any `law(x, u)`."""

    law: Equation | None


def _reads_u(data: Any) -> bool:
    return callable(data) and accepts(data, 2) and not accepts(data, 1)


def _check_face(given: Any, name: str) -> tuple[Condition, ...]:
    conditions = () if given is None else given if isinstance(given, tuple) else (given,)
    for entry in conditions:
        if not isinstance(entry, Condition):
            raise TypeError(
                f"`{name}` must be a Dirichlet, Neumann, Robin, Flux or Periodic condition, as "
                f"`Dirichlet(0.0)`, a tuple of two, or None; got {type(entry).__name__}. A dict "
                "names the faces by (axis, side), and a list gives each component its boundary."
            )
    if len(conditions) < 2:
        return conditions
    values = [entry for entry in conditions if isinstance(entry, Dirichlet)]
    slopes = [entry for entry in conditions if isinstance(entry, Neumann | Robin)]
    if (len(conditions), len(values), len(slopes)) != (2, 1, 1):
        raise ValueError(
            f"A tuple in `{name}` puts two conditions on one face: a Dirichlet one, and a Neumann "
            f"or Robin one; got {', '.join(type(entry).__name__ for entry in conditions)}. For a "
            "system, write a list with one boundary for each component."
        )
    return *values, *slopes


def _check_component(given: Any, dim: int, name: str) -> Conditions:
    faces = list(itertools.product(range(dim), range(2)))
    if not isinstance(given, Mapping):
        return dict.fromkeys(faces, _check_face(given, name))
    if unknown := [face for face in given if face not in faces]:
        raise ValueError(
            f"`{name}` has the unknown faces {unknown}. A face is (axis, side), with axis from 0 "
            f"to {dim - 1}, and side 0 for the lower bound or 1 for the upper."
        )
    if missing := [face for face in faces if face not in given]:
        raise ValueError(
            f"`{name}` is missing the faces {missing}. Name every (axis, side): an insulated face "
            "is `Neumann(0.0)`, and one with no condition is `None`."
        )
    conditions = {face: _check_face(given[face], f"{name}[{face}]") for face in faces}
    for axis in range(dim):
        if is_periodic(conditions, axis, 0) != is_periodic(conditions, axis, 1):
            raise ValueError(
                f"`{name}` has `Periodic()` on one face of axis {axis} alone. Put it on both "
                f"({axis}, 0) and ({axis}, 1), or on neither."
            )
    return conditions


def is_periodic(conditions: Conditions, axis: int, side: int = 0) -> bool:
    return any(isinstance(entry, Periodic) for entry in conditions[axis, side])


def check_boundary(given: Any, dim: int, name: str = "boundary") -> list[Conditions]:
    """The conditions of each component, or of the one scalar if `given` is no list."""
    if not isinstance(given, list):
        return [_check_component(given, dim, name)]
    if not given:
        raise ValueError(f"`{name}` is an empty list. Give one boundary for each component.")
    system = [_check_component(entry, dim, f"{name}[{i}]") for i, entry in enumerate(given)]
    bound = [conditions for conditions in system if any(conditions.values())]
    # A component with no condition at all is periodic where all the others are. Otherwise the
    # pressure of a periodic flow could take any drop along the period.
    shared: Conditions = {
        face: (Periodic(),) if bound and all(is_periodic(c, *face) for c in bound) else ()
        for face in system[0]
    }
    return [conditions if any(conditions.values()) else shared for conditions in system]


def _flux_face(
    entry: Flux, axis: int, side: int, grid: Axes, name: str, u: jax.ShapeDtypeStruct | None
) -> FluxFace:
    if u is None:
        raise ValueError(
            "`residual` takes no `Flux`, which holds only in the weak sense. Use `Space.residual`."
        )
    given: Any = entry.g
    law = trace_law(given, name, u.shape, len(grid), u.dtype) if _reads_u(given) else None
    return FluxFace(axis, side, True, None, sample_on_grid(0.0 if law else given, grid, name), law)


def sample_faces(
    conditions: Conditions,
    axes: Axes,
    name: str,
    value_shape: tuple[int, ...] = (),
    u: jax.ShapeDtypeStruct | None = None,
) -> list[Face]:
    """Each condition's data on a grid whose axes end on the faces. A scalar suits any shape.

    A `Flux` needs the shape and the type of `u`.
    """
    faces = []
    for (axis, side), entries in conditions.items():
        bound = np.sort(axes[axis])[[-side]]
        grid = [*axes[:axis], bound, *axes[axis + 1 :]]
        label = f"{name}[{axis}, {side}]"
        for entry in entries:
            if isinstance(entry, Periodic):
                continue
            if isinstance(entry, Flux):
                faces.append(_flux_face(entry, axis, side, grid, f"{label}.g", u))
                continue
            if any(map(_reads_u, (entry.g, getattr(entry, "alpha", None)))):
                raise TypeError(
                    f"The data of `{label}` must be a function of the point alone. For a condition "
                    "that depends on u, write `Flux(lambda x, u: ...)`, and give the equation's "
                    "`flux` unless the call is `solve`."
                )
            g = sample_on_grid(entry.g, grid, f"{label}.g", value_shape, ())
            alpha = None
            if isinstance(entry, Robin):
                alpha = sample_on_grid(entry.alpha, grid, f"{label}.alpha", value_shape, ())
            faces.append(Face(axis, side, not isinstance(entry, Dirichlet), alpha, g))
    return faces
