"""A warning for a composition that its lattice plainly cannot hold.

The coefficients cannot show it: on two nodes, x² looks like a constant. So the interpolant is
compared with the composition itself, at points that are no nodes.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate
from .._evaluate.numpy_sums import ModeSum
from .._jax.arrays import is_concrete
from .._jax.processes import spans_processes
from .._jax.programs import jit_bounded
from .._lattice.lattice import cell_of
from .._warnings import AccuracyWarning
from .series import Series

# An error on a tenth of the box escapes this many random points once in 850 times.
_POINTS = 64
# "Plainly" is a choice: an error that a plot would show, and that spoils the fourth digit.
_SHARE_OF_VARIATION = 0.02
_SHARE_OF_SIZE = 1e-4
# Rounding is no aliasing. The inputs are moved by so many eps, and an error within so many times
# the effect passes. That covers the Lebesgue constant, by which the interpolant amplifies it.
_ROUNDINGS = 16
_AMPLIFICATION = 64
# This decides only the time: up to here, many sums in NumPy take less than one compilation.
_LARGEST_IN_NUMPY = 2**18


@jit_bounded
def at_reference(cell: Cell, coefficients: Array, points: Array) -> Array:
    """The values at points of [-1, 1]^dim, in the coefficients' precision."""
    return evaluate(cell, coefficients, points.astype(coefficients.real.dtype))


def _values_at(p: Series, points: Float[np.ndarray, "m dim"]) -> Inexact[np.ndarray, "m *value"]:
    """At points of [-1, 1]^dim. For a small series, compiling would take longer than summing."""
    cell = cell_of(p.lattice)
    dtype = p.coefficients.dtype
    if cell.sparse or cell.size > _LARGEST_IN_NUMPY:
        return np.asarray(at_reference(cell, p.coefficients, points))
    terms = terms_of(cell)
    plain = terms.expand_in_numpy(np.asarray(p.coefficients))
    return ModeSum(terms.modes, plain)(points).astype(dtype)


def _largest(values: Inexact[np.ndarray, "m *value"]) -> Float[np.ndarray, "*value"]:
    """The largest finite magnitude of each component."""
    return abs(values).max(axis=0, initial=0, where=np.isfinite(values))


def _with_rounded_copy(
    values: Inexact[np.ndarray, "m *value"], rng: np.random.Generator
) -> Inexact[np.ndarray, "2*m *value"]:
    rounding = _ROUNDINGS * np.finfo(values.dtype).eps * _largest(values)
    moved = values + rounding * rng.uniform(-1, 1, values.shape)
    return np.concatenate([values, moved.astype(values.dtype)])


def warn_if_aliased(mapped: Callable[..., Array], series: Sequence[Series], result: Series) -> None:
    """Compare `result` with `mapped`, a function of many values of each series, if all is eager."""
    arrays = [p.coefficients for p in (*series, result)]
    if not is_concrete(arrays) or any(map(spans_processes, arrays)):
        return
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (_POINTS, result.lattice.dim))
    with np.errstate(all="ignore"):
        inputs = [_with_rounded_copy(_values_at(p, points), rng) for p in series]
        exact, rounded = np.split(np.asarray(mapped(*inputs)), 2)
        found = _values_at(result, points)
        error = _largest(found - exact)
        size = _largest(np.concatenate([found, exact]))
        variation = _largest(np.concatenate([found, exact]) - found[0])
        plain = error > np.maximum(_SHARE_OF_VARIATION * variation, _SHARE_OF_SIZE * size)
        aliased = plain & (error > _AMPLIFICATION * _largest(rounded - exact))
    if np.any(aliased):
        warnings.warn(
            f"The result of `apply` is not resolved on its {result.lattice.size:,} nodes: between "
            f"them it is off by {np.max(error * aliased):.2g}. Write `chebylat.approximate(lambda "
            "x: fn(p(x)), p.lattice.domain)`, which finds a lattice for the composition, or "
            "`resample` the series to a larger lattice first.",
            AccuracyWarning,
            stacklevel=3,
        )
