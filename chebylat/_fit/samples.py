"""The data of `fit` and `regress`: their shapes, their masks and their checks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._jax.arrays import along, is_concrete, like, working_dtype
from .._jax.processes import for_checks, gathered
from .._kernels.inputs import as_numbers, check_real, overflow_remedy
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of
from .gram import Columns

Shape = tuple[int, ...]

# Weights beyond this factor from 1 are rescaled, which keeps them and their sum within float32.
_WIDEST_WEIGHT = 1e18
_IGNORE_THEM = "Drop those samples, mask them, or give them a weight of zero."


class FitData(NamedTuple):
    """Checked data, in the user's shapes. What was on the host is still there."""

    x: Any
    y: Any
    weights: Any

    @property
    def shape(self) -> Shape:
        return np.shape(self.x)[:-1]

    @property
    def value_shape(self) -> Shape:
        return np.shape(self.y)[len(self.shape) :]

    @property
    def dtype(self) -> np.dtype:
        """The type of the fitted coefficients."""
        return working_dtype(self.x, working_dtype(self.y.dtype))

    def positive_count(self) -> int:
        """How many samples have a positive weight, or may have where the weights are traced."""
        if self.weights is None or not is_concrete(self.weights):
            return math.prod(self.shape)
        return int((for_checks(self.weights) > 0).sum())


