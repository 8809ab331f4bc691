"""Evaluation at points, as a JAX primitive.

The best algorithm depends on the number of points and of series, which `jax.vmap` hides from
ordinary code. A primitive sees them: its batching rule turns a mapped axis into more points or
more series, and the algorithm is chosen only when the program is lowered. Its derivatives are
evaluations of the series' derivatives, so autodiff stores nothing per mode and point.

`evaluate_p` maps data (*batch, ..., size, ...) and points (*batch, *points, dim) to values
(*batch, *series, orders, *points). `spread_p` is its transpose in the data, which are a series'
coefficients or a table's samples.

For many series at shared points, a derivative in the points would take each partial derivative of
each series, only to sum them. `along_p` maps a move of the points straight to the values' change,
and `pull_back_p` is its transpose in the move.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from .arrays import copied_to, is_few, transpose
from .chunks import typical
from .evaluation import Source, Task, quick_slopes, run, run_slopes
from .fusion import devices_of, lower_bare, stored
from .internals import define_batching

# A derivative is set up before `vmap` may add points, so it reckons with at least so many. This
# decides only the time.
_LIKELY_POINTS = 1000


def evaluate_source(
    source: Source, data: Float[Array, "..."], x: Float[Array, "*points dim"], *, data_first: bool
) -> Float[Array, "..."]:
    """Values of shape (*points, *series), from data (size, *series) or (*series, size)."""
    series = data.ndim - 1
    task = Task(source, x.shape[-1], ((),), 0, series, components=series * data_first)
    # Under `shard_map`, these ones make both operands vary over the same mesh axes.
    one = jnp.ones_like(x, shape=()) * jnp.ones_like(data, shape=())
    values = evaluate_p.bind(data * one, x * one, task=task).squeeze(series)
    return jnp.moveaxis(values, range(series), range(-series, 0))


def _result_type(data: Any, x: Any, *, task: Task, transposed: bool) -> Any:
    def axes(aval: Any) -> list[tuple[int, Any]]:
        return list(zip(aval.shape, [*aval.sharding.spec, *[None] * aval.ndim], strict=False))

    given = axes(data)
    if not transposed:
        del given[task.data_axis]
    pairs = zip(given, axes(x)[: task.batch], strict=False)
    result = [(n, name or other) for (n, name), (_, other) in pairs]
    result += given[task.batch : task.order_axis]
    if transposed:
        result.insert(task.data_axis, (task.source.size, None))
    else:
        result += [(len(task.derivatives), None), *axes(x)[task.batch : -1]]
    shape, spec = zip(*result, strict=True)
    sharding = (data if x.sharding.mesh.empty else x).sharding.update(spec=PartitionSpec(*spec))
    return x.update(shape=shape, sharding=sharding, weak_type=False)


def _along_each_axis(task: Task) -> Task:
    """A task that takes one more derivative: along the first axis, then the second, and so on."""
    pairs = itertools.product(range(task.dim), task.derivatives)
    return replace(task, derivatives=tuple(tuple(sorted((*own, axis))) for axis, own in pairs))


def _raised(task: Task, with_values: bool = True) -> tuple[Task, list[list[int]]]:
    """The same with no repeats, and where it puts those along each axis."""
    higher = _along_each_axis(task).derivatives
    distinct = tuple(dict.fromkeys((task.derivatives if with_values else ()) + higher))
    places = np.reshape([distinct.index(axes) for axes in higher], (task.dim, -1))
    return replace(task, derivatives=distinct), places.tolist()


def _select(values: Array, places: Any, task: Task) -> Array:
    axis = task.order_axis
    return jnp.concatenate([lax.index_in_dim(values, place, axis) for place in places], axis)


def _component(dx: Array, axis: int, task: Task) -> Array:
    """One coordinate of the points' tangent, shaped to broadcast against values."""
    return jnp.expand_dims(dx[..., axis], range(task.batch, task.order_axis + 1))


