"""Moving numbers between two layouts, by a gather whose transpose is a gather too.

JAX transposes a gather into a scatter, since it cannot know that no entry is read twice. On a CPU a
scatter runs on one core, and takes several times as long.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Inexact, Int

from .arrays import take
from .fusion import lower_bare
from .internals import define_batching

Places = Int[np.ndarray, " n"]


def rearrange(array: Inexact[Array, "old *rest"], sources: Places) -> Inexact[Array, "new *rest"]:
    """The entries at `sources`, none of which is named twice. One past the end stands for zero."""
    count = array.shape[0]
    targets = np.full(count + 1, len(sources), np.int32)
    targets[sources] = np.arange(len(sources))
    return _rearrange_p.bind(array, sources.astype(np.int32), targets[:count], axis=0)


def _gather(array: Array, sources: Array, _: Array, *, axis: int) -> Array:
    padding = [(0, int(i == axis)) for i in range(array.ndim)]
    return take(jnp.pad(array, padding), sources, axis)


def _result_type(array: Any, sources: Any, _: Any, *, axis: int) -> Any:
    return array.update(shape=(*array.shape[:axis], *sources.shape, *array.shape[axis + 1 :]))


def _lower(context: Any, *operands: Any, axis: int) -> Any:
    return lower_bare(lambda *given: _gather(*given, axis=axis), context, *operands)


def _jvp(tangent: Array, _: Array, sources: Array, targets: Array, *, axis: int) -> Array:
    return _rearrange_p.bind(tangent, sources, targets, axis=axis)


def _transpose(cotangent: Any, _: Any, sources: Array, targets: Array, *, axis: int) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    return [_rearrange_p.bind(cotangent, targets, sources, axis=axis), None, None]


def _batch(operands: Any, axes: Any, *, axis: int) -> tuple[Array, int]:
    mapped = axes[0]
    return _rearrange_p.bind(*operands, axis=axis + (mapped <= axis)), mapped


_rearrange_p = Primitive("chebylat_rearrange")
_rearrange_p.def_impl(_gather)
_rearrange_p.def_abstract_eval(_result_type)
mlir.register_lowering(_rearrange_p, _lower)
ad.defjvp(_rearrange_p, _jvp, None, None)
ad.primitive_transposes[_rearrange_p] = _transpose
define_batching(_rearrange_p, _batch)
