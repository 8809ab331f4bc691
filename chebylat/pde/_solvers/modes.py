"""The compiled program that finds a self-adjoint form's lowest modes, and their derivatives.

Quadrature leaves the Galerkin matrix A of such a form Hermitian only up to the lattice's error, so
the iterations work on (A + Aᴴ) / 2. The check then takes each pair's residual A v − λ v in the
operator as it was written. That fails if the iteration did, and if the form is not self-adjoint.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._kernels.arrays import matmul, nan_unless
from .. import _tolerances as tolerances
from .._checks.eigenproblem import eigenproblem_faults
from .._checks.failures import Failure, Outcome, status_of
from .._checks.truncation import tails
from .._compiling import promoting
from .._discrete.forms import Coefficients, Linear, Strong, own_orders
from .._discrete.galerkin import Galerkin, Unknowns
from .._discrete.layout import Layout, from_real, to_real
from .._discrete.setting import Setting
from .._iterations.eigenpairs import Eigenpairs, Rows, all_eigenpairs
from .._iterations.implicit import solve_linear
from .._iterations.lobpcg import block_size, lobpcg
from .._iterations.newton import NewtonOptions
from .._iterations.vectors import Scalar
from .._preconditioners.separable import Separable, derivative_terms
from .._preconditioners.steady import least_eigenvalues
from .._statement.equation import term_along

# These steer the work. They are tuned, and judged by `benchmarks/pde.py`.
# The whole matrix serves up to this many unknowns, or this many for each vector of LOBPCG. On a
# line it serves for longer, since there a steep potential is common, and stalls LOBPCG.
_MOST_DENSE = 400
_MOST_DENSE_PER_VECTOR = 8
_MOST_DENSE_ON_A_LINE = 1024
# The preconditioner's shift, as a share of the spread of the eigenvalues.
_SHIFT_SHARE = 1 / 4

# A mode's first unknown above this share of its largest is made positive. The largest itself would
# flip at a tie, and this share is one that no symmetry produces. Changing it would change signs.
_LEADING_SHARE = 0.4137


def _is_dense(layout: Layout, count: int) -> bool:
    most = _MOST_DENSE_ON_A_LINE if layout.cell.dim == 1 else _MOST_DENSE
    return layout.size <= max(most, _MOST_DENSE_PER_VECTOR * block_size(count))


class _Operator(eqx.Module):
    """A linear form in bases that are orthonormal in L², where its eigenproblem is a standard one.

    It is in units of its least eigenvalue that is not zero, so that no square of it overflows.

    Attributes:
        symbols: Each component's eigenvalues under the derivatives alone.
    """

    space: Galerkin
    form: Linear
    separable: Separable
    symbols: list[Float[Array, "*free"]]
    dtype: np.dtype = eqx.field(static=True)

    def as_written(self, y: Unknowns) -> Unknowns:
        return self.form.moments(self.space, y)

    def __call__(self, y: Unknowns) -> Unknowns:
        """The Hermitian part."""
        (transposed,) = jax.linear_transpose(self.as_written, y)(y.conj())
        return (self.as_written(y) + transposed.conj()) / 2

    def separable_inverse(self, spread: Scalar, residual: Unknowns) -> Unknowns:
        layout = self.space.layout
        shift = jnp.maximum(_SHIFT_SHARE * spread, 1)
        inverses = [1 / (symbol + shift) for symbol in self.symbols]
        return layout.pack(self.separable.apply(inverses, layout.unpack(residual)))

    def inverse(self, found: Eigenpairs, spread: Scalar, residual: Unknowns) -> Unknowns:
        """About (A − λ₀ + shift)⁻¹, which turns a residual into an error."""
        if len(found.values) < len(residual):
            return self.separable_inverse(spread, residual)
        shifted = found.values - found.values[0] + jnp.maximum(_SHIFT_SHARE * spread, 1)
        return matmul(matmul(found.vectors.conj(), residual) / shifted, found.vectors)

    def smoothest(self, count: int) -> Rows:
        """The lowest products of the axes' eigenfunctions."""
        shapes = [self.separable.shape(i) for i in range(len(self.symbols))]
        values = [own.ravel() for own in map(jnp.broadcast_to, self.symbols, shapes)]
        ends = np.cumsum(list(map(len, values)))

        def product(place: Array) -> Unknowns:
            parts = jnp.split(jax.nn.one_hot(place, int(ends[-1]), dtype=self.dtype), ends[:-1])
            shares = map(jnp.reshape, parts, shapes)
            boxes = [self.separable.synthesise(i, own) for i, own in enumerate(shares)]
            return self.space.layout.pack(boxes)

        return lax.map(product, lax.top_k(-jnp.concatenate(values), count)[1])


