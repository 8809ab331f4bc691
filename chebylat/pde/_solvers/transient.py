"""The compiled program that steps a form's moments in time.

In bases that are orthonormal in L², the unknowns are the moments of u itself, so their rates are
the moments of the equation. The boundary data are carried by a function orthogonal to the space.
They therefore need no derivative in time, and may jump.
"""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._kernels.arrays import like
from .._discrete.basis import total
from .._discrete.forms import Strong
from .._discrete.galerkin import Galerkin
from .._discrete.layout import from_real, to_real
from .._discrete.posedness import is_underdetermined
from .._discrete.separable import Coefficients, Separable, own_orders
from .._discrete.setting import Setting
from .._statement.boundary import Face
from .._statement.data import Samples
from .._statement.equation import Equation, term_along
from .failures import Failure, Outcome, status_of
from .implicit import Problem, find_root
from .krylov import Vector, norm
from .newton import Local, Method, Tolerance
from .stepper import Progress, Scalar, integrate

_MOST_DENSE = 300
_SAMPLED_TIMES = 8
# The share of `tol` for one step, in the mean square, so that the largest error ends up near `tol`.
# Diffusion forgets the errors of earlier steps, and a wave adds them up.
_DAMPED_SHARE, _UNDAMPED_SHARE = 0.1, 0.003


def _groups(space: Galerkin) -> list[list[int]]:
    """The components that have one basis, whose couplings the preconditioner can follow."""
    ends = space.layout.ends
    return [[i for i, own in enumerate(ends) if own == kind] for kind in dict.fromkeys(ends)]


def _resolvents(
    space: Galerkin, separable: Separable, terms: Coefficients, weight: Scalar, dtype: np.dtype
) -> list[Array]:
    """For each group and eigenfunction, the inverse of 1 − weight × the rate's symbol."""
    dim, results = space.layout.cell.dim, []
    for group in _groups(space):
        shape = tuple(len(line.waves) for line in separable.lines[group[0]])
        entries = []
        for i, j in itertools.product(group, group):
            symbol = separable.symbol(terms, i, j)
            entry = jnp.full(shape, i == j, dtype) - (0 if symbol is None else weight * symbol)
            # An odd derivative has no real eigenvalues, so its size stands in.
            for axis, order in enumerate(own_orders(terms, i, dim)):
                if i == j and order % 2:
                    level = separable.level(i, abs(terms[i, term_along(i, dim, axis, order)]))
                    entry += weight * level * separable.waves(i, axis) ** order
            entries.append(entry)
        if len(group) == 1:
            inverse = 1 / jnp.where(abs(entries[0]) < 1e-2, 1, entries[0])[None, None]
        else:
            matrices = jnp.stack(entries, axis=-1).reshape(*shape, len(group), len(group))
            inverse = jnp.moveaxis(jnp.linalg.inv(matrices), (-2, -1), (0, 1))
        results.append(inverse)
    return results


class _Stage(Problem):
    """y = base + weight × the moments of the rate at y."""

    space: Galerkin
    form: Strong
    separable: Separable
    base: Vector
    weight: Scalar

    def near(self, y: Vector) -> Local:
        space, bare, size = self.space, self.space.without_data(), self.space.layout.size
        jet = space.fields(from_real(y, size), self.form.reads)
        linear = self.form.linearised(space, jet)

        def jacobian(change: Vector) -> Vector:
            return change - self.weight * to_real(linear.moments(bare, from_real(change, size)))

        rates = to_real(space.moments(self.form(space, jet)))
        frozen = lax.stop_gradient((space, self.separable, linear.strong(), self.weight))
        gains = _resolvents(*frozen, self.form.equation.dtype)
        return Local(y - self.base - self.weight * rates, jacobian, gains)

    def precondition(self, gains: list[Array], defect: Vector, transposed: bool = False) -> Vector:
        layout, separable = self.space.layout, self.separable
        boxes = layout.unpack(from_real(defect, layout.size))
        for group, inverse in zip(_groups(self.space), gains, strict=True):
            shares = [separable.analyse(i, boxes[i]) for i in group]
            for i, row in zip(
                group, inverse.swapaxes(0, 1).conj() if transposed else inverse, strict=True
            ):
                boxes[i] = separable.synthesise(i, total(map(jnp.multiply, row, shares)))
        return to_real(layout.pack(boxes))


def _separable(setting: Setting, equation: Equation, space: Galerkin) -> Separable:
    """Lines that the components of a group share."""
    dim, orders = setting.layout.cell.dim, [[]] * len(space.bases)
    for group in _groups(space):
        for i in group:
            orders[i] = [max(equation.order(axis, j) for j in group) for axis in range(dim)]
    lines = Separable.for_orthonormal(lax.stop_gradient(setting), orders, {}, equation.dtype).lines
    for group in _groups(space):
        for i in group:
            lines[i] = lines[group[0]]
    return Separable(lines)


