"""A batch of pieces, as arrays with one row for each."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from .._lattice.breaks import rounded
from .._lattice.tree import Boxes
from .._sampling.cache import Points


def precision() -> np.finfo:
    """That of the points at which the result will be evaluated, which x64 decides."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


@dataclass(frozen=True, eq=False)
class _RowwiseBatch:
    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(batch, name) for batch in batches]) for name in names))


@dataclass(frozen=True, eq=False)
class Pieces(_RowwiseBatch):
    """Boxes to sample.

    Attributes:
        margins: How many `steps` the samples keep from each face, where f may jump.
        worst_points: The sample that was matched worst, which a check must match. It may be NaN.
        stalls: For how many rounds in a row rounding could explain the error.
    """

    boxes: Boxes
    margins: Int[np.ndarray, "count dim 2"]
    worst_points: Points
    stalls: Int[np.ndarray, " count"]

    @property
    def widths(self) -> Float[np.ndarray, "count dim"]:
        return self.boxes[..., 1] - self.boxes[..., 0]

    @property
    def centres(self) -> Points:
        return self.boxes[..., 0] / 2 + self.boxes[..., 1] / 2

    @property
    def steps(self) -> Float[np.ndarray, "count dim"]:
        """The spacing of floating-point numbers along each axis, where it is widest."""
        spacing = float(precision().eps) * abs(self.boxes).max(axis=2)
        return np.maximum(spacing, float(precision().tiny))

    @cached_property
    def inner(self) -> Boxes:
        """The boxes without their margins."""
        depths = np.minimum(self.margins * self.steps[..., None], self.widths[..., None] / 4)
        return np.where(self.margins > 0, rounded(self.boxes + depths * [1, -1]), self.boxes)

    def spread(self, reference: Float[np.ndarray, "m dim"]) -> Float[np.ndarray, "count m dim"]:
        """Points of [-1, 1]^dim in each box, with ±1 landing exactly on its faces."""
        low, high = np.moveaxis(self.boxes[:, None], -1, 0)
        return np.where(reference == 1, high, low + (high - low) * ((reference + 1) / 2))


@dataclass(frozen=True, eq=False)
class Fitted(Pieces):
    """Pieces with their interpolants. All errors are absolute.

    Attributes:
        estimates: The error that the last coefficients suggest.
        measured: The largest error at a sample, which is the worst point.
        roughest: The node at which the last coefficients add up to most.
    """

    coefficients: Inexact[np.ndarray, "count size *value"]
    estimates: Float[np.ndarray, " count"]
    measured: Float[np.ndarray, " count"]
    roughest: Points

    @property
    def errors(self) -> Float[np.ndarray, " count"]:
        return np.maximum(self.estimates, self.measured)