def _change(slopes: Array, dx: Array, axis: int, task: Task) -> Array:
    """How the values change as the points move along one axis."""
    step = _component(dx, axis, task)
    if not task.series:
        return slopes * step
    # The transpose sums products over the series. A CPU does that far sooner if the sum is written
    # out, or else if the products are stored first.
    if is_few(math.prod(slopes.shape[task.batch : task.order_axis + 1])):
        return slopes * copied_to(step, slopes.shape)
    return slopes * stored(step * jnp.ones_like(slopes))


def _total_change(jet: Array, places: list[list[int]], dx: Array, task: Task) -> Array:
    changes = (_change(_select(jet, row, task), dx, i, task) for i, row in enumerate(places))
    return functools.reduce(jnp.add, changes)


def _moves(dx: Array, task: Task) -> Array:
    """The points' tangent, to broadcast against values with an axis `dim` before their orders."""
    units = [*range(task.batch, task.order_axis), task.order_axis + 1]
    return jnp.expand_dims(jnp.moveaxis(dx, -1, task.batch), units)


def _change_in_many_axes(data: Array, x: Array, dx: Array, task: Task) -> Array:
    """`_total_change` as one sum, in a program that does not grow with the axes."""
    slopes = evaluate_p.bind(data, x, task=_along_each_axis(task))
    lead, points = slopes.shape[: task.order_axis], slopes.shape[task.order_axis + 1 :]
    slopes = slopes.reshape(*lead, task.dim, len(task.derivatives), *points)
    return (slopes * _moves(dx, task)).sum(task.order_axis)


def _evaluate_jvp(primals: Any, tangents: Any, *, task: Task) -> tuple[Array, Array]:
    data, x = primals
    d_data, dx = tangents
    if isinstance(dx, ad.Zero):
        values = evaluate_p.bind(data, x, task=task)
        changes = []
    elif quick_slopes(task, data, max(typical(math.prod(x.shape[:-1])), _LIKELY_POINTS)):
        values = evaluate_p.bind(data, x, task=task)
        changes = [along_p.bind(data, x, dx, task=task)]
    elif not is_few(task.dim):
        values = evaluate_p.bind(data, x, task=task)
        changes = [_change_in_many_axes(data, x, dx, task)]
    else:
        higher, places = _raised(task)
        jet = evaluate_p.bind(data, x, task=higher)
        values = _select(jet, range(len(task.derivatives)), task)
        changes = [_total_change(jet, places, dx, task)]
    if not isinstance(d_data, ad.Zero):
        changes.append(evaluate_p.bind(d_data, x, task=task))
    return values, functools.reduce(jnp.add, changes)


def _spread_jvp(primals: Any, tangents: Any, *, task: Task) -> tuple[Array, Array]:
    weights, x = primals
    d_weights, dx = tangents
    changes = [] if isinstance(d_weights, ad.Zero) else [spread_p.bind(d_weights, x, task=task)]
    if not isinstance(dx, ad.Zero):
        moved = jnp.expand_dims(weights, task.order_axis) * _moves(dx, task)
        moved = lax.collapse(moved, task.order_axis, task.order_axis + 2)
        changes.append(spread_p.bind(moved, x, task=_along_each_axis(task)))
    return spread_p.bind(weights, x, task=task), functools.reduce(jnp.add, changes)


def _batch(operands: Any, axes: Any, *, task: Task, transposed: bool) -> tuple[Array, int]:
    data, x = operands
    data_axis, x_axis = axes
    primitive = spread_p if transposed else evaluate_p
    if x_axis is None:
        data = jnp.moveaxis(data, data_axis, task.batch)
        return primitive.bind(data, x, task=replace(task, series=task.series + 1)), task.batch
    if data_axis is None and not transposed:
        x = jnp.moveaxis(x, x_axis, task.batch)
        return primitive.bind(data, x, task=task), task.order_axis + 1
    x = jnp.moveaxis(x, x_axis, 0)
    if data_axis is None:
        data = jnp.broadcast_to(data, (len(x), *data.shape))
        data_axis = 0
    data = jnp.moveaxis(data, data_axis, 0)
    return primitive.bind(data, x, task=replace(task, batch=task.batch + 1)), 0


