"""The stepper for a right side `linear` + `rate`, which solves no equation.

On the axes' eigenfunctions, `linear` is a number for each mode, or a small matrix if it couples
components. That part is integrated exactly. The rest is explicit: the rate, the mild terms of
`linear`, and what the boundary data drive.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ...._jax.arrays import like
from ... import _tolerances as tolerances
from ..._failures import Failure
from ..._linalg.newton import Tolerance
from ..._linalg.vectors import Blocks, Operator, Scalar, Vector
from ..._space.discretisation import Unknowns
from ..._space.forms import Coefficients, Linear, Strong
from ..._space.layout import to_real
from ..._tracing.data import Samples
from ..dynamics import FINE, Convergence, Dynamics, Faults, Filter, Span, State, Step, Substep
from . import krogstad
from .eigenspace import Eigenspace
from .krogstad import Advance, Rate
from .phi import Phi, doubled, phi_functions
from .seam import is_felt, seams_in_faces, seams_in_rate
from .stiff import StiffPart, times

# The fine solution evaluates the rate at so many distinct times in a step.
_SAMPLES_PER_STEP = 4
# The diagnostics cost about as much as a step. Tuned, judged by `benchmarks/stepping.py`.
_STEPS_PER_DIAGNOSIS = 16


def _entry(stacks: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda stack: stack[index], stacks)


class ExponentialDynamics(Dynamics):
    """The unknowns are those of an `Eigenspace`.

    Attributes:
        eigenspace: That space, with the boundary data unless they move.
        forcing: What those data add to the rate, through the exact part, if they are fixed.
        tol: That of the call, by which a seam is judged.
    """

    order: ClassVar[int] = krogstad.ORDER
    stage_share: ClassVar[float] = 0.5
    is_stable: ClassVar[bool] = False

    eigenspace: Eigenspace
    stiff: StiffPart
    forcing: Unknowns | None
    tol: Scalar

    @property
    def bare(self) -> Eigenspace:
        return self.eigenspace.without_data()

    @property
    def blocks(self) -> Blocks:
        count = len(self.eigenspace.walls)
        return (len(self.initial) // count,) * count

    @property
    def steps_per_diagnosis(self) -> int:
        has_open_face = any(ends.open_sides for own in self.space.layout.ends for ends in own)
        return 1 if has_open_face else _STEPS_PER_DIAGNOSIS

    def space_at(self, t: Scalar) -> Eigenspace:
        if self.moving is None:
            return self.eigenspace
        return self.eigenspace.with_data(self.galerkin_at(t))

    def longest_step(self, span: Span) -> Scalar | float:
        """A wave that travels exactly could pass what it should meet, as a barrier in the rate."""
        if not (self.stiff.can_oscillate and (self.equation.reads or self.stiff.mild.factors)):
            return np.inf
        return self.elapsed(span, 1.0) * _SAMPLES_PER_STEP / tolerances.PULSE_SAMPLES

    def _rate_at(self, t: Scalar) -> Rate:
        space = self.space_at(t)
        forcing = self.forcing if self.moving is None else self.stiff.forcing(space)
        form = Strong(self.equation, (t,))

        def rate(y: Unknowns) -> Unknowns:
            moments = self.stiff.explicit_moments(space, form, y)
            return moments if forcing is None else moments + forcing

        return rate

    def rate(self, t: Scalar, state: Vector) -> Vector:
        return to_real(self._rate_at(t)(self.unknowns(state)))

    def linearised(self, t: Scalar, state: Vector) -> Linear:
        return super().linearised(t, state) + self.stiff.diagonal + self.stiff.mild

    def _advance(self, step: Step, half: Phi, whole: Phi, state: State) -> tuple[State, Advance]:
        y, rate = map(self.unknowns, state)
        middle = self._rate_at(step.time(0.5))
        end = self._rate_at(step.time(1.0))
        after = krogstad.step(half, whole, step.duration, y, rate, middle, end)
        return State(to_real(self.eigenspace.of_real_field(after.y)), to_real(after.rate)), after

    def whole_and_halves(
        self, step: Step, both: State, tolerance: Tolerance
    ) -> tuple[tuple[State, Float[Array, "count unknowns"]], Convergence]:
        h = step.duration
        # The coarse solution has other roundings in its symbol, so the check sees if they matter.
        blurred = self.stiff.symbol(self.eigenspace, tolerances.ROUNDINGS_IN_SYMBOL)
        exact = self.stiff.symbol(self.eigenspace)
        halves = jax.vmap(phi_functions)(jnp.stack([h / 2 * blurred, h / 4 * exact]))
        wholes = jax.vmap(doubled)(halves)

        def substep(both: State, part: Substep) -> tuple[State, Advance]:
            half, whole = _entry((halves, wholes), part.solution)
            own, advance = self._advance(part.within(step), half, whole, part.take(both))
            return part.put(both, own), advance._replace(y=None)

        after, advances = lax.scan(substep, both, Substep.of_trial(h.dtype))
        coarse, one, two = (_entry(advances, i) for i in range(3))
        half = _entry(wholes, FINE)
        defect = krogstad.defect(half, doubled(half), h, self.unknowns(both.rate[FINE]), one, two)
        errors = jnp.stack([to_real(coarse.error), to_real(defect)])
        no_error = jnp.zeros(len(self.blocks), h.dtype)
        return (after, errors), Convergence(jnp.bool_(True), jnp.bool_(False), no_error)

    def halves(self, step: Step, state: State, tolerance: Tolerance) -> State:
        half = phi_functions(step.duration / 4 * self.stiff.symbol(self.eigenspace))
        whole = doubled(half)

        def substep(state: State, start: Array) -> tuple[State, None]:
            return self._advance(step.part(start, 0.5), half, whole, state)[0], None

        return lax.scan(substep, state, like([0, 0.5], step.length))[0]

    def response(self, t: Scalar, state: Vector, duration: Scalar) -> Operator:
        phi = phi_functions(lax.stop_gradient(duration * self.stiff.symbol(self.eigenspace)))
        return lambda impulse: to_real(times(phi[1], self.unknowns(impulse)))

    def faults(self, t: Scalar, state: Vector, terms: Coefficients, elapsed: Scalar) -> Faults:
        faults = super().faults(t, state, terms, elapsed)
        if not self.space.layout.periodic_axes:
            return faults
        space = self.space_at(t)
        y = self.unknowns(state)
        sizes = jnp.stack([abs(field).max() for field in space.values(y)])
        sizes = jnp.maximum(sizes, self.sizes(self.initial))
        seams = seams_in_faces(self.galerkin_at(t), sizes, self.equation.dtype)
        if self.equation.reads_point:
            seams += elapsed * seams_in_rate(space, self.space.axes, Strong(self.equation, (t,)), y)
        return faults | {Failure.SEAM: is_felt(seams, sizes, self.tol)}

    def is_damped(self, terms: Coefficients) -> Bool[Array, ""]:
        return self.stiff.is_damped(self.eigenspace, terms)

    def filtered(self, state: Vector, weights: Filter) -> Vector:
        each = [weights(self.eigenspace.half_waves(i)) for i in range(len(self.blocks))]
        return to_real(jnp.stack(each).ravel() * self.unknowns(state))

    def coefficients(self, t: Scalar, state: Vector) -> Inexact[Array, "size ..."]:
        space = self.space_at(t)
        values = jnp.stack(list(map(space.on_lobatto, space.values(self.unknowns(state)))), -1)
        galerkin = self.galerkin_at(t)
        samples = Samples(values, len(space.grid), False)
        return galerkin.coefficients(galerkin.project(samples, self.equation.dtype))