def _method(space: Galerkin, equation: Equation) -> Method:
    size = space.layout.size * (2 if equation.dtype.kind == "c" else 1)
    # Dispersion, and waves between unlike bases, are beyond the separable preconditioner.
    awkward = len(_groups(space)) > 1 or any(sum(t.orders) == 3 for t in equation.reads)
    return Method(min(size + 1, 64), dense=awkward and size <= _MOST_DENSE, steps=10)


def _local_tolerance(separable: Separable, terms: Coefficients, tol: Scalar) -> Scalar:
    slopes = {key: field for key, field in terms.items() if any(key[1].orders)}
    symbols = [separable.symbol(slopes, i, i) for i in range(len(separable.lines))]
    damped = jnp.array([s is not None and s.sum().real < -abs(s.sum()) / 2 for s in symbols]).all()
    share = jnp.clip(8 * float(jnp.finfo(tol.dtype).eps) / tol, _UNDAMPED_SHARE, _DAMPED_SHARE)
    return lax.stop_gradient(tol * jnp.where(damped, _DAMPED_SHARE, share))


def step_in_time(
    setting: Setting,
    equation: Equation,
    moving: Callable[[Scalar], list[list[Face]]] | None,
    initial: Samples,
    times: Float[Array, " times"],
    tol: Scalar,
) -> Outcome:
    """The coefficients at each time. `moving` gives the boundary data, unless they are fixed."""
    layout, dtype = setting.layout, equation.dtype
    bare = Galerkin.orthonormal(setting, equation.reads, dtype)
    space = bare.with_data(setting.faces, dtype).with_orthogonal_lifts()
    separable, method = _separable(setting, equation, space), _method(space, equation)
    increasing = jnp.all(jnp.diff(times) > 0) & jnp.isfinite(times).all()

    def at(t: Scalar) -> Galerkin:
        return space if moving is None else bare.with_data(moving(t), dtype).with_orthogonal_lifts()

    def rate(t: Scalar, y: Vector) -> Vector:
        return to_real(Strong(equation, (t,)).moments(at(t), from_real(y, layout.size)))

    u = space.project(initial, dtype)
    y, duration, form = to_real(u), times[-1] - times[0], Strong(equation, (times[0],))
    terms = lax.stop_gradient(form.linearised(space, space.fields(u, form.reads)).strong())
    gains = lax.stop_gradient(_resolvents(space, separable, terms, duration, dtype))
    template = _Stage(method, gains, space, form, separable, y, duration)

    def response(t: Scalar) -> Scalar:
        """How far the data at one time could move u. It gives a size to a state of zero."""
        return norm(template.precondition(gains, duration * rate(t, y)))

    samples = times[0] + duration * like(np.linspace(0, 1, _SAMPLED_TIMES), y)
    responses = lax.stop_gradient(lax.map(response, samples))
    # A stiff or explosive rate overstates that, so it counts only where u starts far smaller.
    size, push = lax.stop_gradient(norm(y)), jnp.where(jnp.isfinite(responses), responses, 0).max()
    scale = jnp.maximum(size, push / 100)
    scale, tol = jnp.where(scale > 0, scale, 1), _local_tolerance(separable, terms, tol)
    rounding = Tolerance.rounding(y)
    step = jnp.minimum(100 * tol, jnp.sqrt(tol) / 10)
    tolerance = Tolerance(
        scale, jnp.maximum(tol / 100, rounding.error), jnp.maximum(step, rounding.error)
    )

    def stage(t: Scalar, weight: Scalar, base: Vector, start: Vector) -> tuple[Vector, Array]:
        changes = {"space": at(t), "form": Strong(equation, (t,)), "base": base, "weight": weight}
        root = find_root(dataclasses.replace(template, **changes), start, tolerance)
        return root.value, root.converged

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def advance(progress: Progress, end: Scalar) -> tuple[Progress, Vector]:
        progress = integrate(rate, stage, progress, end, tol, scale)
        return progress, progress.y

    failed = {
        Failure.TIMES: ~increasing,
        Failure.UNDEFINED: ~jnp.isfinite(size + norm(rate(times[0], y))),
        Failure.UNDERDETERMINED: is_underdetermined(space, equation, terms),
    }
    first = Progress(
        y, times[0], duration / 100, jnp.int32(0), jnp.bool_(False), status_of(failed) >= 0
    )
    last, states = lax.scan(advance, first, times[1:])
    exploded = norm(last.y) > scale / float(np.finfo(dtype).eps) ** 0.5
    failed[Failure.BLOW_UP] = last.stopped & (last.vanished | exploded)
    failed[Failure.STEP_LIMIT] = last.stopped

    def coefficients(t: Scalar, y: Vector) -> Array:
        return at(t).coefficients(from_real(y, layout.size))

    history = jax.vmap(coefficients, out_axes=1)(times, jnp.concatenate([y[None], states]))
    return Outcome(history, status_of(failed), last.steps, last.time)
