"""A PDE as an ordinary differential equation y' = f(t, y), and what the driver asks of its stepper.

In bases that are orthonormal in L², the unknowns y are the moments of u itself, and f is the
Galerkin residual of the right side. The boundary data are carried by a lift that is orthogonal to
the space. They therefore need no derivative in time, and may jump.

`implicit/` and `exponential/` are the two steppers.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._failures import Failure
from .._linalg.newton import Tolerance
from .._linalg.vectors import Blocks, Operator, PerBlock, Scalar, Vector
from .._space.basis import Field
from .._space.coupling import Couplings, couplings_of
from .._space.discretisation import Discretisation, Unknowns
from .._space.forms import Coefficients, Form, Linear, Strong
from .._space.galerkin import Galerkin
from .._space.layout import from_real, to_real
from .._tracing.equation import Equation
from .._tracing.program import Program
from .inflow import has_open_inflow

# The coarse solution takes each step whole, and the fine one in two halves.
COARSE, FINE = 0, 1

Faults = dict[Failure, Bool[Array, ""]]
# From each eigenfunction's number of half waves along each axis, to its weight.
Filter = Callable[[Shaped[np.ndarray, "dim *shape"]], Field]


class Span(NamedTuple):
    """An interval between two output times. Steps are measured as shares of it, from 0 to 1.

    A share is resolved however late the interval lies. So is `length`, which can therefore be more
    accurate than the difference of the two ends.
    """

    start: Scalar
    end: Scalar
    length: Scalar

    def time(self, share: Scalar, delay: Scalar | float = 0.0) -> Scalar:
        """The time, delayed by so many roundings, but never past the end, where data may stop."""
        time = self.start + share * self.length
        frozen = lax.stop_gradient(time)
        delayed = frozen + delay * float(np.finfo(time.dtype).eps) * abs(frozen)
        return time + lax.stop_gradient(jnp.minimum(delayed, self.end) - frozen)


class Step(NamedTuple):
    """A step from the share `start` of a span, whose `length` is a share too.

    Attributes:
        delay: By how many roundings its clock is late.
    """

    span: Span
    start: Scalar
    length: Scalar
    delay: Scalar | float = 0.0

    @property
    def duration(self) -> Scalar:
        return self.length * self.span.length

    def time(self, node: Scalar | float) -> Scalar:
        """The time at a share of the step."""
        return self.span.time(self.start + node * self.length, self.delay)

    def part(self, start: Scalar, length: Scalar | float, delay: Scalar | float = 0.0) -> "Step":
        return Step(self.span, self.start + start * self.length, length * self.length, delay)


class State(NamedTuple):
    """The unknowns and their rate, which one step hands to the next."""

    y: Vector
    rate: Vector


class Convergence(NamedTuple):
    """How the stages' equations were solved.

    Attributes:
        solved: Whether all were.
        linear_failure: Whether a linear solve failed on finite numbers, by the solver's fault.
        stalled_error: The largest error that a stalled iteration has left in a stage.
    """

    solved: Bool[Array, ""]
    linear_failure: Bool[Array, ""]
    stalled_error: PerBlock


class Substep(NamedTuple):
    """Which solution moves, from where and how far as shares of the step, and its clock's delay."""

    solution: Array
    start: Array
    length: Array
    delay: Array

    @staticmethod
    def of_trial(dtype: np.dtype) -> "Substep":
        """The three of a trial, stacked, so that one loop compiles the stages once."""
        return Substep(
            solution=jnp.array([COARSE, FINE, FINE]),
            start=jnp.array([0, 0, 0.5], dtype),
            length=jnp.array([1, 0.5, 0.5], dtype),
            delay=jnp.array([1, 0, 0], dtype),
        )

    def within(self, step: Step) -> Step:
        return step.part(self.start, self.length, self.delay)

    def take(self, both: State) -> State:
        return State(both.y[self.solution], both.rate[self.solution])

    def put(self, both: State, own: State) -> State:
        return State(
            *(pair.at[self.solution].set(new) for pair, new in zip(both, own, strict=True))
        )


