"""Evaluation in O(size log size + points): oversample once, then a local kernel per point.

This is a type 2 non-uniform FFT in the angles, with a kernel wide enough to be exact to rounding.
With θ = arccos x, a grid θ_j of step h, and a kernel φ whose Fourier transform is φ̂,

    g_j = Σ_k c_k cos(k θ_j) / φ̂(k h),    p(x) ≈ Σ_j g_j φ((θ − θ_j) / h).

See Barnett, Magland and af Klinteberg, "A parallel nonuniform fast Fourier transform library based
on an 'exponential of semicircle' kernel", SIAM J. Sci. Comput. 41 (2019).
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._jax.arrays import transpose
from .._jax.chunks import each, typical
from .._jax.evaluation import Cost, DerivativeOrders, Work
from .._kernels import dct
from .._kernels.chebyshev import differentiate
from .angles import AngleGrid
from .smoothing import Kernel

# Beyond this much memory, the contraction is taken however slow it is.
_MOST_GRID_BYTES = 2**30
# A CPU takes larger grids one by one, to stay in its cache (benchmarks/evaluation.py).
_LARGE_GRID_BYTES = 2**22
# These two bear on the error, which tests/evaluate holds to rounding. Up to 3-D, an axis may have
# three steps per mode until it has so many steps.
_SHORT_AXIS = 48
# The most steps on an axis at which slopes are still taken from the kernel.
_MOST_STEPS_FOR_SLOPES = 256


def _derivative(dense: Float[Array, "*box"], order: tuple[int, ...]) -> Float[Array, "*box"]:
    for axis, times in enumerate(order):
        if times:
            lines = jnp.moveaxis(dense, axis, 0)
            lines = differentiate(lines.reshape(len(lines), -1), times).reshape(lines.shape)
            dense = jnp.moveaxis(lines, 0, axis)
    return dense


@dataclass(frozen=True)
class NonUniform:
    """Some `work` on the series of one cell."""

    cell: Cell
    work: Work

    @functools.cached_property
    def _grid(self) -> AngleGrid:
        """Two steps per mode. A short axis, whose other errors are smaller, gets up to three."""
        least = _SHORT_AXIS if self.cell.dim <= 3 else 0
        wanted = [max(2 * count, min(3 * count, least)) for count in terms_of(self.cell).box]
        steps = tuple(dct.fast_period(2 * count) // 2 for count in wanted)
        # A step of width gains about a digit, so 16 serve float64 and 8 serve float32.
        # Two of them are boxes, since a slope on a face is a second derivative in the angle.
        return AngleGrid(steps, Kernel(2 * self.work.itemsize, core=2 * self.work.itemsize - 2))

    @property
    def _slopes_from_kernel(self) -> bool:
        """Whether all orders read one grid. If not, each has a grid of its own coefficients.

        The kernel's slope amplifies the samples' rounding errors, by up to steps² / 100 on a face.
        So it serves only where patches are large and axes short.
        """
        large_patches = self.cell.dim > 2 and max(self._grid.steps) <= _MOST_STEPS_FOR_SLOPES
        return max(map(sum, self.work.orders)) <= large_patches

    def cost(self) -> Cost:
        grid_bytes = self._grid.size * self.work.copies * self.work.itemsize
        if grid_bytes > _MOST_GRID_BYTES:
            return Cost.never()
        weights = 1.5 * self.work.itemsize * self.cell.dim
        patch = self._grid.kernel.width**self.cell.dim
        if self.work.transposed:
            each_point = (weights + min(0.45 * patch, 200 + 0.13 * patch)) * self.work.copies
        else:
            reading = 4 + 0.016 * patch * self.work.itemsize
            each_point = weights * self.work.members + reading * self.work.copies
        return Cost(1e5 + 0.6 * grid_bytes, each_point)

    @property
    def footprint(self) -> int:
        work = self.work
        grids = work.series * (1 if self._slopes_from_kernel else len(work.orders))
        each_point = self._grid.footprint(grids, self._kernel_orders, work.transposed)
        return grids * self._grid.size + typical(work.points) * each_point

    @property
    def _kernel_orders(self) -> DerivativeOrders:
        return self.work.orders if self._slopes_from_kernel else ((0,) * self.cell.dim,)

    def _dense(self, coefficients: Float[Array, "copies size"]) -> Float[Array, "grids *box"]:
        terms = terms_of(self.cell)

        def derivatives(coefficients: Array) -> Array:
            (dense,) = terms.lay_out(coefficients, [terms.dense_layout()])
            orders = ((0,) * self.cell.dim,) if self._slopes_from_kernel else self.work.orders
            return jnp.stack([_derivative(dense, order) for order in orders])

        return lax.collapse(each(derivatives, coefficients), 0, 2)

    def evaluate(
        self, coefficients: Float[Array, "copies size"], x: Float[Array, "dim points"]
    ) -> Float[Array, "copies orders points"]:
        on_cpu = self.work.on_cpu

        def read(dense: Array) -> Array:
            return self._grid.read(self._grid.sample(dense, on_cpu), x, self._kernel_orders, on_cpu)

        dense = self._dense(coefficients)
        is_large = self._grid.size * self.work.itemsize > _LARGE_GRID_BYTES
        one_by_one = on_cpu and is_large and dense.shape[0] != 1
        values = lax.map(lambda one: read(one[None]), dense) if one_by_one else read(dense)
        return values.reshape(-1, len(self.work.orders), x.shape[1])

    def spread(
        self, weights: Float[Array, "copies orders points"], x: Float[Array, "dim points"]
    ) -> Float[Array, "copies size"]:
        """The transpose of `evaluate`."""
        strengths = weights.reshape(-1, len(self._kernel_orders), x.shape[1])
        on_cpu = self.work.on_cpu
        samples = self._grid.spread(strengths, x, self._kernel_orders, on_cpu)
        zero = jnp.zeros((weights.shape[0], self.cell.size), x.dtype)
        return transpose(lambda c: self._grid.sample(self._dense(c), on_cpu), zero)(samples)
