"""A PDE as the ordinary differential equation y' = f(t, y) for its unknowns.

In bases that are orthonormal in L², the unknowns are the moments of u itself, so f is the Galerkin
residual of the rate, and there is no mass matrix. The boundary data are carried by a lift that is
orthogonal to the space. They therefore need no derivative in time, and may jump.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._discrete.coupling import coupling_of
from .._discrete.forms import Coefficients, Linear, Strong
from .._discrete.galerkin import Galerkin
from .._discrete.layout import Layout, from_real, to_real
from .._iterations.implicit import Problem, find_root
from .._iterations.newton import Linearisation, NewtonOptions, Root, Tolerance
from .._iterations.units import Coupling
from .._iterations.vectors import PerBlock, Scalar, Vector
from .._preconditioners.resolvent import Resolvent, apply_resolvent, resolvent_of
from .._preconditioners.separable import Separable
from .._statement.equation import Equation
from .._statement.program import Program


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


def over_duration(coupling: Coupling, duration: Scalar) -> Coupling:
    """The coupling of I / duration − J, from that of J."""
    is_diagonal = np.eye(len(coupling), dtype=bool)
    return jnp.where(is_diagonal, jnp.maximum(coupling, -jnp.log(duration)), coupling)


class _Stage(Problem):
    """y = base + weight × f(t, y), at the time of the space and the form."""

    space: Galerkin
    form: Strong
    separable: Separable
    base: Vector
    weight: Scalar

    def linearise(self, y: Vector) -> Linearisation:
        space = self.space
        layout = space.layout
        jet = space.fields(from_real(y, layout.size), self.form.reads)
        linear = self.form.linearised(space, jet)
        residual = y - self.base - self.weight * to_real(space.moments(self.form(space, jet)))

        def jacobian(change: Vector) -> Vector:
            moments = linear.moments(space.without_data(), from_real(change, layout.size))
            return change - self.weight * to_real(moments)

        frozen, terms, weight = lax.stop_gradient((space, linear.strong(), self.weight))
        separable = lax.stop_gradient(self.separable)
        resolvent = resolvent_of(layout, separable, terms, weight, self.form.equation.dtype)
        coupling = coupling_of(frozen, terms)
        if coupling is not None:
            coupling = over_duration(coupling, weight) + jnp.log(weight)
        return Linearisation(residual, jacobian, resolvent, coupling)

    def precondition(
        self, preconditioner: Resolvent, residual: Vector, transposed: bool = False
    ) -> Vector:
        layout = self.space.layout
        return apply_resolvent(layout, self.separable, preconditioner, residual, transposed)


class Dynamics(eqx.Module):
    """Everything that the solution depends on, and so can be differentiated in.

    Attributes:
        space: The space, with the boundary data unless they move.
        moving: The boundary data as a function of t, if they move.
        initial: The unknowns at the first time.
        spans: The intervals between the output times, stacked.
        reads_time: Whether f can depend on t.
    """

    space: Galerkin
    moving: Program | None
    equation: Equation
    separable: Separable
    initial: Vector
    spans: Span
    options: NewtonOptions = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)

    @property
    def layout(self) -> Layout:
        return self.space.layout

    def span(self, index: Array) -> Span:
        return Span(*(entry[index] for entry in self.spans))

    def elapsed(self, span: Span, share: Scalar | float) -> Scalar:
        """The time from the first output to `share` of a span."""
        return span.start - self.spans.start[0] + share * span.length

    def space_at(self, t: Scalar) -> Galerkin:
        if self.moving is None:
            return self.space
        return self.space.with_data(self.moving(t), self.equation.dtype).with_orthogonal_lifts()

    def rate(self, t: Scalar, y: Vector) -> Vector:
        """f(t, y)."""
        form = Strong(self.equation, (t,))
        return to_real(form.moments(self.space_at(t), from_real(y, self.layout.size)))

    def linearised(self, t: Scalar, y: Vector) -> Linear:
        """The derivative of the rate in u."""
        space = self.space_at(t)
        form = Strong(self.equation, (t,))
        return form.linearised(space, space.fields(from_real(y, self.layout.size), form.reads))

    def damped(self, terms: Coefficients, weight: Scalar, change: Vector) -> Vector:
        """About what an implicit stage leaves of a change: (I − weight × J)⁻¹ times it."""
        separable, terms, weight = lax.stop_gradient((self.separable, terms, weight))
        resolvent = resolvent_of(self.layout, separable, terms, weight, self.equation.dtype)
        return apply_resolvent(self.layout, separable, resolvent, change)

    def solve_stage(
        self, t: Scalar, weight: Scalar, base: Vector, start: Vector, tolerance: Tolerance
    ) -> Root:
        """The y with y = base + weight × f(t, y)."""
        form = Strong(self.equation, (t,))
        stage = _Stage(self.options, None, self.space_at(t), form, self.separable, base, weight)
        return find_root(stage, start, tolerance)

    def sizes(self, y: Vector) -> PerBlock:
        """The largest magnitude of each component on the grid, without the lift."""
        fields = self.space.without_data().values(from_real(y, self.layout.size))
        return jnp.stack([abs(field).max() for field in fields])

    def coefficients(self, t: Scalar, y: Vector) -> Float[Array, "size ..."]:
        return self.space_at(t).coefficients(from_real(y, self.layout.size))
