"""What a search asks of a series: its values on a grid, and its jet at a few points, many times.

A *jet* is the value, the gradient and the Hessian.

The general evaluation takes seconds to compile with two derivatives. A series whose coefficients
fit a modest dense array needs only a few matrix products.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebder

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate import evaluate, evaluate_on_nodes
from .._evaluate.numpy_sums import table_at_angles
from .._jax.arrays import PRECISION, like, matmul, take
from .._kernels.axis import Axis

Jet = tuple[Float[Array, " m"], Float[Array, "m dim"], Float[Array, "m dim dim"]]

# A dense array is used if it has few entries, or else not too many and at most so many for each
# coefficient. This decides only the time (benchmarks/first_calls.py).
_FEW_ENTRIES = 2**13
_MOST_ENTRIES = 2**20
_MOST_PADDING = 8


class Landscape:
    """Any real scalar series on [-1, 1]^dim. `plain` holds the coefficient of each of its terms."""

    def __init__(self, cell: Cell, coefficients: Float[Array, " size"]) -> None:
        self.cell = cell
        self.terms = terms_of(cell)
        self.coefficients = coefficients
        self.plain = self.terms.expand(coefficients)

    def on_grid(self, shape: Sequence[int]) -> Float[Array, "*shape"]:
        """The values at the angles π (j + ½) / n."""
        return evaluate_on_nodes(self.cell, [Axis(2 * n, 0.5) for n in shape], self.coefficients)

    def jet(self, x: Float[Array, "m dim"]) -> Jet:
        """The values, slopes and curvatures."""

        def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(evaluate, 2)(self.cell, self.coefficients, point)
            return gradient, (value, gradient)

        curvatures, (values, slopes) = jax.vmap(jax.jacfwd(slope, has_aux=True))(x)
        return values, slopes, curvatures


class _DenseLandscape(Landscape):
    def __init__(self, cell: Cell, coefficients: Float[Array, " size"]) -> None:
        super().__init__(cell, coefficients)
        self.dense = take(jnp.pad(self.plain, (0, 1)), self.terms.dense_layout())

    def on_grid(self, shape: Sequence[int]) -> Float[Array, "*shape"]:
        values = self.dense
        for n in shape:
            waves = table_at_angles(np.pi * np.arange(0.5, n) / n, len(values)).T
            values = jnp.tensordot(values, like(waves, values), (0, 0), precision=PRECISION)
        return values

    def jet(self, x: Float[Array, "m dim"]) -> Jet:
        points, dim = x.shape
        box = self.dense.shape
        count = max(box)
        # Autodiff never sees this table, so it can go through the angle, which is a single kernel.
        waves = jnp.cos(like(np.arange(count)[:, None], x) * jnp.arccos(x.T.reshape(1, -1)))
        slopes = chebder(np.eye(count, count + 1), axis=1)
        tables = matmul(like([np.eye(count), slopes, slopes @ slopes], x), waves)
        tables = tables.reshape(3, count, dim, points).transpose(2, 3, 0, 1)
        partial = matmul(tables[0, ..., : box[0]], self.dense.reshape(box[0], -1))
        for axis in range(1, dim):
            table = tables[axis, ..., : box[axis]]
            partial = partial.reshape(points, 3**axis, box[axis], -1)
            partial = jnp.einsum("mok,mpkr->mpor", table, partial, precision=PRECISION)
        # The orders of the derivative along the axes are the digits of its place, in base 3.
        partial = partial.reshape(points, -1)
        unit = 3 ** np.arange(dim)[::-1]
        return partial[:, 0], take(partial, unit, 1), take(partial, unit[:, None] + unit, 1)


def landscape_of(cell: Cell, coefficients: Float[Array, " size"]) -> Landscape:
    box = terms_of(cell).box
    entries = max(max(box) ** 2, math.prod(max(n, 3) for n in box))
    dense = entries <= min(max(_FEW_ENTRIES, _MOST_PADDING * cell.size), _MOST_ENTRIES)
    return (_DenseLandscape if dense else Landscape)(cell, coefficients)