class Dynamics(eqx.Module):
    """Everything that the solution depends on, and so can be differentiated in.

    A *state* begins with the unknowns, after which a stepper may keep what else it needs.

    Attributes:
        space: The lattice's space, with the boundary data unless they move.
        moving: The boundary data as a function of t, if they move.
        equation: The user's `rate`.
        initial: The state at the time `start`.
        spans: The intervals between the output times, stacked.
    """

    # The power of the step that the estimate of its error goes as.
    order: ClassVar[int]
    # The share of a step for which a stage's rate acts.
    stage_share: ClassVar[float]
    # Whether waves that are too short for a step stay bounded.
    is_stable: ClassVar[bool] = True

    space: Galerkin
    moving: Program | None
    equation: Equation
    initial: Vector
    start: Scalar
    spans: Span

    @property
    def reads_time(self) -> bool:
        return self.equation.reads_time or self.moving is not None

    @property
    def steps_per_diagnosis(self) -> int:
        """For how many like steps one set of `Diagnostics` serves."""
        return 1

    def span(self, index: Array) -> Span:
        return Span(*(entry[index] for entry in self.spans))

    def elapsed(self, span: Span, share: Scalar | float) -> Scalar:
        """The time from the first output to `share` of a span."""
        return span.start - self.start + share * span.length

    def longest_step(self, span: Span) -> Scalar | float:
        """The longest time that the stepper can be trusted to cross at once."""
        return np.inf

    def galerkin_at(self, t: Scalar) -> Galerkin:
        """The lattice's space, with the data of that time."""
        if self.moving is None:
            return self.space
        return self.space.with_data(self.moving(t), self.equation.dtype).with_orthogonal_lifts()

    @property
    @abc.abstractmethod
    def bare(self) -> Discretisation:
        """The space of the unknowns, with data of zero."""

    @abc.abstractmethod
    def space_at(self, t: Scalar) -> Discretisation:
        """The same, with the data of that time."""

    @property
    @abc.abstractmethod
    def blocks(self) -> Blocks:
        """The number of real unknowns in each component."""

    def unknowns(self, state: Vector) -> Unknowns:
        return from_real(state[: sum(self.blocks)], self.bare.size)

    def moments(self, form: Form, space: Discretisation, state: Vector) -> Vector:
        return to_real(form.moments(space, self.unknowns(state)))

    def consistent(self, state: Vector) -> tuple[Vector, Faults]:
        """The state that these unknowns give at the first time, and what stood in its way."""
        return state, {}

    @abc.abstractmethod
    def rate(self, t: Scalar, state: Vector) -> Vector:
        """The part of f that the stages evaluate."""

    def first_rate(self, t: Scalar, state: Vector) -> Vector:
        """The `State.rate` with which an interval begins."""
        return self.rate(t, state)

    def linearised(self, t: Scalar, state: Vector) -> Linear:
        """The derivative of the right side in u."""
        space = self.space_at(t)
        form = Strong(self.equation, (t,))
        return form.linearised(space, space.fields(self.unknowns(state), form.reads))

    @abc.abstractmethod
    def whole_and_halves(
        self, step: Step, both: State, tolerance: Tolerance
    ) -> tuple[tuple[State, Float[Array, "count unknowns"]], Convergence]:
        """The coarse and the fine solution after a step, and estimates of its error."""

    @abc.abstractmethod
    def halves(self, step: Step, state: State, tolerance: Tolerance) -> State:
        """The fine solution alone."""

    @abc.abstractmethod
    def response(self, t: Scalar, state: Vector, duration: Scalar) -> Operator:
        """About how much of an impulse in f is left in the unknowns, after a step so long."""

    def couplings(self, terms: Coefficients) -> Couplings | None:
        return couplings_of(self.bare, None, terms)

    def faults(self, t: Scalar, state: Vector, terms: Coefficients, elapsed: Scalar) -> Faults:
        """What is wrong at a state, where the right side has these coefficients."""
        return {Failure.OPEN_INFLOW: has_open_inflow(self.bare, terms, elapsed)}

    def sizes(self, state: Vector) -> PerBlock:
        """The largest magnitude of each component on the grid, without the lift."""
        return jnp.stack([abs(field).max() for field in self.bare.values(self.unknowns(state))])

    def shared_sizes(self, sizes: PerBlock, couplings: Couplings | None) -> PerBlock:
        """The size that each component of a state is measured against."""
        return sizes

    def hidden_rounding(self, y: Vector, couplings: Couplings | None, duration: Scalar) -> PerBlock:
        """The rounding of a step that comes from components which `sizes` leaves out."""
        return jnp.zeros(len(self.blocks), y.dtype)

    def beyond_truncation(self, error: Vector, state: Vector, share: Scalar | float) -> Vector:
        """An error in a state, without any part that a share of the lattice's own error excuses."""
        return error

    @abc.abstractmethod
    def is_damped(self, terms: Coefficients) -> Bool[Array, ""]:
        """Whether short waves decay faster than they oscillate, in each row with a derivative."""

    @abc.abstractmethod
    def filtered(self, state: Vector, weights: Filter) -> Vector:
        """The unknowns, with each eigenfunction's share times its weight."""

    @abc.abstractmethod
    def coefficients(self, t: Scalar, state: Vector) -> Inexact[Array, "size ..."]:
        """Those of a state, on the lattice."""

    def on_lattice(self, times: Array, states: Array) -> Inexact[Array, "size times ..."]:
        return jax.vmap(self.coefficients, out_axes=1)(times, states)

    def results(
        self, times: Float[Array, " times"], states: Float[Array, "times unknowns"]
    ) -> tuple[Inexact[Array, "size times ..."], Faults]:
        """The coefficients on the lattice, and what is wrong with them."""
        return self.on_lattice(times, states), {}
