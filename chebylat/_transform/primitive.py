"""The transforms of any number of functions, as a JAX primitive.

Many small transforms run fastest in the layout that they come in: with components on the last axis,
and mapped functions on the first. A primitive keeps the two apart under `jax.vmap`, and its
lowering sees the device.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Inexact

from .._cell.cell import Cell
from .._jax.arrays import columnwise, transpose
from .._jax.chunks import map_chunks
from .._jax.fusion import devices_of, lower_bare, stored
from .._jax.internals import define_batching
from . import hfft, ilfft, triangular

TransformMethod = Literal["auto", "ilfft", "hfft"]

# From so many components on, with axes up to so long, they stay last. These decide only the time
# (benchmarks/transforms.py and jobs.py).
_FEWEST_COLUMNS = 16
_LONGEST_AXIS = 48
# A CPU takes so many numbers at once, to keep to its cache.
_CHUNK_NUMBERS = 2**18


def check_method(cell: Cell, method: TransformMethod) -> TransformMethod:
    """The method to use, with "auto" resolved."""
    if method not in ("auto", "ilfft", "hfft"):
        raise ValueError(f"`method` must be 'auto', 'ilfft' or 'hfft'; got {method!r}.")
    if cell.sparse and method != "auto":
        raise ValueError("A sparse grid has a transform of its own. Leave out `method`.")
    if method == "hfft" and not hfft.applies(cell):
        raise ValueError(
            "The HFFT needs a 2-D lattice of two sub-grids that interleave along its one odd "
            f"period, such as Padua's; got periods {cell.periods} and motif {cell.motif}. "
            "Use method='ilfft', which takes every lattice."
        )
    return "ilfft" if method == "auto" else method


@dataclass(frozen=True)
class _Transform:
    """A linear map along the axis that follows so many `mapped` ones."""

    cell: Cell
    method: TransformMethod
    inverse: bool
    mapped: int = 0
    transposed: bool = False

    def _along_first_axis(self, array: Array) -> Array:
        algorithm = triangular if self.cell.sparse else hfft if self.method == "hfft" else ilfft
        linear: Any = algorithm.to_values if self.inverse else algorithm.to_coefficients
        linear = functools.partial(linear, self.cell.sparse or self.cell)
        return transpose(linear, array)(array) if self.transposed else linear(array)

    def _functions_last(self, array: Array, in_chunks: bool) -> Array:
        def whole(array: Array) -> Array:
            results = self._along_first_axis(stored(jnp.moveaxis(array, self.mapped, 0)))
            return jnp.moveaxis(results, 0, self.mapped)

        if not in_chunks:
            return whole(array)
        axis = 0 if self.mapped else 1
        each = math.prod(array.shape) // array.shape[axis]
        least = math.ceil(_FEWEST_COLUMNS * self.cell.size / each)
        return map_chunks(whole, max(_CHUNK_NUMBERS // each, least), array, axis=axis)

    def __call__(self, array: Array, in_chunks: bool = False) -> Array:
        columns = math.prod(array.shape[self.mapped + 1 :])
        many = not is_symbolic_dim(math.prod(array.shape)) and columns >= _FEWEST_COLUMNS
        short = max(map(max, self.cell.grid_shapes), default=0) <= _LONGEST_AXIS
        if many and short and self.method != "hfft":
            return self._functions_last(array, in_chunks)
        one_by_one = functools.partial(columnwise, self._along_first_axis)
        for _ in range(self.mapped):
            one_by_one = jax.vmap(one_by_one)
        return one_by_one(array)


def transform_batch(
    cell: Cell, method: TransformMethod, inverse: bool, array: Inexact[Array, "size *value"]
) -> Inexact[Array, "size *value"]:
    """The coefficients of each component's values, or if `inverse`, the values."""
    transform = _Transform(cell, method, inverse)
    if not jnp.iscomplexobj(array):
        return _transform_p.bind(array, transform=transform)
    parts = jnp.stack([array.real, array.imag])
    return lax.complex(*_transform_p.bind(parts, transform=replace(transform, mapped=1)))


def _lower_for_cpu(context: Any, operand: Any, *, transform: _Transform) -> Any:
    # A loop over a sharded batch would gather it.
    program = functools.partial(transform, in_chunks=devices_of(context) == 1)
    return lower_bare(program, context, operand)


def _transpose(cotangent: Array, _: Any, *, transform: _Transform) -> list[Array]:
    transposed = replace(transform, transposed=not transform.transposed)
    return [_transform_p.bind(cotangent, transform=transposed)]


def _batch(arrays: Any, axes: Any, *, transform: _Transform) -> tuple[Array, int]:
    mapped = replace(transform, mapped=transform.mapped + 1)
    return _transform_p.bind(jnp.moveaxis(arrays[0], axes[0], 0), transform=mapped), 0


_transform_p = Primitive("chebylat_transform")
_transform_p.def_impl(lambda array, transform: transform(array))
_transform_p.def_abstract_eval(lambda aval, transform: aval)
mlir.register_lowering(_transform_p, lambda ctx, x, transform: lower_bare(transform, ctx, x))
mlir.register_lowering(_transform_p, _lower_for_cpu, "cpu")
ad.deflinear2(_transform_p, _transpose)
define_batching(_transform_p, _batch)
