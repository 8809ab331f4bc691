"""One call of the evaluation primitive, reduced to some series at a list of points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kernels.fusion import stored
from .chunks import each, map_chunks, typical
from .patches import DerivativeOrders
from .shards import Shards

# The members of a batch take turns, to keep to a CPU's cache: as many at once as have so many
# points, and so many numbers. These decide only the time (benchmarks/small.py and sizes.py).
_POINTS_IN_A_TURN = 2**11
_NUMBERS_IN_A_TURN = 2**18
# With so many points, a member repays a turn of its own on any device.
_MANY_POINTS = 2**12


class Cost(NamedTuple):
    """A rough run time in nanoseconds. It is fitted to timings, and only chooses an algorithm."""

    once: float
    per_point: float

    @staticmethod
    def never() -> "Cost":
        return Cost(math.inf, 0)

    def at(self, points: int) -> float:
        return self.once + self.per_point * points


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
    """The derivatives `orders` of a batch of series, or the transpose of that.

    Each of so many `members` has so many `series`, which share so many `points`.
    """

    orders: DerivativeOrders
    members: int
    series: int
    points: Any  # an integer, or one of `jax.export`'s symbols
    itemsize: int
    transposed: bool
    on_cpu: bool = True

    @property
    def copies(self) -> int:
        return self.members * self.series

    @property
    def has_many_points(self) -> bool:
        return typical(self.points) >= _MANY_POINTS

    @property
    def members_by_points(self) -> int:
        """How many members have a turn's worth of points, or else 1."""
        return max(_POINTS_IN_A_TURN // typical(self.points), 1)

    def members_by_numbers(self, size: int) -> int:
        """Likewise of numbers, with `size` to a series."""
        return max(_NUMBERS_IN_A_TURN // (self.series * size), 1)

    def turn(self, members: int) -> "Work":
        """The share of at most so many members. A GPU has no use for turns that are short."""
        if self.on_cpu or self.has_many_points:
            return replace(self, members=min(members, self.members))
        return self


class Plan(NamedTuple):
    """How to do some work.

    Attributes:
        evaluator: The algorithm.
        members: How many it takes at once.
        broadcasts: Whether it takes them as a first axis, which is sooner traced than `vmap`.
        orders_apart: Whether it takes each order alone.
    """

    evaluator: Evaluator
    members: int
    broadcasts: bool = False
    orders_apart: bool = False


class Source(Protocol):
    """A hashable description of what the data mean."""

    @property
    def size(self) -> int: ...

    def plan(self, work: Work) -> Plan: ...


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


def _orders_apart(run: Callable[..., Array], task: Task) -> Array:
    """The values, by a `run` for each order."""

    def alone(order: tuple[int, ...]) -> Array:
        values = run(task=replace(task, orders=(order,)))
        # A gradient goes on to interleave the axes.
        return stored(values) if any(order) and len(order) > 1 else values

    return jnp.concatenate([alone(order) for order in task.orders], task.order_axis)


def run(
    data: Array, x: Array, *, task: Task, transposed: bool, devices: int = 1, on_cpu: bool = True
) -> Array:
    """The values, or if `transposed`, the data's share of the given weights."""
    point_shape = x.shape[task.batch : -1]
    lead = data.shape[: task.order_axis]
    if 0 in point_shape + lead:
        tail = (task.source.size,) if transposed else (len(task.orders), *point_shape)
        return jnp.zeros(lead + tail, x.dtype)
    shapes = lead[: task.batch], lead[task.batch :], point_shape
    batch, series, points = (Shards(shape, devices) for shape in shapes)
    counts = (typical(math.prod(batch.shape)), typical(math.prod(series.shape)))
    work = Work(task.orders, *counts, math.prod(point_shape), x.dtype.itemsize, transposed, on_cpu)
    plan = task.source.plan(work)
    if plan.orders_apart:
        again = functools.partial(run, data, x, transposed=False, devices=devices, on_cpu=on_cpu)
        return _orders_apart(again, task)

    method = plan.evaluator.spread if transposed else plan.evaluator.evaluate
    compute = method if plan.broadcasts else functools.partial(each, method)

    # From here on, the first axis holds the members of one turn.
    def at_points(data: Array, x: Array) -> Array:
        x = points.group(jnp.moveaxis(x, -1, 1), 2)
        if transposed:
            shares = _vmaps(compute, points, (3, 2))(points.group(data, 3), x)
            return shares.sum(range(len(points.counts)))
        return points.ungroup(_vmaps(compute, points, (None, 2), 3)(data, x), 3)

    def turn(data: Array, x: Array) -> Array:
        return series.ungroup(_vmaps(at_points, series, (1, None), 1)(series.group(data, 1), x), 1)

    def members(data: Array, x: Array) -> Array:
        if plan.members == work.members:
            return turn(data, x)
        return map_chunks(turn, plan.members, data, x, axis=0)

    return batch.ungroup(_vmaps(members, batch)(batch.group(data, 0), batch.group(x, 0)), 0)
