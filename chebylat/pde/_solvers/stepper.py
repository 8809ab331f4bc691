"""Diffrax's adaptive stepping for stiff problems, with our own solver in the implicit stages."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.arrays import like, matmul
from .krylov import Vector, norm

Scalar = Float[Array, ""]
# The y with y = base + weight × rate(time, y), from (time, weight, base, start), and its success.
Stage = Callable[[Scalar, Scalar, Vector, Vector], tuple[Vector, Bool[Array, ""]]]

MOST_STEPS = 4096
# Fifth order and L-stable. Unlike Kværnø's, its stages stay in the step, where data are defined.
_TABLEAU: Any = next(table for table in diffrax.KenCarp5.tableau.tableaus if table.implicit)


def _square(rows: Any) -> np.ndarray:
    return np.array([np.pad(row, (0, _TABLEAU.num_stages - len(row))) for row in rows])


class _Solver(diffrax.AbstractAdaptiveSolver):
    """The implicit half of `diffrax.KenCarp5`. Its state is the rate at the start of the step.

    Diffrax's own loop over the stages takes a root finder, but differentiates each root by a dense
    decomposition of the Jacobian, with no way to pass another solver.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    stage: Stage = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Vector:
        return self.func(terms, t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: Any,
        solver_state: Vector,
        made_jump: Any,
    ) -> tuple:
        dt, tables = t1 - t0, (_TABLEAU.c, _square(_TABLEAU.a_lower), _square(_TABLEAU.a_predictor))
        weight = dt * float(_TABLEAU.a_diagonal[-1])

        def advance(carry: tuple, row: tuple) -> tuple[tuple, None]:
            (rates, _, solved), (index, node, lower, predictor) = carry, row
            base = y0 + dt * matmul(lower, rates)
            y, found = self.stage(
                t0 + node * dt, weight, base, base + weight * matmul(predictor, rates)
            )
            return (rates.at[index].set((y - base) / weight), y, solved & found), None

        rates = jnp.pad(solver_state[None], [(0, _TABLEAU.num_stages - 1), (0, 0)])
        rows = jnp.arange(1, _TABLEAU.num_stages), *(like(table, y0) for table in tables)
        (rates, y1, solved), _ = lax.scan(advance, (rates, y0, jnp.bool_(True)), rows)
        error = jnp.where(solved, dt * matmul(like(_TABLEAU.b_error, y0), rates), jnp.inf)
        return y1, error, {"y0": y0, "y1": y1}, rates[-1], diffrax.RESULTS.successful


class _Controller(diffrax.AbstractStepSizeController):
    """Diffrax's controller on the norms of whole functions, since most coefficients are tiny.

    Its state also holds the next step, which the next interval starts with.
    """

    tol: Scalar
    scale: Scalar
    first: Scalar

    def _at(self, time: Any) -> diffrax.PIDController:
        precision = jnp.finfo(self.tol.dtype)
        least = 8 * float(precision.eps) * (time + float(precision.eps) ** 2)
        return diffrax.PIDController(
            self.tol, self.tol * self.scale, norm=abs, dtmin=least, force_dtmin=False
        )

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any, **named: Any
    ) -> Any:
        end, state = self._at(t0).init(terms, t0, t1, y0, self.first, *rest, **named)
        return end, (state, self.first)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        before, after, error = map(norm, lax.stop_gradient((y0, y1_candidate, y_error)))
        error = jnp.where(jnp.isfinite(error + after), error, jnp.inf)
        after = jnp.where(jnp.isfinite(after), after, before)
        keep, start, end, jump, state, result = self._at(t0).adapt_step_size(
            t0, t1, before, after, args, error, error_order, controller_state[0]
        )
        # A last step that was cut to fit says nothing about the next, and is never too short.
        arrived = keep & (t1 >= 1)
        planned = jnp.where(arrived, jnp.maximum(end - start, controller_state[1]), end - start)
        result = diffrax.RESULTS.where(arrived, diffrax.RESULTS.successful, result)
        return keep, start, end, jump, (state, planned), result


class Progress(NamedTuple):
    """How far an integration has come, and whether its step has vanished or run out."""

    y: Vector
    time: Scalar
    step: Scalar
    steps: Int[Array, ""]
    vanished: Bool[Array, ""]
    stopped: Bool[Array, ""]


def integrate(
    rate: Callable[[Scalar, Vector], Vector],
    stage: Stage,
    start: Progress,
    end: Scalar,
    tol: Scalar,
    scale: Scalar,
) -> Progress:
    """Step on to the time `end`, unless stopped already.

    Diffrax sees a time from 0 to 1, which is resolved however late the interval lies. It also saves
    only the end, since its checks of other times need a host callback.
    """
    span = end - start.time

    def scaled_stage(s: Scalar, weight: Scalar, *vectors: Vector) -> tuple[Vector, Array]:
        return stage(jnp.minimum(start.time + s * span, end), weight * span, *vectors)

    first = lax.stop_gradient(jnp.minimum(start.step / span, 1))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: span * rate(start.time + s * span, y)),
        _Solver(scaled_stage),
        jnp.zeros_like(span),
        jnp.where(start.stopped, 0, jnp.ones_like(span)),
        None,
        start.y,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(*lax.stop_gradient((tol, scale)), first),
        # The one adjoint that also has a forward mode. Its memory is logarithmic in the steps.
        adjoint=diffrax.DirectAdjoint(),
        max_steps=MOST_STEPS,
        throw=False,
    )
    arrived = (solution.result == diffrax.RESULTS.successful) & ~start.stopped
    (reached,), (y,), (_, step) = solution.ts, solution.ys, solution.controller_state  # pyright: ignore
    return Progress(
        y,
        jnp.where(arrived, end, start.time + reached * span),
        lax.stop_gradient(step * span),
        start.steps + solution.stats["num_steps"].astype(jnp.int32),
        start.vanished | (solution.result == diffrax.RESULTS.dt_min_reached),
        ~arrived,
    )
