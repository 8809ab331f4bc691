"""Inexact Newton's method in three forms: damped, for a stage of a time step, and as refinement.

To solve F(y) = 0, each step solves J s = F(y) to a relative residual η, the *forcing term*, and
moves to y − λ s. The share λ is halved until the norm |P F|, for the preconditioner P, has fallen
by Armijo's rule. See Kelley, *Solving Nonlinear Equations with Newton's Method* (2003), and
Eisenstat and Walker, *Choosing the forcing terms in an inexact Newton method* (1996).

A step is computed from a fresh residual, so it measures the error of the point that it starts from.
The iteration ends when it is small in *every* block, relative to that block's own size. Norms of
the whole vector, which only steer, weigh the blocks in the units of `units.py`.

Optimistix's Newton takes whole steps, which overshoot on steep nonlinearities, and tests each
unknown against itself, which the tiny coefficients of a smooth solution never pass.
"""

import abc
import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._jax.arrays import like, select
from .. import _tolerances as tolerances
from .krylov import MOST_ITERATIONS, Approximation, solve_krylov
from .lu import LU, CoarseInverse
from .units import Coupling, Units, units_for
from .vectors import Blocks, Operator, PerBlock, Scalar, Vector, block_norms, norm, spread

Flag = Bool[Array, ""]


class _NewtonTuning(NamedTuple):
    """These steer the work, and decide no result."""

    # Armijo's share is the customary one.
    armijo_share: float = 1e-4
    least_damping: float = 2.0**-30
    # The forcing terms of a step, of a last step that only measures the error, and of the probe.
    # They are tuned, and judged by `benchmarks/pde.py`.
    forcing: float = 1e-4
    last_forcing: float = 1e-2
    probe_forcing: float = 1e-4
    # A linear solve that leaves more than this share of its residual gives no direction.
    useless_reduction: float = 0.9
    # A factorisation serves until the unknowns have moved by this share of their size. Tuned
    # likewise.
    most_drift: float = 0.05
    # A linear solve asks for a coarse factorisation after this many iterations for each of its
    # columns, which is when they have cost about as much. Tuned, and judged by
    # `benchmarks/flows.py`.
    iterations_per_column: float = 1 / 4


_TUNING = _NewtonTuning()


class Method(enum.Enum):
    """The form of the iteration. Each has its class below."""

    DAMPED = enum.auto()
    STAGE = enum.auto()
    REFINEMENT = enum.auto()


@dataclass(frozen=True)
class NewtonOptions:
    """How an equation is solved.

    Attributes:
        cycle: The length of GMRES's cycle, or 0 for conjugate gradients.
        blocks: The lengths of the components of a system. With none, the vector is one block.
        dense: Whether a factorisation of the Jacobian is the preconditioner.
        coarse: Otherwise, the unknowns on which to factorise it if a linear solve proves slow.
        probe: Whether to make sure that the Jacobian at the root is far from singular.
        most_trials: The most evaluations of the equation.
    """

    cycle: int
    blocks: Blocks = ()
    dense: bool = False
    coarse: tuple[int, ...] = ()
    probe: bool = False
    method: Method = Method.DAMPED
    most_trials: int = 200


class Tolerance(NamedTuple):
    """Sizes relative to the norm of a block plus its `scale`.

    Attributes:
        error: What a linear solve need not go below.
        step: What a step must be below, for the iteration to end.
    """

    error: Scalar | float
    step: Scalar | float
    scale: PerBlock | float = 0.0

    @staticmethod
    def rounding(dtype: np.dtype, scale: PerBlock | float = 0.0) -> "Tolerance":
        return Tolerance(tolerances.least_error(dtype), tolerances.last_newton_step(dtype), scale)


class Linearisation(NamedTuple):
    """An equation near a point.

    Attributes:
        preconditioner: The arrays of a preconditioner that suits the point.
        coupling: The sizes of the Jacobian's blocks, if there are several.
    """

    residual: Vector
    jacobian: Operator
    preconditioner: Any = None
    coupling: Coupling | None = None


class Root(NamedTuple):
    """A result of Newton's method.

    Attributes:
        regular: Whether the probe, if any, found the Jacobian far from singular.
        stalled_error: The last step in each block that stalled above the tolerance, and else zero.
        solved: Whether the last linear solve reached its goal. If not, a failure is the solver's.
    """

    value: Vector
    converged: Flag
    regular: Flag
    stalled_error: PerBlock
    iterations: Int[Array, ""]
    solved: Flag


