"""Direct evaluation of a small series, written out term by term as one elementwise expression.

    p(x) = Σ_i T_i(x_0) Σ_j T_j(x_1) ... c_(i j ...)

XLA compiles that to one vectorised loop over the points, which stores nothing and takes one
multiply-add for each mode of the lattice. The price is a program that grows with the series.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.terms import Terms
from .._jax.arrays import pad_to
from .._jax.evaluation import Cost, DerivativeOrders, Plan, Work
from .._jax.fusion import stored
from .recurrence import RUN, PolynomialRows, polynomial_rows

# All these decide only the time, and benchmarks/small.py and sizes.py judge them.
# A longer program would add too much to a first call. The transpose compiles more slowly.
_LONGEST = 450
_LONGEST_TRANSPOSE = 280
# In terms, what a step of the recurrence takes to compile, and the factor for each derivative.
_STEP_LENGTH = 0.6
_DERIVATIVE_GROWTH = 3.0
# Up to here it compiles as soon as the contraction does. Each further term must save so many
# nanoseconds a call, which repays its compilation in about 10,000 calls.
_FREE_TERMS = 128
_TERM_PRICE = 100
# Each order gets a loop of its own, which is faster, while they have so few terms in all.
_MOST_TERMS_APART = 256
# The transpose adds up so many points in a row. Rows run in parallel, and keep rounding errors low.
_ROW = 512
# One of its loops keeps so many sums. From about 100 on, JAX 0.12 stores every summand.
_MOST_SUMS = 72

AxisArrays = Sequence[Float[Array, "... orders points"]]


def _factors(terms: Terms, x: AxisArrays, orders: DerivativeOrders) -> list[PolynomialRows]:
    """On each axis, the derivatives `orders` of each T_k."""
    return list(map(polynomial_rows, x, terms.box, zip(*orders, strict=True)))


def _weighted(array: Array, weight: float) -> Array:
    return array if weight == 1 else lax.mul(array, np.asarray(weight, array.dtype))


def _total(parts: Iterable[Array]) -> Array:
    """A sum in short runs, so that each addition need not wait for all those before it."""
    parts = list(parts)
    runs = (functools.reduce(lax.add, parts[i : i + RUN]) for i in range(0, len(parts), RUN))
    return functools.reduce(lax.add, runs)


def sum_terms(
    terms: Terms,
    coefficients: Sequence[Float[Array, "... 1 #points"]],
    x: AxisArrays,
    orders: DerivativeOrders,
) -> Float[Array, "... orders points"]:
    """The derivatives `orders` of a series, from an array for each coefficient and coordinate.

    The arrays broadcast, so the points may share their coefficients or each have their own.
    """
    factors = _factors(terms, x, orders)

    def nested(chosen: Int[np.ndarray, " n"], axis: int) -> Array:
        """The sum of some terms that agree on the axes before `axis`, without those factors."""
        if axis == len(factors):
            owner = terms.owners[chosen].item()
            return _weighted(coefficients[owner], terms.weights[chosen].item())
        degrees = terms.modes[chosen, axis]
        return _total(
            lax.mul(nested(chosen[degrees == k], axis + 1), factors[axis][k])
            for k in np.unique(degrees)
        )

    return nested(np.arange(len(terms.modes)), 0)


def _basis_times(
    terms: Terms, weights: Array, x: AxisArrays, orders: DerivativeOrders
) -> list[Array]:
    """The derivatives `orders` of each basis function, times the `weights`."""
    factors = _factors(terms, x, orders)

    @functools.cache
    def product(mode: tuple[int, ...]) -> Array:
        return lax.mul(product(mode[:-1]), factors[len(mode) - 1][mode[-1]]) if mode else weights

    shares: list[list[Array]] = [[] for _ in range(terms.size)]
    for mode, owner, weight in zip(terms.modes.tolist(), terms.owners, terms.weights, strict=True):
        shares[owner].append(_weighted(product(tuple(mode)), weight))
    return list(map(_total, shares))


@dataclass(frozen=True)
class Fused:
    """Some `work` on the series of one cell."""

    cell: Cell
    work: Work

    def cost(self) -> Cost:
        work = self.work
        terms = terms_of(self.cell)
        steps = sum(terms.box) * _DERIVATIVE_GROWTH ** max(map(max, work.orders))
        length = len(terms.modes) + _STEP_LENGTH * steps
        if length > (_LONGEST_TRANSPOSE if work.transposed else _LONGEST):
            return Cost.never()
        # The transpose is not vectorised, so it gains nothing from a shorter type.
        each_term = 0.14 if work.transposed else 0.003 * work.itemsize
        per_point = each_term * (len(terms.modes) + 1.25 * steps) * work.copies
        return Cost(_TERM_PRICE * max(length - _FREE_TERMS, 0), per_point)

    @property
    def footprint(self) -> int:
        return self.work.series * self.cell.size

    def plan(self) -> Plan:
        work = self.work
        if work.transposed:
            # It stores nothing for the points, but its result a few times over.
            members = work.members_by_numbers(self.cell.size) if work.on_cpu else work.members
            return Plan(self, members, broadcasts=True)
        few = 1 < len(work.orders) <= _MOST_TERMS_APART / self.cell.size
        # At a single point the time goes on reading the coefficients, which one loop does once.
        return Plan(self, work.members, broadcasts=True, orders_apart=few and work.points != 1)

    def evaluate(
        self,
        coefficients: Float[Array, "*members copies size"],
        x: Float[Array, "*members dim points"],
    ) -> Float[Array, "*members copies orders points"]:
        orders = self.work.orders
        columns = lax.split(coefficients[..., None], (1,) * self.cell.size, coefficients.ndim - 1)
        shape = (*coefficients.shape[:-1], len(orders), x.shape[-1])
        values = sum_terms(terms_of(self.cell), columns, _repeated(_by_axis(x), shape), orders)
        # XLA would compile the whole sum again for each order or series that is read from it.
        return stored(values) if len(orders) > 1 or self.work.series > 1 else values

    def spread(
        self,
        weights: Float[Array, "*members copies orders points"],
        x: Float[Array, "*members dim points"],
    ) -> Float[Array, "*members copies size"]:
        """The transpose of `evaluate`, which keeps a running sum for each coefficient."""
        rows = _in_rows(weights)
        coordinates = _repeated(_in_rows(_by_axis(x)), rows.shape)
        parts = _basis_times(terms_of(self.cell), rows, coordinates, self.work.orders)
        loops = np.array_split(range(len(parts)), math.ceil(len(parts) / _MOST_SUMS))
        sums = [total for loop in loops for total in _row_sums([parts[i] for i in loop])]
        return jnp.moveaxis(jnp.stack(sums).sum(axis=-1), 0, -1)


def _by_axis(x: Float[Array, "*members dim points"]) -> Float[Array, "dim *members 1 1 points"]:
    """The coordinates, with room for the copies and the orders."""
    return jnp.moveaxis(x, -2, 0)[..., None, None, :]


def _repeated(x: Float[Array, "dim *#shape"], shape: tuple[int, ...]) -> list[Array]:
    """Each coordinate broadcast to `shape`, in a way that XLA does not see through.

    It would run the recurrence before a plain broadcast, and then cut it into many kernels.
    """
    axes = [axis for axis, length in enumerate(shape) if length != x.shape[1 + axis]]
    zeros = [0 * lax.broadcasted_iota(x.dtype, shape, axis) for axis in axes]
    return [functools.reduce(lax.add, zeros, coordinate) for coordinate in x]


def _in_rows(array: Float[Array, "... orders points"]) -> Float[Array, "... rows orders width"]:
    """The points in rows of equal width, filled up with zeros."""
    *lead, points = array.shape
    rows = (points + _ROW - 1) // _ROW
    # Sums of a single point would be simplified away, which leaves a kernel for each coefficient.
    width = _ROW if is_symbolic_dim(points) else max(math.ceil(points / rows), 2)
    return pad_to(array, (*lead, rows * width)).reshape(*lead, rows, width).swapaxes(-2, -3)


def _row_sums(parts: list[Float[Array, "... orders width"]]) -> Sequence[Array]:
    """Each part summed over the orders and along each row, all in one loop."""
    zeros = [np.zeros((), part.dtype) for part in parts]
    last = parts[0].ndim - 1
    return lax.reduce(parts, zeros, lambda a, b: list(map(lax.add, a, b)), (last - 1, last))
