"""The stepper for any right side, with or without a mass, by Newton's method in each stage.

With a mass, the equation is dq/dt = f(t, y) for the *momentum* q, the moments of mass(u). A state
then holds y and q. Only q is integrated, so the lift in it needs no derivative in time either.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._kernels.arrays import like
from .. import _tolerances as tolerances
from .._checks.compatibility import is_incompatible
from .._checks.failures import Failure
from .._discrete.coupling import Couplings, couplings_of
from .._discrete.forms import Coefficients, Linear, Strong
from .._discrete.galerkin import Galerkin
from .._discrete.layout import to_real
from .._discrete.mass import Constraints, Mass
from .._discrete.upwind import upwinded
from .._iterations.implicit import find_root
from .._iterations.newton import NewtonOptions, Root, Tolerance
from .._iterations.units import driven_sizes
from .._iterations.vectors import Blocks, Operator, PerBlock, Scalar, Vector, block_norms, spread
from .._preconditioners.resolvent import Resolvent
from .._preconditioners.separable import Separable, derivative_terms
from . import runge_kutta
from .consistency import Consistency, HiddenComponents, Projection, constraining_part
from .dynamics import Convergence, Dynamics, Faults, Filter, State, Step, Substep
from .stage import Stage, StageInverse, StageOperator

# The share of an axis's eigenfunctions that are accurate. It is safely below the 2 / π of Weideman
# and Trefethen, *The eigenvalues of second-order spectral differentiation matrices* (1988).
_RESOLVED_SHARE = 1 / 2


class ImplicitDynamics(Dynamics):
    """The unknowns are those of the lattice's own space.

    Attributes:
        may_factorise: Whether a step may fall back on the factors of its Jacobian.
        dispersive_axes: Those along which short waves can oscillate as fast as they would diffuse.
    """

    order: ClassVar[int] = runge_kutta.ORDER
    stage_share: ClassVar[float] = runge_kutta.GAMMA

    mass: Mass | None
    separable: Separable
    options: NewtonOptions = eqx.field(static=True)
    may_factorise: bool = eqx.field(static=True)
    dispersive_axes: tuple[int, ...] = eqx.field(static=True)

    @property
    def bare(self) -> Galerkin:
        return self.space.without_data()

    @property
    def blocks(self) -> Blocks:
        return self.options.blocks

    @property
    def constraints(self) -> Constraints:
        return Constraints() if self.mass is None else self.mass.constraints

    def _is_among(self, components: Sequence[int]) -> Bool[np.ndarray, " components"]:
        return np.isin(range(len(self.blocks)), components)

    def _entries_of(self, components: Sequence[int]) -> Bool[np.ndarray, " unknowns"]:
        return np.repeat(self._is_among(components), self.blocks)

    def space_at(self, t: Scalar) -> Galerkin:
        return self.galerkin_at(t)

    def rate(self, t: Scalar, state: Vector) -> Vector:
        return self.moments(Strong(self.equation, (t,)), self.space_at(t), state)

    def momentum(self, t: Scalar, y: Vector) -> Vector:
        return y if self.mass is None else self.moments(self.mass.form, self.space_at(t), y)

    def _state_of(self, t: Scalar, y: Vector) -> Vector:
        return y if self.mass is None else jnp.concatenate([y, self.momentum(t, y)])

    def _per_unit_mass(self, terms: Coefficients) -> Coefficients:
        return terms if self.mass is None else self.mass.divided_out(terms)

    def _upwinded(self, linear: Linear) -> "ImplicitDynamics":
        return dataclasses.replace(
            self, space=upwinded(self.space, self._per_unit_mass(linear.strong()))
        )

    def first_rate(self, t: Scalar, state: Vector) -> Vector:
        own = self._upwinded(self.linearised(t, state)) if self.dispersive_axes else self
        rate = own.rate(t, state)
        if self.mass is None:
            return rate
        # The slope of y serves only to guess the stages.
        return jnp.pad(jnp.where(self._entries_of(self.constraints.rows), 0, rate), (len(rate), 0))

    def _operator(self, t: Scalar, weight: Scalar) -> StageOperator:
        return StageOperator(self.options, self.space_at(t), self.mass, weight)

    def _resolvent(self, linear: Linear, weight: Scalar) -> Resolvent:
        parts = lax.stop_gradient((self.space, self.separable, self.mass, linear, weight))
        return Resolvent.of(*parts, self.equation.dtype)

    def _inverse(self, operator: StageOperator, linear: Linear, y: Vector) -> StageInverse:
        inverse = StageInverse(self._resolvent(linear, operator.weight))
        if not self.may_factorise:
            return inverse
        return inverse.or_factors(*lax.stop_gradient((operator, linear, y)))

    def _advance(
        self, step: Step, state: State, tolerance: Tolerance, filtered: bool
    ) -> tuple[State, Vector, Convergence]:
        size = sum(self.blocks)
        weight = self.stage_share * step.duration
        start = step.time(0.0)
        linear = self.linearised(start, state.y)
        own = self._upwinded(linear)
        operator = own._operator(start, weight)
        inverse = self._inverse(operator, linear, state.y[:size])
        is_hidden = self._is_among(self.constraints.hidden)
        if is_hidden.any() and (coupling := operator.coupling(linear)) is not None:
            # A hidden component matters only by what it does to the others within the stage.
            sizes = block_norms(state.y[:size], self.blocks)
            driven = driven_sizes(coupling, sizes)
            tolerance = tolerance._replace(scale=jnp.where(is_hidden, driven, 0))

        def solve(t: Scalar, base: Vector, guess: Vector) -> tuple[Vector, Convergence]:
            form = Strong(self.equation, (t,))
            operator = own._operator(t, weight)
            stage = Stage(self.options, None, operator, inverse, form, base[-size:])
            root = find_root(stage, guess[:size], tolerance)
            unsettled = jnp.where(is_hidden, 0, root.unsettled)
            convergence = Convergence(root.converged, ~root.solved, unsettled)
            return self._state_of(t, root.value), convergence

        return runge_kutta.step(solve, step, state, filtered)

    def whole_and_halves(
        self, step: Step, both: State, tolerance: Tolerance
    ) -> tuple[tuple[State, Float[Array, "count unknowns"]], Convergence]:
        filtered = self.mass is not None

        def substep(both: State, part: Substep) -> tuple[State, tuple[Vector, Convergence]]:
            own, error, convergence = self._advance(
                part.within(step), part.take(both), tolerance, filtered
            )
            return part.put(both, own), (error, convergence)

        after, (errors, each) = lax.scan(substep, both, Substep.of_trial(step.length.dtype))
        convergence = Convergence(
            each.solved.all(), each.defeated.any(), each.unsettled.max(axis=0)
        )
        return (after, errors), convergence

    def halves(self, step: Step, state: State, tolerance: Tolerance) -> State:
        def substep(state: State, start: Array) -> tuple[State, None]:
            return self._advance(step.part(start, 0.5), state, tolerance, False)[0], None

        return lax.scan(substep, state, like([0, 0.5], step.length))[0]

    def response(self, t: Scalar, state: Vector, duration: Scalar) -> Operator:
        weight = self.stage_share * duration
        resolvent = self._resolvent(self.linearised(t, state), weight)
        clean = self._operator(t, weight).without_means
        return lambda impulse: clean(resolvent(clean(impulse)))

    def _solve_near(
        self, kind: type[Consistency], t: Scalar, y: Vector, start: Vector, options: NewtonOptions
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
        if not self.constraints.rows:
            return self._state_of(t, y), {}
        is_hidden = self._entries_of(self.constraints.hidden)
        options = NewtonOptions(self.options.cycle, self.blocks, probe=True)
        root = self._solve_near(Projection, t, y, jnp.where(is_hidden, 0, y), options)
        state = self._state_of(t, jnp.where(is_hidden, y, root.value))
        return state, {Failure.CONSTRAINTS: ~(root.converged & root.regular)}

    def couplings(self, terms: Coefficients) -> Couplings | None:
        return couplings_of(
            self.space, None if self.mass is None else self.mass.form.strong(), terms
        )

    def faults(self, t: Scalar, state: Vector, terms: Coefficients, elapsed: Scalar) -> Faults:
        faults = super().faults(t, state, self._per_unit_mass(terms), elapsed)
        if self.constraints.free:
            space = self.space_at(t)
            means = space.without_data().means(self.unknowns(self.rate(t, state)))
            imbalances = jnp.where(self._is_among(self.constraints.free), means, 0)
            form = Strong(self.equation, (t,))
            faults[Failure.INCOMPATIBLE] = is_incompatible(
                space, form, self.unknowns(state), imbalances
            )
        return faults

    def sizes(self, state: Vector) -> PerBlock:
        """A hidden component does not count, since the results find it anew."""
        return jnp.where(self._is_among(self.constraints.hidden), 0, super().sizes(state))

    def beyond_truncation(self, error: Vector, state: Vector, share: Scalar | float) -> Vector:
        """Truncation excites the upper eigenfunctions, which stand for no wave of the equation.

        Under dispersion they oscillate so fast that no step could follow them. So their part of an
        error is excused, up to the lattice's own error, which the state's last terms show.
        """
        if not self.dispersive_axes:
            return error
        layout = self.space.layout

        def is_upper(shape: tuple[int, ...]) -> Array:
            indices = np.indices(shape)
            beyond = [indices[a] >= _RESOLVED_SHARE * shape[a] for a in self.dispersive_axes]
            return like(np.any(beyond, axis=0), error)

        shapes = map(self.separable.shape, range(len(self.blocks)))
        upper = self._in_eigenbasis(list(map(is_upper, shapes)), error)
        is_last = np.isin(range(layout.size), layout.outermost)
        last_terms = to_real(jnp.where(is_last, self.unknowns(state), 0))
        size, tail = jax.vmap(self.sizes)(jnp.stack([upper, last_terms]))
        allowed = share * tolerances.TAIL_FACTOR * tail
        return error - spread(jnp.where(size > allowed, allowed / size, 1), self.blocks) * upper

    def is_damped(self, terms: Coefficients) -> Bool[Array, ""]:
        separable = self.separable
        terms = derivative_terms(self._per_unit_mass(terms))
        damped = jnp.bool_(True)
        for i in sorted({row for row, _ in terms}):
            symbol = separable.symbol(terms, i, i)
            if symbol is None:
                return jnp.bool_(False)
            oscillation = abs(symbol.imag) + separable.odd_symbol(terms, i)
            for (row, term), field in terms.items():
                if row == i and sum(term.orders) == 1:
                    oscillation += abs(field).max() * separable.waves(i, term.orders.index(1))
            damped &= (symbol.real + oscillation).sum() < 0
        return damped

    def filtered(self, state: Vector, weights: Filter) -> Vector:
        shapes = map(self.separable.shape, range(len(self.blocks)))
        diagonals = [weights((np.indices(shape) ** 2).sum(axis=0)) for shape in shapes]
        return self._in_eigenbasis(diagonals, state)

    def _in_eigenbasis(self, diagonals: list[Array], state: Vector) -> Vector:
        layout = self.space.layout
        boxes = self.separable.apply(diagonals, layout.unpack(self.unknowns(state)))
        return to_real(layout.pack(boxes))

    def _with_hidden(self, t: Scalar, state: Vector) -> tuple[Vector, Bool[Array, ""]]:
        y = state[: sum(self.blocks)]
        is_hidden = self._entries_of(self.constraints.hidden)
        root = self._solve_near(HiddenComponents, t, y, jnp.where(is_hidden, y, 0), self.options)
        return jnp.where(is_hidden, root.value, y), root.converged

    def results(
        self, times: Float[Array, " times"], states: Float[Array, "times unknowns"]
    ) -> tuple[Inexact[Array, "size times ..."], Faults]:
        faults = {}
        if self.constraints.hidden:
            states, found = lax.map(lambda pair: self._with_hidden(*pair), (times, states))
            faults[Failure.HIDDEN] = ~found.all()

        def coefficients(t: Scalar, state: Vector) -> Array:
            return self.space_at(t).coefficients(self.unknowns(state))

        return jax.vmap(coefficients, out_axes=1)(times, states), faults