class _Iterate(NamedTuple):
    """A point that the line search has accepted.

    Attributes:
        step: Newton's whole step from it.
        residual_norms: |P F| there, by block.
        predicted: The reduction of |P F| that the linear solve promised.
        largest: The largest that each block has been, up to this point.
        stalled: The blocks whose steps have stopped shrinking.
    """

    y: Vector
    step: Vector
    residual_norms: PerBlock
    predicted: Scalar
    preconditioner: Any
    largest: PerBlock
    stalled: Bool[Array, " blocks"]
    stalled_error: PerBlock


class _NewtonState(NamedTuple):
    """The loop's state. The next trial is at `point.y − damping × point.step`.

    Attributes:
        search_units: The units in which this line search compares norms.
        drift: How far the unknowns have moved since `lu` was made, relative to their size.
        wants_lu: Whether to keep a factorisation.
    """

    point: _Iterate
    damping: Scalar
    search_units: PerBlock
    lu: LU | CoarseInverse | None
    drift: Scalar
    wants_lu: Flag
    trials: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Flag
    regular: Flag
    solved: Flag
    done: Flag


class _BlockSizes(NamedTuple):
    """What the steps of each block are compared with, at a trial point.

    Attributes:
        own: The block's size.
        with_rounding: The same, with a share of what the others drive, whose rounding it inherits.
        corrected: P F there, if a system needed it for its units.
    """

    largest: PerBlock
    own: PerBlock
    with_rounding: PerBlock
    units: Units
    corrected: Vector | None = None


