"""Lineax's Krylov methods, preconditioned, and restarted until the true residual is small."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._kernels.arrays import like
from ._separable import Separable

Vector = Float[Array, " unknowns"]
_State = tuple[lx.AbstractLinearOperator, Inexact[Array, "*box"]]

_GMRES_CYCLE = 30
_CG_CYCLE = 500
_MOST_ITERATIONS = 3000


def norm(vector: Vector) -> Float[Array, ""]:
    """The Euclidean norm, without overflow or underflow in the squares."""
    largest = jnp.max(abs(vector), initial=0)
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))


def acceptable(array: Array) -> float:
    """The largest relative defect that is put down to rounding: 4e-10, or 7e-5 in float32."""
    return float(jnp.finfo(array.dtype).eps) ** 0.6


def _conjugate_gradients(
    apply: Callable, precondition: Callable, defect: Vector, estimate: Array, reduction: Array
) -> tuple[Vector, Array]:
    # Lineax holds the residual and the step to one tolerance, so both are scaled to start at 1.
    # Its test for breakdown tightens with the size, and a larger preconditioner offsets that.
    structure, size = jax.eval_shape(lambda: defect), norm(defect)
    gain, tag = estimate / size, lx.positive_semidefinite_tag
    operator = lx.FunctionLinearOperator(lambda y: gain * apply(y), structure, tag)
    inverse = lx.FunctionLinearOperator(lambda r: len(r) / gain * precondition(r), structure, tag)
    tolerance: Any = reduction
    solver = lx.CG(0.0, tolerance, jnp.linalg.norm, stabilise_every=None, max_steps=_CG_CYCLE)
    options = {"preconditioner": inverse}
    step, _, stats = solver.compute(solver.init(operator, options), defect / size, options)
    return estimate * step, stats["num_steps"]


def _gmres_cycle(apply: Callable, precondition: Callable, start: Vector) -> tuple[Vector, int]:
    size = norm(start)
    operator = lx.FunctionLinearOperator(
        lambda y: precondition(apply(y)), jax.eval_shape(lambda: start)
    )
    # Lineax's first step only forms the residual.
    solver = lx.GMRES(0.0, 0.0, max_steps=2, restart=_GMRES_CYCLE)
    step, _, _ = solver.compute(solver.init(operator, {}), start / size, {})
    return size * step, min(_GMRES_CYCLE, len(start))


class Krylov(lx.AbstractLinearSolver[_State]):
    """Solves a discrete equation, its linearisations and their transposes.

    Success is decided by the preconditioned residual of the result, which estimates its error.

    Attributes:
        definite: Whether the operator is known to be symmetric and positive, so that conjugate
            gradients can take the place of GMRES.
        tolerance: The relative residual to stop at, if rounding does not come first.
    """

    separable: Separable
    is_complex: bool = eqx.field(static=True)
    definite: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True, default=0.0)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        # The lowest mode reveals the mean reaction, that of a nonlinearity included.
        operator, space = lx.linearise(operator), self.separable.space
        mode = self.separable.lowest_mode()
        mode = lax.complex(mode, jnp.zeros_like(mode)) if self.is_complex else mode
        quotient = jnp.sum(mode * space.unpack(operator.mv(space.pack(mode))))
        shift = quotient - self.separable.spectrum.ravel()[0].astype(mode.dtype)
        return operator, self.separable.inverse_spectrum(shift)

    def precondition(self, state: _State, defect: Vector) -> Vector:
        space = self.separable.space
        return space.pack(self.separable.apply(state[1], space.unpack(defect)))

    def compute(
        self, state: _State, vector: Vector, options: dict[str, Any]
    ) -> tuple[Vector, lx.RESULTS, dict[str, Any]]:
        def precondition(defect: Vector) -> Vector:
            return self.precondition(state, defect)

        apply, first = state[0].mv, precondition(vector)
        goal = max(self.tolerance, 16 * float(jnp.finfo(vector.dtype).eps)) * norm(first)
        enough = max(self.tolerance, acceptable(vector)) * norm(first)

        def improve(defect: Vector, correction: Vector) -> tuple[Vector, Array]:
            if self.definite:
                error = norm(correction)
                step, count = _conjugate_gradients(apply, precondition, defect, error, goal / error)
            else:
                step, count = _gmres_cycle(apply, precondition, correction)
            return step, jnp.asarray(count, jnp.int32)

        def cycle(carry: tuple) -> tuple:
            y, before, iterations, _ = carry
            defect = vector - apply(y)
            correction = precondition(defect)
            error = norm(correction)
            # Near rounding, only fast progress is worth another cycle. NaN ends the loop too.
            progress = error < before * jnp.where(error <= enough, 0.5, 0.999).astype(error.dtype)
            again = progress & (error > goal) & (iterations < _MOST_ITERATIONS)
            rest = (jnp.zeros_like(y), jnp.int32(0))
            step, count = lax.cond(again, improve, lambda *_: rest, defect, correction)
            return y + step, error, iterations + count, again

        start = (first, like(jnp.inf, vector), jnp.int32(1), jnp.bool_(True))
        y, error, iterations, _ = lax.while_loop(lambda carry: carry[-1], cycle, start)
        solved = jnp.isfinite(error) & (error <= enough)
        result = lx.RESULTS.where(solved, lx.RESULTS.successful, lx.RESULTS.stagnation)
        return y, result, {"iterations": iterations}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        # On real and imaginary parts, the transpose of a complex factor is its conjugate.
        return (state[0].transpose(), state[1].conj()), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
