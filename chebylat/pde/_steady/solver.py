"""The compiled program that makes a form's Galerkin residual zero, by Newton's method.

A component that the problem fixes only up to a constant, such as a pressure, makes the Jacobian
singular. Its row gets the *mean penalty* c × mean(u). That makes the Jacobian regular, and the
penalty's value at the solution measures how far the data are from compatible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._failures import Failure, Outcome, status_of
from .._linalg.newton import Linearisation, Method, NewtonOptions, Tolerance
from .._linalg.roots import Problem, find_root
from .._linalg.vectors import Vector
from .._space.compatibility import is_incompatible
from .._space.coupling import coupling_of
from .._space.forms import Coefficients, Form, own_orders
from .._space.galerkin import Fields, Galerkin, Unknowns
from .._space.layout import Layout, from_real, real_sizes, to_real
from .._space.posedness import free_constants
from .._space.separable import Separable, stiffness_for
from .._space.setting import Setting
from .._space.symbols import coarse_unknowns, inverse_symbols, least_eigenvalues
from .._tracing.data import Samples
from .._tracing.terms import highest_order, term_along


class _LinearSolverTuning(NamedTuple):
    """These steer the work. They are tuned, and judged by `benchmarks/pde.py` and `flows.py`."""

    # Up to this many real unknowns, an equation that is not elliptic is factorised. A larger one
    # is factorised on its coarse unknowns, if its iteration proves slow.
    most_dense: int = 2500
    most_coarse: int = 750
    least_cycle: int = 32
    # The most vectors and entries in GMRES's basis, where the separable preconditioner is good,
    most_short_cycle: int = 128
    most_short_entries: int = 2**19
    # and where it is not.
    most_long_cycle: int = 1024
    most_long_entries: int = 2**25


_TUNING = _LinearSolverTuning()


def _coarse_places(layout: Layout, parts: int) -> tuple[int, ...]:
    """Where the coarse unknowns lie in a real vector, in which each has one part or two."""
    unknowns = coarse_unknowns(layout, _TUNING.most_coarse // parts)
    return tuple((parts * unknowns[:, None] + np.arange(parts)).ravel().tolist())


def choose_options(
    layout: Layout, dtype: np.dtype, *, elliptic: bool, linear: bool
) -> NewtonOptions:
    """How to solve the linear equations of a problem that is not known to be definite."""
    blocks = real_sizes(layout, dtype)
    size = sum(blocks)
    dense = not elliptic and size <= _TUNING.most_dense
    if dense:
        cycle = _TUNING.least_cycle
    elif elliptic and layout.cell.dim > 1:
        cycle = min(_TUNING.most_short_cycle, _TUNING.most_short_entries // size)
    else:
        # On a line too, where a boundary layer can take every vector, and they are short.
        cycle = min(_TUNING.most_long_cycle, _TUNING.most_long_entries // size)
    cycle = min(size + 1, max(_TUNING.least_cycle, cycle))
    coarse = () if dense or elliptic else _coarse_places(layout, size // layout.size)
    method = Method.REFINEMENT if linear else Method.DAMPED
    return NewtonOptions(cycle, blocks, dense, coarse, probe=True, method=method)


class Guess(NamedTuple):
    """A start in one form, whether it is a number, a function or none: a continuation has all."""

    samples: Samples
    is_given: np.bool_

    @staticmethod
    def of(layout: Layout, given: Samples | None, dtype: np.dtype) -> "Guess":
        dim = layout.cell.dim
        values = np.zeros((), dtype) if given is None else given.values
        backend = jnp if isinstance(values, Array) else np
        if given is not None and not given.constant and np.ndim(values) == dim and layout.shape:
            values = values[..., None]
        values = backend.broadcast_to(backend.asarray(values, dtype), layout.grid + layout.shape)
        return Guess(Samples(values, dim, False), np.bool_(given is not None))


class _Steady(Problem):
    """A form's Galerkin residual, with its mean penalties."""

    space: Galerkin
    form: Form
    separable: Separable
    mean_penalties: Inexact[Array, " components"] | None

    def _residual(self, form: Form, space: Galerkin, y: Unknowns) -> Vector:
        if self.mean_penalties is None:
            return to_real(form.moments(space, y))
        fields = form(space, space.fields(y, form.reads))
        for i, penalty in enumerate(self.mean_penalties * space.means(y)):
            value = term_along(i, space.layout.cell.dim)
            fields[value] = fields.get(value, 0) + penalty
        return to_real(space.moments(fields).astype(y.dtype))

    def linearise(self, y: Vector) -> Linearisation:
        space = self.space
        size = space.layout.size
        u = from_real(y, size)
        linear = self.form.linearised(space, space.fields(u, self.form.reads))
        residual = self._residual(self.form, space, u)

        def jacobian(change: Vector) -> Vector:
            return self._residual(linear, space.without_data(), from_real(change, size))

        if self.options.method is Method.REFINEMENT:
            return Linearisation(residual, jacobian, self.preconditioner)
        frozen, terms, penalties = lax.stop_gradient((space, linear.strong(), self.mean_penalties))
        inverses = inverse_symbols(frozen, self.separable, terms, penalties, u.dtype)
        return Linearisation(residual, jacobian, inverses, coupling_of(frozen, terms))

    def precondition(
        self, preconditioner: list[Array], residual: Vector, transposed: bool = False
    ) -> Vector:
        layout = self.space.layout
        if transposed:
            # On real and imaginary parts, the transpose of a complex factor is its conjugate.
            preconditioner = [inverse.conj() for inverse in preconditioner]
        boxes = layout.unpack(from_real(residual, layout.size))
        return to_real(layout.pack(self.separable.apply(preconditioner, boxes)))


