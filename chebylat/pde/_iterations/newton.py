"""Inexact Newton's method with a line search, which on a linear equation is iterative refinement.

To solve F(y) = 0, each step solves J s = F(y) to a relative residual η, the *forcing term*, and
moves to y − λ s. The share λ is halved until the merit |P F|, for the preconditioner P, has fallen
by Armijo's rule. See Kelley, *Solving Nonlinear Equations with Newton's Method* (2003), and
Eisenstat and Walker, *Choosing the forcing terms in an inexact Newton method* (1996).

A step is computed from a fresh residual, so it measures the error of the point that it starts from.
The iteration ends when it is small in *every* block, relative to that block's own size. Norms of
the whole vector, which only steer, weigh the blocks in the units of `units.py`.

Optimistix's Newton takes whole steps, which overshoot on steep nonlinearities, and tests each
unknown against itself, which the tiny coefficients of a smooth solution never pass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._kernels.arrays import like, select
from .. import _tolerances as tolerances
from .krylov import MOST_ITERATIONS, Approximation, solve_krylov
from .lu import LU, CoarseInverse
from .units import Coupling, Units, units_for
from .vectors import Blocks, Operator, PerBlock, Scalar, Vector, block_norms, norm, spread

Flag = Bool[Array, ""]

# These steer the work, and decide no result. Armijo's share is the customary one.
_ARMIJO_SHARE = 1e-4
_LEAST_DAMPING = 2.0**-30
# The forcing terms of a step, of a last step that only measures the error, and of the probe. They
# are tuned, and judged by `benchmarks/pde.py`.
_FORCING = 1e-4
_LAST_FORCING = 1e-2
_PROBE_FORCING = 1e-4
# A linear solve that leaves more than this share of its residual gives no direction.
_USELESS_REDUCTION = 0.9
# A factorisation serves until the unknowns have moved by this share of their size. Tuned likewise.
_MOST_DRIFT = 0.05
# A linear solve asks for a coarse factorisation after this many iterations for each of its columns,
# which is when they have cost about as much. Tuned, and judged by `benchmarks/flows.py`.
_PATIENCE_PER_COLUMN = 1 / 4


@dataclass(frozen=True)
class NewtonOptions:
    """How an equation is solved.

    Attributes:
        cycle: The length of GMRES's cycle, or 0 for conjugate gradients.
        blocks: The lengths of the components of a system. With none, the vector is one block.
        dense: Whether a factorisation of the Jacobian is the preconditioner.
        coarse: Otherwise, the unknowns on which to factorise it if a linear solve proves slow.
        probe: Whether to make sure that the Jacobian at the root is far from singular.
        linear: Whether the equation is known to be linear.
        in_time_step: Whether the caller can shorten a time step instead. There is then no line
            search, and a block that stops converging is reported in `Root.unsettled`.
        most_trials: The most evaluations of the equation.
    """

    cycle: int
    blocks: Blocks = ()
    dense: bool = False
    coarse: tuple[int, ...] = ()
    probe: bool = False
    linear: bool = False
    in_time_step: bool = False
    most_trials: int = 200

    @property
    def has_line_search(self) -> bool:
        return not (self.linear or self.in_time_step)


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
        unsettled: The last step in each block that stalled above the tolerance, and else zero.
        solved: Whether the last linear solve reached its goal. If not, a failure is the solver's.
    """

    value: Vector
    converged: Flag
    regular: Flag
    unsettled: PerBlock
    iterations: Int[Array, ""]
    solved: Flag


class _Point(NamedTuple):
    """A point that the line search has accepted.

    Attributes:
        step: Newton's whole step from it.
        merits: |P F| there, by block.
        predicted: The reduction of the merit that the linear solve promised.
        largest: The largest that each block has been, up to this point.
        stalled: The blocks whose steps have stopped shrinking.
    """

    y: Vector
    step: Vector
    merits: PerBlock
    predicted: Scalar
    preconditioner: Any
    largest: PerBlock
    stalled: Bool[Array, " blocks"]
    unsettled: PerBlock