def _transpose(cotangent: Any, _: Any, x: Array, *, task: Task, transposed: bool) -> list[Any]:
    primitive = evaluate_p if transposed else spread_p
    return [primitive.bind(ad.instantiate_zeros(cotangent), x, task=task), None]


def _slopes_by_partials(
    data: Array, x: Array, given: Array, *, task: Task, transposed: bool
) -> Any:
    """`along_p` or `pull_back_p` in terms of `evaluate_p`, whose rules then serve them too."""
    higher, places = _raised(task, with_values=False)
    jet = evaluate_p.bind(data, x, task=higher)
    change = functools.partial(_total_change, jet, places, task=task)
    return transpose(change, x)(given) if transposed else change(given)


def _run_slopes(
    *operands: Array, task: Task, transposed: bool, devices: int = 1, on_cpu: bool = True
) -> Array:
    data, x, given = operands
    slopes = quick_slopes(task, data, math.prod(x.shape[:-1]), on_cpu)
    if slopes is None:
        return _slopes_by_partials(*operands, task=task, transposed=transposed)
    return run_slopes(slopes, data, x, given, task, transposed, devices)


def _slopes_type(data: Any, x: Any, _: Any, *, task: Task, transposed: bool) -> Any:
    return x if transposed else _result_type(data, x, task=task, transposed=False)


def _slopes_jvp(primals: Any, tangents: Any, **static: Any) -> tuple[Array, Array]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(moved: dict[int, Array]) -> Array:
        operands: list[Any] = [moved.get(i, own) for i, own in enumerate(primals)]
        return _slopes_by_partials(*operands, **static)

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _slopes_batch(operands: Any, axes: Any, *, task: Task, transposed: bool) -> tuple[Array, int]:
    data, x, given = operands
    data_axis, x_axis, given_axis = axes
    if data_axis is not None or x_axis is None or given_axis is None:
        by_partials = functools.partial(_slopes_by_partials, task=task, transposed=transposed)
        return jax.vmap(by_partials, tuple(axes))(*operands), 0
    x = jnp.moveaxis(x, x_axis, 0)
    first_point_axis = task.order_axis + 1
    if transposed:
        weights = jnp.moveaxis(given, given_axis, first_point_axis)
        return pull_back_p.bind(data, x, weights, task=task), 0
    return along_p.bind(data, x, jnp.moveaxis(given, given_axis, 0), task=task), first_point_axis


def _slopes_transpose(
    cotangent: Any, data: Array, x: Array, _: Any, *, task: Task, transposed: bool
) -> list[Any]:
    primitive = along_p if transposed else pull_back_p
    return [None, None, primitive.bind(data, x, ad.instantiate_zeros(cotangent), task=task)]


class _Rules(NamedTuple):
    """Those that a primitive shares with its transpose. Each takes `transposed`."""

    run: Callable
    result_type: Callable
    transpose: Callable
    batch: Callable


def _define(name: str, rules: _Rules, jvp: Callable, transposed: bool) -> Primitive:
    rules = _Rules(*(functools.partial(rule, transposed=transposed) for rule in rules))

    def lower(on_cpu: bool, context: Any, *operands: Any, task: Task) -> Any:
        options = {"task": task, "devices": devices_of(context), "on_cpu": on_cpu}
        return lower_bare(functools.partial(rules.run, **options), context, *operands)

    primitive = Primitive(name)
    primitive.def_impl(rules.run)
    primitive.def_abstract_eval(rules.result_type)
    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), "cpu")
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = rules.transpose
    define_batching(primitive, rules.batch)
    return primitive


_VALUES = _Rules(run, _result_type, _transpose, _batch)
evaluate_p = _define("chebylat_evaluate", _VALUES, _evaluate_jvp, transposed=False)
spread_p = _define("chebylat_spread", _VALUES, _spread_jvp, transposed=True)

_SLOPES = _Rules(_run_slopes, _slopes_type, _slopes_transpose, _slopes_batch)
along_p, pull_back_p = (
    _define(name, _SLOPES, functools.partial(_slopes_jvp, transposed=transposed), transposed)
    for name, transposed in [("chebylat_along", False), ("chebylat_pull_back", True)]
)
