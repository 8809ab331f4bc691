"""The equation of an implicit stage, and the choice of its preconditioner.

With q(y) the moments of mass(u), and a weight w, a stage is the y with

    q(y) − w f(t, y) = base.

Where the mass is zero the base is too, so every stage meets the constraints. A component that is
fixed only up to a constant keeps a mean of zero, and its row's mean is left out.
"""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...._jax.arrays import like, transpose
from ..._linalg.krylov import solve_krylov
from ..._linalg.lu import LU
from ..._linalg.newton import Linearisation, NewtonOptions
from ..._linalg.roots import Problem
from ..._linalg.units import Coupling, Units, units_for
from ..._linalg.vectors import Scalar, Vector, block_norms, spread
from ..._space.coupling import couplings_of, over_duration
from ..._space.discretisation import Fields
from ..._space.forms import Form, Linear, Strong, summed
from ..._space.galerkin import Galerkin
from ..._space.layout import from_real, to_real
from ..._tracing.terms import term_along
from .mass import Mass
from .resolvent import Resolvent

# These steer the work. They are tuned, and judged by `benchmarks/stepping.py`.
# A step factorises its Jacobian if GMRES needs more iterations than this, for each unknown,
_ITERATIONS_PER_UNKNOWN = 1 / 32
# to reduce a random load to this share.
_PROBE_REDUCTION = 1e-4


class StageOperator(eqx.Module):
    """The left side of a stage's equation, at the time of the space."""

    options: NewtonOptions = eqx.field(static=True)
    space: Galerkin
    mass: Mass | None
    weight: Scalar

    def without_means(self, vector: Vector) -> Vector:
        """With zero for the constant of each component that is free."""
        if self.mass is None or not self.mass.constraints.free:
            return vector
        sizes = self.space.layout.sizes
        starts = np.cumsum([0, *sizes])[list(self.mass.constraints.free)]
        is_mean = np.isin(np.arange(sum(sizes)), starts)
        return jnp.where(np.repeat(is_mean, len(vector) // len(is_mean)), 0, vector)

    def jet(self, space: Galerkin, form: Form, y: Vector) -> Fields:
        reads = form.reads if self.mass is None else sorted({*form.reads, *self.mass.form.reads})
        return space.fields(from_real(y, space.size), reads)

    def apply(self, space: Galerkin, form: Form, y: Vector) -> Vector:
        if self.mass is None:
            return y - self.weight * to_real(form.moments(space, from_real(y, space.size)))
        jet = self.jet(space, form, y)
        pushed = [(row, -self.weight * field) for row, field in form(space, jet).items()]
        fields = summed([*self.mass.form(space, jet).items(), *pushed])
        return self.without_means(to_real(space.moments(fields)))

    def derivative(self, linear: Linear, change: Vector) -> Vector:
        return self.apply(self.space.without_data(), linear, change)

    def coupling(self, linear: Linear) -> Coupling | None:
        frozen, linear = lax.stop_gradient((self, linear))
        of_mass = None if frozen.mass is None else frozen.mass.form.strong()
        couplings = couplings_of(frozen.space, of_mass, linear.strong())
        if couplings is None:
            return None
        return over_duration(couplings, frozen.weight) + jnp.log(frozen.weight)

    def units(self, linear: Linear, y: Vector) -> Units:
        sizes = lax.stop_gradient(block_norms(y, self.options.blocks))
        if (coupling := self.coupling(linear)) is None:
            return Units(*[jnp.ones_like(sizes)] * 3)
        return units_for(coupling, jnp.where(sizes.max() > 0, sizes, 1))


class StageInverse(eqx.Module):
    """The preconditioner of all the stages of a step.

    Attributes:
        lu: The factors of the Jacobian, if the problem is small enough to have that choice.
    """

    resolvent: Resolvent
    lu: LU | None = None
    uses_lu: Bool[Array, ""] | None = None

    def or_factors(self, operator: StageOperator, linear: Linear, units: Units) -> "StageInverse":
        """This, or a factorisation if a trial solve shows that to be cheaper."""
        columns = spread(units.unknowns, operator.options.blocks)
        rows = spread(units.rows, operator.options.blocks)
        clean = operator.without_means
        found, _ = solve_krylov(
            lambda v: operator.derivative(linear, v * columns) / rows,
            lambda v: clean(self.resolvent(clean(v * rows))) / columns,
            like(np.random.default_rng(0).normal(size=len(rows)), rows),
            lambda _: like(_PROBE_REDUCTION, rows),
            operator.options.cycle,
            max(1, int(_ITERATIONS_PER_UNKNOWN * len(rows))),
        )
        is_slow = ~(found.reduction <= _PROBE_REDUCTION)

        def regular(v: Vector) -> Vector:
            return operator.derivative(linear, clean(v)) + (v - clean(v))

        lu = LU.identity(rows).renewed(is_slow, regular, rows)
        return dataclasses.replace(self, lu=lu, uses_lu=is_slow)

    def __call__(self, residual: Vector) -> Vector:
        if self.lu is None:
            return self.resolvent(residual)
        return lax.cond(self.uses_lu, self.lu.__call__, self.resolvent.__call__, residual)


class Preconditioned(Problem):
    """An equation whose Jacobian is about a stage's."""

    operator: StageOperator
    inverse: StageInverse

    def precondition(
        self, preconditioner: None, residual: Vector, transposed: bool = False
    ) -> Vector:
        def inverse(residual: Vector) -> Vector:
            clean = self.operator.without_means
            return clean(self.inverse(clean(residual)))

        return (transpose(inverse, residual) if transposed else inverse)(residual)


class Stage(Preconditioned):
    form: Strong
    base: Vector

    def balanced(self, y: Vector, conserved: tuple[int, ...]) -> Vector:
        """With the constants of these components set to keep their totals, to rounding.

        A constant makes no flux in such a row, so only the mass acts on it.
        """
        if not conserved:
            return y
        operator = self.operator
        space = operator.space
        residual = from_real(operator.apply(space, self.form, y) - self.base, space.size)
        unknowns = from_real(y, space.size)
        for i in conserved:
            value = term_along(i, len(space.grid))
            mass = (
                1 if operator.mass is None else space.mean(operator.mass.form.factors[value, value])
            )
            constant = sum(space.layout.sizes[:i])
            unknowns = unknowns.at[constant].add(-residual[constant] / mass)
        return to_real(unknowns)

    def linearise(self, y: Vector) -> Linearisation:
        operator = self.operator
        space = operator.space
        linear = self.form.linearised(space, operator.jet(space, self.form, y))
        residual = operator.apply(space, self.form, y) - operator.without_means(self.base)
        jacobian = functools.partial(operator.derivative, linear)
        return Linearisation(residual, jacobian, None, operator.coupling(linear))
