"""A function that is a series on each of many boxes."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._cell.cell import Cell
from .._evaluate.gathered import gathered_sum
from .._jax.arrays import grid_points, take, working_dtype
from .._jax.programs import jit_bounded
from .._jax.sharding import jit_anywhere
from .._kernels.inputs import as_inexact
from .._lattice.arguments import Domain, integer
from .._lattice.box import Box
from .._lattice.lattice import box_of, cell_of
from .._lattice.partition import Partition
from .._lattice.tree import Tree, locate
from .callables import equal, method
from .outside import Extrapolation, check_extrapolation, continued
from .piece_errors import measured_in_sum, piece_errors
from .series import Series, as_axes, as_points, blank, check_series, is_operand
from .stacking import stacked


def _lifted(operation: Callable[[Any, Any], Series]) -> Callable[["Piecewise", Any], "Piecewise"]:
    """An operator of series, piece by piece, with a constant as its other operand."""

    def lifted(self: "Piecewise", other: Any) -> "Piecewise":
        if isinstance(other, Series | Piecewise):
            raise _composition(f"This operation on a Piecewise and a {type(other).__name__}")
        return each(lambda p: operation(p, other), self) if is_operand(other) else NotImplemented

    return lifted


def _composition(subject: str) -> TypeError:
    return TypeError(
        f"{subject} is not offered: a Piecewise takes arithmetic with constants, and sums on one "
        "partition. For anything else, call `chebylat.piecewise` on the composition, as in "
        "`piecewise(lambda x: abs(p(x)) * q(x), p.domain)`."
    )


@final
class Piecewise(eqx.Module):
    """A series on each box of a tiled domain. `chebylat.piecewise` or `from_series` makes one.

    `coefficients` is its only leaf, so `jax.grad`, `jax.vmap` and Optax take it as it is.

    Attributes:
        coefficients: Shape `(count, size, *value_shape)`: those of each `piece` in turn.

    Examples:
        >>> p = cl.piecewise(lambda x: abs(x[0] - 0.3), [(0, 1)], tol=1e-5)
        >>> print(len(p.boxes), f"{p([0.8]):.4f}")
        2 0.5000
    """

    _partition: Partition = eqx.field(static=True)
    coefficients: Inexact[Array, "count size *value"]

    def __hash__(self) -> int:
        # `jax.jit(p)` needs a hash, which arrays lack. By identity, as for any other function.
        return id(self)

    def __eq__(self, other: object) -> Any:
        return equal(self, other)

    def __call__(
        self, x: ArrayLike, *, extrapolate: Extrapolation = False
    ) -> Inexact[Array, "..."]:
        """Evaluate as a `Series` does. A point on a cut belongs to the piece above it."""
        partition, coefficients = parts_of(self)
        if len(partition.boxes) == 1:
            return self.piece(0)(x, extrapolate=extrapolate)
        points = as_points(x, partition.lattice.dim)
        dtype = np.finfo(working_dtype(coefficients.dtype, points)).dtype
        lattice = partition.lattice
        tables = box_of(lattice, dtype), *partition.tables(dtype), coefficients
        extrapolate = check_extrapolation(extrapolate)
        return _at_points(cell_of(lattice), partition.depth, extrapolate, tables, points)

    @method
    def on_grid(
        self, *axes: ArrayLike, extrapolate: Extrapolation = False
    ) -> Inexact[Array, "..."]:
        """Evaluate on a tensor grid, as a `Series` does. It costs as much as its points do.

        Examples:
            >>> p = cl.piecewise(lambda x: abs(x[0] - 0.3), [(0, 1)], tol=1e-5)
            >>> print(p.on_grid([0.1, 0.7]).round(4))
            [0.2 0.4]
        """
        return self(_grid_points(as_axes(axes, len(self.domain))), extrapolate=extrapolate)

    @staticmethod
    def from_series(pieces: Iterable[Series]) -> "Piecewise":
        """The function that is each of these series on its own box.

        They may have any lattices, and are moved unchanged to one that holds them all.

        Args:
            pieces: Series of one value shape, in any order. Their boxes must be what cuts across
                the axes leave of one box, each cut going right through the part that it divides.

        Raises:
            ValueError: If the boxes overlap or leave a gap, however small, or no cut parts them.

        Examples:
            >>> ramp = cl.interpolate(lambda x: x[0], cl.cartesian(1, 1, domain=[(0, 1)]))
            >>> level = cl.Series(cl.cartesian(0, 1, domain=[(1, 3)]), [1.0])
            >>> print(f"{cl.integral(cl.Piecewise.from_series([ramp, level])):.1f}")
            2.5
        """
        return Piecewise(*stacked(pieces))

    @property
    def domain(self) -> Domain:
        """The whole box, as one `(low, high)` per axis."""
        return self._partition.lattice.domain

    @property
    def boxes(self) -> Float[np.ndarray, "count dim 2"]:
        """Each piece's bounds, sorted by their lower corners."""
        return self._partition.boxes

    @property
    def errors(self) -> Float[Array, " count"]:
        """Each piece's absolute error, from its last coefficients or else from samples."""
        partition, coefficients = parts_of(self)
        return piece_errors(partition, coefficients)

    def piece(self, index: int) -> Series:
        """The series on `boxes[index]`.

        Examples:
            >>> p = cl.piecewise(lambda x: abs(x[0] - 0.3), [(0, 1)], tol=1e-5)
            >>> print(f"{p.piece(1).domain[0][0]:.4f}")
            0.3000
        """
        partition, coefficients = parts_of(self)
        index = integer(index, "index")
        if not -len(coefficients) <= index < len(coefficients):
            raise IndexError(f"There are {len(coefficients)} pieces; got the index {index}.")
        return Series(partition.lattice_of(index), coefficients[index])

    # With an array on the left, NumPy then leaves an operator to this class.
    __array_ufunc__ = None

    def __add__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        """`p + q` and `p - q` take a constant, or a function on the same pieces."""
        if not isinstance(other, Piecewise):
            return _lifted(operator.add)(self, other)
        if not self._partition.cuts_like(other._partition):
            raise ValueError(
                "A sum of two Piecewise functions needs one partition, but their `boxes` differ. "
                "Write `chebylat.piecewise(lambda x: p(x) + q(x), p.domain)`."
            )
        total = each(operator.add, self, other)
        if self._partition.measured_like(other._partition):
            return total
        measured = measured_in_sum(parts_of(self), parts_of(other), total.coefficients)
        partition = Partition(total._partition.lattice, self.boxes, measured)
        return Piecewise(partition, total.coefficients)

    def __sub__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        return -(-self + other) if is_operand(other) or type(other) is Piecewise else NotImplemented

    __radd__ = __add__
    __rsub__ = _lifted(lambda p, other: other - p)
    __mul__ = __rmul__ = _lifted(operator.mul)
    __truediv__ = _lifted(operator.truediv)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise _composition("A quotient by a Piecewise")

    def __pow__(self, exponent: Any) -> Any:
        if is_operand(exponent):
            raise _composition("A power of a Piecewise")
        return NotImplemented

    def __abs__(self) -> NoReturn:
        raise _composition("`abs` of a Piecewise")

    def __neg__(self) -> "Piecewise":
        return Piecewise(self._partition, -self.coefficients)

    def __pos__(self) -> "Piecewise":
        return self

    def __getitem__(self, index: Any) -> "Piecewise":
        """Components, as of a series. `piece` gives a piece."""
        return each(lambda p: p[index], self)

    def __iter__(self) -> Iterator["Piecewise"]:
        if self.coefficients.ndim < 3:
            raise TypeError("A scalar Piecewise has no components to iterate over. See `piece`.")
        return (self[i] for i in range(self.coefficients.shape[2]))

    @property
    def real(self) -> "Piecewise":
        """The real part."""
        return Piecewise(self._partition, self.coefficients.real)

    @property
    def imag(self) -> "Piecewise":
        """The imaginary part."""
        return Piecewise(self._partition, self.coefficients.imag)