@eqx.filter_custom_jvp
def _lowest(operator: _Operator, count: int) -> tuple[Float[Array, " count"], Rows, Eigenpairs]:
    """The lowest values and vectors, and all that the iteration found, which has no derivative."""
    layout = operator.space.layout
    if _is_dense(layout, count):
        found = all_eigenpairs(operator, layout.size, block_size(count), operator.dtype)
    else:
        found = lobpcg(operator, operator.separable_inverse, operator.smoothest(count))
    return found.values[:count], found.vectors[:count], found


@_lowest.def_jvp
@promoting
def _perturb(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """First-order perturbation theory: dλ = vᴴ dA v, and (A − λ) dv = −(dA − dλ) v.

    Among the modes found, that gives dvᵢ = Σⱼ vⱼ (vⱼᴴ dA vᵢ) / (λᵢ − λⱼ), where the copies of a
    repeated eigenvalue do not mix. On the rest of the space A − λ is positive definite.
    """
    operator = primals[0]
    values, vectors, found = _lowest(*primals)
    size = vectors.shape[1]
    _, changes = eqx.filter_jvp(lambda own: jax.vmap(own)(vectors), (operator,), tangents[:1])
    changes = jnp.zeros_like(vectors) if changes is None else changes
    couplings = matmul(changes, vectors.conj().T)
    gaps = values[:, None] - values
    spread = jnp.maximum(found.spread, 1)
    least_gap = tolerances.repeated_eigenvalue(values.dtype) * (spread + abs(values).max())
    distinct = abs(gaps) > least_gap
    among = matmul(jnp.where(distinct, couplings / jnp.where(distinct, gaps, 1), 0), vectors)

    def within(y: Unknowns) -> Unknowns:
        return matmul(matmul(vectors.conj(), y), vectors)

    def on_the_rest(function: Callable, stand_in: Array, vector: Array) -> Array:
        """`function` on what is orthogonal to the modes, and a multiple of the identity on them."""
        y = from_real(vector, size)
        image = function(y - within(y))
        return to_real(image - within(image) + stand_in * within(y))

    def precondition(vector: Array, transposed: bool) -> Array:
        return on_the_rest(functools.partial(operator.inverse, found, spread), 1 / spread, vector)

    def beyond(value: Array, load: Unknowns) -> Unknowns:
        apply = functools.partial(on_the_rest, lambda y: operator(y) - value * y, spread)
        solution = solve_linear(apply, to_real(load), precondition, NewtonOptions(cycle=0))
        return from_real(solution, size)

    rest = jax.vmap(beyond)(values, matmul(couplings, vectors) - changes)
    constant = jax.tree.map(lambda _: None, found)
    return (values, vectors, found), (jnp.diag(couplings).real, among + rest, constant)


def _residuals_are_small(operator: _Operator, found: Eigenpairs, count: int) -> Bool[Array, ""]:
    """The check: whether rounding, or its own truncation, explains the error of each mode."""
    mean_gap = found.spread / block_size(count)

    def passes(pair: tuple[Scalar, Unknowns]) -> Array:
        value, vector = pair
        residual = operator.as_written(vector) - value * vector
        spread = jnp.maximum(value - found.values[0], mean_gap)
        error = jnp.linalg.norm(operator.inverse(found, spread, residual))
        truncation = jnp.linalg.norm(tails(operator.space.layout, vector))
        excused = jnp.minimum(truncation, tolerances.MOST_MODE_ERROR)
        return error <= jnp.maximum(tolerances.trusted_error(operator.dtype), excused)

    return lax.map(passes, (found.values[:count], found.vectors[:count])).all()


def _eigenvalue_unit(
    space: Galerkin, separable: Separable, terms: Coefficients, dtype: np.dtype
) -> Scalar:
    """The order of magnitude of the least eigenvalue that is not zero."""
    dim = space.layout.cell.dim
    rows = [i for i in range(len(space.bases)) if any(own_orders(terms, i, dim))]
    if rows:
        return abs(least_eigenvalues(space, separable, terms, dtype))[np.array(rows)].min()
    largest = sum((abs(field).max() for field in terms.values()), jnp.zeros_like(space.axes[0][0]))
    return jnp.where(largest > 0, largest, 1)


def _without_offset(linear: Linear, count: int, dim: int) -> tuple[Linear, Scalar | float]:
    """The form less the constant in its potential, whose rounding would blur the modes, and that.

    The constant is the potential's value nearest to zero, so no eigenvalue grows by much.
    """
    pairs = [(term_along(i, dim), term_along(i, dim)) for i in range(count)]
    if not all(pair in linear.factors for pair in pairs):
        return linear, 0.0
    potentials = lax.stop_gradient(jnp.stack([linear.factors[pair].real for pair in pairs]))
    offset = jnp.clip(0, potentials.min(), potentials.max())
    lowered = {pair: linear.factors[pair] - offset for pair in pairs}
    return Linear(linear.factors | lowered, linear.mirrored), offset


def _normalised(space: Galerkin, vectors: Rows) -> Inexact[Array, "size count ..."]:
    """The coefficients of the modes, with a fixed sign, and of norm 1 on the box."""
    sizes = lax.stop_gradient(abs(vectors))
    is_large = sizes > _LEADING_SHARE * sizes.max(axis=1, keepdims=True)
    leading = jnp.take_along_axis(vectors, is_large.argmax(axis=1, keepdims=True), axis=1)
    modes = jax.vmap(space.coefficients, out_axes=1)(vectors * (abs(leading) / leading))
    # One axis at a time, since the volume can overflow.
    return functools.reduce(jnp.divide, jnp.sqrt(2 * space.half_widths), modes)


def find_modes(setting: Setting, form: Strong, count: int) -> Outcome:
    """The eigenvalues, and the coefficients of modes that are orthonormal on the box."""
    layout = setting.layout
    dtype = form.equation.dtype
    components = range(len(layout.ends))
    space = Galerkin.orthonormal(setting, form.reads, dtype).without_data()
    linear = form.linearised(space, {term: jnp.zeros(layout.grid, dtype) for term in form.reads})
    frozen, terms = lax.stop_gradient((space, linear.strong()))
    failed = eigenproblem_faults(frozen, *lax.stop_gradient((form, linear)))

    orders = [own_orders(terms, i, layout.cell.dim) for i in components]
    separable = Separable.for_orthonormal(lax.stop_gradient(setting), orders, terms, dtype)
    unit = _eigenvalue_unit(frozen, separable, terms, dtype)
    # A NaN ends the iteration at once on a problem that is refused anyway.
    unit += nan_unless(status_of(failed) < 0, unit.dtype)
    symbols = [separable.symbol(derivative_terms(terms), i, i) for i in components]
    symbols = [jnp.zeros_like(unit) if own is None else abs(own) / unit for own in symbols]
    lowered, offset = _without_offset(linear, len(components), layout.cell.dim)
    scaled = jax.tree.map(lambda factor: factor / unit, lowered)
    operator = _Operator(space, scaled, separable, symbols, dtype)

    values, vectors, found = _lowest(operator, count)
    confirmed = _residuals_are_small(lax.stop_gradient(operator), found, count)
    failed[Failure.EIGENVALUES] = ~found.converged
    failed[Failure.NOT_SELF_ADJOINT] = ~confirmed
    result = offset + unit * values, _normalised(space, vectors)
    return Outcome(result, status_of(failed), found.iterations)
