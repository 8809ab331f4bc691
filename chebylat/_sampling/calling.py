"""One call of a user's function on a batch of points, traced or not."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jax.arrays import is_outermost, working_dtype
from .._jax.compiling import EXACT_SUMS
from .._lattice.arguments import MOST_NODES, integer
from .._series.interpolate import accepts, call_on_batch, sample
from .cache import Points, Values

# A traced function is compiled for this many points, and for one.
_TRACED_BATCH = 512
_UNDER_A_TRANSFORMATION = (
    "`piecewise`, `approximate` and `cubature` pick their points from concrete values, so they "
    "cannot run under `jit`, `vmap` or `grad`. Call them outside, and inside use "
    "`chebylat.interpolate(f, p.lattice)` or `chebylat.quadrature`."
)


class Caller:
    """A function from points of its own box to values on the host.

    Attributes:
        is_traced: Whether JAX compiles it, which is taken to mean that samples are cheap.
        precision: The type of the coordinates that it gets.
        batch_size: The most points in one call.
        last: The last value that it returned, as a batch of one.
    """

    def __init__(self, f: Callable, batched: bool, batch_size: Any) -> None:
        most = MOST_NODES if batch_size is None else integer(batch_size, "batch_size", 1)
        if not callable(f):
            raise TypeError(
                f"`f` must be a function; got {type(f).__name__}. For values at known nodes, use "
                "`chebylat.interpolate`."
            )
        if not is_outermost():
            raise TypeError(_UNDER_A_TRANSFORMATION)
        self.is_traced = not batched
        self.precision = np.dtype(float) if batched else working_dtype()
        self.batch_size = most if batched else min(most, _TRACED_BATCH)
        self._f = f
        self._compiled: Callable | None = jax.jit(
            functools.partial(sample, f), compiler_options=EXACT_SUMS
        )
        self.last: Values | None = None

    def __call__(self, points: Points) -> Values:
        try:
            values = self._traced(points) if self.is_traced else self._untraced(points)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(_UNDER_A_TRANSFORMATION) from error
        if self.last is not None and self.last.shape[1:] != values.shape[1:]:
            raise ValueError(
                f"The function's values changed shape, from {self.last.shape[1:]} to "
                f"{values.shape[1:]}. With `batched=True` it must return (m, *value_shape) for any "
                "number of points m."
            )
        self.last = values[-1:].copy()
        return values

    def _untraced(self, points: Points) -> Values:
        """With x64 off too, a simulator's doubles come back whole, as a checkpoint needs them."""
        results = []
        users_settings: Any = np.geterr()

        def recorded(x: np.ndarray) -> Any:
            with np.errstate(**users_settings):
                results.append(self._f(x))
            return results[0]

        # A wrong signature is explained only if the function itself is passed.
        f = recorded if accepts(self._f, 1) else self._f
        with np.errstate(over="ignore"):
            checked = np.asarray(call_on_batch(f, points))
        raw = np.array(results[0])
        if raw.dtype in (np.float64, np.complex128):
            return raw
        # In NumPy, since JAX would compile and keep a program for each new length.
        return checked.astype(working_dtype(checked.dtype))

    def _traced(self, points: Points) -> Values:
        """Whole batches, or else single points: two compilations in all, and no padding to pay."""
        if self._compiled is not None:
            chunks = [points] if len(points) == self.batch_size else points[:, None]
            try:
                return np.concatenate([np.asarray(self._compiled(chunk)) for chunk in chunks])
            except TypeError as error:
                # `jit` also traces what does not depend on the point, which `vmap` alone leaves be.
                if not isinstance(error.__cause__, jax.errors.JAXTypeError):
                    raise
                self._compiled = None
            except ValueError as error:
                # Only an outermost program takes options, which this is not if `f` holds a tracer.
                if "compiler_options" not in str(error):
                    raise
                self._compiled = None
        return np.asarray(sample(self._f, jax.device_put(points)))
