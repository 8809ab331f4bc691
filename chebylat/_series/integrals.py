"""Exact integrals, marginals, slices and inner products."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._cell import calculus
from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.embed import collect
from .._cell.sparse import SparseModes
from .._jax.arrays import along, columnwise, is_concrete, like, working_dtype
from .._jax.programs import jit_bounded
from .._jax.sharding import jit_anywhere
from .._kernels import chebyshev
from .._kernels.inputs import as_real
from .._lattice import holding
from .._lattice.arguments import check_axis
from .._lattice.box import Box, check_resolved, half_widths, nan_outside, table_of, times_each
from .._lattice.lattice import box_of, cell_of, on_domain
from .along_axis import accumulated, rows_of, summed
from .arithmetic import Polynomial, check_same_domain, moved, multiply
from .calculus import Function, on_pieces
from .piecewise import Piecewise, domain_of, parts_of
from .series import Series, check_series

# Beyond this degree the Legendre basis costs more than forming the product. Both are exact.
_LONGEST_LEGENDRE = 512


def _contract(cell: Cell, coefficients: Array, axis: int, weights: Array) -> Array:
    """The coefficients in the other variables, or the value if there are none."""
    lines = columnwise(functools.partial(calculus.contract, cell, axis, weights), coefficients)
    if cell.dim == 1:
        return lines[0]
    rest = holding.without_axis(cell, axis)
    modes = terms_of(rest).modes[: rest.size]
    return columnwise(functools.partial(collect, modes, calculus.line_modes(cell, axis)), lines)


def _without_axis(p: Series, axis: int, coefficients: Array) -> Series:
    domain = p.lattice.domain[:axis] + p.lattice.domain[axis + 1 :]
    return Series(on_domain(holding.without_axis(cell_of(p.lattice), axis), domain), coefficients)


@jit_bounded
def _total(cell: Cell, box: Box, coefficients: Array) -> Array:
    return box.times_volume(columnwise(functools.partial(calculus.average, cell), coefficients))


@functools.partial(jit_bounded, static_argnums=3)
def _marginal(cell: Cell, box: Box, coefficients: Array, axis: int) -> Array:
    integrals = like(chebyshev.integrals(np.arange(terms_of(cell).box[axis])), coefficients.real)
    return _contract(cell, coefficients, axis, box[axis].scale_integral(integrals))


@functools.partial(jit_anywhere, static_argnums=(0, 1))
def _sparse_marginal(
    modes: SparseModes, axes: tuple[int, ...], box: Box, coefficients: Array
) -> Polynomial:
    """Over any number of axes in one step."""
    rest, places = modes.without(axes)
    means = chebyshev.means(modes.degrees * np.isin(modes.axes, axes)).prod(axis=1)
    shares = coefficients * like(along(means, 0, coefficients.ndim), coefficients)
    sums = jax.ops.segment_sum(shares, places, len(rest.factors))
    return Cell.of_modes(rest), Box(box.table[:, axes]).times_volume(sums)


@jit_bounded
def _total_of_pieces(cell: Cell, boxes: Box, coefficients: Array) -> Array:
    return jax.vmap(functools.partial(_total, cell))(boxes, coefficients).sum(axis=0)


def _integral_of_pieces(p: Piecewise, axes: set[int]) -> Any:
    partition, stack = parts_of(p)
    cell = cell_of(partition.lattice)
    if len(axes) == cell.dim:
        return _total_of_pieces(cell, partition.stacked_box(), stack)
    boxes = partition.boxes
    for axis in sorted(axes, reverse=True):
        stack = on_pieces(_marginal, cell, Box(table_of(boxes)), stack, (axis,))
        cell = holding.without_axis(cell, axis)
        boxes = np.delete(boxes, axis, axis=1)
    return summed(cell, boxes, stack) if axes else p


def _distinct_axes(axis: Any, dim: int) -> set[int]:
    given = range(dim) if axis is None else axis
    given = given if isinstance(given, tuple | list | range) else [given]
    axes = {check_axis(entry, dim) for entry in given}
    if len(axes) != len(given):
        raise ValueError(f"`axis` must name each axis at most once; got {axis!r}.")
    return axes


def integral(p: Series | Piecewise, axis: int | Sequence[int] | None = None) -> Any:
    """The exact integral over the domain, or over some axes.

    Returns:
        With no axis left, an array of shape `value_shape`, equal to `lattice.weights @ p.values`.
        Otherwise the marginal: a function like `p` of the remaining variables, in their order.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> print(f"{cl.integral(p):.4f}")
        0.1667
    """
    if isinstance(p, Piecewise):
        return _integral_of_pieces(p, _distinct_axes(axis, len(p.domain)))
    p = check_series(p)
    axes = _distinct_axes(axis, p.lattice.dim)
    if len(axes) == p.lattice.dim:
        return _total(cell_of(p.lattice), box_of(p.lattice), p.coefficients)
    if axes and (modes := cell_of(p.lattice).sparse):
        cell, rest = _sparse_marginal(modes, tuple(sorted(axes)), box_of(p.lattice), p.coefficients)
        domain = tuple(bounds for i, bounds in enumerate(p.domain) if i not in axes)
        return Series(on_domain(cell, domain), rest)
    for entry in sorted(axes, reverse=True):
        rest = _marginal(cell_of(p.lattice), box_of(p.lattice), p.coefficients, entry)
        p = _without_axis(p, entry, rest)
    return p


@functools.partial(jit_bounded, static_argnums=3)
def _antiderivative(cell: Cell, box: Box, coefficients: Array, axis: int) -> Polynomial:
    target = holding.for_antiderivative(cell, axis)
    along_axis = functools.partial(calculus.antidifferentiate, target, axis)
    result = columnwise(along_axis, moved((cell, coefficients), target))
    return target, box[axis].scale_integral(result)


def antiderivative(p: Function, axis: int) -> Function:
    """The exact integral along `axis` from its lower bound, on a slightly larger lattice.

    That of a `Piecewise` is continuous along `axis`. It may have more pieces, since each cut of
    another axis then goes right through.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> print(f"{cl.antiderivative(p, 0)([1.0]):.4f}")
        0.1667
    """
    axis = check_axis(axis, len(domain_of(p)))
    if isinstance(p, Piecewise):
        partition, stack = parts_of(p)
        cell = cell_of(partition.lattice)
        cell, stack = on_pieces(_antiderivative, cell, partition.stacked_box(), stack, (axis,))
        return accumulated(cell, partition.boxes, stack, axis)
    p = check_series(p)
    cell, result = _antiderivative(cell_of(p.lattice), box_of(p.lattice), p.coefficients, axis)
    return Series(on_domain(cell, p.lattice.domain), result)


@functools.partial(jit_bounded, static_argnums=3)
def _restrict(cell: Cell, interval: Box, coefficients: Array, axis: int, at: Array) -> Array:
    dtype = working_dtype(coefficients.dtype, at)
    x, inside = interval.to_reference(at[None], np.finfo(dtype).dtype)
    weights = chebyshev.polynomials(x, terms_of(cell).box[axis])[:, 0]
    weights += nan_outside(inside, at.astype(x.dtype))
    return _contract(cell, coefficients.astype(dtype), axis, weights)


@functools.partial(jit_bounded, static_argnums=3)
def _slices(
    cell: Cell, whole: Box, stack: Array, axis: int, at: Array, intervals: tuple[Box, Array, Array]
) -> Array:
    """Each piece's slice, or zero if `at` is not between its first point and its last."""
    dtype = working_dtype(stack.dtype, at)
    real = np.finfo(dtype).dtype
    is_inside = whole.contains(at[None], real)
    at = at.astype(real)
    (clipped,) = whole.nearest(at[None])

    def slice_of(interval: Box, first: Array, last: Array, coefficients: Array) -> Array:
        holds = (first <= clipped) & (clipped <= last)
        found = _restrict(cell, interval, coefficients, axis, jnp.where(holds, clipped, first))
        return jnp.where(holds, found, 0) + nan_outside(is_inside, at).astype(dtype)

    return jax.vmap(slice_of)(*intervals, stack)


