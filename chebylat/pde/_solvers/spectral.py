"""The compiled program that finds a self-adjoint form's lowest modes, and their derivatives."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._kernels.arrays import matmul, nan_unless
from .._compiling import promoting
from .._discrete.forms import Linear, Strong
from .._discrete.galerkin import Galerkin, Unknowns
from .._discrete.layout import from_real, to_real
from .._discrete.posedness import is_underdetermined
from .._discrete.separable import Coefficients, Separable, own_orders
from .._discrete.setting import Setting
from .._discrete.spectrum import constant_gain
from .._statement.equation import term_along
from .balance import unresolved
from .failures import Failure, Outcome, status_of
from .implicit import solve_linear
from .lobpcg import Eigenpairs, lowest_eigenpairs
from .newton import Method

_PROBE_DEGREES = 3


class _Operator(eqx.Module):
    """A linear form in bases that are orthonormal in L², where its eigenproblem is a standard one.

    Attributes:
        spectra: Each component's eigenvalues under the highest derivatives alone.
        unit: The order of magnitude of the least of them that is not zero.
    """

    space: Galerkin
    form: Linear
    separable: Separable
    spectra: list[Float[Array, "*free"]]
    unit: Float[Array, ""]
    dtype: np.dtype = eqx.field(static=True)

    def __call__(self, y: Unknowns) -> Unknowns:
        """The Hermitian part. The quadrature of a variable coefficient leaves a little more."""
        apply = functools.partial(self.form.moments, self.space)
        return (apply(y) + jax.linear_transpose(apply, y)(y.conj())[0].conj()) / 2

    def inverse(self, spread: Float[Array, ""], defect: Unknowns) -> Unknowns:
        layout, shift = self.space.layout, jnp.maximum(spread / 4, self.unit)
        gains = [1 / (values + shift) for values in self.spectra]
        return layout.pack(self.separable.apply(gains, layout.unpack(defect)))

    def smoothest(self, count: int) -> Inexact[Array, "count size"]:
        """The lowest products of the lines' eigenfunctions."""
        shapes = [tuple(len(line.waves) for line in lines) for lines in self.separable.lines]
        values = [own.ravel() for own in map(jnp.broadcast_to, self.spectra, shapes)]
        ends = np.cumsum(list(map(len, values)))

        def product(place: Array) -> Unknowns:
            parts = jnp.split(jax.nn.one_hot(place, int(ends[-1]), dtype=self.dtype), ends[:-1])
            shares = map(jnp.reshape, parts, shapes)
            boxes = [self.separable.synthesise(i, own) for i, own in enumerate(shares)]
            return self.space.layout.pack(boxes)

        return lax.map(product, lax.top_k(-jnp.concatenate(values), count)[1])


@eqx.filter_custom_jvp
def _eigenpairs(operator: _Operator, count: int) -> Eigenpairs:
    return lowest_eigenpairs(operator, operator.inverse, operator.smoothest(count))


@_eigenpairs.def_jvp
@promoting
def _perturb(primals: Any, tangents: Any) -> tuple[Eigenpairs, Any]:
    """First-order perturbation theory. Within a repeated eigenvalue, the modes do not mix."""
    operator, found = primals[0], _eigenpairs(*primals)
    values, vectors, size = found.values, found.vectors, found.vectors.shape[1]
    _, changes = eqx.filter_jvp(lambda own: jax.vmap(own)(vectors), (operator,), tangents[:1])
    changes = jnp.zeros_like(vectors) if changes is None else changes
    couplings, gaps = matmul(changes, vectors.conj().T), values[:, None] - values
    spread = lax.stop_gradient(jnp.maximum(found.spread, operator.unit))
    distinct = abs(gaps) > float(np.finfo(values.dtype).eps) ** 0.6 * (spread + abs(values).max())
    among = matmul(jnp.where(distinct, couplings / jnp.where(distinct, gaps, 1), 0), vectors)

    def on_the_rest(function: Any, stand_in: Array, vector: Array) -> Array:
        """`function` on what is orthogonal to the modes, and a multiple of the identity on them."""

        def within(y: Unknowns) -> Unknowns:
            return matmul(matmul(vectors.conj(), y), vectors)

        y = from_real(vector, size)
        image = function(y - within(y))
        return to_real(image - within(image) + stand_in * within(y))

    def beyond(value: Array, load: Unknowns) -> Unknowns:
        apply = functools.partial(on_the_rest, lambda y: operator(y) - value * y, spread)
        inverse = functools.partial(
            on_the_rest, functools.partial(operator.inverse, spread), 1 / spread
        )
        return from_real(
            solve_linear(apply, to_real(load), lambda v, _: inverse(v), Method(0)), size
        )

    rest = jax.vmap(beyond)(values, matmul(couplings, vectors) - changes)
    return found, Eigenpairs(jnp.diag(couplings).real, among + rest, *[None] * 3)  # pyright: ignore


