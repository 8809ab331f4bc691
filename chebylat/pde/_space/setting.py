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
from ..._lattice.lattice import Lattice, box_of
from .._tracing.boundary import Boundary, Conditions, Face, check_boundary, sample_faces
from .._tracing.data import Axes, Data, Samples, sample_on_grid
from .._tracing.equation import Equation
from .layout import Layout, layout_of, quadrature_axes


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
    system: list[Conditions], axes: Axes, shape: tuple[int, ...]
) -> list[list[Face]]:
    names = [f"boundary[{i}]" if shape else "boundary" for i in range(math.prod(shape))]
    return [sample_faces(own, axes, name) for own, name in zip(system, names, strict=True)]


def setting_of(lattice: Lattice, boundary: Boundary, *, constrained: bool) -> Setting:
    """`constrained` says whether the system may hold constraints, such as incompressibility."""
    axes = quadrature_axes(lattice)
    system = check_boundary(boundary, lattice.dim)
    shape = (len(system),) if isinstance(boundary, list) else ()
    layout = layout_of(lattice, system, shape, () if constrained else None)
    return Setting(layout, box_of(lattice), axes, sample_boundary(system, axes, shape))


def with_multipliers(
    setting: Setting, lattice: Lattice, boundary: Boundary, equation: Equation, rows: Iterable[int]
) -> Setting:
    """The setting of a system in which these `rows` may be constraints.

    A component that its own row does not read enforces that row, as a pressure does.
    """
    multipliers = [i for i in rows if all(term.component != i for term in equation.couplings[i])]
    system = check_boundary(boundary, lattice.dim)
    layout = layout_of(lattice, system, setting.layout.shape, multipliers)
    return dataclasses.replace(setting, layout=layout)


def dtype_of(*data: Any) -> np.dtype:
    """The type that holds all the samples."""
    return working_dtype(*jax.tree.leaves(data))
