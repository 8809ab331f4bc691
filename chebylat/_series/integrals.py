"""Exact integrals, marginals, slices and inner products."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._cell import calculus
from .._cell.basis import terms_of
from .._cell.embed import collect
from .._kernels import chebyshev
from .._kernels.arrays import as_real, columnwise, is_concrete, like, working_dtype
from .._lattice import holding
from .._lattice.arguments import check_axis
from .._lattice.box import contains, half_widths, poison, to_reference
from .._lattice.lattice import Lattice
from .arithmetic import check_same_domain, moved
from .series import Series, check_series

# Beyond this degree the Legendre basis costs more than forming the product.
_LONGEST_LEGENDRE = 512


def _times(array: Array, factors: np.ndarray) -> Array:
    """One factor at a time, since their product alone can overflow on a tiny or huge box."""
    return functools.reduce(jnp.multiply, factors.tolist(), array)


def _contract(p: Series, axis: int, weights: Float[Array, " degrees"]) -> Series | Array:
    """The series of the other variables, or its value if there are none."""
    cell = p.lattice._cell
    lines = columnwise(functools.partial(calculus.contract, cell, axis, weights), p.coefficients)
    if cell.dim == 1:
        return lines[0]
    lattice = holding.without_axis(p.lattice, axis)
    reorder = functools.partial(collect, lattice.modes, calculus.line_modes(cell, axis))
    return Series(lattice, columnwise(reorder, lines))


@jax.jit
def _total(p: Series) -> Array:
    total = columnwise(functools.partial(calculus.integrate, p.lattice._cell), p.coefficients)
    return _times(total, half_widths(p.lattice.domain))


@functools.partial(jax.jit, static_argnums=1)
def _marginal(p: Series, axis: int) -> Series:
    integrals = chebyshev.integrals(np.arange(terms_of(p.lattice._cell).box[axis]))
    weights = like(integrals * half_widths(p.lattice.domain)[axis], p.coefficients.real)
    return _contract(p, axis, weights)  # pyright: ignore[reportReturnType]


def integral(p: Series, axis: int | Sequence[int] | None = None) -> Any:
    """The exact integral over the domain, or over some of its axes.

    Returns:
        With no axis left, an array of shape `value_shape`, equal to `lattice.weights @ p.values`.
        Otherwise the marginal: a series of the remaining variables, in their order.
    """
    p = check_series(p)
    given = range(p.lattice.dim) if axis is None else axis
    given = given if isinstance(given, tuple | list | range) else [given]
    axes = {check_axis(entry, p.lattice.dim) for entry in given}
    if len(axes) != len(given):
        raise ValueError(f"`axis` must name each axis at most once; got {axis!r}.")
    if len(axes) == p.lattice.dim:
        return _total(p)
    return functools.reduce(_marginal, sorted(axes, reverse=True), p)


@functools.partial(jax.jit, static_argnums=1)
def _antiderivative(p: Series, axis: int) -> Series:
    lattice = holding.for_antiderivative(p.lattice, axis)
    along_axis = functools.partial(calculus.antidifferentiate, lattice._cell, axis)
    result = columnwise(along_axis, moved((p.lattice, p.coefficients), lattice))
    return Series(lattice, result * float(half_widths(lattice.domain)[axis]))


def antiderivative(p: Series, axis: int) -> Series:
    """The exact integral along `axis` from its lower bound, on a slightly larger lattice."""
    p = check_series(p)
    return _antiderivative(p, check_axis(axis, p.lattice.dim))


@functools.partial(jax.jit, static_argnums=1)
def _restrict(p: Series, axis: int, at: Array) -> Series | Array:
    dtype = working_dtype(p.coefficients.dtype, at)
    bounds, count = p.lattice.domain[axis], terms_of(p.lattice._cell).box[axis]
    x, inside = to_reference((bounds,), at[None], np.finfo(dtype).dtype, extrapolate=False)
    weights = chebyshev.polynomials(x, count)[:, 0] + poison(inside, at.astype(x.dtype))
    return _contract(Series(p.lattice, p.coefficients.astype(dtype)), axis, weights)


def restrict(p: Series, axis: int, at: ArrayLike) -> Any:
    """The exact slice where coordinate `axis` equals `at`.

    Args:
        p: Any series.
        axis: The variable to fix.
        at: One number within the domain. If it is traced and outside, the result is NaN.

    Returns:
        A series of the remaining variables, in their order; in one dimension, the value.
    """
    p, coordinate = check_series(p), as_real(at, "at")
    axis = check_axis(axis, p.lattice.dim)
    if coordinate.shape:
        raise ValueError(f"`at` must be one number; got shape {coordinate.shape}. Use `jax.vmap`.")
    bounds = p.lattice.domain[axis]
    if is_concrete(coordinate) and not contains((bounds,), np.asarray(coordinate)[None]):
        raise ValueError(f"`at` must lie within {bounds} on axis {axis}; got {at}.")
    return _restrict(p, axis, coordinate)


def _legendre(lattice: Lattice, column: Float[Array, " size"]) -> Float[Array, " terms"]:
    terms = terms_of(lattice._cell)
    matrices = [like(chebyshev.to_legendre(count), column) for count in terms.box]
    return calculus.change_basis(lattice._cell, matrices, terms.expand(column))


def _reference_inner(p: Series, q: Series) -> Array:
    """The inner product on [-1, 1]^dim."""
    first, second = terms_of(p.lattice._cell), terms_of(q.lattice._cell)
    if max(first.box + second.box) > _LONGEST_LEGENDRE:
        product = Series(p.lattice, p.coefficients.conj()) * q
        integrate = functools.partial(calculus.integrate, product.lattice._cell)
        return columnwise(integrate, product.coefficients).sum()
    dtype = working_dtype(p.coefficients, q.coefficients)
    a, b = (
        columnwise(functools.partial(_legendre, s.lattice), s.coefficients.astype(dtype))
        for s in (p, q)
    )
    if p.lattice != q.lattice:
        b = columnwise(functools.partial(collect, first.modes, second.modes), b)
    return jnp.sum(a.conj() * b)


@jax.jit
def _inner(p: Series, q: Series) -> Array:
    return _times(_reference_inner(p, q), half_widths(p.lattice.domain))


def inner(p: Series, q: Series) -> Inexact[Array, ""]:
    """The exact L² inner product: the integral of conj(p) q, summed over the components."""
    p, q = check_series(p), check_series(q, "q")
    check_same_domain(p.lattice, q.lattice)
    if p.coefficients.shape[1:] != q.coefficients.shape[1:]:
        raise ValueError(
            f"`inner` needs values of one shape; got {p.coefficients.shape[1:]} and "
            f"{q.coefficients.shape[1:]}. For one integral per component, write `integral(p * q)`."
        )
    return _inner(p, q)


@jax.jit
def _norm(p: Series) -> Array:
    # Scaled, so that squares neither overflow nor vanish.
    largest = lax.stop_gradient(abs(p.coefficients).max(initial=0))
    largest = jnp.where(largest > 0, largest, 1)
    square = _reference_inner(p / largest, p / largest).real
    # Training often starts from zero, where the root's own slope would make gradients NaN.
    root = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
    return _times(root * largest, np.sqrt(half_widths(p.lattice.domain)))


def norm(p: Series) -> Float[Array, ""]:
    """The exact L² norm over the domain, of all components together.

    Its derivatives at the zero series are zero. For a square that is smooth there, use `inner`.
    """
    return _norm(check_series(p))