def _is_asymmetric(operator: _Operator, terms: Coefficients) -> Bool[Array, ""]:
    """Whether ⟨u, A v⟩ and ⟨A u, v⟩ differ, for functions smooth enough to be integrated well."""
    layout, dtype = operator.space.layout, operator.dtype
    low = []
    for ends, mask in zip(layout.ends, layout.masks, strict=True):
        most = np.array([line.count + _PROBE_DEGREES for line in ends])
        low.append(np.all(np.argwhere(mask) < most, axis=1))
    parts = np.random.default_rng(0).normal(size=(2, 4, layout.size)) * np.concatenate(low)
    probes = jnp.asarray(
        (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)
    )
    images = jax.vmap(functools.partial(operator.form.moments, operator.space))(probes)
    products = matmul(probes.conj(), images.T)
    tails = [unresolved(c) / abs(c).max() for (_, term), c in terms.items() if any(term.orders)]
    slack = sum(map(jnp.nan_to_num, tails), float(np.finfo(dtype).eps) ** 0.6)
    return abs(products - products.conj().T).max() > slack * abs(products).max()


def _is_unbounded(terms: Coefficients, count: int, dim: int) -> Bool[Array, ""]:
    wrong = jnp.bool_(False)
    for i in range(count):
        for axis, order in enumerate(own_orders(terms, i, dim)):
            if order:
                field = (-1) ** (order // 2) * terms[i, term_along(i, dim, axis, order)]
                wrong |= jnp.any(field != 0 if order % 2 else field.real < -1e-6 * abs(field).max())
    return wrong


def find_modes(setting: Setting, form: Strong, count: int) -> Outcome:
    """The eigenvalues, and the coefficients of modes that are orthonormal on the box."""
    layout, dtype, dim = setting.layout, form.equation.dtype, setting.layout.cell.dim
    space = Galerkin.orthonormal(setting, form.reads, dtype).without_data()
    linear = form.linearised(space, {term: jnp.zeros(layout.grid, dtype) for term in form.reads})
    frozen, terms, known = lax.stop_gradient((space, linear.strong(), form))
    orders = [own_orders(terms, i, dim) for i in range(len(layout.ends))]
    separable = Separable.for_orthonormal(lax.stop_gradient(setting), orders, terms, dtype)
    highest_terms = {key: c for key, c in terms.items() if any(key[1].orders)}
    symbols = [separable.symbol(highest_terms, i, i) for i in range(len(orders))]
    spectra = [jnp.zeros((), frozen.half_widths.dtype) if s is None else abs(s) for s in symbols]
    unit = abs(constant_gain(frozen, separable, terms, dtype)).min()
    operator = _Operator(space, linear, separable, spectra, unit, dtype)

    data = [jnp.any(face.g.values != 0) for faces in setting.faces for face in faces]
    failed = {
        Failure.NOT_LINEAR: ~known.is_affine(frozen, linear=True),
        Failure.INHOMOGENEOUS: jnp.stack([jnp.bool_(False), *data]).any(),
        Failure.UNDERDETERMINED: is_underdetermined(frozen, form.equation, terms),
        Failure.NOT_SELF_ADJOINT: _is_asymmetric(lax.stop_gradient(operator), terms),
        Failure.UNBOUNDED: _is_unbounded(terms, len(orders), dim),
    }
    finite = [jnp.isfinite(field).all() for field in terms.values()]
    failed[Failure.UNDEFINED] = ~jnp.stack([jnp.bool_(True), *finite]).all()
    # A NaN ends the iteration at once on a problem that is refused anyway.
    unit = unit + nan_unless(status_of(failed) < 0, unit.dtype)
    found = _eigenpairs(eqx.tree_at(lambda own: own.unit, operator, unit), count)
    failed[Failure.EIGENVALUES] = ~found.converged

    # The first of a mode's large unknowns is made positive. The largest would flip at a tie.
    sizes = lax.stop_gradient(abs(found.vectors))
    first = (sizes > 0.4137 * sizes.max(axis=1, keepdims=True)).argmax(axis=1, keepdims=True)
    leading = jnp.take_along_axis(found.vectors, first, axis=1)
    modes = jax.vmap(space.coefficients, out_axes=1)(found.vectors * (abs(leading) / leading))
    modes = functools.reduce(jnp.divide, jnp.sqrt(2 * space.half_widths), modes)
    return Outcome((found.values, modes), status_of(failed), found.iterations)
