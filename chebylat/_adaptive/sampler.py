"""Calls of the user's function, and what they have shown so far."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import working_dtype
from .._lattice.arguments import Domain
from .._lattice.box import check_resolved, from_reference, half_widths
from .._series.interpolate import check_finite, sample
from .spectrum import magnitudes

_CHUNK = 512
_MOST_CANCELLED = 256


class Sampler:
    """A function on a box, sampled at points of [-1, 1]^dim.

    Attributes:
        count: The number of points at which it has been called.
        budget: The number at which it may yet be called.
        scale: The largest magnitude that it has returned.
        eps: The relative rounding error of its values.
    """

    def __init__(self, f: Callable, domain: Domain, batched: bool, budget: int) -> None:
        if not callable(f):
            raise TypeError(
                f"`f` must be a function; got {type(f).__name__}. For values at known nodes, use "
                "`chebylat.interpolate`."
            )
        check_resolved(domain, np.float64 if batched else working_dtype())
        self._f, self._batched, self.domain, self.dim = f, batched, domain, len(domain)
        self._compiled: Callable = jax.jit(functools.partial(sample, f))
        self._layout: tuple[int, ...] | None = None
        self.count, self.budget, self.scale, self.eps = 0, budget, 0.0, 0.0

    @property
    def resolution(self) -> Float[np.ndarray, " dim"]:
        """The rounding error of each coordinate that the function works with, on [-1, 1]."""
        precision = float if self._batched else jax.dtypes.canonicalize_dtype(float)
        offsets = np.abs(self.domain).max(axis=1) / half_widths(self.domain)
        return np.maximum(self.eps, float(np.finfo(precision).eps) * offsets)

    def __call__(self, reference: Float[np.ndarray, "m dim"]) -> Inexact[np.ndarray, "m *value"]:
        points = np.empty_like(reference)
        for axis, bounds in enumerate(self.domain):
            points[:, axis] = from_reference(bounds, reference[:, axis])
        try:
            values = (
                np.asarray(sample(self._f, points, True)) if self._batched else self._map(points)
            )
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "`approximate` picks its lattice from concrete values, so it cannot run under "
                "`jit`, `vmap` or `grad`. Call it once outside, and inside use "
                "`chebylat.interpolate(f, p.lattice)`."
            ) from error
        if self._layout not in (None, values.shape[1:]):
            raise ValueError(
                f"The function's values changed shape, from {self._layout} to {values.shape[1:]}. "
                "With `batched=True` it must return (m, *value_shape) for any number of points m."
            )
        check_finite(values, lambda: points)  # pyright: ignore[reportArgumentType]
        self._layout = values.shape[1:]
        self.count, self.budget = self.count + len(points), self.budget - len(points)
        self.eps = max(self.eps, float(np.finfo(values.dtype).eps))
        self.scale = max(self.scale, float(magnitudes(values).max()))
        return values

    def _map(self, points: Float[np.ndarray, "m dim"]) -> Inexact[np.ndarray, "m *value"]:
        """Whole chunks and then single points: two compilations in all, and no padding to pay."""
        whole = len(points) - len(points) % _CHUNK
        chunks = [*points[:whole].reshape(-1, _CHUNK, points.shape[1]), *points[whole:, None]]
        try:
            return np.concatenate([np.asarray(self._compiled(chunk)) for chunk in chunks])
        except TypeError as error:
            # `jit` also traces what does not depend on the point, which `vmap` alone leaves be.
            if not isinstance(error.__cause__, jax.errors.JAXTypeError):
                raise
        return np.asarray(sample(self._f, jax.device_put(points)))


def is_cancellation(values: Inexact[np.ndarray, "m *value"]) -> bool:
    """Whether samples look like what rounding leaves of a difference of equal numbers near 1.

    They are then a few eps in size, have only their leading bits set, and vary.
    """
    precision = np.finfo(values.dtype)
    if not precision.eps**2 < magnitudes(values).max() <= _MOST_CANCELLED * precision.eps:
        return False
    # Zeros say nothing: most of a narrow bump, or of a sparse matrix, is zero too.
    parts = np.stack([np.real(values), np.imag(values)])
    leading = np.frexp(parts[parts != 0])[0] * 2 ** (precision.nmant // 4)
    return bool(np.mean(leading % 1 == 0) > 0.9 and np.any(values != values[:1]))
