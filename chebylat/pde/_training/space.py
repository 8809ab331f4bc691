"""A lattice's functions that meet some conditions, in parameters that any optimiser can train."""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from ..._jax.arrays import working_dtype
from ..._kernels.inputs import as_inexact
from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, check_not_sparse
from .._compiling import compiled
from .._linalg.newton import NewtonOptions
from .._linalg.roots import solve_linear
from .._space.forms import Strong, own_orders
from .._space.galerkin import Galerkin, in_precision
from .._space.interval import HIGHEST_ORDER
from .._space.layout import from_real, function_of, to_real
from .._space.posedness import check_fluxes, check_orders
from .._space.separable import Separable, stiffness_for
from .._space.setting import Setting, dtype_of, laws_of, samples_in, setting_of
from .._tracing.boundary import Boundary
from .._tracing.data import Data, Samples, sample_on_grid
from .._tracing.equation import trace_square
from .scaling import Scaling, orders_from_conditions


@functools.partial(compiled, static_argnums=1)
def _build(setting: Setting, dtype: np.dtype) -> tuple[Galerkin, Scaling]:
    orders = orders_from_conditions(setting.layout)
    static = Galerkin.bare(setting, stiffness_for(orders), HIGHEST_ORDER, dtype)
    separable, space = Separable.fit(static, orders, {})
    return space.with_data(setting.faces, dtype), Scaling.of(space, separable, orders)


@compiled
def _coefficients(space: Galerkin, scaling: Scaling, y: Array) -> Array:
    space, scaling = in_precision((space, scaling), y.dtype)
    return space.coefficients(scaling.unknowns(y))


@compiled
def _residual(space: Galerkin, scaling: Scaling, form: Strong, y: Array) -> Array:
    space, scaling = in_precision((space, scaling), form.equation.dtype)
    moments = form.moments(space, scaling.unknowns(y).astype(form.equation.dtype))
    orders = [own_orders(form.terms, i, space.layout.cell.dim) for i in range(len(space.bases))]
    return scaling.rows(moments, orders)


@functools.partial(compiled, static_argnums=3)
def _project(space: Galerkin, scaling: Scaling, samples: Samples, dtype: np.dtype) -> Array:
    space, scaling = in_precision((space, scaling), dtype)
    size = space.layout.size

    def apply(vector: Array) -> Array:
        return to_real(scaling.unknowns(from_real(vector, size)))

    def precondition(vector: Array, transposed: bool) -> Array:
        return to_real(scaling.rough_parameters(from_real(vector, size)))

    load = to_real(space.project(samples, dtype))
    return from_real(solve_linear(apply, load, precondition, NewtonOptions(cycle=0)), size)


@final
class Space(eqx.Module):
    """The functions of a lattice that meet a boundary's conditions, for training on an equation.

    Its parameters are one flat array, scaled so that the sum of the squares of `residual` is a
    well-conditioned loss at any degree. It can be built under `jax.jit`, from traced data.

    Args:
        lattice: The lattice of the functions, whose domain is the box.
        boundary: What each face takes, or a dict from every `(axis, side)` to that. A list of such
            boundaries makes u a vector, with one component for each.
        breaks: For each axis, the coordinates at which to cut the box, as where a material changes.
            Each block gets the lattice's modes, and `series` gives a `Piecewise`.

    Examples:
        >>> space = cl.pde.Space(cl.cartesian(4, 1), cl.pde.Dirichlet(0.0))
        >>> y = space.project(lambda x: 1 - x[0] ** 2)
        >>> defects = space.residual(lambda x, u, grad, hess: hess[0, 0] + 2, y)
        >>> print(abs(defects).max() < 1e-4, f"{space.series(y)([0.5]):.4f}")
        True 0.7500
    """

    lattice: Lattice = eqx.field(static=True)
    _galerkin: Galerkin = eqx.field(repr=False)
    _scaling: Scaling = eqx.field(repr=False)
    # The data's own type. Python numbers have none, and leave the precision to the parameters.
    _dtypes: tuple[np.dtype | type, ...] = eqx.field(static=True, repr=False)

    def __init__(self, lattice: Lattice, boundary: Boundary, *, breaks: Breaks = None) -> None:
        setting = setting_of(
            check_not_sparse(lattice, "`Space`"), boundary, breaks, constrained=True
        )
        self.lattice = lattice
        self._galerkin, self._scaling = _build(setting, dtype_of(setting.faces))
        self._dtypes = tuple(
            (complex if leaf.dtype.kind == "c" else float) if leaf.weak_type else leaf.dtype
            for leaf in map(jax.typeof, samples_in(setting.faces))
        )

    def _parameters(self, given: ArrayLike) -> Inexact[Array, " size"]:
        y = as_inexact(given, "y")
        size = self._galerkin.layout.size
        if y.shape != (size,):
            raise ValueError(
                f"`y` must have shape ({size},), like `space.zeros()`; got {y.shape}. Use "
                "`space.project` for a function or a series, and `jax.vmap` for a batch."
            )
        return y.astype(working_dtype(y.dtype, *self._dtypes))

    def zeros(self) -> Inexact[Array, " size"]:
        """Parameters of zero, whose function extends the Dirichlet data into the box.

        For a complex equation with real data, start from `space.zeros() + 0j`.
        """
        return jnp.zeros(self._galerkin.layout.size, working_dtype(*self._dtypes))

    def project(self, f: Data) -> Inexact[Array, " size"]:
        """The parameters of the function nearest in L² to a number, a function or a series."""
        shape = self._galerkin.layout.shape
        samples = sample_on_grid(f, self._galerkin.layout.axes(self.lattice.domain), "f", shape, ())
        dtype = working_dtype(samples.values, *self._dtypes)
        return _project(self._galerkin, self._scaling, samples, dtype)

    def series(self, y: ArrayLike) -> Any:
        """The function of the parameters. It meets the Dirichlet conditions for every `y`."""
        y = self._parameters(y)
        return function_of(
            self.lattice,
            self._galerkin.layout.cuts,
            _coefficients(self._galerkin, self._scaling, y),
        )

    def residual(
        self, equation: Callable[..., Any], y: ArrayLike, *, flux: Callable[..., Any] | None = None
    ) -> Inexact[Array, " size"]:
        """The equation's scaled Galerkin residual, which has the shape of `y`.

        Args:
            equation: As for `solve_equation`. Training is fastest if the coefficients of its
                highest derivatives are about 1.
            y: The parameters.
            flux: As for `solve_equation`.
        """
        y = self._parameters(y)
        layout = self._galerkin.layout
        traced = trace_square(equation, "equation", layout.shape, self.lattice.dim, y.dtype, flux)
        check_fluxes(self._galerkin.faces, traced, self.lattice.dim)
        if any(law.dtype.kind != traced.dtype.kind for law in laws_of(self._galerkin.faces)):
            raise TypeError(
                "u is complex, but a `Flux` function of this space was read for a real one. Add "
                "`0j` to its result."
            )
        check_orders(layout, traced, strict=False)
        return _residual(self._galerkin, self._scaling, Strong(traced), y)
