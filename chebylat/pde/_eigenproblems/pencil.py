"""The two sides of an eigenproblem A u = λ M u, as linear forms in units of their own."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._space.forms import Coefficients, Linear, Strong
from .._space.galerkin import Galerkin
from .._space.setting import Setting
from .._tracing.equation import Equation
from .._tracing.terms import term_along

# The first entry of a mode above this share of its largest is made positive. The largest itself
# would flip at a tie, and this share is one that no symmetry produces. It is documented, and
# changing it would change signs.
_LEADING_SHARE = 0.4137


class Eigenproblem(eqx.Module):
    """A user's operator and mass, traced in one type. Without a mass, M u is u."""

    operator: Strong
    mass: Strong | None

    @property
    def dtype(self) -> np.dtype:
        return self.operator.equation.dtype

    @property
    def outline(self) -> Equation:
        """The operator, as if it also read what the mass does. It tells the order of A − λ M."""
        equation = self.operator.equation
        return equation if self.mass is None else equation.with_terms_of(self.mass.equation)

    def space(self, setting: Setting) -> Galerkin:
        return Galerkin.orthonormal(setting, self.outline.reads, self.dtype).without_data()


def unit_mass(space: Galerkin) -> Linear:
    """The form u itself."""
    dim = space.layout.cell.dim
    values = [term_along(i, dim) for i in range(len(space.bases))]
    one = jnp.ones((1,) * dim, space.half_widths.dtype)
    return Linear({(value, value): one for value in values}, {})


def divided(form: Linear, divisor: Array) -> Linear:
    """A form over a number, without its terms in the conjugate of u, which must be zero."""
    return Linear({pair: factor / divisor for pair, factor in form.factors.items()}, {})


def in_units(form: Linear, units: Float[Array, " components"]) -> Linear:
    """A form with a unit for each component of u and of the test function, so still symmetric."""
    pairs = form.factors.items()
    return Linear({(v, u): units[v.component] * c * units[u.component] for (v, u), c in pairs}, {})


def shifted(operator: Linear, mass: Linear, shift: Array | float) -> Linear:
    """A − shift M. Where two coefficients cancel, they do so before any rounding in the sums."""
    return operator + jax.tree.map(lambda factor: -shift * factor, mass)


def own_sizes(space: Galerkin, terms: Coefficients) -> Float[Array, " components"]:
    """The order of magnitude of each row on a smooth function of its own component, or zero."""
    sizes = [jnp.zeros((), space.half_widths.dtype)] * len(space.bases)
    for (row, term), field in terms.items():
        if term.component == row:
            size = space.mean(abs(field))
            # One width at a time, since a power of it can overflow.
            for axis in np.repeat(range(len(term.orders)), term.orders):
                size /= space.half_widths[axis]
            sizes[row] = jnp.maximum(sizes[row], size)
    return jnp.stack(sizes)


def with_fixed_phase(rows: Inexact[Array, "count n"]) -> Inexact[Array, "count n"]:
    """Each row, turned so that its first large entry is real and positive."""
    sizes = lax.stop_gradient(abs(rows))
    is_large = sizes > _LEADING_SHARE * sizes.max(axis=1, keepdims=True)
    leading = jnp.take_along_axis(rows, is_large.argmax(axis=1, keepdims=True), axis=1)
    return rows * (abs(leading) / leading)


def coefficients_on_box(
    space: Galerkin, vectors: Inexact[Array, "count n"]
) -> Inexact[Array, "count size ..."]:
    """The coefficients of modes, scaled so that an integral over the box is what their mean was."""
    modes = jax.vmap(space.coefficients)(vectors)
    # One axis at a time, since the volume can overflow.
    return functools.reduce(jnp.divide, jnp.sqrt(2 * space.half_widths), modes)
