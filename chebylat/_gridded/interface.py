"""`from_grid`: its checks, and the way through the axes to a lattice's coefficients."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.terms import tie_weights
from .._jax.arrays import is_concrete, like, take, working_dtype
from .._jax.processes import finite_rows, gathered
from .._jax.sharding import jit_anywhere
from .._kernels.inputs import as_numbers, overflow_remedy
from .._lattice.arguments import MOST_AXES, MOST_NODES, integer, real_table
from .._lattice.lattice import Lattice, cell_of, check_lattice, check_not_sparse
from .._series.series import Series
from .spline import Coordinates, Projection, projection_for

# A choice, as for a point: the data may stop so many roundings short of the box.
_SLACK = 4
# A choice: beyond this order, a spline swings near the faces by far more than any data's noise.
_HIGHEST_ORDER = 15
_FOR_GAPS = "For data with gaps, use `chebylat.fit` or `regress`, which ignore masked samples."


def _check_axes(given: Any, dim: int) -> list[Any]:
    expected = f"a list of {dim} vectors of coordinates, one for each axis of the lattice"
    axes = list(given) if isinstance(given, Iterable) and getattr(given, "ndim", 2) == 2 else []
    if not is_concrete(axes):
        raise TypeError("`axes` must be concrete. Make them outside `jit`, or with NumPy.")
    if len(axes) != dim or any(np.ndim(axis) != 1 for axis in axes):
        found = f"shapes {[np.shape(axis) for axis in axes[:9]]}" if axes else type(given).__name__
        raise ValueError(f"`axes` must be {expected}, such as `[x]` or `[x, y]`; got {found}.")
    return axes


def _coordinates(given: Any, axis: int, bounds: tuple[float, float], order: int) -> Coordinates:
    name = f"axes[{axis}]"
    x = real_table(given, name, "real numbers")
    if not np.isfinite(x).all():
        raise ValueError(f"`{name}` must be finite; got {x[~np.isfinite(x)][0]}. {_FOR_GAPS}")
    if len(x) <= order:
        raise ValueError(
            f"`{name}` has too few points: a spline of `order` {order} needs {order + 1}, and it "
            f"has {len(x)}. Lower `order`, or drop that axis."
        )
    steps = np.diff(x) * (1 if x[-1] >= x[0] else -1)
    if np.any(steps <= 0):
        place = int(np.argmax(steps <= 0))
        fault = "repeats a coordinate" if len(np.unique(x)) < len(x) else "is not sorted"
        raise ValueError(
            f"`{name}` {fault}: it has {x[place]} and then {x[place + 1]}, at index {place}. It "
            "must be strictly ascending or descending. Sort it together with `values`, and merge "
            "any repeats."
        )
    dtype = np.asarray(given).dtype
    slack = _SLACK * np.finfo(dtype if dtype.kind == "f" else float).eps * np.abs(bounds).max()
    slack = min(slack, steps.min() / 2)
    if x.min() - bounds[0] > slack or bounds[1] - x.max() > slack:
        raise ValueError(
            f"The lattice's box reaches beyond the data: on axis {axis} it is {bounds}, and they "
            f"cover ({x.min()}, {x.max()}). Give the lattice a `domain` within the data."
        )
    return x


def _check_values(given: Any, axes: list[Any]) -> Any:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise ValueError(f"`values` has masked entries, and a grid must be full. {_FOR_GAPS}")
    values = as_numbers(given, "values")
    lengths = tuple(map(len, axes))
    if np.shape(values)[: len(axes)] != lengths:
        is_transposed = sorted(np.shape(values)[: len(axes)]) == sorted(lengths)
        raise ValueError(
            f"`values` must have shape ({', '.join(map(str, lengths))}, *value_shape); got "
            f"{np.shape(values)}. {'It looks transposed. ' * is_transposed}The grid's axes come "
            'first, in the order of `axes`, as from `meshgrid(..., indexing="ij")`. For a batch in '
            "front, use `jax.vmap`."
        )
    _check_labels(given, axes)
    return values


def _check_labels(values: Any, axes: list[Any]) -> None:
    """xarray and pandas label an array's axes, which shows one that is reversed or transposed."""
    if hasattr(values, "coords"):
        own = [values[name] if name in values.coords else [] for name in values.dims]
    else:
        own = list(getattr(values, "axes", ()))
    names = [getattr(axis, "name", None) for axis in axes]
    for i, labels in enumerate(own[: len(axes)]):
        name = getattr(labels, "name", None)
        is_misnamed = name is not None and name != names[i] and name in names
        is_another = any(np.array_equal(labels, axis) for axis in axes)
        is_reversed = np.array_equal(labels, np.asarray(axes[i])[::-1])
        if is_misnamed or ((is_another or is_reversed) and not np.array_equal(labels, axes[i])):
            fault = "reversed" if is_reversed and not is_misnamed else "transposed"
            raise ValueError(
                f"`values` is {fault}: by its own labels, its axis {i} is not `axes[{i}]`. Take "
                "the coordinates from the array itself, in the order of its dimensions."
            )


