"""A series at the nodes of another lattice."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._cell.cell import Cell
from .._cell.embed import holds
from .._evaluate import evaluate_on_grid, evaluate_on_nodes
from .._jax.arrays import columnwise
from .._jax.programs import jit_bounded
from .._jax.sharding import jit_anywhere
from .._kernels.inputs import as_inexact
from .._lattice.arguments import check_domain
from .._lattice.box import half_widths
from .._lattice.lattice import Grids, Lattice, box_of, cell_of, check_lattice, nodes, on_domain
from .aliasing_check import at_reference, warn_if_aliased
from .arithmetic import check_same_domain, moved
from .coefficients import transform
from .interpolate import interpolate, tracing
from .series import Series, check_series

moved_to = jit_bounded(moved)


@jit_anywhere
def _at_nodes(source: Cell, coefficients: Array, target: Cell) -> Inexact[Array, "size *value"]:
    def on_nodes(column: Array) -> Array:
        return jnp.concatenate([evaluate_on_nodes(source, g, column).ravel() for g in target.grids])

    return columnwise(on_nodes, coefficients)


@jit_bounded
def at_grids(source: Cell, coefficients: Array, grids: Grids) -> Inexact[Array, "size *value"]:
    def on_grid(axes: list, column: Array) -> Array:
        return evaluate_on_grid(source, [x.astype(column.dtype) for x in axes], "auto", column)

    def on_grids(column: Array) -> Array:
        return jnp.concatenate([on_grid(axes, column).ravel() for axes in grids])

    return columnwise(on_grids, coefficients)


def _values_on(p: Series, lattice: Lattice) -> Inexact[Array, "size *value"]:
    source = cell_of(p.lattice)
    inner = lattice.domain
    outer = p.lattice.domain
    if lattice == p.lattice:
        return p.values
    target = cell_of(lattice)
    is_scattered = source.sparse or target.sparse
    if inner == outer and not is_scattered:
        return _at_nodes(source, p.coefficients, target)
    # Straight from one reference box to the other: a far-off box's own coordinates are coarse.
    low, high = (np.array(inner) / 2 - np.array(outer) / 2).T / half_widths(outer)
    shifts = low + high
    ratios = half_widths(inner) / half_widths(outer)
    if is_scattered:
        points = shifts + ratios * nodes(on_domain(target, check_domain(None, target.dim)))
        return at_reference(source, p.coefficients, points.clip(-1, 1))
    grids = [
        [(shifts[i] + ratios[i] * axis.nodes()).clip(-1, 1) for i, axis in enumerate(grid)]
        for grid in target.grids
    ]
    return at_grids(source, p.coefficients, grids)


def resample(p: Series, lattice: Lattice) -> Series:
    """The interpolant of `p` on another lattice, one sub-grid at a time.

    Args:
        p: Any series.
        lattice: On the domain of `p` or on a box within it. If it holds every mode of `p`, the
            result is the same polynomial.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.resample(p, cl.cartesian(2, 2))([0.5, 0.3]):.4f}")
        0.0750
    """
    p = check_series(p)
    lattice = check_lattice(lattice)
    corners = np.transpose(lattice.domain)
    if lattice.dim != p.lattice.dim or not box_of(p.lattice).contains(corners, float).all():
        raise ValueError(
            f"The lattice's domain must lie within the series' own, {p.lattice.domain}; got "
            f"{lattice.domain}. Build the lattice with `domain=p.lattice.domain`."
        )
    source = cell_of(p.lattice)
    target = cell_of(lattice)
    if lattice.domain == p.lattice.domain and holds(target, source):
        return Series(lattice, moved_to((source, p.coefficients), target))
    return Series(lattice, transform(lattice, _values_on(p, lattice)))


def apply(fn: Callable, *series: Series) -> Series:
    """The interpolant of `fn(p(x), q(x), ...)` on the first series' lattice.

    For an accurate composition, `approximate` it instead. This is the pseudo-spectral way, for use
    under `jit`: the size stays fixed, and what does not fit is aliased.

    Args:
        fn: Takes one value of each series, and is mapped over the nodes.
        *series: At least one, all on the same domain.

    Warns:
        AccuracyWarning: If nothing is traced, and between the nodes the result is off by more than
            2% of its variation.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0], cl.cartesian(12, 1))
        >>> print(f"{cl.apply(jnp.exp, p)([0.5]):.4f}")
        1.6487
    """
    if isinstance(fn, Series) or not callable(fn) or not series:
        raise TypeError("`apply` takes a function and then series, as in `apply(jnp.exp, p)`.")
    series = tuple(check_series(p, "series") for p in series)
    lattice = series[0].lattice
    for p in series:
        check_same_domain(lattice, p.lattice)
    values = [_values_on(p, lattice) for p in series]
    mapped = jax.vmap(lambda *v: as_inexact(fn(*v), "fn(...)"))
    with tracing("`fn`", "Or compute on `p.values`, and `chebylat.interpolate` the result."):
        results = mapped(*values)
    composed = interpolate(results, lattice)
    warn_if_aliased(mapped, series, composed)
    return composed
