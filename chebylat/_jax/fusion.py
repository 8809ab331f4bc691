"""Bounds on what XLA fuses, and helpers for the lowering of primitives.

On a CPU, XLA repeats cheap operations inside each of their users, however many there are, and it
drops an `optimization_barrier` before it does so. It does not reach into a loop. So on a CPU an
array is kept apart by a loop that never runs, and on other devices nothing is done.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import Array

from .arrays import SMALL
from .internals import define_batching


def unfused(array: Array) -> Array:
    """`array`, which a CPU stores before it is used, as it does the array's derivatives."""
    return _stored_p.bind(array, always=True)


def stored(array: Array) -> Array:
    """`array`, which a CPU stores before it is used, if it is large.

    What leads up to it is still fused. But a long expression stays out of the loops of its users,
    such as a sum or a transpose, where it would not be vectorised.
    """
    return _stored_p.bind(array, always=False)


def lower_bare(function: Callable[..., Array], context: Any, *operands: Any) -> Any:
    """A primitive's lowering as `function`, on types without shardings: XLA places the data."""

    def bare(avals: Any) -> list[Any]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    context = context.replace(avals_in=bare(context.avals_in), avals_out=bare(context.avals_out))
    with use_abstract_mesh(AbstractMesh((), ())):
        return mlir.lower_fun(function, multiple_results=False)(context, *operands)


def devices_of(context: Any) -> int:
    """Among how many devices XLA will share out the program that is being lowered."""
    return getattr(context.module_context.axis_context, "num_devices", 1)


def _through_a_loop(array: Array, always: bool) -> Array:
    if not (always or is_symbolic_dim(array.size) or array.size > SMALL):
        return array
    # The loop never runs, and unlike a branch it copies nothing and needs no kernel.
    never = lax.optimization_barrier(np.False_)
    # With axes of length 1 in it, the array may be copied to another layout.
    units = tuple(axis for axis, length in enumerate(array.shape) if length == 1)
    kept = lax.while_loop(lambda _: never, lax.optimization_barrier, array.squeeze(units))
    return lax.expand_dims(kept, units)


def _lower_for_cpu(context: Any, operand: Any, *, always: bool) -> Any:
    return lower_bare(functools.partial(_through_a_loop, always=always), context, operand)


def _transpose(cotangent: Any, _: Any, *, always: bool) -> list[Array]:
    return [_stored_p.bind(ad.instantiate_zeros(cotangent), always=always)]


def _batch(arrays: Any, axes: Any, *, always: bool) -> tuple[Array, int]:
    return _stored_p.bind(*arrays, always=always), *axes


# A primitive, since only its lowering sees the device, and the size that `vmap` has made.
_stored_p = Primitive("chebylat_stored")
_stored_p.def_impl(lambda array, always: array)
_stored_p.def_abstract_eval(lambda aval, always: aval)
mlir.register_lowering(_stored_p, lambda _, operand, always: [operand])
mlir.register_lowering(_stored_p, _lower_for_cpu, "cpu")
ad.defjvp(_stored_p, lambda tangent, _, always: unfused(tangent) if always else tangent)
ad.primitive_transposes[_stored_p] = _transpose
define_batching(_stored_p, _batch)
