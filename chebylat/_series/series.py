"""The user's function object."""

import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int, Shaped

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate, evaluate_on_grid
from .._jax.arrays import (
    along,
    columnwise,
    copied_to,
    is_concrete,
    is_few,
    over_coordinates,
    working_dtype,
)
from .._jax.fusion import stored
from .._jax.programs import jit_bounded
from .._kernels.inputs import as_inexact, as_numbers, as_real, check_real
from .._lattice.arguments import MOST_AXES, MOST_NODES, Domain, DomainLike, check_domain
from .._lattice.box import Box, nan_outside
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice, box_of, cell_of, on_domain
from . import arithmetic
from .callables import equal, method
from .coefficients import inverse_transform, per_node
from .composition import UfuncHook, no_polynomial
from .outside import Extrapolation, check_extrapolation, continued


def is_operand(given: Any) -> bool:
    """Operands of other types are left their turn. Optimistix and Lineax write `tree ** ω`."""
    return isinstance(given, Series | numbers.Number | list | tuple) or hasattr(given, "__array__")


def _deferring(operator: Callable[..., "Series"]) -> Callable[..., "Series"]:
    @functools.wraps(operator)
    def wrapped(self: "Series", other: Any) -> "Series":
        return operator(self, other) if is_operand(other) else NotImplemented

    return wrapped


