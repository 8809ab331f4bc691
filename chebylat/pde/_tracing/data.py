"""A user's numbers, functions and series on a tensor grid."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..._jax.arrays import grid_points, is_concrete, working_dtype
from ..._jax.compiling import jit_quickly
from ..._jax.programs import jit_bounded
from ..._kernels.inputs import as_inexact, as_numbers
from ..._series.interpolate import check_finite, map_points
from ..._series.piecewise import Piecewise
from ..._series.series import Series, check_series
from .program import Program, trace
from .translation import compares_by_value

Data = ArrayLike | Sequence[Any] | Callable[[Array], Any] | Series | Piecewise
Axes = Sequence[Float[np.ndarray, " n"]]


class Samples(eqx.Module):
    """Values of shape `(*grid, *value_shape)`, or one value that holds on the whole grid.

    A Python number stays one, and leaves the precision to the other data.
    """

    values: Any
    dim: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def field(self, dtype: DTypeLike) -> Inexact[Array, "..."]:
        """The values with an axis for each of the grid's, of length 1 for a constant."""
        return jnp.asarray(self.values).astype(dtype)[(None,) * (self.dim * self.constant)]

    def components(self, count: int, dtype: DTypeLike) -> list[Inexact[Array, "..."]]:
        """One field for each of `count` components. A scalar stands for all of them."""
        field = self.field(dtype)
        return [field] * count if field.ndim == self.dim else list(jnp.unstack(field, axis=-1))


@jit_bounded
def _device_points(axes: Axes) -> Float[Array, "m dim"]:
    return grid_points(axes, jnp)


@jit_quickly
def _program_on_grid(program: Program, axes: Axes) -> Inexact[Array, "m *value"]:
    return jax.vmap(program)(grid_points(axes, jnp))


def _shareable_program(f: Callable, dim: int, name: str) -> Program | None:
    """`f` as a program whose compilation later calls can share, if it can be made one."""
    point = jax.ShapeDtypeStruct((dim,), working_dtype())
    try:
        program = trace(lambda x: as_inexact(f(x), "f(x)"), name, point)
    except TypeError:
        # Under `vmap` alone, `f` may still branch on what it closes over, as in `if jnp.any(k)`.
        return None
    return program if compares_by_value(program.code) else None


def _function_on_grid(f: Callable, axes: Axes, name: str) -> Inexact[Array, "m *value"]:
    """As a program where possible: a `jit` or a loop in `f` would compile for each new number."""
    program = _shareable_program(f, len(axes), name)
    if program is not None:
        return _program_on_grid(program, list(axes))
    remedy = "Or pass the series `chebylat.interpolate(f, lattice, batched=True)`."
    return map_points(f, _device_points(list(axes)), f"`{name}`", remedy)


def _series_on_grid(p: Series | Piecewise, axes: Axes, name: str) -> Inexact[Array, "..."]:
    domain = (p if isinstance(p, Piecewise) else check_series(p, name)).domain
    needed = tuple((float(x.min()), float(x.max())) for x in axes)
    if len(domain) != len(axes) or any(
        x.min() < low or x.max() > high for x, (low, high) in zip(axes, domain, strict=True)
    ):
        raise ValueError(
            f"`{name}` is a series on {domain}, but is needed on {needed}. Build it on a lattice "
            "with the domain of the unknown."
        )
    return p.on_grid(*(x.astype(np.finfo(p.coefficients.dtype).dtype) for x in axes))


def sample_on_grid(data: Data, axes: Axes, name: str, *value_shapes: tuple[int, ...]) -> Samples:
    """A number, function or series on a grid.

    A number stays concrete under `jax.jit`, so that it can be checked. The values must have one of
    `value_shapes`; the default is a scalar.
    """
    grid = tuple(map(len, axes))
    if isinstance(data, Series | Piecewise):
        values = _series_on_grid(data, axes, name)
    elif callable(data):
        values = _function_on_grid(data, axes, name)
        values = values.reshape(grid + values.shape[1:])
    else:
        values = as_numbers(data, name)
        grid = ()
    value_shape = np.shape(values)[len(grid) :]
    allowed = value_shapes or ((),)
    if value_shape not in allowed:
        raise ValueError(
            f"`{name}` must have shape {' or '.join(map(str, dict.fromkeys(allowed)))} at each "
            f"point; got {value_shape}. Give a constant, a function of one point or a Series; "
            "`chebylat.interpolate` turns values at the nodes into one."
        )
    if is_concrete(values):
        try:
            # A Python number is checked in the type that it will get.
            rows = as_numbers(np.asarray(values), name).reshape(-1, *value_shape)
            check_finite(rows, lambda: grid_points(axes))
        except ValueError as error:
            raise ValueError(f"`{name}` is not finite. {error}") from None
    return Samples(values, len(axes), not grid)
