"""Evaluation at points, as a JAX primitive.

The best algorithm depends on the number of points and of series, which `jax.vmap` hides from
ordinary code. A primitive sees them: its batching rule turns a mapped axis into more points or
more series, and the algorithm is chosen only when the program is lowered. Its derivatives are
evaluations of the series' derivatives, so autodiff stores nothing per mode and point.

`evaluate_p` maps coefficients (*batch, *series, size) and points (*batch, *points, dim) to values
(*batch, *series, orders, *points). `spread_p` is its transpose in the coefficients.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh
from jaxtyping import Array, Float, Inexact

from .._cell.cell import Cell
from .contraction import Contraction, Orders
from .nonuniform import NonUniform

Path = Literal["auto", "contraction", "nonuniform"]


@dataclass(frozen=True)
class _Task:
    """The static part of a call. `batch` and `series` count axes."""

    cell: Cell
    path: Path
    orders: Orders
    batch: int
    series: int

    @property
    def order_axis(self) -> int:
        return self.batch + self.series


def evaluate(
    cell: Cell,
    coefficients: Inexact[Array, "size *value"],
    x: Float[Array, "*points dim"],
    path: Path = "auto",
) -> Inexact[Array, "..."]:
    """Values of shape (*points, *value). Only the contraction can leave [-1, 1]^dim."""
    if jnp.iscomplexobj(coefficients):
        parts = evaluate(cell, jnp.stack([coefficients.real, coefficients.imag], axis=-1), x, path)
        return lax.complex(parts[..., 0], parts[..., 1])
    series = coefficients.ndim - 1
    task = _Task(cell, path, ((0,) * cell.dim,), 0, series)
    # Under `shard_map`, these ones make both operands vary over the same mesh axes.
    one = jnp.ones_like(x, shape=()) * jnp.ones_like(coefficients, shape=())
    values = evaluate_p.bind(jnp.moveaxis(coefficients, 0, -1) * one, x * one, task=task)
    return jnp.moveaxis(values.squeeze(series), range(series), range(-series, 0))


def choose_path(task: _Task, copies: int, points: int, itemsize: int) -> Contraction | NonUniform:
    paths = {
        "contraction": Contraction(task.cell, task.orders, copies),
        "nonuniform": NonUniform(task.cell, task.orders, copies, itemsize),
    }
    return paths.get(task.path) or min(paths.values(), key=lambda path: path.nanoseconds(points))


class _Shards:
    """Point axes regrouped as (*shards, points).

    However the devices share the points, each then owns whole shards, and runs the loops and sorts
    of an evaluation without talking to the others.
    """

    def __init__(self, shape: tuple[int, ...], devices: int) -> None:
        self.shape = shape
        self.shards = tuple(math.gcd(n, devices) for n in shape) if devices > 1 else ()
        self.within = tuple(n // math.gcd(n, devices) for n in shape)

    def _interleaved(self, lead: int) -> list[int]:
        return [lead + 2 * i for i in range(len(self.shards))]

    def group(self, array: Array) -> Array:
        """From (first, *points) to (*shards, first, points)."""
        if self.shards:
            array = array.reshape(len(array), *np.ravel([self.shards, self.within], "F"))
            array = jnp.moveaxis(array, self._interleaved(1), range(len(self.shards)))
        return array.reshape(*array.shape[: len(self.shards) + 1], -1)

    def ungroup(self, array: Array) -> Array:
        array = array.reshape(*array.shape[:-1], *self.within)
        array = jnp.moveaxis(array, range(len(self.shards)), self._interleaved(1))
        return array.reshape(len(array), *self.shape)


def _vmaps(function: Callable, count: int, in_axes: Any = 0) -> Callable:
    for _ in range(count):
        function = jax.vmap(function, in_axes)
    return function


def _run(data: Array, x: Array, *, task: _Task, transposed: bool, devices: int = 1) -> Array:
    points, lead = x.shape[task.batch : -1], data.shape[: task.order_axis]
    if 0 in points + lead:
        tail = (task.cell.size,) if transposed else (len(task.orders), *points)
        return jnp.zeros(lead + tail, x.dtype)
    path = choose_path(task, math.prod(lead), math.prod(points), x.dtype.itemsize)
    shards = _Shards(points, devices)
    count = len(shards.shards)

    def single(data: Array, x: Array) -> Array:
        x = shards.group(jnp.moveaxis(x, -1, 0))
        if transposed:
            return _vmaps(path.spread, count)(shards.group(data), x).sum(range(count))
        return shards.ungroup(_vmaps(path.evaluate, count, (None, 0))(data, x))

    return _vmaps(_vmaps(single, task.series, (0, None)), task.batch)(data, x)


def _result_type(data: Any, x: Any, *, task: _Task, transposed: bool) -> Any:
    def axes(aval: Any) -> list[tuple[int, Any]]:
        return list(zip(aval.shape, [*aval.sharding.spec, *[None] * aval.ndim], strict=False))

    pairs = zip(axes(data), axes(x)[: task.batch], strict=False)
    lead = [(n, name or other) for (n, name), (_, other) in pairs]
    lead += axes(data)[task.batch : task.order_axis]
    tail = [(len(task.orders), None), *axes(x)[task.batch : -1]]
    shape, spec = zip(*lead, *([(task.cell.size, None)] if transposed else tail), strict=True)
    sharding = (data if x.sharding.mesh.empty else x).sharding.update(spec=PartitionSpec(*spec))
    return x.update(shape=shape, sharding=sharding, weak_type=False)


def _lower(context: Any, *operands: Any, task: _Task, transposed: bool) -> Any:
    # Within the loops the compiler places the data itself, so drop the shardings from the types.
    def bare(avals: Any) -> list[Any]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    run = functools.partial(_run, task=task, transposed=transposed, devices=devices)
    context = context.replace(avals_in=bare(context.avals_in), avals_out=bare(context.avals_out))
    with use_abstract_mesh(AbstractMesh((), ())):
        return mlir.lower_fun(run, multiple_results=False)(context, *operands)


def _raised(task: _Task) -> tuple[_Task, list[list[int]]]:
    """A task that also takes one more derivative, and where it puts those along each axis."""
    higher = [
        [(*order[:axis], order[axis] + 1, *order[axis + 1 :]) for order in task.orders]
        for axis in range(task.cell.dim)
    ]
    orders = tuple(dict.fromkeys([*task.orders, *(order for row in higher for order in row)]))
    return replace(task, orders=orders), [[orders.index(order) for order in row] for row in higher]


def _select(values: Array, places: Any, task: _Task) -> Array:
    axis = task.order_axis
    return jnp.concatenate([lax.index_in_dim(values, place, axis) for place in places], axis)


def _component(dx: Array, axis: int, task: _Task) -> Array:
    """One coordinate of the points' tangent, shaped to broadcast against values."""
    return jnp.expand_dims(dx[..., axis], range(task.batch, task.order_axis + 1))


