"""Whether the lattice resolves the modes: the first, and that with the most in its last terms."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._lattice.lattice import Lattice
from .._failures import Finding
from .._resolution import spectra
from .._resolution.review import Solution, review, traits_of
from .._space.basis import Field
from .._space.discretisation import Fields, Grid
from .._space.forms import Form, Linear
from .._space.linearity import linearised_at_zero
from .._space.setting import Setting
from .._tracing.boundary import Boundary
from .._tracing.terms import Term
from .pencil import Eigenproblem, shifted, unit_mass


class _AtValue(Form):
    """A − λ M, which may be complex though A and M are not."""

    problem: Eigenproblem
    value: Array

    @property
    def reads(self) -> list[Term]:
        sides = filter(None, (self.problem.operator, self.problem.mass))
        return sorted({term for side in sides for term in side.reads})

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return self.problem.operator.terms

    def linearised(self, space: Any, jet: Fields) -> Linear:
        operator, mass = self.problem.operator, self.problem.mass
        weight = unit_mass(space) if mass is None else linearised_at_zero(space, mass)
        both = shifted(linearised_at_zero(space, operator), weight, self.value)
        return Linear(both.factors, {})

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        return self.linearised(space, jet)(space, jet)


def review_modes(
    lattice: Lattice, setting: Setting, boundary: Boundary, problem: Eigenproblem, result: Any
) -> Finding | None:
    values, modes = map(np.asarray, result)
    layout = setting.layout
    tails = spectra.last_modes(layout, modes).reshape(lattice.dim, len(values), -1)
    sizes = abs(modes).reshape(len(modes), len(values), -1).max(axis=(0, 2))
    traits = traits_of(problem.operator.equation)
    traits["reads_point"] |= problem.mass is not None and problem.mass.equation.reads_point
    for i in sorted({0, int((tails.max(axis=(0, 2)) / sizes).argmax())}):
        form = _AtValue(problem, values[i])
        # A mode is only accurate as a whole, so a component that it lacks holds noise.
        whole = spectra.root_mean_square(layout, spectra.on_grid(layout, modes[:, i], layout)).max()
        parts = modes[:, i], boundary, lambda _, form=form: form, f"mode {i}", whole
        solution = Solution(*parts, **traits)
        if finding := review(lattice, setting, solution):
            return finding
    return None
