"""A series at the nodes of another lattice."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._cell.embed import holds
from .._evaluate import evaluate_on_grid, evaluate_on_nodes
from .._kernels.arrays import as_inexact, columnwise, like
from .._kernels.axis import Axis
from .._lattice.box import contains, half_widths
from .._lattice.lattice import Lattice, check_lattice
from .arithmetic import check_same_domain, moved
from .coefficients import transform
from .interpolate import interpolate, tracing
from .series import Series, check_series


@jax.jit
def _values_on(p: Series, lattice: Lattice) -> Inexact[Array, "size *value"]:
    source, inner, outer = p.lattice._cell, lattice.domain, p.lattice.domain
    if lattice == p.lattice:
        return p.values
    # Straight from one reference box to the other: a far-off box's own coordinates are coarse.
    low, high = (np.array(inner) / 2 - np.array(outer) / 2).T / half_widths(outer)
    shifts, ratios = low + high, half_widths(inner) / half_widths(outer)

    def on_grid(grid: tuple[Axis, ...], column: Array) -> Array:
        if inner == outer:
            return evaluate_on_nodes(source, grid, column)
        axes = [shifts[i] + ratios[i] * axis.nodes() for i, axis in enumerate(grid)]
        return evaluate_on_grid(source, [like(x.clip(-1, 1), column) for x in axes], "auto", column)

    def on_nodes(column: Array) -> Array:
        return jnp.concatenate([on_grid(grid, column).ravel() for grid in lattice._cell.grids])

    return columnwise(on_nodes, p.coefficients)


@jax.jit
def _resample(p: Series, lattice: Lattice) -> Series:
    if lattice.domain == p.lattice.domain and holds(lattice._cell, p.lattice._cell):
        return Series(lattice, moved((p.lattice, p.coefficients), lattice))
    return Series(lattice, transform(lattice, _values_on(p, lattice)))


def resample(p: Series, lattice: Lattice) -> Series:
    """The interpolant of `p` on another lattice, one sub-grid at a time.

    Args:
        p: Any series.
        lattice: On the domain of `p` or on a box within it. If it holds every mode of `p`, the
            result is the same polynomial.
    """
    p, lattice = check_series(p), check_lattice(lattice)
    corners = np.transpose(lattice.domain)
    if lattice.dim != p.lattice.dim or not contains(p.lattice.domain, corners).all():
        raise ValueError(
            f"The lattice's domain must lie within the series' own, {p.lattice.domain}; got "
            f"{lattice.domain}. Build the lattice with `domain=p.lattice.domain`."
        )
    return _resample(p, lattice)


def apply(fn: Callable, *series: Series) -> Series:
    """The interpolant of `fn(p(x), q(x), ...)` on the first series' lattice.

    This is the pseudo-spectral way: the size stays fixed, and what does not fit is aliased.

    Args:
        fn: Takes one value of each series, and is mapped over the nodes.
        *series: At least one, all on the same domain.
    """
    if isinstance(fn, Series) or not callable(fn) or not series:
        raise TypeError("`apply` takes a function and then series, as in `apply(jnp.exp, p)`.")
    series = tuple(check_series(p, "series") for p in series)
    lattice = series[0].lattice
    for p in series:
        check_same_domain(lattice, p.lattice)
    values = [_values_on(p, lattice) for p in series]
    with tracing("`fn`", "Or compute on `p.values`, and `chebylat.interpolate` the result."):
        results = jax.vmap(lambda *v: as_inexact(fn(*v), "fn(...)"))(*values)
    return interpolate(results, lattice)
