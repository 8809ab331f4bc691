"""Boundary conditions, and their data on the faces of a grid."""

import itertools
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Shaped

from .._kernels.arrays import working_dtype
from .._lattice.arguments import Domain
from .._lattice.box import check_resolved
from ._grid import Axes, Data, sample_on_grid


@final
class Dirichlet(eqx.Module):
    """The condition u = g.

    Attributes:
        g: A number, a function of a point, or a series on the whole box.
    """

    g: Data


@final
class Neumann(eqx.Module):
    """The condition ∂u/∂n = g, with n the outward normal. The diffusion is no part of it.

    Attributes:
        g: A number, a function of a point, or a series on the whole box.
    """

    g: Data


@final
class Robin(eqx.Module):
    """The condition ∂u/∂n + alpha u = g, with n the outward normal.

    Attributes:
        alpha: A number, a function of a point, or a series on the whole box.
        g: The same.
    """

    alpha: Data
    g: Data


Condition = Dirichlet | Neumann | Robin
Boundary = Condition | Mapping[tuple[int, int], Condition]


class Face(eqx.Module):
    """A condition sampled on one face, whose normal axis has length 1.

    Attributes:
        alpha: None for Dirichlet's condition, and zero for Neumann's.
    """

    axis: int = eqx.field(static=True)
    side: int = eqx.field(static=True)
    alpha: Shaped[Array, "..."] | None
    g: Shaped[Array, "..."]


def check_boundary(given: Any, dim: int) -> dict[tuple[int, int], Condition]:
    """The condition on each face, ordered by axis and then side."""
    faces = list(itertools.product(range(dim), range(2)))
    if isinstance(given, Condition):
        return dict.fromkeys(faces, given)
    if not isinstance(given, Mapping):
        raise TypeError(
            "`boundary` must be a Dirichlet, Neumann or Robin condition, such as `Dirichlet(0.0)`, "
            f"or a dict of them by (axis, side); got {type(given).__name__}."
        )
    if unknown := [face for face in given if face not in faces]:
        raise ValueError(
            f"`boundary` has the unknown faces {unknown}. A face is (axis, side), with axis from 0 "
            f"to {dim - 1}, and side 0 for the lower bound or 1 for the upper."
        )
    if missing := [face for face in faces if face not in given]:
        raise ValueError(
            f"`boundary` is missing the faces {missing}. Give a condition for every (axis, side); "
            "an insulated face is `Neumann(0.0)`."
        )
    for face in faces:
        if not isinstance(given[face], Condition):
            raise TypeError(
                f"`boundary[{face}]` must be a Dirichlet, Neumann or Robin condition; got "
                f"{type(given[face]).__name__}."
            )
    return {face: given[face] for face in faces}


def sample_faces(
    boundary: Any, domain: Domain, axes: Axes, value_shape: tuple[int, ...] = ()
) -> list[Face]:
    """Each face's data on the grid of the other axes. A scalar stands for every component."""
    check_resolved(domain, working_dtype())
    faces = []
    for (axis, side), condition in check_boundary(boundary, len(domain)).items():
        grid = [*axes[:axis], np.array([domain[axis][side]]), *axes[axis + 1 :]]
        data = {"g": condition.g}
        if not isinstance(condition, Dirichlet):
            data["alpha"] = condition.alpha if isinstance(condition, Robin) else 0.0
        samples = {
            name: sample_on_grid(entry, grid, f"boundary[{axis}, {side}].{name}", value_shape, ())
            for name, entry in data.items()
        }
        faces.append(Face(axis, side, samples.get("alpha"), samples["g"]))
    return faces
