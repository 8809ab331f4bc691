"""A user's equation of one point, as a map from the derivatives that it reads to its values."""

import functools
import math
import operator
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
from .program import Program, check_callable, trace

DERIVATIVES = ["u", "grad", "hess", "third", "fourth"]


class Term(NamedTuple):
    """A partial derivative of one component: how often it is taken along each axis."""

    component: int
    orders: tuple[int, ...]


def term_along(component: int, dim: int, axis: int = 0, order: int = 0) -> Term:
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
    """

    program: Program
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    couplings: tuple[tuple[Term, ...], ...] = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)

    @property
    def reads(self) -> list[Term]:
        return sorted({term for terms in self.couplings for term in terms})

    def order(self, axis: int, component: int | None = None, row: int | None = None) -> int:
        """The highest derivative along `axis`, of one component or any, in one row or any."""
        terms = self.reads if row is None else self.couplings[row]
        return max((t.orders[axis] for t in terms if component in (None, t.component)), default=0)

    def __call__(
        self, x: Float[Array, "m dim"], jet: Mapping[Term, Inexact[Array, " m"]], *time: Array
    ) -> Inexact[Array, "m ..."]:
        """The equation at m points, from the terms that it reads."""
        dim, zero = x.shape[1], jnp.zeros((), self.dtype)

        def at_point(x: Array, jet: dict[Term, Array]) -> Array:
            arguments = [
                jnp.stack([jet.get(term, zero) for term in _terms(self.shape, dim, order)])
                if any(sum(term.orders) == order for term in jet)
                else jnp.broadcast_to(zero, math.prod(self.shape) * dim**order)
                for order in range(self.depth)
            ]
            shaped = (a.reshape(self.shape + (dim,) * k) for k, a in enumerate(arguments))
            return self.program(*(t.astype(x.dtype) for t in time), x, *shaped)

        read = {term: jet[term].astype(self.dtype) for term in self.reads}
        return jax.vmap(at_point)(x.astype(np.finfo(self.dtype).dtype), read)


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
    depth, real = len(names) - len(leading), np.finfo(dtype).dtype
    shapes = [shape + (dim,) * order for order in range(depth)]
    program = trace(
        lambda *one: as_inexact(function(*one), f"{name}({', '.join(names)})"),
        name,
        *(jax.ShapeDtypeStruct((dim,) if entry == "x" else (), real) for entry in leading),
        *(jax.ShapeDtypeStruct(each, dtype) for each in shapes),
    )
    entries = [_terms(shape, dim, order) for order in range(depth)]
    bits = {
        term: 1 << i for i, term in enumerate(sorted(set(functools.reduce(operator.add, entries))))
    }
    labels = [
        np.array([bits[term] for term in terms], object).reshape(each)
        for terms, each in zip(entries, shapes, strict=True)
    ]
    time_bit = 1 << len(bits)
    time_label = [np.array(time_bit, object)] if timed else []
    rows = labels_of_result(program, [*time_label, None, *labels])
    couplings = tuple(tuple(term for term, bit in bits.items() if row & bit) for row in rows)
    reads_time = any(row & time_bit for row in rows)
    return Equation(program, shape, np.dtype(dtype), depth, couplings, reads_time)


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
    return (
        equation if wider == dtype else trace_square(function, name, shape, dim, wider, **options)
    )
