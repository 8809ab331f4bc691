"""Bounds on what XLA fuses.

On a CPU, XLA repeats cheap operations inside each of their users, however many there are, and it
drops an `optimization_barrier` before it does so. It does not reach into a branch or a loop.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import Array

from .arrays import SMALL


def unfused(compute: Callable[[], Array], like: Callable[[], Array]) -> Array:
    """`compute()`, apart from all around it. `like()` has its shape, type and sharding."""
    taken = lax.optimization_barrier(np.int32(1))
    return lax.switch(taken, [like, compute])


def stored(array: Array) -> Array:
    """`array`, which a CPU stores before it is used, if it is large.

    What leads up to it is still fused. But a long expression stays out of the loops of its users,
    such as a sum or a transpose, where it would not be vectorised.
    """
    return _stored_p.bind(array)


def lower_bare(function: Callable[..., Array], context: Any, *operands: Any) -> Any:
    """A primitive's lowering as `function`, on types without shardings: XLA places the data."""

    def bare(avals: Any) -> list[Any]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    context = context.replace(avals_in=bare(context.avals_in), avals_out=bare(context.avals_out))
    with use_abstract_mesh(AbstractMesh((), ())):
        return mlir.lower_fun(function, multiple_results=False)(context, *operands)


def _through_a_loop(array: Array) -> Array:
    if not is_symbolic_dim(array.size) and array.size <= SMALL:
        return array
    # The loop never runs, and unlike a branch it copies nothing and needs no kernel.
    never = lax.optimization_barrier(np.False_)
    # With axes of length 1 in it, the array may be copied to another layout.
    units = tuple(axis for axis, length in enumerate(array.shape) if length == 1)
    kept = lax.while_loop(lambda _: never, lax.optimization_barrier, array.squeeze(units))
    return lax.expand_dims(kept, units)


# A primitive, since only its lowering sees the size that `vmap` has made.
_stored_p = Primitive("chebylat_stored")
_stored_p.def_impl(lambda array: array)
_stored_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_stored_p, lambda _, operand: [operand])
mlir.register_lowering(_stored_p, lambda *given: lower_bare(_through_a_loop, *given), "cpu")
# A tangent is left to fuse. The transpose serves a call that is made on a tangent itself.
ad.defjvp(_stored_p, lambda tangent, _: tangent)
ad.primitive_transposes[_stored_p] = lambda cotangent, _: [stored(ad.instantiate_zeros(cotangent))]
batching.primitive_batchers[_stored_p] = lambda arrays, axes: (stored(*arrays), *axes)