def parts_of(p: Piecewise) -> tuple[Partition, Inexact[Array, "count size *value"]]:
    """The partition and the coefficients, which a pytree operation may have put out of shape."""
    partition = p._partition
    coefficients = as_inexact(p.coefficients, "p.coefficients")
    count, size = len(partition.boxes), partition.lattice.size
    if coefficients.shape[:2] != (count, size):
        raise ValueError(
            f"`p.coefficients` must have shape ({count}, {size}, *value_shape) on these pieces; "
            f"got {coefficients.shape}. Use `jax.vmap` for a batch."
        )
    return partition, coefficients


def domain_of(p: Series | Piecewise) -> Domain:
    """The box of either kind of function. Anything else is refused."""
    return (p if isinstance(p, Piecewise) else check_series(p)).domain


def each(operation: Callable[..., Series], *functions: Piecewise) -> Piecewise:
    """An operation that does not depend on the box, on every piece of functions cut alike."""
    partitions, arrays = zip(*map(parts_of, functions), strict=True)
    lattices = [partition.lattice for partition in partitions]
    stack = jax.vmap(lambda *own: operation(*map(Series, lattices, own)))(*arrays)
    partition = partitions[0]
    if stack.lattice != partition.lattice:
        partition = Partition(stack.lattice, partition.boxes, partition.measured)
    return Piecewise(partition, stack.coefficients)