def without_mask(given: Any) -> tuple[Any, np.ndarray | None]:
    """The numbers with zeros for masked entries, and the mask if anything is masked."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        return given.filled(0), np.ma.getmaskarray(given)
    return given, None


def by_sample(flags: Any, shape: Shape) -> Any:
    """Which samples have a flag on any of their entries."""
    return flags.any(axis=tuple(range(len(shape), flags.ndim)))


def _in_range(weights: Any) -> tuple[Any, float]:
    """Weights over their largest, if float32 would lose them from NumPy, and that divisor.

    One over the variance of data of 1e24 is such a weight.
    """
    on_host = not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(weights))
    try:
        array = np.asarray(weights) if on_host else None
    except ValueError:
        array = None  # `as_numbers` says what is wrong with it.
    if array is None or array.dtype != np.float64:
        return weights, 1.0
    largest = float(array.max(initial=0, where=np.isfinite(array)))
    if largest == 0 or 1 / _WIDEST_WEIGHT < largest < _WIDEST_WEIGHT:
        return weights, 1.0
    return array / largest, largest


def _refuse(bad: Any, name: str, array: Any, problem: str, remedy: str) -> None:
    if bad.any():
        bad = gathered(bad)
        place = np.unravel_index(bad.argmax(), bad.shape)
        value = gathered(array)[place]
        raise ValueError(
            f"`{name}[{', '.join(map(str, place))}]` is {value}, and {bad.sum()} of {bad.size} are "
            f"{problem}. {remedy}{overflow_remedy(value)}"
        )


def check_finite(array: Any, name: str, counts: Any, shape: Shape, remedy: str) -> None:
    """Refuse concrete samples that are not finite, among those that `counts` marks."""
    if is_concrete(array):
        view = for_checks(array)
        bad = by_sample(~view.__array_namespace__().isfinite(view), shape)
        _refuse(bad & counts, name, array, "not finite", remedy)


def _check_shapes(x: Any, y: Any, weights: Any, dim: int) -> None:
    shape = np.shape(x)[:-1]
    if np.shape(x)[-1:] != (dim,) or not shape or 0 in shape:
        remedy = "Write `x[..., None]`." if dim == 1 else "Put the coordinates on the last axis."
        raise ValueError(
            f"`x` must have shape (m, {dim}) or (..., m, {dim}), with at least one point; got "
            f"{np.shape(x)}. {remedy}"
        )
    if np.shape(y)[: len(shape)] != shape:
        axes = ", ".join(map(str, shape))
        raise ValueError(
            f"`y` must have shape ({axes}, *value_shape), like `x`; got {np.shape(y)}."
        )
    if weights is not None and np.shape(weights) != shape:
        raise ValueError(f"`weights` must have shape {shape}, like `x`; got {np.shape(weights)}.")


def _check_data(samples: FitData, lattice: Lattice) -> None:
    x, y, weights = samples
    counts = True
    if weights is not None:
        # Any traced weight may be zero, and then nothing is wrong with its sample.
        if not is_concrete(weights):
            return
        check_finite(weights, "weights", True, samples.shape, "A sample to ignore has weight zero.")
        remedy = "A weight multiplies a squared residual."
        _refuse(for_checks(weights) < 0, "weights", weights, "negative", remedy)
        counts = for_checks(weights) > 0
    check_finite(x, "x", counts, samples.shape, _IGNORE_THEM)
    check_finite(y, "y", counts, samples.shape, _IGNORE_THEM)
    if is_concrete(x):
        remedy = "Give the lattice a `domain` that covers the data."
        outside = ~box_of(lattice).contains(for_checks(x), np.finfo(samples.dtype).dtype)
        _refuse(outside & counts, "x", x, f"outside the domain {lattice.domain}", remedy)


def read_samples(
    x: ArrayLike, y: ArrayLike, weights: ArrayLike | None, lattice: Lattice
) -> tuple[FitData, float]:
    """The checked samples, and the number by which their weights have been divided."""
    x, x_mask = without_mask(x)
    y, y_mask = without_mask(y)
    weights, unit = _in_range(without_mask(weights)[0])
    x = check_real(as_numbers(x, "x"), "x")
    y = as_numbers(y, "y")
    if weights is not None:
        weights = check_real(as_numbers(weights, "weights"), "weights")
    _check_shapes(x, y, weights, lattice.dim)
    for mask in (x_mask, y_mask):
        if mask is not None:
            kept = ~by_sample(mask, np.shape(x)[:-1])
            backend = jnp if isinstance(weights, Array) else np
            weights = kept if weights is None else backend.where(kept, weights, 0)
    samples = FitData(x, y, weights)
    # This refuses a box that the precision cannot resolve.
    box_of(lattice, samples.dtype)
    _check_data(samples, lattice)
    return samples, unit


def as_columns(y: Inexact[Array, "m *value"]) -> Columns:
    """A real column for each component. Any imaginary parts follow all the real ones."""
    columns = y.reshape(y.shape[0], math.prod(y.shape[1:]))
    return jnp.hstack([columns.real, columns.imag]) if jnp.iscomplexobj(y) else columns


def from_columns(columns: Columns, value_shape: Shape, dtype: np.dtype) -> Inexact[Array, "..."]:
    """The inverse of `as_columns`."""
    if dtype.kind == "c":
        columns = lax.complex(*jnp.split(columns, 2, axis=1))
    return columns.reshape(len(columns), *value_shape)


def flattened(
    box: Box, samples: FitData
) -> tuple[Float[Array, "m dim"], Inexact[Array, "m *value"], Float[Array, " m"], Bool[Array, ""]]:
    """Points of [-1, 1]^dim, values and weights as rows, and whether all that count are inside.

    A sample of weight zero stays as it is if it can, so that the derivative in its weight is right.
    """
    real = np.finfo(samples.dtype).dtype
    count = math.prod(samples.shape)
    x, inside = box.to_reference(samples.x.reshape(count, -1), real)
    y = samples.y.astype(samples.dtype).reshape(count, *samples.value_shape)
    if samples.weights is None:
        return x, y, jnp.ones(count, real), inside.all()
    weights = samples.weights.astype(real).reshape(count)
    usable = inside & ~by_sample(~jnp.isfinite(y), (count,))
    ignored = (weights == 0) & ~usable
    y = jnp.where(along(ignored, 0, y.ndim), like(0, y), y)
    return x, y, jnp.where(ignored, 0, weights), (inside | ignored).all()