@final
class Series(eqx.Module):
    """A polynomial on a box, as Chebyshev coefficients on a lattice.

    `coefficients` is its only leaf, so `jax.grad`, `jax.vmap` and Optax take a series as it is.

    Attributes:
        lattice: The nodes, basis and domain.
        coefficients: Shape `(size, *value_shape)`, in the order of `lattice.modes`.

    Examples:
        >>> p = cl.Series(cl.cartesian(2, 1), [0.0, 0.0, 1.0])  # T_2
        >>> print(f"{p([0.5]):.4f}")
        -0.5000
    """

    lattice: Lattice = eqx.field(static=True)
    coefficients: Inexact[Array, "size *value"]

    def __init__(self, lattice: Lattice, coefficients: ArrayLike) -> None:
        self.coefficients = per_node(lattice, coefficients, "coefficients")
        self.lattice = lattice

    def __hash__(self) -> int:
        # `jax.jit(p)` needs a hash, which arrays lack. By identity, as for any other function.
        return id(self)

    def __eq__(self, other: object) -> Any:
        return equal(self, other)

    def __call__(
        self, x: ArrayLike, *, extrapolate: Extrapolation = False
    ) -> Inexact[Array, "..."]:
        """Evaluate at points of shape `(..., dim)`, giving `x.shape[:-1] + value_shape`.

        It costs O(size × points) or O(size log size + points), whichever is less.

        Args:
            x: One point `(dim,)` or many, in one dimension too.
            extrapolate: By default, a point outside the domain by more than rounding gives NaN,
                for that point alone. `"nearest"` gives the value at the nearest point of the box,
                and `"linear"` adds the gradient there times the distance. `True` continues the
                polynomial, which grows quickly.
        """
        points = as_points(x, self.lattice.dim)
        return _at_points(*_for_points(self, points), points, check_extrapolation(extrapolate))

    @property
    def domain(self) -> Domain:
        """The box, as one `(low, high)` for each axis."""
        return self.lattice.domain

    @property
    def values(self) -> Inexact[Array, "size *value"]:
        """The values at `lattice.points`, by the inverse transform."""
        return inverse_transform(self.lattice, self.coefficients)

    @method
    def on_grid(
        self, *axes: ArrayLike, extrapolate: Extrapolation = False
    ) -> Inexact[Array, "..."]:
        """Evaluate on a tensor grid, far faster than at its points one by one.

        Args:
            *axes: The coordinates along each axis, as one vector per axis.
            extrapolate: As when calling the series.

        Returns:
            Shape `(len(axes[0]), len(axes[1]), ..., *value_shape)`: `meshgrid`'s `ij` order.

        Examples:
            >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
            >>> p.on_grid(np.linspace(-1, 1, 5), [0.0, 0.5]).shape
            (5, 2)
        """
        _check_has_an_array(self.lattice, "on_grid")
        vectors = as_axes(axes, self.lattice.dim)
        return _on_grid(*_for_points(self, *vectors), vectors, check_extrapolation(extrapolate))

    @method
    def terms(self) -> tuple[Int[np.ndarray, "terms dim"], Inexact[Array, "terms *value"]]:
        """The series as a plain sum, for other programs: `(modes, coefficients)`.

        Term t is `coefficients[t]` times the product of T_k over the degrees k in `modes[t]`, at
        the point mapped to [-1, 1]^dim. Unlike `lattice.modes`, these list every mode of a tie.

        Examples:
            >>> p = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.bcc(8))
            >>> modes, coefficients = p.terms()
            >>> print(len(modes) > p.lattice.size, f"{coefficients.sum():.2f}")  # at (1, 1, 1)
            True 20.09
        """
        cell = cell_of(self.lattice)
        return terms_of(cell).modes.astype(int), _expanded(cell, check_series(self).coefficients)

    @method
    def to_dense(self) -> Inexact[Array, "..."]:
        """The coefficients as `numpy.polynomial.chebyshev` lays them out, then `value_shape`.

        Entry k multiplies T_k of the point mapped to [-1, 1]^dim.

        Examples:
            >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
            >>> print(f"{np.polynomial.chebyshev.chebval(0.25, p.to_dense()):.4f}")
            -0.1875
        """
        _check_has_an_array(self.lattice, "to_dense")
        cell = cell_of(self.lattice)
        box = terms_of(cell).box
        if math.prod(box) > MOST_NODES:
            raise ValueError(
                f"The dense array would have shape {box}, and the most entries are 2^31. Use "
                "`p.coefficients` with `p.lattice.modes`, or `truncate` the series first."
            )
        return _to_dense(cell, check_series(self).coefficients)

    @classmethod
    def from_dense(cls, array: ArrayLike, *, domain: DomainLike = None) -> "Series":
        """The series, on a tensor grid, of coefficients laid out as `to_dense` gives them.

        Args:
            array: One axis per variable, then any value axes.
            domain: One `(low, high)` per variable. Without it the domain is [-1, 1]^dim, and
                every axis of `array` is a variable.

        Examples:
            >>> p = cl.Series.from_dense([[0.0, 0.0], [0.0, 1.0]])  # T_1(x) T_1(y)
            >>> print(f"{p([0.5, 0.3]):.4f}")
            0.1500
        """
        array = as_inexact(array, "array")
        dim = array.ndim if domain is None else len(check_domain(domain))
        if not 0 < dim <= array.ndim or 0 in array.shape[:dim]:
            raise ValueError(
                f"`array` needs a non-empty axis for each of {max(dim, 1)} variables; got shape "
                f"{array.shape}."
            )
        lattice = cartesian([count - 1 for count in array.shape[:dim]], dim, domain=domain)
        return cls(lattice, array.reshape(lattice.size, *array.shape[dim:]))

    __array_ufunc__ = UfuncHook()

    @_deferring
    def __add__(self, other: "Series | ArrayLike") -> "Series":
        """`p + q`, `p - q` and `p * q` are exact, on a lattice that holds the result.

        The other operand is a series on the same domain or a constant. Values broadcast.
        """
        return _combine(arithmetic.add, self, other)

    __radd__ = __add__

    @_deferring
    def __sub__(self, other: "Series | ArrayLike") -> "Series":
        return -(-self + other)

    @_deferring
    def __rsub__(self, other: ArrayLike) -> "Series":
        return -self + other

    @_deferring
    def __mul__(self, other: "Series | ArrayLike") -> "Series":
        return _combine(arithmetic.multiply, self, other)

    __rmul__ = __mul__

    @_deferring
    def __truediv__(self, other: ArrayLike) -> "Series":
        if isinstance(other, Series):
            return other.__rtruediv__(self)
        return _combine(arithmetic.divide, self, other)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise no_polynomial("A quotient by a series", "1 / {p}")

    def __rpow__(self, base: Any) -> NoReturn:
        raise no_polynomial("A power with a series as its exponent", "a ** {p}")

    def __abs__(self) -> NoReturn:
        raise no_polynomial("`abs` of a series", "abs({p})")

    @_deferring
    def __pow__(self, exponent: int) -> "Series":
        """An exact power, for a static integer from 0."""
        return _combine(functools.partial(arithmetic.power, exponent=exponent), self)

    def __neg__(self) -> "Series":
        return Series(self.lattice, -self.coefficients)

    def __pos__(self) -> "Series":
        return self

    def __getitem__(self, index: Any) -> "Series":
        """Components: `p[i](x)` is `p(x)[i]` at one point."""
        coefficients = check_series(self).coefficients
        if is_concrete(index):
            try:
                # NumPy refuses an index out of range, where JAX would clamp it.
                np.broadcast_to(0, coefficients.shape[1:])[index]
            except IndexError as error:
                raise IndexError(
                    f"{index!r} is no index into values of shape {coefficients.shape[1:]}. An "
                    "index picks components; to evaluate, write `p(x)`."
                ) from error
        index = np.asarray(index) if isinstance(index, list) else index
        return Series(self.lattice, jax.vmap(lambda value: value[index])(coefficients))

    def __iter__(self) -> Iterator["Series"]:
        if self.coefficients.ndim < 2:
            raise TypeError("A scalar series has no components to iterate over.")
        return (self[i] for i in range(self.coefficients.shape[1]))

    @property
    def real(self) -> "Series":
        """The real part."""
        return Series(self.lattice, self.coefficients.real)

    @property
    def imag(self) -> "Series":
        """The imaginary part."""
        return Series(self.lattice, self.coefficients.imag)


