"""Newton's method with a line search, as an Optimistix root finder."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import like
from ._krylov import Krylov, Vector, acceptable, norm, underflow

_SHORTEST_STEP = 2.0**-30


class _State(eqx.Module):
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]
    iterations: Int[Array, ""]


class DampedNewton(optx.AbstractRootFinder):
    """Halves each Newton step until the preconditioned residual falls.

    Optimistix's own Newton takes whole steps, which overshoot on steep nonlinearities, and tests
    each unknown against itself, which the tiny coefficients of a smooth solution never pass.

    Attributes:
        scale: The size of what the unknowns are added to; steps are measured against the total.
    """

    krylov: Krylov
    scale: Float[Array, ""]
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    norm: Callable = eqx.field(static=True)

    def init(self, *_: Any, **__: Any) -> _State:
        return _State(jnp.bool_(False), jnp.bool_(False), jnp.int32(0))

    def step(
        self, fn: Callable, y: Vector, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Vector, _State, None]:
        defect, derivative = jax.linearize(lambda y: fn(y, args)[0], y)
        # A step need only be as accurate as the next one will be small.
        krylov = dataclasses.replace(self.krylov, tolerance=1e-4)
        linear = krylov.init(lx.FunctionLinearOperator(derivative, jax.eval_shape(lambda: y)), {})
        step, result, stats = krylov.compute(linear, defect, {})
        small = norm(step) <= self.rtol * (norm(y) + self.scale) + self.atol
        converged = small & (result == lx.RESULTS.successful)
        before = norm(krylov.precondition(linear, defect))

        def too_long(length: Array) -> Array:
            after = norm(krylov.precondition(linear, fn(y - length * step, args)[0]))
            return ~converged & ~(after < (1 - 1e-4 * length) * before) & (length > _SHORTEST_STEP)

        length = lax.while_loop(too_long, lambda length: length / 2, like(1, y))
        state = _State(converged, length <= _SHORTEST_STEP, state.iterations + stats["iterations"])
        return y - length * step, state, None

    def terminate(
        self, fn: Callable, y: Vector, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Bool[Array, ""], optx.RESULTS]:
        failure, success = optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful
        return state.converged | state.stuck, optx.RESULTS.where(state.stuck, failure, success)

    def postprocess(
        self,
        fn: Callable,
        y: Vector,
        aux: None,
        args: Any,
        options: Any,
        state: _State,
        tags: Any,
        result: Any,
    ) -> tuple[Vector, None, dict[str, Any]]:
        return y, aux, {"iterations": state.iterations}


def find_root(
    defect: Callable[[Vector], Vector], start: Vector, scale: Float[Array, ""], krylov: Krylov
) -> tuple[Vector, Bool[Array, ""], Int[Array, ""]]:
    """A root that is differentiated implicitly, whether it was found, and the Krylov iterations."""
    # A solution of zero has no size of its own, so the start lends it one.
    scale = scale + acceptable(start) * norm(start)
    solution = optx.root_find(
        lambda y, _: defect(y),
        DampedNewton(
            krylov=krylov, scale=scale, rtol=acceptable(start), atol=underflow(start), norm=norm
        ),
        start,
        max_steps=60,
        adjoint=optx.ImplicitAdjoint(krylov),
        throw=False,
    )
    return solution.value, solution.state.converged, solution.stats["iterations"]
