"""`roots`: its checks, and the way to the reference box and back."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.terms import Terms
from .._jax.arrays import is_concrete
from .._lattice.box import check_resolved, from_reference
from .._lattice.lattice import cell_of
from .._series.piecewise import Piecewise, parts_of
from .._series.series import Series, check_series
from .across_cuts import roots_of_pieces
from .polish import polish
from .subdivision import subdivide
from .system import PolynomialSystem

# Each further axis multiplies the boxes to visit.
_MOST_DIMENSIONS = 4
# Halving an axis costs its degree squared, and the dense system with its Jacobian takes 160 bytes
# for each mode in 4-D. Beyond these, a search would take hours, or gigabytes.
_HIGHEST_DEGREE = 10**5
_MOST_DENSE_MODES = 2**25


def _check_size(terms: Terms) -> None:
    if max(terms.box) - 1 > _HIGHEST_DEGREE or math.prod(terms.box) > _MOST_DENSE_MODES:
        raise ValueError(
            f"`roots` takes degrees up to {_HIGHEST_DEGREE:,}, whose product is up to "
            f"{_MOST_DENSE_MODES:,}; got {tuple(n - 1 for n in terms.box)}. `truncate` the series, "
            "or `resample` it on smaller boxes and search each."
        )


def _components(coefficients: Any, dim: int) -> Float[np.ndarray, "count size dim"]:
    """The checked coefficients of a stack of series."""
    shape = coefficients.shape[2:]
    if not is_concrete(coefficients):
        raise TypeError(
            "`roots` cannot run under `jit`, `vmap` or `grad`, since their number depends on the "
            "data. Find them outside; a Newton step from them can then be traced."
        )
    if dim > _MOST_DIMENSIONS:
        raise ValueError(
            f"`roots` works in up to {_MOST_DIMENSIONS} dimensions; got {dim}. To look for one "
            "root, `minimize` the sum of the components' squares."
        )
    if shape != (dim,) and (dim, shape) != (1, ()):
        wanted = (
            "a scalar series" if dim == 1 else f"values of shape ({dim},), one equation per axis"
        )
        raise ValueError(
            f"In {dim}-D, `roots` needs {wanted}; got values of shape {shape}. Pick components "
            "by indexing, or pass `gradient(p)` for the critical points of a scalar series."
        )
    if np.iscomplexobj(coefficients):
        raise ValueError(
            f"`roots` needs a real series; got {coefficients.dtype}. Pass `p.real`, or make the "
            "real and imaginary parts components of their own."
        )
    if not np.isfinite(np.asarray(coefficients)).all():
        raise ValueError(
            "`roots` needs finite coefficients; got NaN or infinity. Check that the function is "
            "finite on the whole closed box."
        )
    array = np.asarray(coefficients).reshape(*coefficients.shape[:2], dim)
    if not array.any():
        raise ValueError("The roots are not isolated: the series is zero, so every point is one.")
    return array


def roots(p: Series | Piecewise) -> Float[Array, "count dim"]:
    """All real roots in the closed box, each once, sorted by the first axis.

    A root is a place where every component is zero to within its own rounding error. Roots that
    rounding cannot tell apart, such as a double one, come as one point. The count depends on the
    data, so this runs outside `jit`.

    For a `Piecewise`, each piece's estimated error stands for its rounding error. A change of sign
    at a jump is no root.

    Args:
        p: A real series in up to four dimensions, with values of shape `(dim,)`. In one dimension
            it may be a scalar.

    Returns:
        Shape `(count, dim)`, in the precision of `p`. The count may be 0.

    Raises:
        ValueError: If the roots are not isolated, as on a curve or where `p` is zero to rounding,
            or if `p` is complex, is not finite, has another shape or has a degree above 100,000.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> print(cl.roots(p).ravel().round(4))
        [-0.5  0.5]
    """
    if isinstance(p, Piecewise):
        partition, stack = parts_of(p)
        stack = _components(stack, partition.lattice.dim)
        _check_size(terms_of(cell_of(partition.lattice)))
        return jax.device_put(np.unique(roots_of_pieces(partition, stack), axis=0))
    p = check_series(p)
    stack = np.asarray(p.coefficients)[None] if is_concrete(p) else p.coefficients[None]
    (coefficients,) = _components(stack, p.lattice.dim)
    domain = p.lattice.domain
    terms = terms_of(cell_of(p.lattice))
    _check_size(terms)
    check_resolved(domain, coefficients.dtype)
    with np.errstate(all="ignore"):
        system = PolynomialSystem.of(terms, coefficients, domain)
        reference, _ = polish(system, *subdivide(system))
        points = np.column_stack(list(map(from_reference, domain, reference.T)))
    return jax.device_put(np.unique(points.astype(coefficients.dtype), axis=0))