class _State(NamedTuple):
    """The loop's state. The next trial is at `point.y − damping × point.step`.

    Attributes:
        merit_units: The units in which this line search compares merits.
        drift: How far the unknowns have moved since `lu` was made, relative to their size.
        wants_lu: Whether to keep a factorisation.
    """

    point: _Point
    damping: Scalar
    merit_units: PerBlock
    lu: LU | CoarseInverse | None
    drift: Scalar
    wants_lu: Flag
    trials: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Flag
    regular: Flag
    solved: Flag
    done: Flag


class _Sizes(NamedTuple):
    """What the steps of each block are compared with, at a trial point.

    Attributes:
        own: The block's size.
        with_rounding: The same, with a share of what the others drive, whose rounding it inherits.
    """

    largest: PerBlock
    own: PerBlock
    with_rounding: PerBlock
    units: Units


@dataclass(frozen=True)
class _Newton:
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

    def sizes(self, point: _Point, y: Vector, local: Linearisation) -> _Sizes:
        norms = block_norms(y, self.blocks)
        largest = jnp.maximum(point.largest, norms)
        # A block that converges to zero has no size of its own, so its earlier ones lend it one.
        own = norms + self.tolerance.scale + tolerances.last_newton_step(self.dtype) * largest
        if local.coupling is None:
            one = jnp.ones_like(own)
            return _Sizes(largest, own, own, Units(one, one, one))
        expected = block_norms(self.precondition(local.preconditioner, local.residual), self.blocks)
        units = units_for(local.coupling, jnp.maximum(own, expected))
        inherited = tolerances.inherited_size(self.dtype) * units.driven
        return _Sizes(largest, own, own + inherited, units)

    def line_search(
        self, state: _State, residual: Vector, merit_units: PerBlock, sizes: _Sizes
    ) -> tuple[Flag, Scalar]:
        """Whether to accept the trial point, and the forcing term for a step from it."""
        least_forcing = tolerances.least_forcing(self.dtype)
        if self.options.linear:
            return jnp.bool_(True), jnp.maximum(like(least_forcing, residual), self.tolerance.error)
        if self.options.in_time_step:
            return jnp.bool_(True), like(_FORCING, residual)
        point = state.point
        inverse = self.inverse(state.lu, point.preconditioner)
        merit = self.weighted(block_norms(inverse(residual), self.blocks), merit_units)
        before = self.weighted(point.merits, merit_units)
        before = jnp.where(state.trials == 0, np.inf, before)
        falls = merit < (1 - _ARMIJO_SHARE * state.damping) * before
        # Within rounding the merit says nothing.
        last = block_norms(point.step, self.blocks)
        tiny = (state.trials == 0) | jnp.all(last <= self.trusted * sizes.with_rounding)
        # Trust the linear model as far as it has just held.
        misfit = abs(merit / before - point.predicted)
        forcing = jnp.where(misfit < _FORCING, jnp.maximum(misfit, least_forcing), _FORCING)
        return falls | tiny, forcing

    def refactorise(
        self, state: _State, accepted: Flag, jacobian: Operator, sizes: _Sizes
    ) -> tuple[LU | CoarseInverse | None, Scalar]:
        """The factorisation to use at the trial point, if any, and the drift since it was made."""
        if state.lu is None:
            return None, state.drift
        drift = state.drift
        if not self.options.linear:
            moved = state.damping * block_norms(state.point.step, self.blocks)
            shares = jnp.where(moved > 0, moved / sizes.with_rounding, 0)
            drift += jnp.where(accepted, shares.max(), 0)
        stale = state.wants_lu & accepted & ~(drift <= _MOST_DRIFT)
        lu = state.lu.renewed(stale, jacobian, self.entries(sizes.units.rows))
        return lu, jnp.where(stale, 0, drift)

    def budget(self, state: _State) -> Int[Array, ""] | int:
        """The most iterations of a linear solve: few, while a factorisation is in reserve."""
        if not self.options.coarse:
            return MOST_ITERATIONS
        patience = int(_PATIENCE_PER_COLUMN * len(self.options.coarse))
        return jnp.where(state.wants_lu, MOST_ITERATIONS, patience)

    def solve(
        self,
        jacobian: Operator,
        inverse: Operator,
        load: Vector,
        reduction: Callable[[Scalar], Scalar],
        units: Units,
        budget: Int[Array, ""] | int,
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
        )
        merits = block_norms(first, self.blocks) * units.unknowns
        return found._replace(solution=found.solution * columns), merits

    def judge(self, state: _State, step: PerBlock, sizes: _Sizes) -> tuple[Array, Array]:
        """Which blocks a step of these norms shows to be converged, and which to have stalled."""
        precision = np.finfo(self.dtype)
        lost = float(precision.eps) * sizes.with_rounding + float(precision.tiny / precision.eps)
        small = step <= self.tolerance.step * sizes.own + lost
        # Rounding can hold the steps above the tolerance. They then measure the error.
        last = block_norms(state.point.step, self.blocks)
        slow = (state.trials > 0) & (step > tolerances.LEAST_CONTRACTION * last)
        stalled = slow | state.point.stalled
        excusable = step <= self.trusted * sizes.with_rounding
        if self.options.in_time_step:
            # One block's step can be the error of another's last one, so the whole must stall too.
            whole, whole_last = (self.weighted(own, sizes.units.unknowns) for own in (step, last))
            excusable |= whole > tolerances.LEAST_CONTRACTION * whole_last
        return small, stalled & excusable

    def is_hopeless(
        self, state: _State, found: Approximation, solved: Flag, step: PerBlock, sizes: _Sizes
    ) -> Flag:
        """Whether the step from an accepted point shows that no more of them would help."""
        hopeless = ~jnp.isfinite(step).all() | ~(found.reduction < _USELESS_REDUCTION)
        if not self.options.linear:
            # Two solves too poor to end the iteration, where the Jacobian no longer changes.
            poor = jnp.minimum(found.reduction, state.point.predicted) > _LAST_FORCING
            settled = jnp.all(step <= _MOST_DRIFT * sizes.with_rounding)
            return hopeless | (poor & settled & (state.trials > 0))
        units = sizes.units.unknowns
        last = block_norms(state.point.step, self.blocks)
        grows = (state.trials > 0) & (self.weighted(step, units) > self.weighted(last, units))
        return hopeless | ~solved | (grows & jnp.any(step > self.trusted * sizes.with_rounding))

    def is_regular(self, response: PerBlock, expected: PerBlock, units: Units) -> Flag:
        """Whether J⁻¹ enlarges a random load little more than the preconditioner does.

        An operator that is singular to working precision can leave no residual to show for it. The
        ratio estimates the condition number, as in Kenney and Laub's statistical method (1994).
        """
        condition = self.weighted(response, units.unknowns) / self.weighted(
            expected, units.unknowns
        )
        return condition * float(np.finfo(self.dtype).eps) <= tolerances.trusted_error(self.dtype)

    def iterate(self, state: _State) -> _State:
        """One trial. After convergence, one more pass is the probe."""
        options = self.options
        probing = state.converged
        y = state.point.y - state.damping * state.point.step
        local = self.linearise(y)
        sizes = self.sizes(state.point, y, local)
        units = sizes.units

        # A step can wake a block that was zero, which needs a unit before its merit means anything.
        woken = jnp.where(jnp.isfinite(units.driven), units.driven, 0)
        merit_units = jnp.maximum(state.merit_units, woken)
        accepted, forcing = self.line_search(state, local.residual, merit_units, sizes)
        lu, drift = self.refactorise(state, accepted, local.jacobian, sizes)

        def reduction(merit: Scalar) -> Scalar:
            size = jnp.where(units.driven > 0, sizes.with_rounding / units.unknowns, np.inf).min()
            enough = jnp.minimum(self.tolerance.error * size / merit, _LAST_FORCING)
            wanted = jnp.where(probing, _PROBE_FORCING, jnp.fmax(forcing, enough))
            # A rejected point needs no step, and any reduction above 1 is met at once.
            return jnp.where(accepted, wanted, 2)

        load = local.residual
        if options.probe:
            random = like(np.random.default_rng(0).normal(size=len(y)), y)
            load = jnp.where(probing, random * self.entries(units.rows), load)
        inverse = self.inverse(lu, local.preconditioner)
        found, merits = self.solve(
            local.jacobian, inverse, load, reduction, units, self.budget(state)
        )
        solved = found.reduction <= reduction(self.weighted(merits, units.unknowns))
        step = block_norms(found.solution, self.blocks)

        small, stalled = self.judge(state, step, sizes)
        converged = accepted & solved & jnp.all(small | stalled)
        hopeless = self.is_hopeless(state, found, solved, step, sizes)
        stuck = jnp.where(accepted, hopeless, state.damping <= _LEAST_DAMPING)
        stuck |= state.trials >= options.most_trials
        regular = state.regular
        if options.probe:
            separable = self.inverse(None, local.preconditioner)
            expected = merits if lu is None else block_norms(separable(load), self.blocks)
            regular = ~probing | (solved & self.is_regular(step, expected, units))

        point = _Point(
            y=y,
            step=jnp.where(probing, 0, found.solution),
            merits=merits,
            predicted=found.reduction,
            preconditioner=local.preconditioner if options.has_line_search else None,
            largest=sizes.largest,
            stalled=stalled,
            unsettled=jnp.where(small, 0, step),
        )
        iterations = state.iterations + found.iterations
        advanced = _State(
            point=select(accepted, point, state.point),
            damping=jnp.where(accepted, 1, state.damping / 2),
            merit_units=jnp.where(accepted, woken, merit_units),
            lu=lu,
            drift=jnp.where(solved, drift, np.inf),
            wants_lu=state.wants_lu,
            trials=state.trials + 1,
            iterations=iterations,
            converged=converged | probing,
            regular=regular,
            solved=solved | ~accepted | ~jnp.isfinite(merits).all(),
            done=probing | jnp.where(converged, not options.probe, stuck),
        )
        if not options.coarse:
            return advanced
        # The first solve that runs out of patience is repeated, with a factorisation.
        repeated = state._replace(lu=lu, wants_lu=jnp.bool_(True), iterations=iterations)
        return select(advanced.solved | state.wants_lu, advanced, repeated)


