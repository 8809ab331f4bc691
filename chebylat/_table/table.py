"""`tabulate`, and the table that it returns."""

import functools
import json
import math
from dataclasses import dataclass, field
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._accuracy.tolerance import check_tolerance
from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._evaluate.angles import AngleGrid
from .._evaluate.smoothing import Kernel
from .._jax.arrays import is_concrete, working_dtype
from .._jax.chunks import typical
from .._jax.evaluation import Plan, Work
from .._jax.evaluation_rules import evaluate_source
from .._jax.programs import jit_bounded
from .._lattice.arguments import Domain, check_domain
from .._lattice.box import Box, check_resolved
from .._lattice.lattice import cell_of
from .._series.outside import Extrapolation, check_extrapolation, continued
from .._series.series import Series, as_points, blank, check_series
from .sizing import Sizing

# A point reads width^dim samples, which beyond this is no cheaper than the series.
_MOST_DIM = 4


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A spline within a tolerance of a series, and called like it. `tabulate` makes one.

    It is a pytree with one leaf, which is real and holds all its numbers.

    Attributes:
        domain: One `(low, high)` per axis.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> table = cl.tabulate(p, 1e-5)
        >>> print(f"{jax.grad(table)(jnp.array([0.25]))[0]:.3f}")
        0.500
    """

    # For complex values, the last value axis holds the two parts.
    _samples: Float[Array, "*value_and_grid"]
    domain: Domain = field(metadata={"static": True})
    _width: int = field(metadata={"static": True})
    _complex: bool = field(metadata={"static": True})

    @property
    def nbytes(self) -> int:
        """The memory that the table takes."""
        return self._samples.size * self._samples.dtype.itemsize

    def __repr__(self) -> str:
        # A tree map may have put anything in the place of the samples.
        shape = getattr(self._samples, "shape", ())[-len(self.domain) :]
        return f"Table(grid={shape}, width={self._width}, domain={self.domain})"

    def __call__(
        self, x: ArrayLike, *, extrapolate: Extrapolation = False
    ) -> Inexact[Array, "..."]:
        """Evaluate at points of shape `(..., dim)`, giving `x.shape[:-1] + value_shape`.

        A point outside the domain by more than rounding gives NaN, for that point alone, unless
        `extrapolate` is `"nearest"` or `"linear"`, as for a series.
        """
        if (extrapolate := check_extrapolation(extrapolate)) is True:
            raise ValueError(
                'A table ends with its domain. Pass `extrapolate="nearest"` or `"linear"`, or '
                "call the series itself."
            )
        points = as_points(x, len(self.domain))
        check_resolved(self.domain, working_dtype(self._samples.dtype, points))
        box = Box.of(self.domain)
        return _look_up(self._width, self._complex, extrapolate, box, self._samples, points)


def tabulate(p: Series, tol: float) -> Table:
    """A table that is called like `p`, at a cost per point that does not depend on the degree.

    It suits a few points at a time, as in a time stepper. Build it outside `jit`, and use it under
    any transformation. Its derivatives are its own, so they have fewer correct digits than its
    values, but hold on the faces too.

    Args:
        p: A series in 1 to 4 dimensions, with concrete coefficients: the size depends on them.
        tol: An **absolute** bound on the difference from `p`, in each component and on the whole
            domain. It is worked out from the coefficients, not sampled.

    Raises:
        ValueError: If `tol` is below the series' rounding error, or the table would exceed 1 GiB.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 - 0.25, cl.cartesian(2, 1))
        >>> print(f"{cl.tabulate(p, tol=1e-5)([0.25]):.4f}")
        -0.1875
    """
    p = check_series(p)
    tol = check_tolerance(tol)
    if not is_concrete(p):
        raise TypeError(
            "`tabulate` picks its size from concrete coefficients, so it cannot run under `jit`, "
            "`vmap` or `grad`. Call it once outside, and pass the table in."
        )
    if p.lattice.dim > _MOST_DIM:
        raise ValueError(
            f"A table takes 1 to {_MOST_DIM} dimensions; got {p.lattice.dim}. Beyond that it "
            "saves nothing, so call the series itself."
        )
    cell = cell_of(p.lattice)
    plain = terms_of(cell).expand_in_numpy(np.asarray(p.coefficients))
    if not np.isfinite(plain).all():
        raise ValueError(
            "`p` has NaN or infinite coefficients. Check the samples that it came from."
        )
    masses = abs(plain).astype(float).reshape(len(plain), -1)
    grid = Sizing(terms_of(cell).modes, masses, plain.dtype).choose(tol)
    samples = _sample(grid, cell, p.coefficients)
    return Table(samples, p.lattice.domain, grid.kernel.width, plain.dtype.kind == "c")


@functools.partial(jit_bounded, static_argnums=0)
def _sample(grid: AngleGrid, cell: Cell, coefficients: Inexact[Array, "size *value"]) -> Array:
    if jnp.iscomplexobj(coefficients):
        coefficients = jnp.stack([coefficients.real, coefficients.imag], axis=-1)
    shape = coefficients.shape[1:] + grid.shape
    if not math.prod(shape):
        return jnp.zeros(shape, coefficients.dtype)
    dense = jax.vmap(terms_of(cell).to_dense, 1)(coefficients.reshape(cell.size, -1))
    return grid.sample(dense, on_cpu=jax.default_backend() == "cpu").reshape(shape)


@dataclass(frozen=True)
class _Spline:
    """What the evaluation primitive needs to know of a table."""

    grid: AngleGrid

    @property
    def size(self) -> int:
        return self.grid.size

    def plan(self, work: Work) -> Plan:
        if work.on_cpu:
            # A chunk copies its member's samples, most of which a few points would never read.
            members = 1 if work.has_many_points else work.members
        else:
            each_point = self.grid.footprint(work.series, work.orders, work.transposed)
            members = work.members_in_memory(typical(work.points) * each_point)
        return Plan(_Reader(self.grid, work), members)

    def slopes(self, work: Work) -> None:
        return None


@dataclass(frozen=True)
class _Reader:
    """Some `work` on tables of one grid."""

    grid: AngleGrid
    work: Work

    def evaluate(self, data: Array, x: Array) -> Array:
        samples = data.reshape(-1, *self.grid.shape)
        return self.grid.read(samples, x, self.work.orders, self.work.on_cpu)

    def spread(self, weights: Array, x: Array) -> Array:
        return lax.collapse(self.grid.spread(weights, x, self.work.orders, self.work.on_cpu), 1)


@functools.partial(jit_bounded, static_argnums=(0, 1, 2))
def _look_up(
    width: int, is_complex: bool, extrapolate: Extrapolation, box: Box, samples: Array, x: Array
) -> Array:
    dim = x.shape[-1]
    dtype = working_dtype(samples.dtype, x)
    if isinstance(extrapolate, str):
        inside = functools.partial(_look_up, width, is_complex, False, box, samples)
        return continued(inside, extrapolate, dtype, [box], [x])
    grid = AngleGrid(tuple(extent - width for extent in samples.shape[-dim:]), Kernel(width))
    reference, allowed = box.to_reference(x, dtype)
    flat = lax.collapse(samples.astype(dtype), samples.ndim - dim)
    values = evaluate_source(_Spline(grid), flat, reference, data_first=False)
    if is_complex:
        values = lax.complex(values[..., 0], values[..., 1])
    return blank(values, allowed, x)


def _decode(data: bytes) -> tuple[Domain, int, bool]:
    domain, width, is_complex = json.loads(data)
    return check_domain(domain), width, is_complex


jax.export.register_pytree_node_serialization(
    Table,
    serialized_name="chebylat.Table",
    serialize_auxdata=lambda static: json.dumps(static).encode(),
    deserialize_auxdata=_decode,
)
