"""Calls of the user's function, and what they have shown so far."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._kernels.arrays import working_dtype
from .._kernels.inputs import X64_REMEDY
from .._kernels.processes import finite_rows
from .._lattice.arguments import MOST_NODES, Domain, DomainLike, check_domain, integer
from .._lattice.box import centres, check_resolved, from_reference, half_widths
from .._lattice.codes import MOST_DIM
from .._series.interpolate import accepts, check_finite, sample
from .cache import Memory, Points, Values, first_occurrences
from .checkpoint import Checkpoint

_CHUNK = 512
_FEWEST_POINTS = 16
# How many eps two runs of one function may differ by.
_REPEATABLE = 100


class NotFiniteError(ValueError):
    """A sample is NaN or infinite. `pole` is the point of an infinite one, on [-1, 1]^dim."""

    pole: Float[np.ndarray, " dim"] | None = None


class Sampler:
    """A function on a box, sampled at points of [-1, 1]^dim, and at none of them twice.

    Attributes:
        count: The number of different points asked for. Those of a checkpoint count when they are
            asked for, so that a rerun takes the same steps.
        budget: The number that may yet be asked for.
        scale: The largest magnitude that it has returned.
        peak: The point of that sample.
        eps: The relative rounding error of its values.
    """

    def __init__(
        self,
        f: Callable,
        domain: DomainLike,
        batched: bool,
        max_points: int,
        batch_size: Any = None,
    ) -> None:
        self.domain: Domain = check_domain(domain)
        self.dim = len(self.domain)
        if self.dim > MOST_DIM:
            raise ValueError(
                f"`domain` may have at most {MOST_DIM} axes; got {self.dim}. Beyond, interpolate "
                "on a `chebylat.bravais` lattice."
            )
        self.budget = min(integer(max_points, "max_points", _FEWEST_POINTS), MOST_NODES)
        most = MOST_NODES if batch_size is None else integer(batch_size, "batch_size", 1)
        if not callable(f):
            raise TypeError(
                f"`f` must be a function; got {type(f).__name__}. For values at known nodes, use "
                "`chebylat.interpolate`."
            )
        self._precision = np.dtype(float) if batched else working_dtype()
        check_resolved(self.domain, self._precision)
        self._f, self._batched, self._batch = f, batched, most if batched else min(most, _CHUNK)
        self._compiled: Callable | None = jax.jit(functools.partial(sample, f))
        self._layout: tuple[int, ...] | None = None
        self._asked, self._stored, self._checkpoint = Memory(), Memory(), None
        self.count, self.scale, self.eps = 0, 0.0, 0.0
        self.peak = np.zeros(self.dim)

    def resume(self, path: Any, tol: float) -> None:
        """Read a checkpoint, if it agrees with the function to `tol`, and then write to it."""
        checkpoint = Checkpoint(path, self.domain)
        if (stored := checkpoint.read()) is not None:
            points, values = stored
            # Different functions often agree where they vanish, on a face or through the centre.
            special = np.column_stack([self.domain, centres(self.domain)]).astype(self._precision)
            general = (points.astype(self._precision)[..., None] != special).all(axis=(1, 2))
            sizes = magnitudes(values)
            row = (sizes * np.where(general, 1, 1e-6)).argmax()
            old, new = values[row], self._evaluate(points[row : row + 1])[0]
            if (old.shape, old.dtype) != (new.shape, new.dtype):
                checkpoint.refuse(
                    f"holds {old.dtype} values of shape {old.shape}, but the function returns "
                    f"{new.dtype} of shape {new.shape}"
                )
            allowed = max(tol, _REPEATABLE * float(np.finfo(old.dtype).eps)) * sizes.max()
            if not np.all(abs(new - old) <= allowed):
                checkpoint.refuse(
                    f"is from another function, or the noise is above `tol`: at "
                    f"{tuple(points[row].tolist())} it holds {old}, but the function returns {new}"
                )
            self._stored.add(points, values)
        self._checkpoint = checkpoint

    @property
    def resolution(self) -> Float[np.ndarray, " dim"]:
        """The rounding error of each coordinate that the function works with, on [-1, 1]."""
        offsets = np.abs(self.domain).max(axis=1) / half_widths(self.domain)
        return np.maximum(self.eps, float(np.finfo(self._precision.name).eps) * offsets)

    def remedy(self, otherwise: str) -> str:
        """What to do about rounding."""
        return f"{X64_REMEDY}, or raise `tol`" if self.eps > 1e-10 else otherwise

    def check_reachable(self, tol: float | None) -> None:
        if tol is not None and tol < self.eps:
            raise ValueError(
                f"`tol` is {tol:g}, below the rounding error of the function's values, "
                f"{self.eps:.1e}. {self.remedy('Even with x64, raise `tol`')}."
            )

    def place(self, reference: Float[np.ndarray, " dim"]) -> str:
        """A point of the box, to a thousandth of each side."""
        digits = 3 - np.floor(np.log10(2 * half_widths(self.domain))).astype(int)
        rounded = map(round, self._in_box(reference[None])[0].tolist(), digits.tolist())
        return f"({', '.join(f'{x + 0.0:.15g}' for x in rounded)})"

    def _in_box(self, reference: Points) -> Points:
        points = np.empty_like(reference)
        for axis, bounds in enumerate(self.domain):
            # Adding zero turns −0.0 into 0.0.
            points[:, axis] = from_reference(bounds, reference[:, axis]).astype(self._precision) + 0
        return points

    def __call__(self, reference: Points) -> Values:
        points = self._in_box(reference)
        unknown, groups = self._asked.find(points)
        first = first_occurrences(points)
        new = np.flatnonzero(unknown & (first == np.arange(len(points))))
        if len(new):
            asked = points if len(new) == len(points) else points[new]
            groups.append((new, self._obtain(asked)))
            self._asked.add(asked, groups[-1][1])
            sizes = magnitudes(groups[-1][1])
            if sizes.max() > self.scale or not self.count:
                self.scale, self.peak = float(sizes.max()), reference[new[sizes.argmax()]].copy()
            self.count, self.budget = self.count + len(new), self.budget - len(new)
        return _assembled(len(points), groups)[first]

    def _obtain(self, points: Points) -> Values:
        """The values at different points, from the checkpoint or else from the function."""
        unknown, groups = self._stored.find(points)
        missing = np.flatnonzero(unknown)
        for start in range(0, len(missing), self._batch):
            rows = missing[start : start + self._batch]
            groups.append((rows, self._keep(points[rows], self._evaluate(points[rows]))))
        values = _assembled(len(points), groups)
        with np.errstate(over="ignore"):
            values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
        check_finite(values, lambda: points)  # pyright: ignore[reportArgumentType]
        self.eps = max(self.eps, float(np.finfo(values.dtype).eps))
        return values

    def _keep(self, points: Points, values: Values) -> Values:
        """Store a batch's finite samples, and only then refuse the others."""
        finite = finite_rows(values)
        if self._checkpoint and finite.any():
            self._checkpoint.append(points[finite], values[finite])
        try:
            check_finite(values, lambda: points)  # pyright: ignore[reportArgumentType]
        except ValueError as error:
            failure = NotFiniteError(*error.args)
            if not np.isnan(values).any():
                pole = points[finite.argmin()]
                failure.pole = (pole - centres(self.domain)) / half_widths(self.domain)
            raise failure from None
        return values

    def _evaluate(self, points: Points) -> Values:
        try:
            values = self._untraced(points) if self._batched else self._traced(points)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "`approximate` and `cubature` pick their points from concrete values, so they "
                "cannot run under `jit`, `vmap` or `grad`. Call them outside, and inside use "
                "`chebylat.interpolate(f, p.lattice)` or `chebylat.quadrature`."
            ) from error
        if self._layout not in (None, values.shape[1:]):
            raise ValueError(
                f"The function's values changed shape, from {self._layout} to {values.shape[1:]}. "
                "With `batched=True` it must return (m, *value_shape) for any number of points m."
            )
        self._layout = values.shape[1:]
        return values

    def _untraced(self, points: Points) -> Values:
        """With x64 off too, a simulator's doubles reach the checkpoint whole."""
        results = []

        def recorded(x: np.ndarray) -> Any:
            results.append(self._f(x))
            return results[0]

        checked = np.array(sample(recorded if accepts(self._f, 1) else self._f, points, True))
        raw = np.array(results[0])
        return raw if raw.dtype in (np.float64, np.complex128) else checked

    def _traced(self, points: Points) -> Values:
        """Whole batches, or else single points: two compilations in all, and no padding to pay."""
        if self._compiled is not None:
            chunks = [points] if len(points) == self._batch else points[:, None]
            try:
                return np.concatenate([np.asarray(self._compiled(chunk)) for chunk in chunks])
            except TypeError as error:
                # `jit` also traces what does not depend on the point, which `vmap` alone leaves be.
                if not isinstance(error.__cause__, jax.errors.JAXTypeError):
                    raise
                self._compiled = None
        return np.asarray(sample(self._f, jax.device_put(points)))


def _assembled(count: int, groups: list[tuple[np.ndarray, Values]]) -> Values:
    """One array from groups of rows and their values."""
    dtype = np.result_type(*{values.dtype for _, values in groups})
    whole = np.empty((count, *groups[0][1].shape[1:]), dtype)
    for rows, values in groups:
        whole[rows] = values
    return whole