def newton(
    linearise: Callable[[Vector], Linearisation],
    precondition: Callable[[Any, Vector], Vector],
    preconditioner: Any,
    start: Vector,
    tolerance: Tolerance,
    options: NewtonOptions,
) -> Root:
    """One loop does the steps, their halving and the probe, so the equation is compiled once.

    Args:
        linearise: The equation near a point.
        precondition: P times a vector, from a `Linearisation.preconditioner`.
        preconditioner: One of those, to give a line search its shapes.
        start: The first point.
        tolerance: When to stop.
        options: How to solve.
    """
    blocks = options.blocks or (len(start),)
    method = _Newton(linearise, precondition, tolerance, options, blocks, start.dtype)
    zeros = jnp.zeros(len(blocks), start.dtype)
    point = _Point(
        y=start,
        step=jnp.zeros_like(start),
        merits=zeros,
        predicted=like(1, start),
        preconditioner=preconditioner if options.has_line_search else None,
        largest=zeros,
        stalled=jnp.zeros(len(blocks), bool),
        unsettled=zeros,
    )
    coarse = CoarseInverse.empty(options.coarse, start.dtype) if options.coarse else None
    first = _State(
        point=point,
        damping=like(1, start),
        merit_units=zeros,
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
    unsettled = last.point.unsettled
    return Root(value, last.converged, last.regular, unsettled, last.iterations, last.solved)