@dataclass(frozen=True)
class _Newton(abc.ABC):
    """The loop that the three forms share, so that the equation is compiled once."""

    linearise: Callable[[Vector], Linearisation]
    precondition: Callable[[Any, Vector], Vector]
    tolerance: Tolerance
    options: NewtonOptions
    blocks: Blocks
    dtype: np.dtype

    @property
    def trusted(self) -> Array:
        """The largest relative error that a result may have, where rounding stops the steps."""
        return jnp.maximum(self.tolerance.step, tolerances.trusted_error(self.dtype))

    def entries(self, units: PerBlock) -> Vector:
        return spread(units, self.blocks)

    def weighted(self, norms: PerBlock, units: PerBlock) -> Scalar:
        """The norm of a whole vector, from its blocks'. One that has no unit does not count."""
        if len(self.blocks) == 1:
            return norms[0]
        return norm(jnp.where(units > 0, norms / units, 0 * norms))

    def inverse(self, lu: LU | CoarseInverse | None, preconditioner: Any) -> Operator:
        """The best preconditioner at hand."""
        separable = functools.partial(self.precondition, preconditioner)
        return (
            functools.partial(lu, separable) if isinstance(lu, CoarseInverse) else lu or separable
        )

    def sizes(self, point: _Iterate, y: Vector, local: Linearisation) -> _BlockSizes:
        norms = block_norms(y, self.blocks)
        largest = jnp.maximum(point.largest, norms)
        # A block that converges to zero has no size of its own, so its earlier sizes stand in.
        own = norms + self.tolerance.scale + tolerances.last_newton_step(self.dtype) * largest
        if local.coupling is None:
            one = jnp.ones_like(own)
            return _BlockSizes(largest, own, own, Units(one, one, one))
        corrected = self.precondition(local.preconditioner, local.residual)
        expected = block_norms(corrected, self.blocks)
        units = units_for(local.coupling, jnp.maximum(own, expected))
        inherited = tolerances.inherited_size(self.dtype) * units.driven
        return _BlockSizes(largest, own, own + inherited, units, corrected)

    @abc.abstractmethod
    def accept(
        self, state: _NewtonState, residual: Vector, search_units: PerBlock, sizes: _BlockSizes
    ) -> tuple[Flag, Scalar]:
        """Whether to accept the trial point, and the forcing term for a step from it."""

    def moved(self, state: _NewtonState, sizes: _BlockSizes) -> Scalar | float:
        """By what share of their size the unknowns have moved, as far as the Jacobian cares."""
        moves = state.damping * block_norms(state.point.step, self.blocks)
        return jnp.where(moves > 0, moves / sizes.with_rounding, 0).max()

    def kept(self, preconditioner: Any) -> Any:
        """What the next trial needs of a point's preconditioner."""
        return None

    def refactorise(
        self, state: _NewtonState, accepted: Flag, jacobian: Operator, sizes: _BlockSizes
    ) -> tuple[LU | CoarseInverse | None, Scalar]:
        """The factorisation to use at the trial point, if any, and the drift since it was made."""
        if state.lu is None:
            return None, state.drift
        drift = state.drift + jnp.where(accepted, self.moved(state, sizes), 0)
        stale = state.wants_lu & accepted & ~(drift <= _TUNING.most_drift)
        lu = state.lu.renewed(stale, jacobian, self.entries(sizes.units.rows))
        return lu, jnp.where(stale, 0, drift)

    def budget(self, state: _NewtonState) -> Int[Array, ""] | int:
        """The most iterations of a linear solve: few, while a factorisation is in reserve."""
        if not self.options.coarse:
            return MOST_ITERATIONS
        iterations = int(_TUNING.iterations_per_column * len(self.options.coarse))
        return jnp.where(state.wants_lu, MOST_ITERATIONS, iterations)

    def solve(
        self,
        jacobian: Operator,
        inverse: Operator,
        load: Vector,
        reduction: Callable[[Scalar], Scalar],
        units: Units,
        budget: Int[Array, ""] | int,
        corrected: Vector | None,
    ) -> tuple[Approximation, PerBlock]:
        """The linear solve, done in the blocks' units, and the norms of the preconditioned load."""
        cycle = self.options.cycle
        if len(self.blocks) == 1:
            found, first = solve_krylov(jacobian, inverse, load, reduction, cycle, budget)
            return found, norm(first)[None]
        columns = self.entries(units.unknowns)
        rows = self.entries(units.rows)
        found, first = solve_krylov(
            lambda v: jacobian(v * columns) / rows,
            lambda v: inverse(v * rows) / columns,
            load / rows,
            reduction,
            cycle,
            budget,
            None if corrected is None else corrected / columns,
        )
        residual_norms = block_norms(first, self.blocks) * units.unknowns
        return found._replace(solution=found.solution * columns), residual_norms

    def judge(self, state: _NewtonState, step: PerBlock, sizes: _BlockSizes) -> tuple[Array, Array]:
        """Which blocks a step of these norms shows to be converged, and which to have stalled."""
        precision = np.finfo(self.dtype)
        lost = float(precision.eps) * sizes.with_rounding + float(precision.tiny / precision.eps)
        small = step <= self.tolerance.step * sizes.own + lost
        # Rounding can hold the steps above the tolerance. They then measure the error.
        last = block_norms(state.point.step, self.blocks)
        slow = (state.trials > 0) & (step > tolerances.LEAST_CONTRACTION * last)
        stalled = slow | state.point.stalled
        return small, stalled & self.may_stall(step, last, sizes)

    def may_stall(self, step: PerBlock, last: PerBlock, sizes: _BlockSizes) -> Array:
        """Which blocks may end with such a step, if it has stopped shrinking."""
        return step <= self.trusted * sizes.with_rounding

    def stagnates(
        self,
        state: _NewtonState,
        found: Approximation,
        solved: Flag,
        step: PerBlock,
        sizes: _BlockSizes,
    ) -> Flag:
        """Two solves too poor to end the iteration, where the Jacobian no longer changes."""
        poor = jnp.minimum(found.reduction, state.point.predicted) > _TUNING.last_forcing
        settled = jnp.all(step <= _TUNING.most_drift * sizes.with_rounding)
        return poor & settled & (state.trials > 0)

    def is_regular(self, response: PerBlock, expected: PerBlock, units: Units) -> Flag:
        """Whether J⁻¹ enlarges a random load little more than the preconditioner does.

        An operator that is singular to working precision can leave no residual to show for it. The
        ratio estimates the condition number, as in Kenney and Laub's statistical method (1994).
        """
        condition = self.weighted(response, units.unknowns) / self.weighted(
            expected, units.unknowns
        )
        return condition * float(np.finfo(self.dtype).eps) <= tolerances.trusted_error(self.dtype)

    def iterate(self, state: _NewtonState) -> _NewtonState:
        """One trial. After convergence, one more pass is the probe."""
        options = self.options
        probing = state.converged
        y = state.point.y - state.damping * state.point.step
        local = self.linearise(y)
        sizes = self.sizes(state.point, y, local)
        units = sizes.units

        # A block that was zero has no scale yet, so rescale before comparing residuals.
        rescaled = jnp.where(jnp.isfinite(units.driven), units.driven, 0)
        search_units = jnp.maximum(state.search_units, rescaled)
        accepted, forcing = self.accept(state, local.residual, search_units, sizes)
        lu, drift = self.refactorise(state, accepted, local.jacobian, sizes)

        def reduction(load_norm: Scalar) -> Scalar:
            size = jnp.where(units.driven > 0, sizes.with_rounding / units.unknowns, np.inf).min()
            enough = jnp.minimum(self.tolerance.error * size / load_norm, _TUNING.last_forcing)
            wanted = jnp.where(probing, _TUNING.probe_forcing, jnp.fmax(forcing, enough))
            # A rejected point needs no step, and any reduction above 1 is met at once.
            return jnp.where(accepted, wanted, 2)

        load = local.residual
        if options.probe:
            random = like(np.random.default_rng(0).normal(size=len(y)), y)
            load = jnp.where(probing, random * self.entries(units.rows), load)
        inverse = self.inverse(lu, local.preconditioner)
        corrected = sizes.corrected if lu is None and not options.probe else None
        found, residual_norms = self.solve(
            local.jacobian, inverse, load, reduction, units, self.budget(state), corrected
        )
        solved = found.reduction <= reduction(self.weighted(residual_norms, units.unknowns))
        step = block_norms(found.solution, self.blocks)

        small, stalled = self.judge(state, step, sizes)
        converged = accepted & solved & jnp.all(small | stalled)
        diverges = ~jnp.isfinite(step).all() | ~(found.reduction < _TUNING.useless_reduction)
        diverges |= self.stagnates(state, found, solved, step, sizes)
        failed = jnp.where(accepted, diverges, state.damping <= _TUNING.least_damping)
        failed |= state.trials >= options.most_trials
        regular = state.regular
        if options.probe:
            separable = self.inverse(None, local.preconditioner)
            expected = residual_norms if lu is None else block_norms(separable(load), self.blocks)
            regular = ~probing | (solved & self.is_regular(step, expected, units))

        point = _Iterate(
            y=y,
            step=jnp.where(probing, 0, found.solution),
            residual_norms=residual_norms,
            predicted=found.reduction,
            preconditioner=self.kept(local.preconditioner),
            largest=sizes.largest,
            stalled=stalled,
            stalled_error=jnp.where(small, 0, step),
        )
        iterations = state.iterations + found.iterations
        advanced = _NewtonState(
            point=select(accepted, point, state.point),
            damping=jnp.where(accepted, 1, state.damping / 2),
            search_units=jnp.where(accepted, rescaled, search_units),
            lu=lu,
            drift=jnp.where(solved, drift, np.inf),
            wants_lu=state.wants_lu,
            trials=state.trials + 1,
            iterations=iterations,
            converged=converged | probing,
            regular=regular,
            solved=solved | ~accepted | ~jnp.isfinite(residual_norms).all(),
            done=probing | jnp.where(converged, not options.probe, failed),
        )
        if not options.coarse:
            return advanced
        # The first solve that runs out of iterations is repeated, with a factorisation.
        repeated = state._replace(lu=lu, wants_lu=jnp.bool_(True), iterations=iterations)
        return select(advanced.solved | state.wants_lu, advanced, repeated)


