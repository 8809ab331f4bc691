"""The compiled program that finds a self-adjoint form's lowest modes, and their derivatives.

Quadrature leaves the Galerkin matrix A of such a form Hermitian only up to the lattice's error, so
the iterations work on (A + Aᴴ) / 2, and likewise for a mass M. The check then takes each pair's
residual A v − λ M v in the forms as they were written. That fails if the iteration did, and if a
form is not self-adjoint.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import matmul, nan_unless
from .. import _tolerances as tolerances
from .._compiling import promoting
from .._failures import SUCCESS, Failure, Outcome, status_of
from .._linalg.newton import NewtonOptions
from .._linalg.roots import solve_linear
from .._linalg.vectors import Scalar
from .._linalg.vectors import spread as spread_over
from .._space.forms import Coefficients, Linear, own_orders
from .._space.galerkin import Galerkin, Unknowns
from .._space.layout import Layout, from_real, to_real
from .._space.separable import Separable, derivative_terms
from .._space.setting import Setting
from .._space.symbols import least_eigenvalues
from .._space.truncation import tails
from .checks import definiteness_faults, linear_sides
from .eigenpairs import Eigenpairs, Rows, all_eigenpairs
from .lobpcg import block_size, lobpcg
from .pencil import (
    Eigenproblem,
    coefficients_on_box,
    divided,
    in_units,
    own_sizes,
    shifted,
    unit_mass,
    with_fixed_phase,
)

# These steer the work. They are tuned, and judged by `benchmarks/pde.py`.
# The whole matrix serves up to this many unknowns, or this many for each vector of LOBPCG. On a
# line it serves for longer, since there a steep potential is common, and stalls LOBPCG.
_MOST_DENSE = 400
_MOST_DENSE_PER_VECTOR = 8
_MOST_DENSE_ON_A_LINE = 1024
# The preconditioner's shift, as a share of the spread of the eigenvalues.
_SHIFT_SHARE = 1 / 4


def _is_dense(layout: Layout, count: int) -> bool:
    most = _MOST_DENSE_ON_A_LINE if layout.cell.dim == 1 else _MOST_DENSE
    return layout.size <= max(most, _MOST_DENSE_PER_VECTOR * block_size(count))


class _SelfAdjointPencil(eqx.Module):
    """A linear form and its mass, in bases that are orthonormal in L².

    The mass is of size 1, and the form is in units of its least eigenvalue that is not zero, so
    that no square of it overflows.

    Attributes:
        mass: None stands for the identity.
        symbols: Each component's eigenvalues under the derivatives alone.
        mass_symbols: Its eigenvalues under the mass.
    """

    space: Galerkin
    form: Linear
    mass: Linear | None
    separable: Separable
    symbols: list[Float[Array, "*free"]]
    mass_symbols: list[Float[Array, "*free"]]
    dtype: np.dtype = eqx.field(static=True)

    def _hermitian_part(self, form: Linear, y: Unknowns) -> Unknowns:
        as_written = functools.partial(form.moments, self.space)
        (transposed,) = jax.linear_transpose(as_written, y)(y.conj())
        return (as_written(y) + transposed.conj()) / 2

    def __call__(self, y: Unknowns) -> Unknowns:
        return self._hermitian_part(self.form, y)

    def weighed(self, y: Unknowns) -> Unknowns:
        return y if self.mass is None else self._hermitian_part(self.mass, y)

    def residual(self, value: Scalar, y: Unknowns) -> Unknowns:
        return self(y) - value * self.weighed(y)

    def residual_as_written(self, value: Scalar, y: Unknowns) -> Unknowns:
        weighed = y if self.mass is None else self.mass.moments(self.space, y)
        return self.form.moments(self.space, y) - value * weighed

    def separable_inverse(self, spread: Scalar, residual: Unknowns) -> Unknowns:
        layout = self.space.layout
        shift = jnp.maximum(_SHIFT_SHARE * spread, 1)
        pairs = zip(self.symbols, self.mass_symbols, strict=True)
        inverses = [1 / (symbol + shift * mass) for symbol, mass in pairs]
        return layout.pack(self.separable.apply(inverses, layout.unpack(residual)))

    def inverse(self, found: Eigenpairs, spread: Scalar, residual: Unknowns) -> Unknowns:
        """About (A − (λ₀ − shift) M)⁻¹, which turns a residual into an error."""
        if len(found.values) < len(residual):
            return self.separable_inverse(spread, residual)
        gaps = found.values - found.values[0] + jnp.maximum(_SHIFT_SHARE * spread, 1)
        return matmul(matmul(found.vectors.conj(), residual) / gaps, found.vectors)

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
def _lowest(
    operator: _SelfAdjointPencil, count: int
) -> tuple[Float[Array, " count"], Rows, Eigenpairs]:
    """The lowest values and vectors, and all that the iteration found, which has no derivative."""
    layout = operator.space.layout
    weigh = None if operator.mass is None else operator.weighed
    if _is_dense(layout, count):
        found = all_eigenpairs(operator, layout.size, block_size(count), operator.dtype, weigh)
    else:
        found = lobpcg(operator, operator.separable_inverse, operator.smoothest(count), weigh)
    return found.values[:count], found.vectors[:count], found


@_lowest.def_jvp
@promoting
def _perturb(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """First-order perturbation theory: dλ = vᴴ c and (A − λ M) dv = dλ M v − c, for the change
    c = (dA − λ dM) v.

    Among the modes found, that gives dvᵢ = Σⱼ vⱼ (vⱼᴴ cᵢ) / (λᵢ − λⱼ). The copies of a repeated
    eigenvalue mix only to stay orthonormal. On the rest of the space A − λ M is positive definite.
    """
    operator = primals[0]
    values, vectors, found = _lowest(*primals)
    size = vectors.shape[1]

    def images(own: _SelfAdjointPencil) -> tuple[Rows, Rows]:
        return jax.vmap(own)(vectors), jax.vmap(own.weighed)(vectors)

    (_, weighed), slopes = eqx.filter_jvp(images, (operator,), tangents[:1])
    of_operator, of_mass = (jnp.zeros_like(vectors) if slope is None else slope for slope in slopes)
    changes = of_operator - values[:, None] * of_mass
    couplings = matmul(changes, vectors.conj().T)
    gaps = values[:, None] - values
    spread = jnp.maximum(found.spread, 1)
    least_gap = tolerances.repeated_eigenvalue(values.dtype) * (spread + abs(values).max())
    distinct = abs(gaps) > least_gap
    rescaling = -matmul(of_mass, vectors.conj().T) / 2
    mixing = jnp.where(distinct, couplings / jnp.where(distinct, gaps, 1), rescaling)
    among = matmul(mixing, vectors)

    def on_the_rest(
        function: Callable, sources: Rows, targets: Rows, stand_in: Array, vector: Array
    ) -> Array:
        """`function` beside the modes. It maps their `sources` to a multiple of their `targets`."""
        y = from_real(vector, size)
        shares = matmul(targets.conj(), y)
        image = function(y - matmul(shares, sources))
        return to_real(image + matmul(stand_in * shares - matmul(sources.conj(), image), targets))

    def precondition(vector: Array, transposed: bool) -> Array:
        inverse = functools.partial(operator.inverse, found, spread)
        return on_the_rest(inverse, weighed, vectors, 1 / spread, vector)

    def beyond(value: Array, load: Unknowns) -> Unknowns:
        residual = functools.partial(operator.residual, value)
        apply = functools.partial(on_the_rest, residual, vectors, weighed, spread)
        solution = solve_linear(apply, to_real(load), precondition, NewtonOptions(cycle=0))
        return from_real(solution, size)

    rest = jax.vmap(beyond)(values, matmul(couplings, weighed) - changes)
    constant = jax.tree.map(lambda _: None, found)
    return (values, vectors, found), (jnp.diag(couplings).real, among + rest, constant)


def _residuals_are_small(
    operator: _SelfAdjointPencil, found: Eigenpairs, count: int
) -> Bool[Array, ""]:
    """The check: whether rounding, or its own truncation, explains the error of each mode."""
    mean_gap = found.spread / block_size(count)

    def passes(pair: tuple[Scalar, Unknowns]) -> Array:
        value, vector = pair
        residual = operator.residual_as_written(value, vector)
        spread = jnp.maximum(value - found.values[0], mean_gap)
        correction = operator.inverse(found, spread, residual)
        error = jnp.sqrt(abs(matmul(correction.conj(), operator.weighed(correction))))
        truncation = jnp.linalg.norm(tails(operator.space.layout, vector)) / jnp.linalg.norm(vector)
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


def _without_offset(space: Galerkin, form: Linear, mass: Linear) -> tuple[Linear, Scalar | float]:
    """The form less the constant in its potential, whose rounding would blur the modes, and that.

    The constant is the potential's value nearest to zero, so no eigenvalue grows by much.
    """
    pairs = unit_mass(space).factors.keys()
    if not mass.factors.keys() == pairs <= form.factors.keys():
        return form, 0.0
    tiny = np.finfo(space.half_widths.dtype).tiny
    densities = {pair: jnp.maximum(factor.real, tiny) for pair, factor in mass.factors.items()}
    ratios = [form.factors[pair].real / density for pair, density in densities.items()]
    potentials = lax.stop_gradient(jnp.stack(ratios))
    offset = jnp.clip(0, potentials.min(), potentials.max())
    return shifted(form, mass, offset), offset


def _symbols(separable: Separable, terms: Coefficients, unit: Scalar) -> list[Array]:
    """The size of each row's symbol, in a unit."""
    symbols = (separable.symbol(terms, i, i) for i in range(len(separable.lines)))
    return [jnp.zeros_like(unit) if own is None else abs(own) / unit for own in symbols]