def _combine(operation: Callable[..., arithmetic.Polynomial], p: Series, *others: Any) -> Series:
    def unwrap(given: Any) -> arithmetic.Polynomial:
        if not isinstance(given, Series):
            return arithmetic.constant(p.lattice.dim, given)
        arithmetic.check_same_domain(p.lattice, given.lattice)
        return cell_of(given.lattice), check_series(given).coefficients

    cell, coefficients = operation(*map(unwrap, (p, *others)))
    return Series(on_domain(cell, p.lattice.domain), coefficients)


def check_series(given: Any, name: str = "p") -> Series:
    """`given`, if it is a single series. Pytree operations bypass the constructor's checks."""
    if not isinstance(given, Series):
        remedy = "`chebylat.interpolate` makes one."
        if hasattr(given, "piece"):
            remedy = f"Take one `{name}.piece(i)` at a time, or call `chebylat.piecewise` anew."
        if hasattr(given, "series"):
            remedy = "Pass its `series`."
        raise TypeError(f"`{name}` must be a Series; got {type(given).__name__}. {remedy}")
    coefficients = per_node(given.lattice, given.coefficients, f"{name}.coefficients")
    return given if coefficients is given.coefficients else Series(given.lattice, coefficients)


def _check_has_an_array(lattice: Lattice, name: str) -> None:
    if lattice.dim > MOST_AXES:
        raise ValueError(
            f"`{name}` gives an array with an axis for each variable, so it takes at most "
            f"{MOST_AXES}; got a sparse grid of {lattice.dim}. Call the series on points, or use "
            "`p.terms()`."
        )


def _for_points(p: Series, *points: Array) -> tuple[Cell, Box, Array]:
    """The parts of `p`, if the result's precision resolves its box."""
    coefficients = check_series(p).coefficients
    box = box_of(p.lattice, working_dtype(coefficients.dtype, *points))
    return cell_of(p.lattice), box, coefficients


def _promoted(coefficients: Array, *points: Array) -> tuple[Array, np.dtype]:
    """The coefficients in the result's type, and the real type that goes with it."""
    dtype = working_dtype(coefficients.dtype, *points)
    return coefficients.astype(dtype), np.finfo(dtype).dtype