def solve_steady(
    setting: Setting,
    form: Form,
    guess: Guess | None,
    options: NewtonOptions,
    dtype: np.dtype,
    faults: Callable[[Galerkin, Fields, Coefficients], dict[Failure, Array]],
) -> Outcome:
    """The solution's coefficients. `faults` judges the problem from the state at the start."""
    layout = setting.layout
    orders = [own_orders(form.terms, i, layout.cell.dim) for i in range(len(layout.ends))]
    static = Galerkin.bare(setting, stiffness_for(orders), highest_order(form.reads), dtype)

    def start_in(space: Galerkin) -> Unknowns:
        if guess is None:
            return jnp.zeros(layout.size, dtype)
        return lax.stop_gradient(jnp.where(guess.is_given, space.project(guess.samples, dtype), 0))

    # The bases and the preconditioner do not change the solution, so they need no derivatives.
    frozen_space = lax.stop_gradient(static.with_data(setting.faces, dtype))
    frozen_form = lax.stop_gradient(form)
    jet = frozen_space.fields(start_in(frozen_space), form.reads)
    terms = frozen_form.linearised(frozen_space, jet).strong()
    failed = faults(frozen_space, jet, terms)
    affine = frozen_form.is_affine(frozen_space)

    separable, space = Separable.fit(frozen_space, orders, terms)
    space = space.with_data(setting.faces, dtype)
    free = free_constants(frozen_space, terms, affine)
    penalties = None
    if free is not None:
        penalties = jnp.where(free, least_eigenvalues(frozen_space, separable, terms, dtype), 0)
    inverses = inverse_symbols(frozen_space, separable, terms, penalties, dtype)

    # The unknowns can be zero where the lift is the whole solution, so its size stands in.
    real = np.finfo(dtype).dtype
    lifted = [0 if lift is None else abs(lift).max() for lift in frozen_space.lifts]
    tolerance = Tolerance.rounding(real, jnp.array(lifted, real))
    problem = _Steady(options, inverses, space, form, separable, penalties)
    root = find_root(problem, to_real(start_in(space)), tolerance)
    failed[Failure.NEWTON] = ~(root.converged & root.regular)
    failed[Failure.LINEAR] = affine & failed[Failure.NEWTON]
    # A factorisation, or a cycle that spans the space, can fail only on a singular matrix.
    if not (options.dense or options.cycle > len(root.value)):
        failed[Failure.KRYLOV] = failed[Failure.NEWTON] & ~root.solved

    y = from_real(root.value, layout.size)
    coefficients = space.coefficients(y)
    if free is not None and penalties is not None:
        means = jnp.where(free, space.means(y), 0)
        solution = lax.stop_gradient((space, form, y, penalties * means))
        failed[Failure.INCOMPATIBLE] = is_incompatible(*solution)
        coefficients = coefficients.at[:: layout.cell.size].add(-means.reshape(layout.shape))
    return Outcome(coefficients, status_of(failed), root.iterations)