def _restrict_pieces(p: Piecewise, axis: int, at: Any, dtype: np.dtype) -> Any:
    """A concrete `at` picks its pieces. A traced one may be in any, so it gets their overlay."""
    partition, stack = parts_of(p)
    cell = cell_of(partition.lattice)
    if cell.dim == 1:
        return p(at[None])
    firsts = partition.first_points(dtype)[:, axis]
    lasts = partition.last_points(dtype)[:, axis]
    rows = np.arange(len(stack))
    if is_concrete(at):
        place = np.clip(np.asarray(at, dtype), firsts.min(), lasts.max())
        rows = np.flatnonzero((firsts <= place) & (place <= lasts))
    boxes = partition.boxes[rows]
    intervals = Box(table_of(boxes[:, axis : axis + 1])), firsts[rows], lasts[rows]
    slices = _slices(cell, Box.of((p.domain[axis],)), rows_of(stack, rows), axis, at, intervals)
    return summed(holding.without_axis(cell, axis), np.delete(boxes, axis, axis=1), slices)


def restrict(p: Series | Piecewise, axis: int, at: ArrayLike) -> Any:
    """The exact slice where coordinate `axis` equals `at`.

    Args:
        p: Any series, or pieces. A slice on a cut is that of the pieces above it.
        axis: The variable to fix.
        at: One number within the domain. If it is traced and outside, the result is NaN.

    Returns:
        A function like `p` of the remaining variables, in their order; in 1-D, the value.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.restrict(p, axis=1, at=0.3)([0.5]):.4f}")
        0.0750
    """
    p = p if isinstance(p, Piecewise) else check_series(p)
    coordinate = as_real(at, "at")
    axis = check_axis(axis, len(p.domain))
    if coordinate.shape:
        raise ValueError(f"`at` must be one number; got shape {coordinate.shape}. Use `jax.vmap`.")
    bounds = p.domain[axis]
    dtype = np.finfo(working_dtype(p.coefficients.dtype, coordinate)).dtype
    check_resolved((bounds,), dtype)
    interval = Box.of((bounds,))
    if is_concrete(coordinate) and not interval.contains(np.asarray(coordinate)[None], dtype):
        raise ValueError(f"`at` must lie within {bounds} on axis {axis}; got {at}.")
    if isinstance(p, Piecewise):
        return _restrict_pieces(p, axis, coordinate, dtype)
    rest = _restrict(cell_of(p.lattice), interval, p.coefficients, axis, coordinate)
    return rest if p.lattice.dim == 1 else _without_axis(p, axis, rest)


