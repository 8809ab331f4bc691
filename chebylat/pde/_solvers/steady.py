"""The compiled program that makes a form's moments zero."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from .._discrete.forms import Form
from .._discrete.galerkin import Fields, Galerkin, Unknowns
from .._discrete.layout import Layout, from_real, to_real
from .._discrete.separable import Coefficients, Separable, own_orders, stiffness_for
from .._discrete.setting import Setting
from .._discrete.spectrum import constant_gain, spectra
from .._statement.data import Samples
from .._statement.equation import highest_order, term_along
from .balance import is_incompatible
from .failures import Failure, Outcome, status_of
from .implicit import Problem, find_root
from .krylov import Vector, norm
from .newton import Local, Method, Tolerance

_MOST_DENSE = 2500
# Entries of GMRES's basis, where the separable preconditioner is good and where it is not.
_SHORT_BASIS, _LONG_BASIS = 2**19, 2**25


def choose_method(layout: Layout, dtype: np.dtype, *, elliptic: bool, linear: bool) -> Method:
    size = layout.size * (2 if dtype.kind == "c" else 1)
    if not elliptic and size <= _MOST_DENSE:
        return Method(min(size + 1, 32), dense=True, probe=True, linear=linear)
    # On a line a boundary layer can take every vector, and they are short.
    entries = _SHORT_BASIS if elliptic and layout.cell.dim > 1 else _LONG_BASIS
    most = 1024 if entries == _LONG_BASIS else 128
    return Method(min(size + 1, max(32, min(most, entries // size))), probe=True, linear=linear)


class _Steady(Problem):
    """A form, with a reaction to the mean of each component that is fixed only up to a constant.

    That makes the Jacobian regular, and measures how far the data are from compatible.
    """

    space: Galerkin
    form: Form
    separable: Separable
    anchors: Inexact[Array, " components"] | None

    def _moments(self, form: Form, space: Galerkin, y: Unknowns) -> Vector:
        if self.anchors is None:
            return to_real(form.moments(space, y))
        fields, dim = form(space, space.fields(y, form.reads)), space.layout.cell.dim
        for i, pull in enumerate(self.anchors * space.means(y)):
            fields[term_along(i, dim)] = fields.get(term_along(i, dim), 0) + pull
        return to_real(space.moments(fields).astype(y.dtype))

    def near(self, y: Vector) -> Local:
        space, bare, size = self.space, self.space.without_data(), self.space.layout.size
        u = from_real(y, size)
        linear = self.form.linearised(space, space.fields(u, self.form.reads))

        def jacobian(vector: Vector) -> Vector:
            return self._moments(linear, bare, from_real(vector, size))

        gains = self.gains
        if not self.method.linear:
            gains = _gains(
                *lax.stop_gradient((space, self.separable, linear.strong(), self.anchors)), u.dtype
            )
        return Local(self._moments(self.form, space, u), jacobian, gains)

    def precondition(self, gains: list[Array], defect: Vector, transposed: bool = False) -> Vector:
        # On real and imaginary parts, the transpose of a complex factor is its conjugate.
        gains, layout = [gain.conj() for gain in gains] if transposed else gains, self.space.layout
        boxes = layout.unpack(from_real(defect, layout.size))
        return to_real(layout.pack(self.separable.apply(gains, boxes)))


def _gains(
    space: Galerkin, separable: Separable, terms: Any, anchors: Any, dtype: Any
) -> list[Array]:
    return [1 / values for values in spectra(space, separable, terms, anchors, dtype)]


def solve_steady(
    setting: Setting,
    form: Form,
    guess: Samples | None,
    method: Method,
    dtype: np.dtype,
    faults: Callable[[Galerkin, Fields, Coefficients], dict[Failure, Array]],
) -> Outcome:
    """The solution's coefficients. `faults` judges the problem from the state at the start."""
    layout, dim = setting.layout, setting.layout.cell.dim
    orders = [own_orders(form.terms, i, dim) for i in range(len(layout.ends))]
    static = Galerkin.bare(setting, stiffness_for(orders), highest_order(form.reads), dtype)

    def start_in(space: Galerkin) -> Unknowns:
        return jnp.zeros(layout.size, dtype) if guess is None else space.project(guess, dtype)

    # The bases and the preconditioner do not change the solution, so they need no derivatives.
    frozen, known = lax.stop_gradient((static.with_data(setting.faces, dtype), form))
    jet = frozen.fields(lax.stop_gradient(start_in(frozen)), form.reads)
    terms = known.linearised(frozen, jet).strong()
    separable, space = Separable.fit(frozen, orders, terms)
    space = space.with_data(setting.faces, dtype)
    failed, affine = faults(frozen, jet, terms), known.is_affine(frozen)

    floats, anchors = _floating(frozen, terms, affine), None
    if floats is not None:
        anchors = jnp.where(floats, constant_gain(frozen, separable, terms, dtype), 0)
    gains = _gains(frozen, separable, terms, anchors, dtype)
    start = to_real(lax.stop_gradient(start_in(space)))
    # A solution of zero has no size of its own, so the data and the start lend it one.
    sizes = [abs(data).max() for data in frozen.lifts if data is not None]
    scale = sum(sizes, float(np.finfo(dtype).eps) ** 0.6 * norm(start))
    problem = _Steady(method, gains, space, form, separable, anchors)
    root = find_root(problem, start, Tolerance.rounding(start, scale))
    failed[Failure.LINEAR] = affine & ~(root.converged & root.regular)
    failed[Failure.NEWTON] = ~(root.converged & root.regular)

    y = from_real(root.value, layout.size)
    coefficients = space.coefficients(y)
    if floats is not None and anchors is not None:
        means = jnp.where(floats, space.means(y), 0)
        checked = lax.stop_gradient((space, form, y, anchors * means))
        failed[Failure.INCOMPATIBLE] = is_incompatible(*checked)
        coefficients = coefficients.at[0].add(-means.reshape(layout.shape))
    return Outcome(coefficients, status_of(failed), root.iterations)


def _floating(
    space: Galerkin, terms: Any, affine: Bool[Array, ""]
) -> Bool[Array, " components"] | None:
    """The components to which a constant can be added, or None if there surely is none."""
    dim, flags = space.layout.cell.dim, []
    for i, ends in enumerate(space.layout.ends):
        if any(any(line.essential) for line in ends):
            flags.append(None)
            continue
        reactions = [field for (_, term), field in terms.items() if term == term_along(i, dim)]
        alphas = [face.alpha.values for face in space.faces[i] if face.alpha is not None]
        zero = [jnp.all(field == 0) for field in reactions + alphas]
        flags.append(jnp.stack([affine | (not reactions), *zero]).all())
    if all(flag is None for flag in flags):
        return None
    return jnp.stack([jnp.bool_(False) if flag is None else flag for flag in flags])
