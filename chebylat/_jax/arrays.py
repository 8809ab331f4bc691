"""Small array operations that every layer shares."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.export import is_symbolic_dim
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Inexact, Int, Shaped

from .sharding import jit_anywhere

PyTreeT = TypeVar("PyTreeT")

# Anything less lets a GPU multiply float32 matrices in TF32.
PRECISION = lax.Precision.HIGHEST

# XLA takes about as long to compile any kernel as to run it a thousand times on this many numbers.
# So up to here fewer kernels are better, and beyond it faster ones (benchmarks/first_calls.py).
SMALL = 2**13
# This decides only the time. It is above the order of any usual derivative.
_MOST_UNROLLED = 8


def is_concrete(tree: Any) -> bool:
    """Whether no leaf is being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_outermost() -> bool:
    """Whether the caller is outside any compiled program. Inside, even a constant is traced."""
    return is_concrete(jax.device_put(False))


def working_dtype(*dtypes: DTypeLike | Array) -> np.dtype:
    """The promoted type of `dtypes`, made inexact and at least single precision."""
    with jax.numpy_dtype_promotion("standard"):
        inexact = jnp.result_type(*dtypes, float)
        return jnp.promote_types(inexact, jnp.float32)


def nan_unless(valid: Bool[Array, "..."], dtype: DTypeLike) -> Inexact[Array, "..."]:
    """Zero or NaN. A literal NaN would trip `jax.debug_nans` even where all is valid."""
    real = np.finfo(dtype).dtype
    # With all its bits set, a float is NaN.
    bits = -(~valid).astype(f"int{8 * real.itemsize}")
    return lax.bitcast_convert_type(bits, real).astype(dtype)


def select(condition: Bool[Array, ""], new: Any, old: Any) -> Any:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def like(table: Any, array: Shaped[Array, "..."]) -> Inexact[Array, "..."]:
    """A static table in the type of `array`."""
    return jnp.asarray(np.asarray(table, array.dtype))


def along(vector: Any, axis: int, ndim: int) -> Any:
    """A vector reshaped to lie along one of `ndim` axes."""
    return vector.reshape([-1 if i == axis % ndim else 1 for i in range(ndim)])


def over_coordinates(ufunc: Any, x: Shaped[np.ndarray | Array, "*points dim"]) -> Any:
    """`ufunc.reduce` of the last axis. A short one is written out, since XLA then fuses it."""
    if not is_few(x.shape[-1]):
        return ufunc.reduce(x, axis=-1)
    return functools.reduce(ufunc, [x[..., axis] for axis in range(x.shape[-1])])


def grid_points(axes: Sequence[Shaped[np.ndarray | Array, " n"]], backend: Any = np) -> Any:
    """Every combination of the axes' coordinates, as rows in C order."""
    # NumPy's meshes can be views, which spares a copy of a large grid. JAX has no such option.
    meshes = backend.meshgrid(*axes, indexing="ij", copy=backend is not np)
    return backend.stack(meshes, axis=-1).reshape(-1, len(axes))


def take(
    array: Shaped[Array, "..."], index: Int[np.ndarray | Array, "..."], axis: int = 0
) -> Shaped[Array, "..."]:
    """`jnp.take` for indices known to be in bounds.

    The usual wrapping and clamping would be constant-folded, slowly, over each static table.
    """
    axis %= array.ndim
    kept = [*range(axis), *range(axis + index.ndim, array.ndim - 1 + index.ndim)]
    return lax.gather(
        array,
        index.astype(np.int32)[..., None],
        lax.GatherDimensionNumbers(tuple(kept), (axis,), (axis,)),
        (*array.shape[:axis], 1, *array.shape[axis + 1 :]),
        mode="promise_in_bounds",
    )


# A scatter into a batch on an explicit mesh axis has no type of its own.
@jit_anywhere
def put(
    array: Shaped[Array, " n"], index: Int[np.ndarray | Array, " k"], entries: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`array.at[index].set(entries)` for distinct indices known to be in bounds."""
    return lax.scatter(
        array,
        index.astype(np.int32)[:, None],
        entries,
        lax.ScatterDimensionNumbers((), (0,), (0,)),
        unique_indices=True,
        mode="promise_in_bounds",
    )


def matmul(left: Inexact[Array, "..."], right: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A matrix product in full precision on every device."""
    return jnp.matmul(left, right, precision=PRECISION)


def times_transposed(
    left: Inexact[Array, "a k"], right: Inexact[Array, "b k"]
) -> Inexact[Array, "a b"]:
    """`left @ right.T`, which XLA's quick kernel takes with no transpose."""
    return lax.dot_general(left, right, (((1,), (1,)), ((), ())), PRECISION)


def sum_along(array: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """A sum as a product with ones, which a CPU does several times faster in a small loop body."""
    ones = jnp.ones_like(array, shape=array.shape[axis])
    return lax.dot_general(ones, array, (((0,), (axis,)), ((), ())), PRECISION)


def pad_to(array: Shaped[Array, "..."], shape: Sequence[int]) -> Shaped[Array, "..."]:
    """`array` with zeros appended on each axis until it has `shape`."""
    return jnp.pad(array, [(0, n - m) for n, m in zip(shape, array.shape, strict=True)])


def repeat(function: Callable[[Array], Array], times: int, array: Array) -> Array:
    """`function` applied so many times. Many become a loop, or the compilation would grow too."""
    if times > _MOST_UNROLLED:
        return lax.fori_loop(0, times, lambda _, value: function(value), array)
    for _ in range(times):
        array = function(array)
    return array


def is_few(count: int) -> bool:
    """Whether so many copies of some work may be written out."""
    return not is_symbolic_dim(count) and 0 < count <= _MOST_UNROLLED


def copied_to(array: Array, shape: Sequence[int]) -> Array:
    """`array` broadcast to `shape` by joining a few copies along its axes of length 1.

    The transpose then adds slices in the loop that makes them. A CPU is slow at a short reduction.
    """
    for axis, count in enumerate(shape):
        if array.shape[axis] != count:
            array = jnp.concatenate([array] * count, axis)
    return array


def transpose(linear: Callable, example: Any) -> Callable:
    """The transpose of a linear function of one pytree like `example`."""
    return lambda cotangent: jax.vjp(linear, example)[1](cotangent)[0]


def columnwise(operator: Callable[[Array], PyTreeT], array: Inexact[Array, "n *value"]) -> PyTreeT:
    """Apply a real linear map of vectors to each component of real or complex data."""
    if jnp.iscomplexobj(array):
        parts = jax.vmap(lambda part: columnwise(operator, part))(
            jnp.stack([array.real, array.imag])
        )
        return jax.tree.map(lambda pair: lax.complex(pair[0], pair[1]), parts)
    for _ in range(array.ndim - 1):
        operator = jax.vmap(operator, in_axes=-1, out_axes=-1)
    return operator(array)
