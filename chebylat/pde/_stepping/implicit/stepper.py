"""The stepper for any right side, with or without a mass, by Newton's method in each stage.

With a mass, the equation is dq/dt = f(t, y) for the *momentum* q, the moments of mass(u). A state
then holds y and q. Only q is integrated, so the lift in it needs no derivative in time either.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ...._jax.arrays import like
from ... import _tolerances as tolerances
from ..._linalg.newton import NewtonOptions, Tolerance
from ..._linalg.roots import find_root
from ..._linalg.units import Coupling, Units
from ..._linalg.vectors import Blocks, Operator, Scalar, Vector, spread
from ..._space.coupling import Couplings, couplings_of
from ..._space.forms import Coefficients, Linear, Strong
from ..._space.galerkin import Galerkin
from ..._space.layout import to_real
from ..._space.separable import Separable, derivative_terms
from ..dynamics import Convergence, Dynamics, Faults, Filter, State, Step, Substep
from . import runge_kutta
from .mass import Mass
from .resolvent import Resolvent
from .stage import Stage, StageInverse, StageOperator
from .upwind import upwinded

# The share of an axis's eigenfunctions that are accurate. It is safely below the 2 / π of Weideman
# and Trefethen, *The eigenvalues of second-order spectral differentiation matrices* (1988).
_RESOLVED_SHARE = 1 / 2


class ImplicitDynamics(Dynamics):
    """The unknowns are those of the lattice's own space.

    Attributes:
        may_factorise: Whether a step may fall back on the factors of its Jacobian.
        dispersive_axes: Those along which short waves can oscillate as fast as they would diffuse.
        conserved: The components whose totals change only by what the data bring.
    """

    order: ClassVar[int] = runge_kutta.ORDER
    stage_share: ClassVar[float] = runge_kutta.GAMMA

    mass: Mass | None
    separable: Separable
    options: NewtonOptions = eqx.field(static=True)
    may_factorise: bool = eqx.field(static=True)
    dispersive_axes: tuple[int, ...] = eqx.field(static=True)
    conserved: tuple[int, ...] = eqx.field(static=True)

    @property
    def bare(self) -> Galerkin:
        return self.space.without_data()

    @property
    def blocks(self) -> Blocks:
        return self.options.blocks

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
        terms = self._per_unit_mass(linear.strong())
        return dataclasses.replace(self, space=upwinded(self.space, terms))

    def first_rate(self, t: Scalar, state: Vector) -> Vector:
        own = self._upwinded(self.linearised(t, state)) if self.dispersive_axes else self
        rate = own.rate(t, state)
        # The slope of y then serves only to guess the stages.
        return rate if self.mass is None else jnp.pad(rate, (len(rate), 0))

    def consistent(self, state: Vector) -> tuple[Vector, Faults]:
        return self._state_of(self.start, state[: sum(self.blocks)]), {}

    def _operator(self, t: Scalar, weight: Scalar) -> StageOperator:
        return StageOperator(self.options, self.space_at(t), self.mass, weight)

    def _resolvent(self, linear: Linear, weight: Scalar, units: Units) -> Resolvent:
        parts = self.space, self.separable, self.mass, linear, weight, units.rows
        return Resolvent.of(*lax.stop_gradient(parts), self.equation.dtype)

    def _inverse(self, operator: StageOperator, linear: Linear, y: Vector) -> StageInverse:
        units = operator.units(linear, y)
        inverse = StageInverse(self._resolvent(linear, operator.weight, units))
        if not self.may_factorise:
            return inverse
        return inverse.or_factors(*lax.stop_gradient((operator, linear, units)))

    def _scaled(self, tolerance: Tolerance, coupling: Coupling | None, y: Vector) -> Tolerance:
        """The tolerance of a step's stages."""
        return tolerance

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
        tolerance = self._scaled(tolerance, operator.coupling(linear), state.y[:size])

        def solve(t: Scalar, base: Vector, guess: Vector) -> tuple[Vector, Convergence]:
            form = Strong(self.equation, (t,))
            operator = own._operator(t, weight)
            stage = Stage(self.options, None, operator, inverse, form, base[-size:])
            root = find_root(stage, guess[:size], tolerance)
            convergence = Convergence(root.converged, ~root.solved, root.stalled_error)
            return self._state_of(t, stage.balanced(root.value, self.conserved)), convergence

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
            each.solved.all(), each.linear_failure.any(), each.stalled_error.max(axis=0)
        )
        return (after, errors), convergence

    def halves(self, step: Step, state: State, tolerance: Tolerance) -> State:
        def substep(state: State, start: Array) -> tuple[State, None]:
            return self._advance(step.part(start, 0.5), state, tolerance, False)[0], None

        return lax.scan(substep, state, like([0, 0.5], step.length))[0]

    def response(self, t: Scalar, state: Vector, duration: Scalar) -> Operator:
        weight = self.stage_share * duration
        linear = self.linearised(t, state)
        operator = self._operator(t, weight)
        units = operator.units(linear, state[: sum(self.blocks)])
        resolvent = self._resolvent(linear, weight, units)
        clean = operator.without_means
        return lambda impulse: clean(resolvent(clean(impulse)))

    def couplings(self, terms: Coefficients) -> Couplings | None:
        of_mass = None if self.mass is None else self.mass.form.strong()
        return couplings_of(self.space, of_mass, terms)

    def faults(self, t: Scalar, state: Vector, terms: Coefficients, elapsed: Scalar) -> Faults:
        return super().faults(t, state, self._per_unit_mass(terms), elapsed)

    def beyond_truncation(self, error: Vector, state: Vector, share: Scalar | float) -> Vector:
        """Truncation excites the upper eigenfunctions, which stand for no wave of the equation.

        Under dispersion they oscillate so fast that no step could follow them. So their part of an
        error is excused, up to the lattice's own error, which the state's last terms show.
        """
        if not self.dispersive_axes:
            return error

        def is_upper(indices: np.ndarray) -> Array:
            shares = [indices[axis] / indices.shape[1 + axis] for axis in self.dispersive_axes]
            return like(np.max(shares, axis=0) >= _RESOLVED_SHARE, error)

        upper = self.filtered(error, is_upper)
        is_last = np.isin(range(self.space.size), self.space.layout.outermost)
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
        layout = self.space.layout
        diagonals = [weights(np.indices(self.separable.shape(i))) for i in range(len(self.blocks))]
        boxes = self.separable.apply(diagonals, layout.unpack(self.unknowns(state)))
        return to_real(layout.pack(boxes))

    def coefficients(self, t: Scalar, state: Vector) -> Inexact[Array, "size ..."]:
        return self.space_at(t).coefficients(self.unknowns(state))
