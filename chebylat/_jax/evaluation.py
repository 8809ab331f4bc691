"""One call of the evaluation primitive, reduced to some series at a list of points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import is_few
from .chunks import each, fitting_memory, map_chunks, typical
from .fusion import stored
from .shards import Shards

# A CPU takes the members of a batch in chunks, to keep to its cache: as many at once as have so
# many points, and so many numbers. These decide only the time (benchmarks/small.py and sizes.py).
_CHUNK_POINTS = 2**11
_CHUNK_NUMBERS = 2**18
# With so many points, a member repays a chunk of its own.
_MANY_POINTS = 2**12

# Several partial derivatives, each as how often it is taken along each axis.
DerivativeOrders = tuple[tuple[int, ...], ...]
# The same, each as the axes along which it is taken, in order. That stays short with many axes.
Derivatives = tuple[tuple[int, ...], ...]
Coordinates = Float[Array, "dim points"]


def raised(order: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """One more derivative along `axis`."""
    return (*order[:axis], order[axis] + 1, *order[axis + 1 :])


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


class Slopes(Protocol):
    """The change of many series as their points move, and its transpose in the move."""

    def along(
        self, data: Float[Array, "series size"], x: Coordinates, move: Coordinates, /
    ) -> Float[Array, "series 1 points"]: ...

    def pull_back(
        self,
        data: Float[Array, "series size"],
        x: Coordinates,
        weights: Float[Array, "series 1 points"],
        /,
    ) -> Coordinates: ...


@dataclass(frozen=True)
class Work:
    """Some `derivatives` of a batch of series of `dim` variables, or the transpose of that.

    Each of so many `members` has so many `series`, which share so many `points`. In memory,
    the axis of the series follows that of their data if `series_last`.
    """

    derivatives: Derivatives
    dim: int
    members: int
    series: int
    points: Any  # an integer, or one of `jax.export`'s symbols
    itemsize: int
    transposed: bool
    on_cpu: bool = True
    series_last: bool = False

    @functools.cached_property
    def orders(self) -> DerivativeOrders:
        return tuple(tuple(map(axes.count, range(self.dim))) for axes in self.derivatives)

    @property
    def copies(self) -> int:
        return self.members * self.series

    @property
    def has_many_points(self) -> bool:
        return typical(self.points) >= _MANY_POINTS

    @property
    def members_by_points(self) -> int:
        """How many members have a CPU chunk's worth of points."""
        return min(max(_CHUNK_POINTS // typical(self.points), 1), self.members)

    def members_by_numbers(self, size: int) -> int:
        """Likewise of numbers, with `size` to a series."""
        return min(max(_CHUNK_NUMBERS // (self.series * size), 1), self.members)

    def members_in_memory(self, footprint: int) -> int:
        """How many members a GPU takes at once, if each stores `footprint` numbers."""
        return min(fitting_memory(footprint, self.itemsize), self.members)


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

    def slopes(self, work: Work) -> Slopes | None:
        """A way to the series' slopes that is quicker than evaluating each partial derivative."""
        ...


@dataclass(frozen=True)
class Task:
    """The static part of a call.

    `batch` and `series` count axes. The last `components` of the series' axes come after the data's
    own axis, as they do in a `Series`. A transpose outside the primitive could be lifted out of a
    user's loop, where XLA would no longer see it cancel.
    """

    source: Source
    dim: int
    derivatives: Derivatives
    batch: int
    series: int
    components: int

    @property
    def order_axis(self) -> int:
        return self.batch + self.series

    @property
    def data_axis(self) -> int:
        return self.order_axis - self.components


def _orders_apart(run: Callable[..., Array], task: Task) -> Array:
    """The values, by a `run` for each order."""

    def alone(axes: tuple[int, ...]) -> Array:
        values = run(task=replace(task, derivatives=(axes,)))
        # A gradient goes on to interleave the axes.
        return stored(values) if axes and task.dim > 1 else values

    return jnp.concatenate([alone(axes) for axes in task.derivatives], task.order_axis)


def run(
    data: Array, x: Array, *, task: Task, transposed: bool, devices: int = 1, on_cpu: bool = True
) -> Array:
    """The values, or if `transposed`, the data's share of the given weights."""
    if transposed:
        shares = _run(data, x, task, transposed, devices, on_cpu)
        return jnp.moveaxis(shares, -1, task.data_axis)
    return _run(jnp.moveaxis(data, task.data_axis, -1), x, task, transposed, devices, on_cpu)


def _run(data: Array, x: Array, task: Task, transposed: bool, devices: int, on_cpu: bool) -> Array:
    point_shape = x.shape[task.batch : -1]
    lead = data.shape[: task.order_axis]
    if 0 in point_shape + lead:
        tail = (task.source.size,) if transposed else (len(task.derivatives), *point_shape)
        return jnp.zeros(lead + tail, x.dtype)
    shapes = lead[: task.batch], lead[task.batch :], point_shape
    batch, series, points = (Shards(shape, devices) for shape in shapes)
    counts = (typical(math.prod(batch.shape)), typical(math.prod(series.shape)))
    sizes = *counts, math.prod(point_shape), x.dtype.itemsize
    work = Work(task.derivatives, task.dim, *sizes, transposed)
    work = replace(work, on_cpu=on_cpu, series_last=task.components > 0)
    plan = task.source.plan(work)
    if plan.orders_apart:
        again = functools.partial(_run, data, x, transposed=False, devices=devices, on_cpu=on_cpu)
        return _orders_apart(again, task)

    method = plan.evaluator.spread if transposed else plan.evaluator.evaluate
    compute = method if plan.broadcasts else functools.partial(each, method)

    # From here on, the first axis holds the members of one chunk.
    def at_points(data: Array, x: Array) -> Array:
        x = points.group(jnp.moveaxis(x, -1, 1), 2)
        if transposed:
            shares = points.map(compute, (3, 2))(points.group(data, 3), x)
            return shares.sum(range(len(points.counts)))
        return points.ungroup(points.map(compute, (None, 2), 3)(data, x), 3)

    def chunk(data: Array, x: Array) -> Array:
        return series.ungroup(series.map(at_points, (1, None), 1)(series.group(data, 1), x), 1)

    def members(data: Array, x: Array) -> Array:
        if plan.members == work.members:
            return chunk(data, x)
        return map_chunks(chunk, plan.members, data, x, axis=0)

    return batch.ungroup(batch.map(members)(batch.group(data, 0), batch.group(x, 0)), 0)


def quick_slopes(task: Task, data: Array, points: int, on_cpu: bool = True) -> Slopes | None:
    """What `run_slopes` needs, if it is quicker than the partial derivatives at so many points."""
    series = math.prod(data.shape) // task.source.size
    if task.batch or len(task.derivatives) > 1 or is_few(series) or 0 in (series, points):
        return None
    work = Work(task.derivatives, task.dim, 1, typical(series), points, data.dtype.itemsize, False)
    return task.source.slopes(replace(work, on_cpu=on_cpu, series_last=task.components > 0))


def run_slopes(
    slopes: Slopes, data: Array, x: Array, given: Array, task: Task, transposed: bool, devices: int
) -> Array:
    """The values' change for a `given` move, or if `transposed`, the move's share of weights."""
    point_shape = x.shape[:-1]
    points = Shards(point_shape, devices)
    data = jnp.moveaxis(data, task.data_axis, -1)
    rows = data.reshape(-1, task.source.size)

    def by_axis(array: Array) -> Array:
        return points.group(jnp.moveaxis(array, -1, 0), 1)

    if transposed:
        weights = points.group(given.reshape(-1, 1, *point_shape), 2)
        shares = points.map(slopes.pull_back, (None, 1, 2), 1)(rows, by_axis(x), weights)
        return jnp.moveaxis(points.ungroup(shares, 1), 0, -1)
    change = points.map(slopes.along, (None, 1, 1), 2)(rows, by_axis(x), by_axis(given))
    return points.ungroup(change, 2).reshape(*data.shape[:-1], 1, *point_shape)