def _legendre(cell: Cell, column: Float[Array, " size"]) -> Float[Array, " terms"]:
    terms = terms_of(cell)
    if cell.sparse:
        matrix = chebyshev.to_legendre(max(terms.box))
        return calculus.along_every_axis(cell.sparse, matrix, column, lower=False)
    matrices = [like(chebyshev.to_legendre(count), column) for count in terms.box]
    return calculus.change_basis(cell, matrices, terms.expand(column))


def _reference_inner(p: Polynomial, q: Polynomial) -> Array:
    """The mean of conj(p) q: Σ conj(a) b, in orthonormal Legendre coefficients."""
    first = terms_of(p[0])
    second = terms_of(q[0])
    if max(max(terms_of(c).box) * (not c.sparse) for c, _ in (p, q)) > _LONGEST_LEGENDRE:
        cell, product = multiply((p[0], p[1].conj()), q)
        return columnwise(functools.partial(calculus.average, cell), product).sum()
    dtype = working_dtype(p[1], q[1])
    a, b = (columnwise(functools.partial(_legendre, cell), c.astype(dtype)) for cell, c in (p, q))
    if p[0] != q[0]:
        b = columnwise(functools.partial(collect, first.modes, second.modes), b)
    return jnp.sum(a.conj() * b)


@jit_anywhere
def _inner(box: Box, p: Polynomial, q: Polynomial) -> Array:
    return box.times_volume(_reference_inner(p, q))


def inner(p: Series, q: Series) -> Inexact[Array, ""]:
    """The exact L² inner product: the integral of conj(p) q, summed over the components.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.inner(p, p):.4f}")
        0.2667
    """
    p = check_series(p)
    q = check_series(q, "q")
    check_same_domain(p.lattice, q.lattice)
    if p.coefficients.shape[1:] != q.coefficients.shape[1:]:
        raise ValueError(
            f"`inner` needs values of one shape; got {p.coefficients.shape[1:]} and "
            f"{q.coefficients.shape[1:]}. For one integral per component, write `integral(p * q)`."
        )
    return _inner(box_of(p.lattice), *((cell_of(s.lattice), s.coefficients) for s in (p, q)))


def _root_of(square: Callable[[Array], Array], array: Array) -> Array:
    """The square root of a quadratic form, scaled so that squares neither overflow nor vanish."""
    largest = lax.stop_gradient(abs(array).max(initial=0))
    largest = jnp.where(largest > 0, largest, 1)
    scaled = square(array / largest.astype(array.dtype))
    # Training often starts from zero, where the root's own slope would make gradients NaN.
    return jnp.where(scaled == 0, 0, jnp.sqrt(jnp.where(scaled == 0, 1, scaled))) * largest


@jit_anywhere
def _norm(cell: Cell, root_widths: Float[Array, " dim"], coefficients: Array) -> Array:
    root = _root_of(lambda c: _reference_inner((cell, c), (cell, c)).real, coefficients)
    return times_each(root, root_widths.astype(root.dtype))


@jit_bounded
def _norm_of_pieces(cell: Cell, root_widths: Array, coefficients: Array) -> Array:
    norms = jax.vmap(functools.partial(_norm, cell))(root_widths, coefficients)
    return _root_of(lambda scaled: (scaled**2).sum(), norms)


def _root_widths(half_widths: Any) -> Float[np.ndarray, "... dim"]:
    return 2 * np.sqrt(half_widths / 2)


def norm(p: Series | Piecewise) -> Float[Array, ""]:
    """The exact L² norm over the domain, of all components together.

    Its derivatives at the zero series are zero. For a square that is smooth there, use `inner`.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{cl.norm(p):.4f}")
        0.5164
    """
    if isinstance(p, Piecewise):
        partition, coefficients = parts_of(p)
        root_widths = _root_widths(partition.stacked_box().table[:, 3])
        return _norm_of_pieces(cell_of(partition.lattice), root_widths, coefficients)
    p = check_series(p)
    return _norm(cell_of(p.lattice), _root_widths(half_widths(p.lattice.domain)), p.coefficients)
