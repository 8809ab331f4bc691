"""The samples of a user's function: counted, checked, cached and kept in a checkpoint."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._jax.processes import finite_rows
from .._kernels.inputs import X64_REMEDY
from .._lattice.arguments import (
    MOST_NODES,
    Domain,
    DomainLike,
    check_domain,
    check_sparse_dim,
    integer,
)
from .._lattice.box import centres, check_resolved, from_reference, half_widths
from .._series.interpolate import check_finite
from .cache import Point, Points, SampleCache, Values, assembled, first_occurrences
from .calling import Caller
from .checkpoint import Checkpoint
from .recheck import rows_to_recheck

_FEWEST_POINTS = 16
# How many eps two runs of one function may differ by, as sums in another order do. A choice.
_REPEATABLE = 100

_BatchSampler = Callable[[Points], Values]


class NotFiniteError(ValueError):
    """A sample is NaN or infinite. `pole` is the point of an infinite one, on [-1, 1]^dim."""

    pole: Point | None = None


class Sampler:
    """A function on a box, sampled at points of [-1, 1]^dim, and at none of them twice.

    Attributes:
        count: The number of different points asked for. Those of a checkpoint count when they are
            asked for, so that a rerun takes the same steps.
        reserve: The part of `max_points` that is kept for the check of the result.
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
        self.dim = check_sparse_dim(len(self.domain))
        self._max_points = min(integer(max_points, "max_points", _FEWEST_POINTS), MOST_NODES)
        self.caller = Caller(f, batched, batch_size)
        check_resolved(self.domain, self.caller.precision)
        self.count = 0
        self.reserve = 0
        self.scale = 0.0
        self.peak = np.zeros(self.dim)
        self.eps = 0.0
        self._unrounded_scale = 0.0
        self._asked = SampleCache()
        self._stored = SampleCache()
        self._checkpoint: Checkpoint | None = None

    @property
    def left(self) -> int:
        """The number of points that may yet be asked for."""
        return self._max_points - self.count

    @property
    def budget(self) -> int:
        """The number of points that the search may yet ask for."""
        return max(0, self.left - self.reserve)

    @property
    def resolution(self) -> Float[np.ndarray, " dim"]:
        """The rounding error of each coordinate that the function works with, on [-1, 1]."""
        offsets = np.abs(self.domain).max(axis=1) / half_widths(self.domain)
        return np.maximum(self.eps, float(np.finfo(self.caller.precision.name).eps) * offsets)

    @property
    def is_single(self) -> bool:
        """Whether its values are in single precision."""
        return self.eps > float(np.finfo(np.float64).eps)

    @property
    def real_dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.is_single else np.float64)

    @contextlib.contextmanager
    def resuming(self, path: Any, tol: float) -> Iterator[None]:
        """Hold the checkpoint at `path`, if it agrees with the function to `tol`, and add to it."""
        if path is None:
            yield
            return
        with contextlib.closing(Checkpoint(path, self.domain)) as checkpoint:
            if (stored := checkpoint.read()) is not None:
                self._verify(checkpoint, *stored, tol)
                self._stored.add(*stored)
            self._checkpoint = checkpoint
            yield

    def _verify(self, checkpoint: Checkpoint, points: Points, values: Values, tol: float) -> None:
        """Ask again for a few stored samples, and refuse the file if any has changed."""
        repeatable = _REPEATABLE * float(np.finfo(values.dtype).eps)
        allowed = max(tol, repeatable) * magnitudes(values).max()
        rows = rows_to_recheck(points, values, self.domain, self.caller.precision, allowed)
        for start in range(0, len(rows), self.caller.batch_size):
            batch = rows[start : start + self.caller.batch_size]
            fresh = self.caller(points[batch])
            checkpoint.check_layout(fresh)
            if not (agrees := magnitudes(fresh - values[batch]) <= allowed).all():
                row = batch[agrees.argmin()]
                checkpoint.refuse(
                    f"is from another function, or the noise is above `tol`: at "
                    f"{tuple(points[row].tolist())} it holds {values[row]}, but the function "
                    f"returns {fresh[agrees.argmin()]}"
                )

    def check_reachable(self, tol: float | None) -> None:
        if tol is not None and tol < self.eps:
            remedy = f"{X64_REMEDY}, or" if self.is_single else "Even with x64,"
            raise ValueError(
                f"`tol` is {tol:g}, below the rounding error of the function's values, "
                f"{self.eps:.1e}. {remedy} raise `tol`."
            )

    def underflows(self, size: float, tol: float | None) -> bool:
        """Whether underflow takes more than `tol` of a result of this size, or half its digits."""
        return size < float(np.finfo(self.real_dtype).tiny) / (tol or math.sqrt(self.eps))

    def check_underflow(self, tol: float | None) -> None:
        if self._unrounded_scale and self.underflows(self._unrounded_scale, tol):
            raise ValueError(
                f"The largest sample is {self._unrounded_scale:.1e}, so small that "
                f"{self.real_dtype} underflows. {self.scaling_remedy()} the function."
            )

    def scaling_remedy(self) -> str:
        return f"{X64_REMEDY}, or scale" if self.is_single else "Scale"

    def in_box(self, reference: Points) -> Points:
        """The points as the function gets them."""
        points = np.empty_like(reference)
        for axis, bounds in enumerate(self.domain):
            mapped = from_reference(bounds, reference[:, axis])
            # Adding zero turns −0.0 into 0.0.
            points[:, axis] = mapped.astype(self.caller.precision) + 0
        return points

    def to_reference(self, points: Points) -> Points:
        return np.clip((points - centres(self.domain)) / half_widths(self.domain), -1, 1)

    def __call__(self, reference: Points) -> Values:
        return self._sample(self.in_box(reference), reference, self._sample_batch)

    def finite_or_not(self, points: Points) -> Values:
        """The values at points of the box itself, which resolve more near 0 than [-1, 1] does.

        Those that are not finite are returned too, but not kept.
        """
        return self._sample(points, self.to_reference(points), self._try_batch)

    def count_unknown(self, points: Points) -> int:
        return int(self._asked.find(points)[0].sum())

    def samples(self) -> tuple[Points, Values]:
        """All that it has returned and kept, at points of the box."""
        return self._asked.everything()

    @contextlib.contextmanager
    def limited_to(self, count: int) -> Iterator[None]:
        """Let a first attempt see only so many of the points that are left."""
        whole, reserve = self._max_points, self.reserve
        self._max_points = min(whole, self.count + count)
        try:
            yield
        finally:
            self._max_points, self.reserve = whole, reserve

    def _sample(self, points: Points, reference: Points, sample_batch: _BatchSampler) -> Values:
        unknown, groups = self._asked.find(points)
        first = first_occurrences(points)
        new = np.flatnonzero(unknown & (first == np.arange(len(points))))
        if len(new):
            asked = points if len(new) == len(points) else points[new]
            values = self._obtain(asked, sample_batch)
            groups.append((new, self._keep(asked, values, reference[new])))
        return assembled(len(points), groups)[first]

    def _keep(self, points: Points, values: Values, reference: Points) -> Values:
        """New values in a type of JAX's, which with x64 off is single precision."""
        finite = finite_rows(values)
        sizes = np.where(finite, magnitudes(values), 0)
        self._unrounded_scale = max(self._unrounded_scale, float(sizes.max()))
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        self.eps = max(self.eps, float(np.finfo(dtype).eps))
        if sizes.max() > float(np.finfo(dtype).max):
            raise ValueError(
                f"The sample at the point {tuple(points[sizes.argmax()].tolist())} has the size "
                f"{sizes.max():.1e}, which overflows {dtype}. {self.scaling_remedy()} the function."
            )
        if values.dtype != dtype:
            values = values.astype(dtype)
            sizes = np.where(finite, magnitudes(values), 0)
        if sizes.max() > self.scale or self._asked.is_empty:
            self.scale = float(sizes.max())
            self.peak = reference[sizes.argmax()].copy()
        kept = slice(None) if finite.all() else finite
        self._asked.add(points[kept], values[kept])
        return values

    def probe(self, points: Points) -> Values:
        """The values at points of the box where the function may be singular, finite or not.

        They count as samples, but are not kept, and do not change `scale`.
        """
        self.count += len(points)
        size = self.caller.batch_size
        with np.errstate(all="ignore"):
            batches = [self._or_nan(points[i : i + size]) for i in range(0, len(points), size)]
            values = np.concatenate(batches)
            return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))

    def _or_nan(self, points: Points) -> Values:
        """Python's own floats raise an error where an array would hold a NaN or an infinity."""
        try:
            return self.caller(points)
        except ArithmeticError:
            if len(points) > 1:
                return np.concatenate([self._or_nan(point) for point in points[:, None]])
            if self.caller.last is None:
                raise
            return np.full_like(self.caller.last, np.nan)

    def _obtain(self, points: Points, sample_batch: _BatchSampler) -> Values:
        """The values at different points, from the checkpoint or else from the function."""
        unknown, groups = self._stored.find(points)
        missing = np.flatnonzero(unknown)
        self.count += len(points)
        for start in range(0, len(missing), self.caller.batch_size):
            rows = missing[start : start + self.caller.batch_size]
            groups.append((rows, sample_batch(points[rows])))
        return assembled(len(points), groups)

    def _stored_if_finite(self, points: Points, values: Values) -> Values:
        if self._checkpoint and (finite := finite_rows(values)).any():
            self._checkpoint.append(points[finite], values[finite])
        return values

    def _try_batch(self, points: Points) -> Values:
        with np.errstate(all="ignore"):
            return self._stored_if_finite(points, self._or_nan(points))

    def _sample_batch(self, points: Points) -> Values:
        """It stores the finite samples, and only then refuses the others."""
        values = self._stored_if_finite(points, self.caller(points))
        try:
            check_finite(values, lambda: points)  # pyright: ignore[reportArgumentType]
        except ValueError as error:
            failure = NotFiniteError(*error.args)
            if not np.isnan(values).any():
                failure.pole = self.to_reference(points[~finite_rows(values)])[0]
            raise failure from None
        return values
