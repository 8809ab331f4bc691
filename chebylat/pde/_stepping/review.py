"""Whether the lattice resolves a run: its initial state, its last, and the roughest on the way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._jax.compiling import jit_quickly
from ..._lattice.lattice import Lattice
from .. import _tolerances as tolerances
from .._compiling import promoting
from .._failures import SUCCESS, Finding, Outcome
from .._resolution import spectra
from .._resolution.estimate import richer
from .._resolution.review import Solution, finding_in, review, traits_of
from .._space.basis import Field
from .._space.discretisation import Fields, Grid
from .._space.forms import Form, Linear, Strong, summed
from .._space.galerkin import Galerkin
from .._space.linearity import linearised_at_zero
from .._space.setting import Setting
from .._tracing.data import Data, sample_on_grid
from .._tracing.equation import Equation
from .._tracing.terms import Term, term_along
from .problem import Evolution, where_it_varies

# A choice: the states that are kept between the first time and the last.
SNAPSHOTS = 32


class _RightSide(Form):
    """The rate and any linear part."""

    parts: list[Strong]

    @property
    def reads(self) -> list[Term]:
        return sorted({term for part in self.parts for term in part.reads})

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return [term for part in self.parts for term in part.terms]

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        return summed(item for part in self.parts for item in part(space, jet).items())

    def linearised(self, space: Grid, jet: Fields) -> Linear:
        return sum((part.linearised(space, jet) for part in self.parts), Linear({}, {}))


@jit_quickly
@promoting
def _mass_terms(setting: Setting, mass: Equation) -> dict:
    points = where_it_varies(Galerkin.orthonormal(setting, [], mass.dtype), mass)
    return linearised_at_zero(points, Strong(mass)).strong()


class Run(NamedTuple):
    """An eager call's problem and result.

    Attributes:
        boundary: As a function of t.
        between: The times and the coefficients of the snapshots, if any step was taken.
    """

    lattice: Lattice
    problem: Evolution
    boundary: Callable[[Any], Any]
    initial: Data
    times: np.ndarray
    outcome: Outcome
    between: Any

    def _of_initial(self) -> Finding | None:
        """A constraint's component is only a guess. The conditions play no part."""
        setting = self.problem.setting
        layout = setting.layout
        if self.problem.initial.constant:
            return None
        fine = richer(layout)
        axes = fine.axes(self.lattice.domain)
        values = np.asarray(sample_on_grid(self.initial, axes, "initial", layout.shape, ()).values)
        fields = np.moveaxis(values.reshape(*fine.grid, -1), -1, 0)
        given = (own for i, own in enumerate(fields) if i not in self.problem.constraints.rows)
        detail = max(
            (spectra.detail_of(layout, fine, own) for own in given),
            default=None,
            key=lambda d: d.share,
        )
        if detail is None or detail.share <= tolerances.UNRESOLVED_ERROR:
            return None
        return finding_in("the initial state", detail, axes, detail.share)

    def _inertia(self, fine: Setting) -> dict:
        duration = float(self.times[-1] - self.times[0])
        dim = self.lattice.dim
        terms = {(i, term_along(i, dim)): np.ones((1,) * dim) for i in range(len(fine.faces))}
        if self.problem.mass is not None:
            terms = jax.tree.map(np.asarray, _mass_terms(fine, self.problem.mass))
        return {key: abs(field).astype(float) / duration for key, field in terms.items()}

    def _solution(self, t: Any, state: np.ndarray, sizes: np.ndarray) -> Solution:
        problem = self.problem
        parts = [Strong(problem.rate, (t,))] + ([Strong(problem.linear)] if problem.linear else [])
        name = f"the solution at t = {t:.3g}"
        traits = traits_of(problem.rate)
        return Solution(
            state,
            self.boundary(t),
            lambda _: _RightSide(parts),
            name,
            sizes,
            self._inertia,
            **traits,
        )

    @np.errstate(all="ignore")
    def review(self) -> Finding | None:
        has_failed = int(self.outcome.status) != SUCCESS
        finding = None if has_failed else self._of_initial()
        if finding or self.between is None:
            return finding
        layout = self.problem.setting.layout
        times, states = map(np.asarray, self.between)
        first = np.asarray(self.outcome.result)[:, :1]
        if not has_failed:
            times = np.append(times, self.times[1:]).astype(times.dtype)
            states = np.concatenate([states, np.asarray(self.outcome.result)[:, 1:]], axis=1)
        is_later = times > times.dtype.type(self.times[0])
        order = np.flatnonzero(is_later)[times[is_later].argsort()]
        times = times[order]
        states = np.concatenate([first, states[:, order]], axis=1)

        columns = states.reshape(len(states), states.shape[1], -1)
        sizes = np.hypot.reduce(abs(columns).astype(float)) / np.sqrt(2 * np.prod(layout.blocks))
        peaks = np.fmax.accumulate(sizes)
        shares = np.nan_to_num(spectra.last_modes(layout, columns) / peaks)
        shares[..., list(self.problem.constraints.hidden)] = 0
        tails = shares.max(axis=(0, 2))[1:]
        if has_failed:
            return self._before_failure(times, shares.max(axis=2)[:, 1:], peaks)
        for i in dict.fromkeys([int(tails.argmax()), len(times) - 1]):
            solution = self._solution(times[i], states[:, 1 + i], peaks[1 + i])
            if finding := review(self.lattice, self.problem.setting, solution):
                return finding
        return None

    def _before_failure(
        self, times: np.ndarray, tails: np.ndarray, peaks: np.ndarray
    ) -> Finding | None:
        """A solution that truly blows up has grown before the lattice loses it."""
        is_rough = tails.max(axis=0, initial=0) > tolerances.FAILING_TAIL
        if not is_rough.any():
            return None
        i = int(is_rough.argmax())
        earlier = np.where(peaks[0] > 0, peaks[0], peaks[(i + 1) // 2])
        if np.any(peaks[i + 1] > tolerances.FAILING_GROWTH * earlier):
            return None
        return Finding(f"the solution at t = {times[i]:.3g}", int(tails[:, i].argmax()), 1.0)
