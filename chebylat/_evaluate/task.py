"""One call of the evaluation primitive, reduced to some series at a list of points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from .chunks import each, typical
from .patches import DerivativeOrders
from .shards import Shards

# Members of a batch that have this many points each take turns, to keep to the cache. This
# decides only the time (benchmarks/evaluation.py).
_POINTS_FOR_A_TURN = 4096


class Evaluator(Protocol):
    """An algorithm, and its transpose in the data."""

    def evaluate(
        self, data: Float[Array, "copies size"], x: Float[Array, "dim points"], /
    ) -> Float[Array, "copies orders points"]: ...

    def spread(
        self, weights: Float[Array, "copies orders points"], x: Float[Array, "dim points"], /
    ) -> Float[Array, "copies size"]: ...


@dataclass(frozen=True)
class Work:
    """The derivatives `orders` of so many series at so many points, or the transpose of that."""

    orders: DerivativeOrders
    copies: int
    points: Any  # an integer, or one of `jax.export`'s symbols
    itemsize: int
    transposed: bool


class Source(Protocol):
    """A hashable description of what the data mean."""

    @property
    def size(self) -> int: ...

    def evaluator(self, work: Work) -> Evaluator: ...


@dataclass(frozen=True)
class Task:
    """The static part of a call. `batch` and `series` count axes."""

    source: Source
    orders: DerivativeOrders
    batch: int
    series: int

    @property
    def order_axis(self) -> int:
        return self.batch + self.series


def _vmaps(function: Callable, shards: Shards, in_axes: Any = 0, out_axes: int = 0) -> Callable:
    for _ in shards.counts:
        function = jax.vmap(function, in_axes, out_axes)
    return function


def run(data: Array, x: Array, *, task: Task, transposed: bool, devices: int = 1) -> Array:
    """The values, or if `transposed`, the data's share of the given weights."""
    point_shape = x.shape[task.batch : -1]
    lead = data.shape[: task.order_axis]
    if 0 in point_shape + lead:
        tail = (task.source.size,) if transposed else (len(task.orders), *point_shape)
        return jnp.zeros(lead + tail, x.dtype)
    shapes = lead[: task.batch], lead[task.batch :], point_shape
    batch, series, points = (Shards(shape, devices) for shape in shapes)
    count = math.prod(point_shape)
    in_turn = not is_symbolic_dim(count) and count >= _POINTS_FOR_A_TURN and batch.members != 1
    copies = typical(math.prod(series.shape if in_turn else lead))
    work = Work(task.orders, copies, count, x.dtype.itemsize, transposed)
    evaluator = task.source.evaluator(work)

    def at_points(data: Array, x: Array) -> Array:
        x = points.group(jnp.moveaxis(x, -1, 0), 1)
        if transposed:
            shares = _vmaps(evaluator.spread, points, (2, 1))(points.group(data, 2), x)
            return shares.sum(range(len(points.counts)))
        return points.ungroup(_vmaps(evaluator.evaluate, points, (None, 1), 2)(data, x), 2)

    def member(data: Array, x: Array) -> Array:
        return series.ungroup(_vmaps(at_points, series, (0, None))(series.group(data, 0), x), 0)

    def members(*arrays: Array) -> Array:
        return lax.map(lambda pair: member(*pair), arrays) if in_turn else each(member, *arrays)

    return batch.ungroup(_vmaps(members, batch)(batch.group(data, 0), batch.group(x, 0)), 0)