def as_points(x: ArrayLike, dim: int) -> Any:
    """Real numbers of shape `(..., dim)`, left on the host if they are there."""
    if isinstance(x, Series):
        raise TypeError(
            "`x` must be points; got a Series. To compose q with p, write "
            "`chebylat.approximate(lambda x: q(jnp.atleast_1d(p(x))), p.lattice.domain)`."
        )
    points = check_real(as_numbers(x, "x"), "x")
    if (shape := np.shape(points))[-1:] != (dim,):
        remedy = "Write `x[..., None]`." if dim == 1 else "Put the coordinates on the last axis."
        raise ValueError(f"`x` must have shape (..., {dim}); got {shape}. {remedy}")
    return points


def as_axes(axes: Sequence[ArrayLike], dim: int) -> list[Array]:
    """The coordinates of a grid, as one real vector for each axis."""
    vectors = [as_real(axis, "axes") for axis in axes]
    if len(vectors) != dim or any(vector.ndim != 1 for vector in vectors):
        raise ValueError(
            f"`on_grid` takes {dim} one-dimensional arrays, one per axis; got shapes "
            f"{[vector.shape for vector in vectors]}."
        )
    return vectors


def blank(values: Array, allowed: Bool[Array, "*points"], x: Shaped[Array, "*points dim"]) -> Array:
    """NaN at the points not allowed, in the values and in their derivatives in the points."""
    shape = allowed.shape + (1,) * (values.ndim - allowed.ndim)
    every_axis = over_coordinates(jnp.add, x.astype(values.real.dtype))
    blanks = nan_outside(allowed, every_axis).astype(values.dtype).reshape(shape)
    if is_few(math.prod(values.shape[allowed.ndim :])):
        blanks = copied_to(blanks, allowed.shape + values.shape[allowed.ndim :])
    allowed = allowed.reshape(shape)
    # These ones shard a cotangent like the points, which `where` needs under `vmap` in JAX 0.10.0.
    ones = (allowed | True).astype(values.dtype)
    return jnp.where(allowed, values, 0) * ones + blanks


@functools.partial(jit_bounded, static_argnums=4)
def _at_points(
    cell: Cell, box: Box, coefficients: Array, x: Array, extrapolate: Extrapolation
) -> Array:
    coefficients, dtype = _promoted(coefficients, x)
    if isinstance(extrapolate, str):

        def inside(nearest: Array) -> Array:
            return _at_points(cell, box, coefficients, nearest, False)

        return continued(inside, extrapolate, dtype, [box], [x])
    reference, allowed = box.to_reference(x, dtype, extrapolate)
    path = "direct" if extrapolate else "auto"
    values = blank(evaluate(cell, coefficients, reference, path), allowed, x)
    # A small scalar series is then one loop, from the user's points to here.
    return stored(values) if math.prod(coefficients.shape[1:]) == 1 else values


@functools.partial(jit_bounded, static_argnums=4)
def _on_grid(
    cell: Cell, box: Box, coefficients: Array, axes: list[Array], extrapolate: Extrapolation
) -> Array:
    coefficients, dtype = _promoted(coefficients, *axes)
    if isinstance(extrapolate, str):

        def inside(*nearest: Array) -> Array:
            return _on_grid(cell, box, coefficients, list(nearest), False)

        return continued(inside, extrapolate, dtype, [box[i] for i in range(cell.dim)], axes)
    mapped = [box[i].to_reference(x[:, None], dtype, extrapolate) for i, x in enumerate(axes)]
    path = "direct" if extrapolate else "auto"
    on_grid = functools.partial(evaluate_on_grid, cell, [x[:, 0] for x, _ in mapped], path)
    values = columnwise(on_grid, coefficients)
    for axis, (x, (_, allowed)) in enumerate(zip(axes, mapped, strict=True)):
        points = along(x, axis, len(axes))[..., None]
        values = blank(values, along(allowed, axis, len(axes)), points)
    return values


@jit_bounded
def _to_dense(cell: Cell, coefficients: Array) -> Array:
    return columnwise(terms_of(cell).to_dense, coefficients)


@jit_bounded
def _expanded(cell: Cell, coefficients: Array) -> Array:
    return columnwise(terms_of(cell).expand, coefficients)
