"""Lineax's Krylov methods, preconditioned, and restarted until the true residual is small."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels.arrays import like
from ._separable import Separable

Vector = Float[Array, " unknowns"]
_State = tuple[lx.AbstractLinearOperator, Inexact[Array, "*box"]]

_GMRES_CYCLE = 30
_CG_CYCLE = 500
_MOST_ITERATIONS = 3000
_CHECK_TOLERANCE = 1e-3


def norm(vector: Vector) -> Float[Array, ""]:
    """The Euclidean norm, without overflow or underflow in the squares."""
    largest = jnp.max(abs(vector), initial=0)
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))


def acceptable(array: Array) -> float:
    """The largest relative defect that is put down to rounding: 4e-10, or 7e-5 in float32."""
    return float(jnp.finfo(array.dtype).eps) ** 0.6


def underflow(array: Array) -> float:
    """The size below which numbers lose digits on their way through a solve."""
    precision = jnp.finfo(array.dtype)
    return float(precision.tiny / precision.eps)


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

    A small residual proves nothing where the preconditioner is poor, as under strong advection. So
    rough solves turn the residual into the error, and that decides success.

    Attributes:
        definite: Whether the operator is known to be symmetric and positive, so that conjugate
            gradients can take the place of GMRES.
        tolerance: A relative residual to stop at, for a caller that judges the error itself.
    """

    separable: Separable
    is_complex: bool = eqx.field(static=True)
    definite: bool = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True, default=None)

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

    def _iterate(
        self, state: _State, vector: Vector, tolerance: Float[Array, ""]
    ) -> tuple[Vector, Vector, Float[Array, ""], Array]:
        """A solution, its defect, its relative preconditioned residual, and the iterations."""

        def precondition(defect: Vector) -> Vector:
            return self.precondition(state, defect)

        # At size 1, the defects of a solution that has all but decayed do not underflow.
        size = jnp.max(abs(vector))
        vector = vector / jnp.where(size > 0, size, 1)
        apply, first = state[0].mv, precondition(vector)
        unit = jnp.where(size > 0, norm(first), 1)

        def improve(defect: Vector, correction: Vector) -> tuple[Vector, Array]:
            if self.definite:
                error = norm(correction)
                reduction = tolerance * unit / error
                step, count = _conjugate_gradients(apply, precondition, defect, error, reduction)
            else:
                step, count = _gmres_cycle(apply, precondition, correction)
            return step, jnp.asarray(count, jnp.int32)

        def cycle(carry: tuple) -> tuple:
            y, _, before, iterations, _ = carry
            defect = vector - apply(y)
            correction = precondition(defect)
            residual = norm(correction) / unit
            # Near rounding, only fast progress is worth another cycle. NaN ends the loop too.
            rate = jnp.where(residual <= acceptable(vector), 0.5, 0.999).astype(residual.dtype)
            again = (tolerance < residual) & (residual < rate * before)
            again &= iterations < _MOST_ITERATIONS
            rest = (jnp.zeros_like(y), jnp.int32(0))
            step, count = lax.cond(again, improve, lambda *_: rest, defect, correction)
            return y + step, defect, residual, iterations + count, again

        start = (first, vector, like(jnp.inf, vector), jnp.int32(1), jnp.bool_(True))
        y, defect, residual, iterations, _ = lax.while_loop(lambda carry: carry[-1], cycle, start)
        return size * y, size * defect, residual, iterations

    def _verified(self, state: _State, vector: Vector) -> tuple[Vector, Bool[Array, ""], Array]:
        """Solve for the load, then for its defect, then for noise the size of its rounding error.

        The last shows an operator that is singular to working precision, which leaves no defect.
        """
        eps = float(jnp.finfo(vector.dtype).eps)
        noise = np.random.default_rng(0).normal(scale=len(vector) ** -0.5, size=len(vector))
        tolerances = like([16 * eps, _CHECK_TOLERANCE, _CHECK_TOLERANCE], vector)

        def one_round(defect: Vector, index: Array) -> tuple[Vector, tuple]:
            load = jnp.where(index < 2, defect, eps * norm(vector) * like(noise, vector))
            y, defect, residual, iterations = self._iterate(state, load, tolerances[index])
            return defect, (y, residual, iterations)

        rounds = jnp.arange(2 if self.definite else 3)
        _, (parts, residuals, iterations) = lax.scan(one_round, vector, rounds)
        y = parts[0] + parts[1]
        small = norm(parts[1:].ravel()) <= eps**0.4 * norm(y) + underflow(y)
        solved = small & jnp.all(residuals[1:] <= _CHECK_TOLERANCE)
        return y, solved, iterations.sum(dtype=jnp.int32)

    def compute(
        self, state: _State, vector: Vector, options: dict[str, Any]
    ) -> tuple[Vector, lx.RESULTS, dict[str, Any]]:
        if self.tolerance is None:
            y, solved, iterations = self._verified(state, vector)
        else:
            y, _, residual, iterations = self._iterate(state, vector, like(self.tolerance, vector))
            solved = residual <= self.tolerance
        result = lx.RESULTS.where(solved, lx.RESULTS.successful, lx.RESULTS.stagnation)
        return y, result, {"iterations": iterations}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        # On real and imaginary parts, the transpose of a complex factor is its conjugate.
        return (state[0].transpose(), state[1].conj()), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