def find_lowest(setting: Setting, problem: Eigenproblem, count: int) -> Outcome:
    """The eigenvalues, and the coefficients of modes that are orthonormal in the mass."""
    layout = setting.layout
    dtype = problem.dtype
    space = problem.space(setting)
    form, mass, failed = linear_sides(space, problem)
    failed |= definiteness_faults(*lax.stop_gradient((space, form, mass)))

    # Each component gets the unit in which its mass is of size 1.
    weight = unit_mass(space)
    units = jnp.ones(len(layout.ends), space.half_widths.dtype)
    if mass is not None:
        units = lax.rsqrt(own_sizes(*lax.stop_gradient((space, mass.strong()))))
        form = in_units(form, units)
        weight = mass = in_units(mass, units)

    frozen, terms, mass_terms = lax.stop_gradient((space, form.strong(), weight.strong()))
    orders = [own_orders(terms, i, layout.cell.dim) for i in range(len(layout.ends))]
    separable = Separable.for_orthonormal(lax.stop_gradient(setting), orders, terms, dtype)
    unit = _eigenvalue_unit(frozen, separable, terms, dtype)
    # A NaN ends the iteration at once on a problem that is refused anyway.
    unit += nan_unless(status_of(failed) == SUCCESS, unit.dtype)
    symbols = _symbols(separable, derivative_terms(terms), unit)
    mass_symbols = _symbols(separable, mass_terms, jnp.ones_like(unit))
    form, offset = _without_offset(space, form, weight)
    operator = _SelfAdjointPencil(
        space, divided(form, unit), mass, separable, symbols, mass_symbols, dtype
    )

    values, vectors, found = _lowest(operator, count)
    confirmed = _residuals_are_small(lax.stop_gradient(operator), found, count)
    if mass is not None:
        failed[Failure.INDEFINITE_MASS] |= ~found.definite
    failed[Failure.EIGENVALUES] = ~found.converged
    failed[Failure.NOT_SELF_ADJOINT] = ~confirmed
    vectors = with_fixed_phase(vectors) * spread_over(units, layout.sizes)
    result = offset + unit * values, coefficients_on_box(space, vectors).swapaxes(0, 1)
    return Outcome(result, status_of(failed), found.iterations)