class _Damped(_Newton):
    """For a steady equation, from a start that may be far off."""

    def kept(self, preconditioner: Any) -> Any:
        return preconditioner

    def accept(
        self, state: _NewtonState, residual: Vector, search_units: PerBlock, sizes: _BlockSizes
    ) -> tuple[Flag, Scalar]:
        point = state.point
        inverse = self.inverse(state.lu, point.preconditioner)
        now = self.weighted(block_norms(inverse(residual), self.blocks), search_units)
        before = self.weighted(point.residual_norms, search_units)
        before = jnp.where(state.trials == 0, np.inf, before)
        falls = now < (1 - _TUNING.armijo_share * state.damping) * before
        # Within rounding the norm says nothing.
        last = block_norms(point.step, self.blocks)
        tiny = (state.trials == 0) | jnp.all(last <= self.trusted * sizes.with_rounding)
        # Trust the linear model as far as it has just held.
        misfit = abs(now / before - point.predicted)
        least = tolerances.least_forcing(self.dtype)
        return falls | tiny, jnp.where(
            misfit < _TUNING.forcing, jnp.maximum(misfit, least), _TUNING.forcing
        )


class _ForStage(_Newton):
    """Whole steps, since the caller can shorten its time step instead.

    A block that stops converging is reported in `Root.stalled_error`.
    """

    def accept(
        self, state: _NewtonState, residual: Vector, search_units: PerBlock, sizes: _BlockSizes
    ) -> tuple[Flag, Scalar]:
        return jnp.bool_(True), like(_TUNING.forcing, residual)

    def may_stall(self, step: PerBlock, last: PerBlock, sizes: _BlockSizes) -> Array:
        # One block's step can be the error of another's last one, so the whole must stall too.
        whole, whole_last = (self.weighted(own, sizes.units.unknowns) for own in (step, last))
        whole_stalls = whole > tolerances.LEAST_CONTRACTION * whole_last
        return super().may_stall(step, last, sizes) | whole_stalls


