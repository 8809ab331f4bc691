"""Newton's method with a line search, which on a linear equation is iterative refinement.

Optimistix's Newton takes whole steps, which overshoot on steep nonlinearities, and tests each
unknown against itself, which the tiny coefficients of a smooth solution never pass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.arrays import like
from .dense import Dense
from .krylov import Operator, Step, Vector, conjugate_gradients, gmres, norm

_SHORTEST_STEP = 2.0**-30
# Relative residuals for a Newton step, for the last step, which only measures the error, and for
# the probe of the inverse's size.
_FORCING, _LAST_FORCING, _PROBE_FORCING = 1e-4, 1e-2, 1e-4
# A factorisation serves until the unknowns have moved by this share of their size.
_MOST_DRIFT = 0.05


@dataclass(frozen=True)
class Method:
    """How the linear equations are solved.

    Attributes:
        cycle: The length of GMRES's cycle, or 0 for conjugate gradients.
        dense: Whether a factorisation of the Jacobian is the preconditioner.
        probe: Whether to make sure that the Jacobian at the root is far from singular.
        linear: Whether the equation is known to be linear.
        steps: The most evaluations of the equation.
    """

    cycle: int
    dense: bool = False
    probe: bool = False
    linear: bool = False
    steps: int = 200


class Tolerance(NamedTuple):
    """Sizes relative to the norm of the unknowns plus `scale`.

    Attributes:
        error: What a linear solve need not go below.
        step: What a step must be below, for the iteration to end.
    """

    scale: Float[Array, ""] | float
    error: Float[Array, ""] | float
    step: Float[Array, ""] | float

    @staticmethod
    def rounding(like: Vector, scale: Float[Array, ""] | float = 0.0) -> "Tolerance":
        eps = float(jnp.finfo(like.dtype).eps)
        return Tolerance(scale, 4 * eps, eps**0.6)


class Local(NamedTuple):
    """An equation near a point: its defect, its Jacobian, and the gains of a preconditioner."""

    defect: Vector
    jacobian: Operator
    gains: Any


class Root(NamedTuple):
    value: Vector
    converged: Bool[Array, ""]
    regular: Bool[Array, ""]
    iterations: Int[Array, ""]


class _State(NamedTuple):
    """The last accepted point, and the step from it of which `length` is on trial."""

    y: Vector
    step: Vector
    length: Float[Array, ""]
    merit: Float[Array, ""]
    predicted: Float[Array, ""]
    gains: Any
    dense: Dense | None
    drift: Float[Array, ""]
    trials: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    regular: Bool[Array, ""]
    done: Bool[Array, ""]


def _krylov(
    cycle: int, jacobian: Operator, inverse: Operator, load: Vector, tolerance: Callable
) -> tuple[Step, Float[Array, ""]]:
    """A solution, and the size of the preconditioned load, on which the tolerance depends."""
    # At size 1, the defects of a solution that has all but decayed do not underflow.
    largest = norm(load)
    load = load / jnp.where(largest > 0, largest, 1)
    first = inverse(load)
    size = norm(first)
    unit, size = jnp.where(size > 0, size, 1), size * largest
    if cycle:
        step = gmres(jacobian, inverse, first / unit, tolerance(size), cycle)
    else:
        step = conjugate_gradients(jacobian, inverse, load / unit, first / unit, tolerance(size))
    return step._replace(solution=size * step.solution), size


def newton(
    near: Callable[[Vector], Local],
    precondition: Callable[[Any, Vector], Vector],
    gains: Any,
    start: Vector,
    tolerance: Tolerance,
    method: Method,
) -> Root:
    """One loop does the steps, their halving and the probe, so the equation is compiled once."""
    precision = jnp.finfo(start.dtype)
    eps, underflow = float(precision.eps), float(precision.tiny / precision.eps)
    trusted = jnp.maximum(tolerance.step, eps**0.4)

    def judge(state: _State, defect: Vector, tiny: Array) -> tuple[Array, Array]:
        """Whether the preconditioned residual has fallen, and how well to solve for a step."""
        if method.linear:
            return jnp.bool_(True), like(eps**0.7, defect)
        merit = norm(state.dense(defect) if state.dense else precondition(state.gains, defect))
        falls = merit < (1 - 1e-4 * state.length) * state.merit
        # As Eisenstat and Walker do, trust the linear model as far as it has just held.
        misfit = abs(merit / state.merit - state.predicted)
        return falls | tiny, jnp.where(misfit < _FORCING, jnp.maximum(misfit, eps**0.7), _FORCING)

    def iterate(state: _State) -> _State:
        y, probing = state.y - state.length * state.step, state.converged
        local, size, last = near(y), norm(y) + tolerance.scale, norm(state.step)
        accepted, forcing = judge(state, local.defect, last <= trusted * size)
        keep = functools.partial(jax.tree.map, functools.partial(jnp.where, accepted))
        gains = state.gains if method.linear else keep(local.gains, state.gains)
        dense, drift = state.dense, state.drift + keep(state.length * last, 0)
        if dense is not None:
            stale = accepted & ~(drift <= _MOST_DRIFT * size)
            stale = state.trials == 0 if method.linear else stale
            dense, drift = dense.renewed(stale, local.jacobian), jnp.where(stale, 0, drift)

        def wanted(merit: Array) -> Array:
            enough = jnp.minimum(tolerance.error * size / merit, _LAST_FORCING)
            return keep(jnp.where(probing, _PROBE_FORCING, jnp.fmax(forcing, enough)), 2)

        load, inverse = local.defect, functools.partial(precondition, gains)
        if method.probe:
            load = jnp.where(probing, like(np.random.default_rng(0).normal(size=len(y)), y), load)
        found, merit = _krylov(method.cycle, local.jacobian, dense or inverse, load, wanted)
        solved, length = found.reduction <= wanted(merit), norm(found.solution)
        later = state.trials > 0
        # Rounding can hold the steps above the tolerance. They then measure the error.
        stalled = later & (length <= trusted * size) & (length > last / 3)
        converged = accepted & solved & ((length <= tolerance.step * size + underflow) | stalled)
        hopeless = ~jnp.isfinite(length) | ~(found.reduction < 0.9)
        if method.linear:
            hopeless |= ~solved | (later & (length > last))
        stuck = keep(hopeless, state.length <= _SHORTEST_STEP) | (state.trials >= method.steps)
        regular = state.regular
        if method.probe:
            # An operator that is singular to working precision can leave no defect to show for it.
            reference = norm(inverse(load)) if dense else merit
            regular = ~probing | (solved & (eps * length <= eps**0.4 * reference))
        return _State(
            y=keep(y, state.y),
            step=keep(jnp.where(probing, 0, found.solution), state.step),
            length=keep(1, state.length / 2),
            merit=keep(merit, state.merit),
            predicted=keep(found.reduction, state.predicted),
            gains=gains,
            dense=dense,
            drift=jnp.where(solved, drift, jnp.inf),
            trials=state.trials + 1,
            iterations=state.iterations + found.iterations,
            converged=converged | probing,
            regular=regular,
            done=probing | jnp.where(converged, not method.probe, stuck),
        )

    one, never, no, none = like(1, start), like(np.inf, start), jnp.bool_(False), jnp.int32(0)
    dense = Dense.empty(start) if method.dense else None
    point = start, jnp.zeros_like(start), one, never, one
    first = _State(*point, gains, dense, never, none, none, no, ~no, no)
    last = lax.while_loop(lambda state: ~state.done, iterate, first)
    # After a failure the value stays finite, so that it cannot spoil the derivatives of a retry.
    value = jnp.where(last.converged, last.y - last.step, start)
    return Root(value, last.converged, last.regular, last.iterations)
