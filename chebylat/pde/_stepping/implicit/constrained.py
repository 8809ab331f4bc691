"""The implicit stepper for a mass that is zero in some rows. `mass.py` has the terms."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ... import _tolerances as tolerances
from ..._failures import Failure
from ..._linalg.newton import NewtonOptions, Root, Tolerance
from ..._linalg.roots import find_root
from ..._linalg.units import Coupling, driven_sizes
from ..._linalg.vectors import PerBlock, Scalar, Vector, block_norms
from ..._space.compatibility import is_incompatible
from ..._space.coupling import Couplings
from ..._space.forms import Coefficients, Strong
from ..dynamics import Convergence, Faults, State, Step
from .consistency import Consistency, HiddenComponents, Projection, constraining_part
from .mass import Constraints
from .stepper import ImplicitDynamics

# Derived: enough to move a time, and any sum that the data take of it.
_ROUNDINGS_INSIDE = 4


class ConstrainedDynamics(ImplicitDynamics):
    """A hidden component steers no step and passes no check, since the results find it anew."""

    @property
    def constraints(self) -> Constraints:
        assert self.mass is not None
        return self.mass.constraints

    def _is_among(self, components: Sequence[int]) -> Bool[np.ndarray, " components"]:
        return np.isin(range(len(self.blocks)), components)

    def _entries_of(self, components: Sequence[int]) -> Bool[np.ndarray, " unknowns"]:
        return np.repeat(self._is_among(components), self.blocks)

    def first_rate(self, t: Scalar, state: Vector) -> Vector:
        is_constraint = np.tile(self._entries_of(self.constraints.rows), 2)
        return jnp.where(is_constraint, 0, super().first_rate(t, state))

    def sizes(self, state: Vector) -> PerBlock:
        return jnp.where(self._is_among(self.constraints.hidden), 0, super().sizes(state))

    def _tied(self, sizes: PerBlock, coupling: Coupling) -> PerBlock:
        """For each component that a hidden constraint reads, its largest term, in those units."""
        rows = coupling[np.array(self.constraints.hidden, int)]
        largest = (rows + jnp.log(sizes)[None]).max(axis=1, keepdims=True)
        return jnp.exp(jnp.where(rows > -np.inf, largest - rows, -np.inf)).max(axis=0, initial=0)

    def shared_sizes(self, sizes: PerBlock, couplings: Couplings | None) -> PerBlock:
        """The components of a velocity share one, since the pressure mixes their errors."""
        return sizes if couplings is None else jnp.maximum(sizes, self._tied(sizes, couplings[1]))

    def hidden_rounding(self, y: Vector, couplings: Couplings | None, duration: Scalar) -> PerBlock:
        """In a fluid at rest, the velocity is the rounding of a force less the pressure's."""
        if couplings is None or not self.constraints.hidden:
            return super().hidden_rounding(y, couplings, duration)
        of_mass, of_rate = couplings
        hidden = jnp.where(self._is_among(self.constraints.hidden), super().sizes(y), 0)
        accelerations = jnp.exp(of_rate - of_mass.max(axis=1)[:, None] + jnp.log(hidden)[None])
        pushes = jnp.where(self._is_among(self.constraints.rows), 0, accelerations.max(axis=1))
        return tolerances.ROUNDINGS_IN_BALANCE * float(np.finfo(y.dtype).eps) * duration * pushes

    def _scaled(self, tolerance: Tolerance, coupling: Coupling | None, y: Vector) -> Tolerance:
        """A hidden component matters only by what it does to the others within a stage."""
        if coupling is None or not self.constraints.hidden:
            return tolerance
        sizes = block_norms(y, self.blocks)
        is_hidden = self._is_among(self.constraints.hidden)
        scale = jnp.where(is_hidden, driven_sizes(coupling, sizes), self._tied(sizes, coupling))
        return tolerance._replace(scale=scale)

    def whole_and_halves(
        self, step: Step, both: State, tolerance: Tolerance
    ) -> tuple[tuple[State, Float[Array, "count unknowns"]], Convergence]:
        after, convergence = super().whole_and_halves(step, both, tolerance)
        stalled_error = jnp.where(
            self._is_among(self.constraints.hidden), 0, convergence.stalled_error
        )
        return after, convergence._replace(stalled_error=stalled_error)

    def faults(self, t: Scalar, state: Vector, terms: Coefficients, elapsed: Scalar) -> Faults:
        faults = super().faults(t, state, terms, elapsed)
        if not self.constraints.free:
            return faults
        means = self.bare.means(self.unknowns(self.rate(t, state)))
        imbalances = jnp.where(self._is_among(self.constraints.free), means, 0)
        solution = self.space_at(t), Strong(self.equation, (t,)), self.unknowns(state)
        return faults | {Failure.INCOMPATIBLE: is_incompatible(*solution, imbalances)}

    def _solve_near(
        self,
        kind: Callable[..., Consistency],
        t: Scalar,
        y: Vector,
        start: Vector,
        options: NewtonOptions,
    ) -> Root:
        """One of the equations of `consistency.py`, to rounding."""
        linear = constraining_part(self.linearised(t, y), self.constraints)
        operator = self._operator(t, jnp.ones_like(t))
        problem = kind(
            options=options,
            preconditioner=None,
            operator=operator,
            inverse=self._inverse(operator, linear, y),
            coupling=operator.coupling(linear),
            rate=self.rate,
            momentum=self.momentum,
            is_constraint=jnp.asarray(self._entries_of(self.constraints.rows)),
            is_hidden=jnp.asarray(self._entries_of(self.constraints.hidden)),
            t=t,
            near=y,
        )
        return find_root(problem, start, Tolerance.rounding(y.dtype))

    def consistent(self, state: Vector) -> tuple[Vector, Faults]:
        t = self.start
        y = self._operator(t, jnp.ones_like(t)).without_means(state[: sum(self.blocks)])
        is_hidden = self._entries_of(self.constraints.hidden)
        options = NewtonOptions(self.options.cycle, self.blocks, probe=True)
        root = self._solve_near(Projection, t, y, jnp.where(is_hidden, 0, y), options)
        state = self._state_of(t, jnp.where(is_hidden, y, root.value))
        return state, {Failure.CONSTRAINTS: ~(root.converged & root.regular)}

    def _with_hidden(
        self, t: Scalar, inside: Scalar, state: Vector
    ) -> tuple[Vector, Bool[Array, ""]]:
        y = state[: sum(self.blocks)]
        is_hidden = self._entries_of(self.constraints.hidden)
        kind = functools.partial(HiddenComponents, inside=inside)
        root = self._solve_near(kind, t, y, jnp.where(is_hidden, y, 0), self.options)
        return jnp.where(is_hidden, root.value, y), root.converged

    def results(
        self, times: Float[Array, " times"], states: Float[Array, "times unknowns"]
    ) -> tuple[Inexact[Array, "size times ..."], Faults]:
        if not self.constraints.hidden:
            return super().results(times, states)
        # At a kink in the data, the slope is that of the interval which ends there, or else begins.
        lengths = jnp.diff(times, prepend=times[min(1, len(times) - 1)])
        roundings = float(np.finfo(times.dtype).eps) * (abs(times) + abs(lengths))
        inside = times - lax.stop_gradient(_ROUNDINGS_INSIDE * roundings * jnp.sign(lengths))
        states, found = lax.map(lambda each: self._with_hidden(*each), (times, inside, states))
        return super().results(times, states)[0], {Failure.HIDDEN: ~found.all()}