class _Refinement(_Newton):
    """Iterative refinement, for an equation that is known to be linear."""

    def accept(
        self, state: _NewtonState, residual: Vector, search_units: PerBlock, sizes: _BlockSizes
    ) -> tuple[Flag, Scalar]:
        least = like(tolerances.least_forcing(self.dtype), residual)
        return jnp.bool_(True), jnp.maximum(least, self.tolerance.error)

    def moved(self, state: _NewtonState, sizes: _BlockSizes) -> Scalar | float:
        return 0.0

    def stagnates(
        self,
        state: _NewtonState,
        found: Approximation,
        solved: Flag,
        step: PerBlock,
        sizes: _BlockSizes,
    ) -> Flag:
        """A solve that missed its goal, or a correction that grows."""
        units = sizes.units.unknowns
        last = block_norms(state.point.step, self.blocks)
        grows = (state.trials > 0) & (self.weighted(step, units) > self.weighted(last, units))
        return ~solved | (grows & jnp.any(step > self.trusted * sizes.with_rounding))


_METHODS = {Method.DAMPED: _Damped, Method.STAGE: _ForStage, Method.REFINEMENT: _Refinement}


def newton(
    linearise: Callable[[Vector], Linearisation],
    precondition: Callable[[Any, Vector], Vector],
    preconditioner: Any,
    start: Vector,
    tolerance: Tolerance,
    options: NewtonOptions,
) -> Root:
    """A root. One loop does the steps, their halving and the test of the Jacobian.

    Args:
        linearise: The equation near a point.
        precondition: P times a vector, from a `Linearisation.preconditioner`.
        preconditioner: One of those, to give a line search its shapes.
        start: The first point.
        tolerance: When to stop.
        options: How to solve.
    """
    blocks = options.blocks or (len(start),)
    method = _METHODS[options.method](
        linearise, precondition, tolerance, options, blocks, start.dtype
    )
    zeros = jnp.zeros(len(blocks), start.dtype)
    point = _Iterate(
        y=start,
        step=jnp.zeros_like(start),
        residual_norms=zeros,
        predicted=like(1, start),
        preconditioner=method.kept(preconditioner),
        largest=zeros,
        stalled=jnp.zeros(len(blocks), bool),
        stalled_error=zeros,
    )
    coarse = CoarseInverse.empty(options.coarse, start.dtype) if options.coarse else None
    first = _NewtonState(
        point=point,
        damping=like(1, start),
        search_units=zeros,
        lu=LU.identity(start) if options.dense else coarse,
        drift=like(np.inf, start),
        wants_lu=jnp.bool_(options.dense),
        trials=jnp.int32(0),
        iterations=jnp.int32(0),
        converged=jnp.bool_(False),
        regular=jnp.bool_(True),
        solved=jnp.bool_(True),
        done=jnp.bool_(False),
    )
    last = lax.while_loop(lambda state: ~state.done, method.iterate, first)
    # After a failure the value stays finite, so that it cannot spoil the derivatives of a retry.
    value = jnp.where(last.converged, last.point.y - last.point.step, start)
    stalled_error = last.point.stalled_error
    return Root(value, last.converged, last.regular, stalled_error, last.iterations, last.solved)
