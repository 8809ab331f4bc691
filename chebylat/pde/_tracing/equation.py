"""A user's equation of one point, as a map from the derivatives that it reads to its values."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._jax.arrays import working_dtype
from ..._kernels.inputs import as_inexact
from .dependence import JUMPS, dependence_of
from .float_range import check_float32_range
from .program import Program, check_callable, trace
from .sums import Sum, Sums, run_on_sums
from .terms import Term, terms_of_order

DERIVATIVES = ["u", "grad", "hess", "third", "fourth"]


class Equation(eqx.Module):
    """A traced function of a time if it is `timed`, of a point, and of derivatives there.

    Attributes:
        shape: The shape of u.
        depth: How many of u and its derivatives it takes as arguments.
        couplings: For each entry of the result, the terms that it reads.
        reads_time: Whether the result can depend on t.
        reads_point: Whether it can depend on x, other than through u.
        jumps: Whether u or its derivatives pass through a step function, such as a comparison.
        sums: Where it only adds terms.
        flux: A function whose divergence is added. The fields above then speak of the whole.
        pointwise: With a flux, the `couplings` of the function alone.
    """

    program: Program
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    couplings: tuple[tuple[Term, ...], ...] = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)
    reads_point: bool = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)
    sums: Sums = eqx.field(static=True)
    flux: "Equation | None" = None
    pointwise: tuple[tuple[Term, ...], ...] = eqx.field(static=True, default=())

    @property
    def reads(self) -> list[Term]:
        """The terms that any entry of the result reads."""
        return sorted({term for terms in self.couplings for term in terms})

    @property
    def groups(self) -> list[Sum]:
        """The terms that it reads, with those together of which it reads only the sum."""
        return self.sums.groups(self.reads)

    def order(self, axis: int, component: int | None = None, row: int | None = None) -> int:
        """The highest derivative along `axis`, of one component or any, in one row or any."""
        terms = self.reads if row is None else self.couplings[row]
        return max((t.orders[axis] for t in terms if component in (None, t.component)), default=0)

    def with_terms_of(self, other: "Equation") -> "Equation":
        """The same, but said to read what `other` does too, for a check of their joint order."""
        pairs = zip(self.couplings, other.couplings, strict=True)
        couplings = tuple(tuple(sorted({*own, *more})) for own, more in pairs)
        return dataclasses.replace(self, couplings=couplings)

    def with_flux(self, flux: "Equation", dim: int) -> "Equation":
        def in_divergence(row: int) -> set[Term]:
            pairs = [(axis, t) for axis in range(dim) for t in flux.couplings[row * dim + axis]]
            raised = {Term(j, (*k[:a], k[a] + 1, *k[a + 1 :])) for a, (j, k) in pairs}
            return raised | {term for _, term in pairs if not any(term.orders)}

        rows = enumerate(self.couplings)
        return dataclasses.replace(
            self,
            couplings=tuple(tuple(sorted({*own, *in_divergence(row)})) for row, own in rows),
            reads_time=self.reads_time or flux.reads_time,
            reads_point=self.reads_point or flux.reads_point,
            jumps=self.jumps or flux.jumps,
            flux=flux,
            pointwise=self.couplings,
        )

    def __call__(
        self, x: Float[Array, "m dim"], jet: Mapping[Term, Inexact[Array, " m"]], *time: Array
    ) -> Inexact[Array, "m ..."]:
        """The equation at m points. The first term of one of `groups` may hold their sum."""
        numbers = self.program.frozen_numbers

        def at_point(x: Array, jet: dict[Term, Array]) -> Array:
            leading = [*numbers, *(t.astype(x.dtype) for t in time), x]
            return run_on_sums(self.program.code, self.sums, leading, jet)

        read = {term: jet[term].astype(self.dtype) for term in self.reads if term in jet}
        return jax.vmap(at_point)(x.astype(np.finfo(self.dtype).dtype), read)


def is_equation(node: Any) -> bool:
    return isinstance(node, Equation)


def _analysed(
    program: Program, shape: tuple[int, ...], dtype: np.dtype, dim: int, depth: int, timed: bool
) -> Equation:
    arguments = [terms_of_order(shape, dim, order) for order in range(depth)]
    # Entries that hold one term, as hess[0, 1] and hess[1, 0] do, share its label.
    distinct = sorted({term for terms in arguments for term in terms})
    bits = {term: JUMPS << i for i, term in enumerate(distinct, 1)}
    time_bit = JUMPS << (len(bits) + 1)
    point_bit = 2 * time_bit
    of_point = np.full(dim, point_bit, object)
    of_time = [np.array(time_bit, object)] if timed else []
    of_jet = [
        np.array([bits[term] for term in terms], object).reshape(shape + (dim,) * order)
        for order, terms in enumerate(arguments)
    ]
    program, (result,), sums = dependence_of(program, [*of_time, of_point], of_jet)
    rows = list(result.flat)
    read = functools.reduce(operator.or_, rows, 0)

    def terms_in(labels: int) -> Sum:
        return tuple(term for term, bit in bits.items() if labels & read & bit)

    return Equation(
        program=program,
        shape=shape,
        dtype=dtype,
        depth=depth,
        couplings=tuple(map(terms_in, rows)),
        reads_time=bool(read & time_bit),
        reads_point=bool(read & point_bit),
        jumps=bool(read & JUMPS),
        sums=Sums.of(program.code, sums, terms_in),
    )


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
    return _analysed(program, shape, np.dtype(dtype), dim, depth, timed)


def trace_square(
    function: Callable,
    name: str,
    shape: tuple[int, ...],
    dim: int,
    dtype: np.dtype,
    flux: Callable | None = None,
    **options: Any,
) -> Equation:
    """An equation that returns u's shape, with any flux. They may widen u's type, as to complex."""
    advice = (
        f"As `boundary` is a list of {shape[0]}, u has {shape[0]} components."
        if shape
        else "A system needs a list of boundaries, one for each component; otherwise u is a scalar."
    )

    def traced(function: Callable, name: str, owner: str, wanted: tuple, options: dict) -> Equation:
        try:
            equation = trace_equation(function, name, shape, dim, dtype, **options)
        except (IndexError, TypeError, ValueError) as error:
            error.add_note(f"`{name}` was called with u of shape {shape}. {advice}")
            raise
        if (found := equation.program.results[0].shape) != wanted:
            raise ValueError(f"`{name}` must return {owner} shape, {wanted}; got {found}. {advice}")
        return equation

    parts = [traced(function, name, "u's", shape, options)]
    if flux is not None:
        parts.append(traced(flux, "flux", "grad's", (*shape, dim), options | {"depths": (2,)}))
    wider = working_dtype(dtype, *(part.program.results[0].dtype for part in parts))
    if wider != dtype:
        return trace_square(function, name, shape, dim, wider, flux, **options)
    return parts[0] if flux is None else parts[0].with_flux(parts[1], dim)


def trace_law(
    function: Callable, name: str, shape: tuple[int, ...], dim: int, dtype: np.dtype
) -> Equation:
    """A function `(x, u)` that gives one number."""
    law = trace_equation(function, name, shape, dim, dtype, depths=(1,))
    (result,) = law.program.results
    if result.shape:
        raise ValueError(
            f"`{name}` must return one number, the flux of its own component; got shape "
            f"{result.shape}. It gets the whole of u, so pick a component, as in `u[0]`."
        )
    wider = working_dtype(dtype, result.dtype)
    return law if wider == dtype else trace_law(function, name, shape, dim, wider)
