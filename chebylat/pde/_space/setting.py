"""From a user's lattice and boundary to the arguments of a compiled program."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._jax.arrays import working_dtype
from ..._lattice.box import Box
from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, box_of
from .._tracing.boundary import Boundary, Conditions, Face, FluxFace, check_boundary, sample_faces
from .._tracing.data import Axes, Data, Samples, sample_on_grid
from .._tracing.equation import Equation, is_equation
from .layout import Layout, cuts_of, layout_of


class Setting(eqx.Module):
    """A layout on a box, with the coordinates of its grid and each component's boundary data."""

    layout: Layout = eqx.field(static=True)
    box: Box
    axes: Axes
    faces: list[list[Face]]

    def sample(self, data: Data, name: str) -> Samples:
        """Data with u's shape, or a scalar for all components."""
        return sample_on_grid(data, self.axes, name, self.layout.shape, ())


def sample_boundary(
    system: list[Conditions], axes: Axes, shape: tuple[int, ...], dtype: np.dtype
) -> list[list[Face]]:
    """`dtype` is that of u, for the conditions that read it."""
    names = [f"boundary[{i}]" if shape else "boundary" for i in range(math.prod(shape))]
    u = jax.ShapeDtypeStruct(shape, dtype)
    return [sample_faces(own, axes, name, (), u) for own, name in zip(system, names, strict=True)]


def setting_of(
    lattice: Lattice, boundary: Boundary, breaks: Breaks = None, *, constrained: bool
) -> Setting:
    """`constrained` says whether the system may hold constraints, such as incompressibility."""
    system = check_boundary(boundary, lattice.dim)
    shape = (len(system),) if isinstance(boundary, list) else ()
    layout = layout_of(
        lattice, system, shape, () if constrained else None, cuts_of(lattice, breaks)
    )
    axes = layout.axes(lattice.domain)
    faces = sample_boundary(system, axes, shape, working_dtype())
    return Setting(layout, box_of(lattice), axes, faces)


def laws_of(faces: list[list[Face]]) -> list[Equation]:
    return [face.law for own in faces for face in own if isinstance(face, FluxFace) and face.law]


def with_laws_for(setting: Setting, boundary: Boundary, dtype: np.dtype) -> Setting:
    """The setting whose conditions read a u of this type."""
    if all(law.dtype == dtype for law in laws_of(setting.faces)):
        return setting
    system = check_boundary(boundary, len(setting.axes))
    faces = sample_boundary(system, setting.axes, setting.layout.shape, dtype)
    return dataclasses.replace(setting, faces=faces)


def with_multipliers(
    setting: Setting, lattice: Lattice, boundary: Boundary, equation: Equation, rows: Iterable[int]
) -> Setting:
    """The setting of a system in which these `rows` may be constraints.

    A component that its own row does not read enforces that row, as a pressure does.
    """
    multipliers = [i for i in rows if all(term.component != i for term in equation.couplings[i])]
    system = check_boundary(boundary, lattice.dim)
    layout = layout_of(lattice, system, setting.layout.shape, multipliers, setting.layout.cuts)
    return dataclasses.replace(setting, layout=layout)


def samples_in(data: Any) -> list[Any]:
    """The arrays. A law stands as a Python number, which leaves the precision to the others."""
    leaves = jax.tree.leaves(data, is_leaf=is_equation)
    return [np.zeros((), leaf.dtype).item() if is_equation(leaf) else leaf for leaf in leaves]


def dtype_of(*data: Any) -> np.dtype:
    """The type that holds all the samples."""
    return working_dtype(*samples_in(data))
