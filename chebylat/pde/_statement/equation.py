"""A user's equation of one point, as a map from the derivatives that it reads to its values.

The *jet* of u at a point is its value and its derivatives there. A *term* is one entry of the jet.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._kernels.arrays import working_dtype
from ..._kernels.inputs import as_inexact
from .dependence import labels_of_result
from .float_range import check_float32_range
from .program import Program, check_callable, trace

DERIVATIVES = ["u", "grad", "hess", "third", "fourth"]


class Term(NamedTuple):
    """A partial derivative of one component: how often it is taken along each axis."""

    component: int
    orders: tuple[int, ...]


def term_along(component: int, dim: int, axis: int = 0, order: int = 0) -> Term:
    """The derivative of that `order` along one axis. By default, the component itself."""
    return Term(component, tuple(order * (i == axis) for i in range(dim)))


def highest_order(terms: Iterable[Term]) -> int:
    """The most derivatives along any one axis."""
    return max((order for term in terms for order in term.orders), default=0)


@functools.cache
def _terms(shape: tuple[int, ...], dim: int, order: int) -> list[Term]:
    """What each entry of the argument of that order holds, in C order."""
    return [
        Term(component, tuple(map(axes.count, range(dim))))
        for component in range(math.prod(shape))
        for axes in np.ndindex((dim,) * order)
    ]


class Equation(eqx.Module):
    """A traced function of a time if it is `timed`, of a point, and of derivatives there.

    Attributes:
        shape: The shape of u.
        depth: How many of u and its derivatives it takes as arguments.
        couplings: For each entry of the result, the terms that it reads.
        reads_time: Whether the result can depend on t.
        reads_point: Whether it can depend on x, other than through u.
    """

    program: Program
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    couplings: tuple[tuple[Term, ...], ...] = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)
    reads_point: bool = eqx.field(static=True)

    @property
    def reads(self) -> list[Term]:
        """The terms that any entry of the result reads."""
        return sorted({term for terms in self.couplings for term in terms})

    def order(self, axis: int, component: int | None = None, row: int | None = None) -> int:
        """The highest derivative along `axis`, of one component or any, in one row or any."""
        terms = self.reads if row is None else self.couplings[row]
        return max((t.orders[axis] for t in terms if component in (None, t.component)), default=0)

    def with_terms_of(self, other: "Equation") -> "Equation":
        """The same, but said to read what `other` does too, for a check of their joint order."""
        pairs = zip(self.couplings, other.couplings, strict=True)
        couplings = tuple(tuple(sorted({*own, *more})) for own, more in pairs)
        return dataclasses.replace(self, couplings=couplings)

    def __call__(
        self, x: Float[Array, "m dim"], jet: Mapping[Term, Inexact[Array, " m"]], *time: Array
    ) -> Inexact[Array, "m ..."]:
        """The equation at m points, from the terms that it reads."""
        dim = x.shape[1]
        zero = jnp.zeros((), self.dtype)

        def argument(jet: dict[Term, Array], order: int) -> Array:
            """All the derivatives of one order, with zero for those that are not read."""
            shape = self.shape + (dim,) * order
            if all(sum(term.orders) != order for term in jet):
                return jnp.broadcast_to(zero, shape)
            entries = [jet.get(term, zero) for term in _terms(self.shape, dim, order)]
            return jnp.stack(entries).reshape(shape)

        def at_point(x: Array, jet: dict[Term, Array]) -> Array:
            derivatives = (argument(jet, order) for order in range(self.depth))
            return self.program(*(t.astype(x.dtype) for t in time), x, *derivatives)

        read = {term: jet[term].astype(self.dtype) for term in self.reads}
        return jax.vmap(at_point)(x.astype(np.finfo(self.dtype).dtype), read)


def _dependences(
    program: Program, shape: tuple[int, ...], dim: int, depth: int, timed: bool
) -> tuple[tuple[tuple[Term, ...], ...], bool, bool]:
    """The terms that each entry of the result reads, and whether any reads t, and x."""
    arguments = [_terms(shape, dim, order) for order in range(depth)]
    # Entries that hold one term, as hess[0, 1] and hess[1, 0] do, share its label.
    distinct = sorted({term for terms in arguments for term in terms})
    bits = {term: 1 << i for i, term in enumerate(distinct)}
    time_bit = 1 << len(bits)
    point_bit = 2 * time_bit
    of_point = np.full(dim, point_bit, object)
    of_time = [np.array(time_bit, object)] if timed else []
    of_jet = [
        np.array([bits[term] for term in terms], object).reshape(shape + (dim,) * order)
        for order, terms in enumerate(arguments)
    ]
    rows = labels_of_result(program, [*of_time, of_point, *of_jet])
    couplings = tuple(tuple(term for term, bit in bits.items() if row & bit) for row in rows)
    return couplings, any(row & time_bit for row in rows), any(row & point_bit for row in rows)


def trace_equation(
    function: Callable,
    name: str,
    shape: tuple[int, ...],
    dim: int,
    dtype: np.dtype,
    *,
    timed: bool = False,
    depths: tuple[int, ...] = (3, 5, 4),
) -> Equation:
    """`function` of a u of that shape and type, with the first of `depths` that it accepts."""
    leading = ["t", "x"] if timed else ["x"]
    names = check_callable(function, name, *(leading + DERIVATIVES[:n] for n in depths))
    depth = len(names) - len(leading)
    real = np.finfo(dtype).dtype

    def numeric(*one: Array) -> Array:
        return as_inexact(function(*one), f"{name}({', '.join(names)})")

    coordinates = [jax.ShapeDtypeStruct((dim,) if each == "x" else (), real) for each in leading]
    jet = [jax.ShapeDtypeStruct(shape + (dim,) * order, dtype) for order in range(depth)]
    program = trace(numeric, name, *coordinates, *jet)
    if real == np.float32 and np.finfo(program.results[0].dtype).dtype == real:
        check_float32_range(numeric, program, name, len(coordinates))
    dependences = _dependences(program, shape, dim, depth, timed)
    return Equation(program, shape, np.dtype(dtype), depth, *dependences)


def trace_square(
    function: Callable, name: str, shape: tuple[int, ...], dim: int, dtype: np.dtype, **options: Any
) -> Equation:
    """An equation that returns u's shape. Its result may widen u's type, as to complex."""
    advice = (
        f"As `boundary` is a list of {shape[0]}, u has {shape[0]} components."
        if shape
        else "A system needs a list of boundaries, one for each component; otherwise u is a scalar."
    )
    try:
        equation = trace_equation(function, name, shape, dim, dtype, **options)
    except (IndexError, TypeError, ValueError) as error:
        error.add_note(f"`{name}` was called with u of shape {shape}. {advice}")
        raise
    (result,) = equation.program.results
    if result.shape != shape:
        raise ValueError(f"`{name}` must return u's shape, {shape}; got {result.shape}. {advice}")
    wider = working_dtype(dtype, result.dtype)
    if wider == dtype:
        return equation
    return trace_square(function, name, shape, dim, wider, **options)
