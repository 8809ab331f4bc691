"""The weak form of an elliptic equation, and the compiled program that solves it."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.arrays import like, take
from ._boundary import Face
from ._failures import Failure, status_of
from ._grid import contract, grid_points
from ._krylov import Krylov, Vector, norm
from ._newton import find_root
from ._pointwise import Pointwise
from ._separable import Separable, nearest_separable
from ._space import Space, quadrature_axes, value_and_gradient

Field = Inexact[Array, "*grid"]


class Problem(eqx.Module):
    """An equation's data on the quadrature grid, all of one type."""

    source: Field
    diffusion: Field
    advection: Inexact[Array, "*grid dim"] | None
    reaction: Field
    guess: Field | None
    faces: list[Face]

    @property
    def robin(self) -> list[tuple[Face, Array]]:
        """The faces that are not Dirichlet, each with its alpha."""
        return [(face, face.alpha) for face in self.faces if face.alpha is not None]


class Outcome(NamedTuple):
    coefficients: Inexact[Array, " size"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


class _WeakForm:
    """The equation averaged against each free function. `u` is a value, then its derivatives."""

    def __init__(self, problem: Problem, separable: Separable, linear: bool) -> None:
        self.problem, self.space = problem, separable.space
        self.values = [line.values for line in separable.lines]
        self.slopes = [line.slopes for line in separable.lines]
        self.weights = self.space.weights(problem.source)
        # The faces are part of the grid, so their integrals join the reaction and the source.
        self.reaction, self.source = problem.reaction, problem.source
        for face, alpha in problem.robin:
            depth = self.space.intervals[face.axis].weights[0] * self.space.widths[face.axis]
            layer = problem.diffusion * like(self.space.indicator(face) / depth, alpha)
            self.reaction += layer * alpha
            self.source += layer * face.g
        # If constants solve the homogeneous equation, a reaction to the mean makes it regular.
        # That term then measures how far the data are from compatible.
        self.may_float = linear and len(problem.robin) == len(problem.faces)
        self.floats = jnp.all(self.reaction == 0) & self.may_float
        self.anchor = jnp.where(self.floats, separable.unit, 0).astype(self.source.dtype)

    def mean(self, field: Field) -> Inexact[Array, ""]:
        return jnp.sum(self.weights * field)

    def polynomial(self, y: Vector) -> list[Field]:
        return value_and_gradient(self.values, self.slopes, self.space.unpack(y))

    def moments(self, u: list[Field], rest: Field | float = 0.0) -> Vector:
        """The linear terms at `u`, plus `rest`."""
        rest = rest + self.reaction * u[0]
        if self.may_float:
            rest += self.anchor * self.mean(u[0])
        if self.problem.advection is not None:
            for velocity, slope in zip(
                jnp.unstack(self.problem.advection, axis=-1), u[1:], strict=True
            ):
                rest += velocity * slope
        total = self.weights * rest
        fluxes = [self.weights * self.problem.diffusion * slope for slope in u[1:]]
        for value, slope in zip(self.values, self.slopes, strict=True):
            total = contract([value.T], total) + contract([slope.T], fluxes[0])
            fluxes = [contract([value.T], flux) for flux in fluxes[1:]]
        return self.space.pack(total)

    def _unresolved(self, field: Inexact[Array, "..."]) -> Float[Array, ""]:
        """About the error in a field's mean, from its last two coefficients along each axis."""
        tails = (
            contract([line.to_chebyshev[-2:]], jnp.moveaxis(field, axis, 0))
            for axis, line in enumerate(self.space.intervals)
            if field.shape[axis] > 1
        )
        return 4 * sum((abs(tail).mean() for tail in tails), like(0, field.real))

    def is_incompatible(self, y: Vector, u: Field) -> Bool[Array, ""]:
        """Whether the data are off balance by more than the lattice's own error explains."""
        outer = take(abs(self.space.unpack(y))[self.space.free], self.space.outermost)
        least = float(jnp.finfo(y.dtype).eps) ** 0.5
        size = jnp.sum(abs(self.weights * self.source))
        tolerance = jnp.clip(norm(outer) / norm(y), least, 1e-2) * size
        # Rough data are integrated far less accurately than the solution's own tail suggests.
        quadrature = self._unresolved(self.problem.source)
        for face in self.problem.faces:
            diffusion = lax.index_in_dim(self.problem.diffusion, -face.side, face.axis)
            quadrature += self._unresolved(diffusion * face.g) / self.space.widths[face.axis]
        imbalance = abs(self.anchor * self.mean(u))
        return imbalance > tolerance + jnp.minimum(quadrature, size / 5)


def _is_resonant(problem: Problem, separable: Separable) -> Bool[Array, ""]:
    """Whether the operator equals the separable one plus a reaction that cancels an eigenvalue.

    The residual reveals other singular operators, unless the source happens to be in their range.
    """
    alphas = [alpha for _, alpha in problem.robin]
    same = [field == field.ravel()[0] for field in (problem.diffusion, problem.reaction)]
    same += [alpha == abs(alpha.ravel()[0]).astype(alpha.dtype) for alpha in alphas]
    same += [] if problem.advection is None else [problem.advection == 0]
    reaction = problem.reaction.ravel()[0]
    gap = jnp.min(abs(separable.spectrum.astype(reaction.dtype) + reaction))
    cancels = gap < 100 * float(jnp.finfo(gap.dtype).eps) * abs(reaction)
    return cancels & jnp.stack([part.all() for part in same]).all()


def _at_grid(nonlinearity: Pointwise, space: Space, u: list[Field]) -> Field:
    axes = [like(x, u[0].real) for x in quadrature_axes(space.lattice)]
    x: Float[Array, "m dim"] = grid_points(axes, jnp)
    values = nonlinearity(x, u[0].ravel(), jnp.stack(u[1:], axis=-1).reshape(x.shape))
    return values.reshape(space.grid).astype(u[0].dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def galerkin(
    space: Space, definite: bool, problem: Problem, nonlinearity: Pointwise | None
) -> Outcome:
    """The solution's coefficients, which mean nothing unless the status is clear."""
    # The basis and the preconditioner do not change the solution, so they need no derivatives.
    frozen = lax.stop_gradient(problem)
    separable = nearest_separable(space, frozen.diffusion.real, frozen.reaction, frozen.faces)
    krylov = Krylov(separable, jnp.iscomplexobj(problem.source), definite)
    form = _WeakForm(problem, separable, linear=nonlinearity is None)
    lift = space.lift(problem.faces, jnp.zeros_like(problem.source))
    finite = [jnp.isfinite(field).all() for field in jax.tree.leaves(frozen)]
    eps = float(jnp.finfo(frozen.source.dtype).eps)
    failed = {
        Failure.NOT_FINITE: ~jnp.stack(finite).all(),
        Failure.DIFFUSION: jnp.any((frozen.diffusion.real <= 0) | (frozen.diffusion.imag != 0)),
        Failure.CONTRAST: frozen.diffusion.real.min() < eps * frozen.diffusion.real.max(),
    }

    def lifted(y: Vector) -> list[Field]:
        return [a + b for a, b in zip(lift, form.polynomial(y), strict=True)]

    if nonlinearity is None:
        load = -form.moments(lift, -form.source)
        operator = lx.FunctionLinearOperator(
            lambda y: form.moments(form.polynomial(y)), jax.eval_shape(lambda: load)
        )
        solution = lx.linear_solve(operator, load, krylov, throw=False)
        y, iterations = solution.value, solution.stats["iterations"]
        failed[Failure.LINEAR] = solution.result != lx.RESULTS.successful
        if not definite:
            failed[Failure.RESONANCE] = _is_resonant(frozen, separable)
    else:

        def defect(y: Vector) -> Vector:
            u = lifted(y)
            return form.moments(u, _at_grid(nonlinearity, space, u) - form.source)

        base = lax.stop_gradient(lift[0])
        start = separable.project(
            jnp.zeros_like(base) if frozen.guess is None else frozen.guess - base
        )
        y, found, iterations = find_root(defect, start, jnp.max(abs(base)), krylov)
        failed[Failure.NEWTON] = ~found

    u = lifted(y)[0]
    if form.may_float:
        failed[Failure.INCOMPATIBLE] = form.is_incompatible(*lax.stop_gradient((y, u)))
        u -= jnp.where(form.floats, form.mean(u), 0)
    return Outcome(space.to_coefficients(u), status_of(failed), iterations)