def _refuse_not_finite(values: Any) -> NoReturn:
    values = np.asarray(gathered(values))
    if not len(places := np.argwhere(~np.isfinite(values))):
        raise ValueError(f"The spline through `values` overflows {values.dtype}. Scale them.")
    value = values[*places[0]]
    raise ValueError(
        f"`values{places[0].tolist()}` is {value}, and {len(places):,} of {values.size:,} are NaN "
        f"or not finite. {_FOR_GAPS}{overflow_remedy(value)}"
    )


def _nearest_coefficients(cell: Cell, dense: Float[Array, "box n"]) -> Float[Array, "size n"]:
    """Of the cell's function that is nearest, in Chebyshev's norm, to these plain ones."""
    terms = terms_of(cell)
    plain = take(dense, np.asarray(np.ravel_multi_index(tuple(terms.modes.T), terms.box)))
    if not len(terms.tied):
        return plain
    shares = terms.weights / tie_weights(terms.modes)
    shares /= np.bincount(terms.owners, shares * terms.weights)[terms.owners]
    weighted = plain * like(shares[:, None], plain)
    return weighted[: cell.size].at[terms.owners[cell.size :]].add(weighted[cell.size :])


@functools.partial(jit_anywhere, static_argnums=1)
def _projected(
    cell: Cell, descending: tuple[int, ...], projections: list[Projection], values: Array
) -> Inexact[Array, "size *value"]:
    def project(grid: Array) -> Array:
        shape = list(grid.shape)
        for axis, count in enumerate(terms_of(cell).box):
            lines = grid.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
            grid = projections[axis](count, lines)
            shape[axis] = count
        dense = grid.reshape(math.prod(shape[: cell.dim]), math.prod(shape[cell.dim :]))
        return _nearest_coefficients(cell, dense).reshape(cell.size, *shape[cell.dim :])

    values = lax.rev(values.astype(working_dtype(values.dtype)), descending)
    if jnp.iscomplexobj(values):
        return lax.complex(project(values.real), project(values.imag))
    return project(values)


def from_grid(
    axes: Iterable[ArrayLike], values: ArrayLike, lattice: Lattice, *, order: int = 3
) -> Series:
    """The series of data on a rectilinear grid: the inverse of `on_grid`.

    It is the spline through the data, with the modes beyond the lattice cut off. So a coarse
    lattice smooths the data, and one whose degree is twice the points of an axis follows the
    spline. It is linear in `values`, which may be traced.

    Args:
        axes: One vector of concrete coordinates for each axis. They may be uneven, ascend or
            descend, and must cover the lattice's box.
        values: Shape `(len(axes[0]), len(axes[1]), ..., *value_shape)`.
        lattice: Any lattice.
        order: The spline's degree, from 1 to 15. Smooth, exact data repay a high one.

    Raises:
        ValueError: If an axis is not sorted, repeats a coordinate, is too short or does not cover
            the box, or if `values` has another shape, or is masked or not finite. Traced values
            that are not finite give NaN.

    Examples:
        >>> x = np.linspace(0, 3, 20)
        >>> p = cl.from_grid([x], np.sin(x), cl.cartesian(12, 1, domain=[(0, 3)]))
        >>> print(f"{p([1.0]):.4f}")
        0.8415
    """
    cell = cell_of(check_lattice(lattice))
    order = integer(order, "order", 1)
    if order > _HIGHEST_ORDER:
        raise ValueError(f"`order` must be at most {_HIGHEST_ORDER}; got {order}. Lower it.")
    box = terms_of(cell).box
    if len(box) > MOST_AXES:
        check_not_sparse(lattice, f"With over {MOST_AXES} axes, `from_grid`")
    if math.prod(box) > MOST_NODES:
        raise ValueError(f"The modes fill a box {box} of over 2^31 entries. Lower the degree.")
    axes = _check_axes(axes, lattice.dim)
    values = _check_values(values, axes)
    checked = [_coordinates(x, i, lattice.domain[i], order) for i, x in enumerate(axes)]
    descending = tuple(i for i, x in enumerate(checked) if x[0] > x[-1])
    projections = [
        projection_for(np.sort(x), lattice.domain[i], order, box[i]) for i, x in enumerate(checked)
    ]
    coefficients = _projected(cell, descending, projections, values)
    # A value that is not finite spreads to the coefficients, which are usually far fewer.
    if is_concrete(coefficients) and not finite_rows(coefficients).all():
        _refuse_not_finite(values)
    return Series(lattice, coefficients)
