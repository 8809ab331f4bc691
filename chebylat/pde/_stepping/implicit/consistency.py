"""States that meet the constraints, and the hidden components that go with them.

Let G be the action of the hidden components p on the rates, and g(t, y) = 0 the constraints.

The *projection* of an initial state y₀ solves  q(y) − G p = q(y₀)  and  g(t, y) = 0.  For a flow, p
is the impulse of pressure that makes the velocity free of divergence.

The hidden components themselves solve  dq/dt = f(t, y)  and  dg/dt = 0,  together with dy/dt. Those
of the stages are only of second order if the data move, so each result takes these instead.

Both systems have the Jacobian of a stage of weight 1, with only G and the constraints in its rate.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._linalg.newton import Linearisation
from ..._linalg.units import Coupling
from ..._linalg.vectors import Scalar, Vector
from ..._space.forms import Linear
from .mass import Constraints
from .stage import Preconditioned

# A function of a time and the unknowns.
Moments = Callable[[Scalar, Vector], Vector]


def constraining_part(linear: Linear, constraints: Constraints) -> Linear:
    """The derivatives of the constraints, and G."""

    def kept(factors: dict) -> dict:
        return {
            (test, term): factor
            for (test, term), factor in factors.items()
            if test.component in constraints.rows or term.component in constraints.hidden
        }

    return Linear(kept(linear.factors), kept(linear.mirrored))


class Consistency(Preconditioned):
    """An equation `near` some unknowns, at the time `t`.

    Attributes:
        rate: f, which holds g in the rows of the constraints.
        momentum: q.
    """

    coupling: Coupling | None
    rate: Moments
    momentum: Moments
    is_constraint: Bool[Array, " unknowns"]
    is_hidden: Bool[Array, " unknowns"]
    t: Scalar
    near: Vector

    @abc.abstractmethod
    def residual(self, z: Vector) -> Vector: ...

    def linearise(self, y: Vector) -> Linearisation:
        clean = self.operator.without_means
        residual, jacobian = jax.linearize(lambda z: clean(self.residual(z)), y)
        return Linearisation(residual, jacobian, None, self.coupling)


class Projection(Consistency):
    def residual(self, z: Vector) -> Vector:
        impulse = jnp.where(self.is_hidden, z, 0)
        _, push = jax.jvp(lambda y: self.rate(self.t, y), (self.near,), (impulse,))
        change = self.momentum(self.t, z) - self.momentum(self.t, self.near)
        return jnp.where(self.is_constraint, -self.rate(self.t, z), change - push)


class HiddenComponents(Consistency):
    """Its unknowns are the hidden components, and the slopes in time of all the others.

    Attributes:
        inside: A time within rounding of t, at which the data's slopes are taken.
    """

    inside: Scalar

    def residual(self, z: Vector) -> Vector:
        y = jnp.where(self.is_hidden, z, self.near)
        slopes = jnp.ones_like(self.t), jnp.where(self.is_hidden, 0, z)
        _, rate_slope = jax.jvp(self.rate, (self.inside, y), slopes)
        _, momentum_slope = jax.jvp(self.momentum, (self.inside, y), slopes)
        return jnp.where(self.is_constraint, -rate_slope, momentum_slope - self.rate(self.t, y))