_PieceData = tuple[Box, Tree, Float[Array, "count dim 2"], Inexact[Array, "count size *value"]]


@functools.partial(jit_anywhere, static_argnums=(1, 2))
def _at_point(cell: Cell, depth: int, extrapolate: bool, tables: _PieceData, x: Array) -> Array:
    box, tree, boxes, coefficients = tables
    dtype = working_dtype(coefficients.dtype, x)
    real = np.finfo(dtype).dtype
    _, allowed = box.to_reference(x, real, extrapolate)
    low, high, centre, _ = jnp.asarray(box.table, real)
    point = jnp.where(allowed, x.astype(real), centre)
    inside = lax.stop_gradient(jnp.clip(point, low, high))
    piece = locate(tree, depth, inside)

    def reference(axis: int) -> Array:
        low, high = (take(boxes.ravel(), 2 * (cell.dim * piece + axis) + end) for end in (0, 1))
        # From the lower bound, since the centre of a thin piece may be no floating-point number.
        half_width = jnp.maximum(high / 2 - low / 2, jnp.finfo(real).tiny)
        t = 2 * ((point[axis] / 2 - low / 2) / half_width) - 1
        # Clip the value but not the derivative, which `clip` would halve on the boundary.
        return t if extrapolate else t + lax.stop_gradient(jnp.clip(t, -1, 1) - t)

    coordinates = [reference(axis) for axis in range(cell.dim)]
    shape = coefficients.shape[2:]
    stride = math.prod(shape)

    def components(table: Array) -> Array:
        summed = functools.partial(gathered_sum, cell, stride, (0,) * cell.dim, table.ravel())
        starts = piece * (cell.size * stride) + np.arange(stride, dtype=np.int32)
        if not shape:
            return summed(starts[0], coordinates)
        # One component at a time keeps the loop over the points vectorised.
        return lax.map(lambda start: summed(start, coordinates), starts).reshape(shape)

    table = jnp.asarray(coefficients, dtype)
    if not stride:
        return jnp.zeros(shape, dtype)
    if jnp.iscomplexobj(table):
        return blank(lax.complex(components(table.real), components(table.imag)), allowed, x)
    return blank(components(table), allowed, x)


@functools.partial(jit_bounded, static_argnums=(1, 2))
def _at_points(
    cell: Cell, depth: int, extrapolate: Extrapolation, tables: _PieceData, x: Array
) -> Array:
    """Mapping over the points, rather than flattening them, keeps their sharding."""
    if isinstance(extrapolate, str):
        box, *_, coefficients = tables
        dtype = np.finfo(working_dtype(coefficients.dtype, x)).dtype
        inside = functools.partial(_at_points, cell, depth, False, tables)
        return continued(inside, extrapolate, dtype, [box], [x])
    function = functools.partial(_at_point, cell, depth, extrapolate, tables)
    for _ in range(x.ndim - 1):
        function = jax.vmap(function)
    return function(x)


@jit_anywhere
def _grid_points(axes: list[Array]) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return grid_points(axes, jnp).reshape(*(axis.shape[0] for axis in axes), len(axes))
