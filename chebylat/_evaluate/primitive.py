"""Evaluation at points, as a JAX primitive.

The best algorithm depends on the number of points and of series, which `jax.vmap` hides from
ordinary code. A primitive sees them: its batching rule turns a mapped axis into more points or
more series, and the algorithm is chosen only when the program is lowered. Its derivatives are
evaluations of the series' derivatives, so autodiff stores nothing per mode and point.

`evaluate_p` maps data (*batch, *series, size) and points (*batch, *points, dim) to values
(*batch, *series, orders, *points). `spread_p` is its transpose in the data, which are a series'
coefficients or a table's samples.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from .._kernels.arrays import copied_to, is_few
from .._kernels.fusion import lower_bare, stored
from .task import Source, Task, run


def evaluate_source(
    source: Source, data: Float[Array, "*series size"], x: Float[Array, "*points dim"]
) -> Float[Array, "..."]:
    """Values of shape (*points, *series)."""
    series = data.ndim - 1
    task = Task(source, ((0,) * x.shape[-1],), 0, series)
    # Under `shard_map`, these ones make both operands vary over the same mesh axes.
    one = jnp.ones_like(x, shape=()) * jnp.ones_like(data, shape=())
    values = evaluate_p.bind(data * one, x * one, task=task).squeeze(series)
    return jnp.moveaxis(stored(values), range(series), range(-series, 0)) if series else values


def _result_type(data: Any, x: Any, *, task: Task, transposed: bool) -> Any:
    def axes(aval: Any) -> list[tuple[int, Any]]:
        return list(zip(aval.shape, [*aval.sharding.spec, *[None] * aval.ndim], strict=False))

    pairs = zip(axes(data), axes(x)[: task.batch], strict=False)
    lead = [(n, name or other) for (n, name), (_, other) in pairs]
    lead += axes(data)[task.batch : task.order_axis]
    tail = [(len(task.orders), None), *axes(x)[task.batch : -1]]
    shape, spec = zip(*lead, *([(task.source.size, None)] if transposed else tail), strict=True)
    sharding = (data if x.sharding.mesh.empty else x).sharding.update(spec=PartitionSpec(*spec))
    return x.update(shape=shape, sharding=sharding, weak_type=False)


def _lower(context: Any, *operands: Any, task: Task, transposed: bool) -> Any:
    module = context.module_context
    program = functools.partial(
        run,
        task=task,
        transposed=transposed,
        devices=getattr(module.axis_context, "num_devices", 1),
        on_cpu="cpu" in module.platforms,
    )
    return lower_bare(program, context, *operands)


def _raised(task: Task) -> tuple[Task, list[list[int]]]:
    """A task that also takes one more derivative, and where it puts those along each axis."""
    higher = [
        [(*order[:axis], order[axis] + 1, *order[axis + 1 :]) for order in task.orders]
        for axis in range(len(task.orders[0]))
    ]
    orders = tuple(dict.fromkeys([*task.orders, *(order for row in higher for order in row)]))
    return replace(task, orders=orders), [[orders.index(order) for order in row] for row in higher]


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


def _evaluate_jvp(primals: Any, tangents: Any, *, task: Task) -> tuple[Array, Array]:
    data, x = primals
    d_data, dx = tangents
    changes = []
    if isinstance(dx, ad.Zero):
        values = evaluate_p.bind(data, x, task=task)
    else:
        raised, places = _raised(task)
        jet = evaluate_p.bind(data, x, task=raised)
        values = _select(jet, range(len(task.orders)), task)
        changes = [_change(_select(jet, row, task), dx, i, task) for i, row in enumerate(places)]
    if not isinstance(d_data, ad.Zero):
        changes.append(evaluate_p.bind(d_data, x, task=task))
    return values, functools.reduce(jnp.add, changes)


def _spread_jvp(primals: Any, tangents: Any, *, task: Task) -> tuple[Array, Array]:
    weights, x = primals
    d_weights, dx = tangents
    changes = [] if isinstance(d_weights, ad.Zero) else [spread_p.bind(d_weights, x, task=task)]
    if not isinstance(dx, ad.Zero):
        raised, places = _raised(task)
        for axis, row in enumerate(places):
            along_axis = replace(task, orders=tuple(raised.orders[place] for place in row))
            changes.append(spread_p.bind(weights * _component(dx, axis, task), x, task=along_axis))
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


def _define(name: str, jvp: Callable, transposed: bool) -> Primitive:
    def rule(function: Callable) -> Any:
        return functools.partial(function, transposed=transposed)

    primitive = Primitive(name)
    primitive.def_impl(rule(run))
    primitive.def_abstract_eval(rule(_result_type))
    mlir.register_lowering(primitive, rule(_lower))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = rule(_transpose)
    batching.primitive_batchers[primitive] = rule(_batch)
    return primitive


evaluate_p = _define("chebylat_evaluate", _evaluate_jvp, transposed=False)
spread_p = _define("chebylat_spread", _spread_jvp, transposed=True)