def _evaluate_jvp(primals: Any, tangents: Any, *, task: _Task) -> tuple[Array, Array]:
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    changes = []
    if isinstance(dx, ad.Zero):
        values = evaluate_p.bind(coefficients, x, task=task)
    else:
        raised, places = _raised(task)
        jet = evaluate_p.bind(coefficients, x, task=raised)
        values = _select(jet, range(len(task.orders)), task)
        changes = [
            _select(jet, row, task) * _component(dx, i, task) for i, row in enumerate(places)
        ]
    if not isinstance(d_coefficients, ad.Zero):
        changes.append(evaluate_p.bind(d_coefficients, x, task=task))
    return values, functools.reduce(jnp.add, changes)


def _spread_jvp(primals: Any, tangents: Any, *, task: _Task) -> tuple[Array, Array]:
    (weights, x), (d_weights, dx) = primals, tangents
    changes = [] if isinstance(d_weights, ad.Zero) else [spread_p.bind(d_weights, x, task=task)]
    if not isinstance(dx, ad.Zero):
        raised, places = _raised(task)
        for axis, row in enumerate(places):
            along_axis = replace(task, orders=tuple(raised.orders[place] for place in row))
            changes.append(spread_p.bind(weights * _component(dx, axis, task), x, task=along_axis))
    return spread_p.bind(weights, x, task=task), functools.reduce(jnp.add, changes)


def _batch(operands: Any, axes: Any, *, task: _Task, transposed: bool) -> tuple[Array, int]:
    (data, x), (data_axis, x_axis) = operands, axes
    primitive = spread_p if transposed else evaluate_p
    if x_axis is None:
        data = jnp.moveaxis(data, data_axis, task.batch)
        return primitive.bind(data, x, task=replace(task, series=task.series + 1)), task.batch
    if data_axis is None and not transposed:
        x = jnp.moveaxis(x, x_axis, task.batch)
        return primitive.bind(data, x, task=task), task.order_axis + 1
    x = jnp.moveaxis(x, x_axis, 0)
    if data_axis is None:
        data, data_axis = jnp.broadcast_to(data, (len(x), *data.shape)), 0
    data = jnp.moveaxis(data, data_axis, 0)
    return primitive.bind(data, x, task=replace(task, batch=task.batch + 1)), 0


def _transpose(cotangent: Any, _: Any, x: Array, *, task: _Task, transposed: bool) -> list[Any]:
    primitive = evaluate_p if transposed else spread_p
    return [primitive.bind(ad.instantiate_zeros(cotangent), x, task=task), None]


def _define(name: str, jvp: Callable, transposed: bool) -> Primitive:
    def rule(function: Callable) -> Any:
        return functools.partial(function, transposed=transposed)

    primitive = Primitive(name)
    primitive.def_impl(rule(_run))
    primitive.def_abstract_eval(rule(_result_type))
    mlir.register_lowering(primitive, rule(_lower))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = rule(_transpose)
    batching.primitive_batchers[primitive] = rule(_batch)
    return primitive


evaluate_p = _define("chebylat_evaluate", _evaluate_jvp, transposed=False)
spread_p = _define("chebylat_spread", _spread_jvp, transposed=True)
