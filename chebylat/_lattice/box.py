"""The affine map between [-1, 1]^dim and a domain, on the host and in compiled programs."""

import functools
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from .._jax.arrays import along, is_few, nan_unless, over_coordinates, repeat
from .._kernels.inputs import X64_REMEDY
from .arguments import Domain

# These are choices, which tests/kernels/test_inputs.py and tests/lattice/test_boxes.py judge.
# How far outside the domain, in units of the bounds' rounding error, a point counts as inside.
_SLACK = 4
# Points coarser than the arithmetic get that slack only up to this share of the half width.
_COARSE_SLACK = 1 / 32
# Derived: rounding moves a bound by under half a step of its type.
_UNDER_HALF_A_STEP = 0.499
# A half width of fewer steps of the type leaves too few distinct points to work on.
_FEWEST_STEPS = 16


def centres(domain: Domain) -> Float[np.ndarray, " dim"]:
    return np.array([low / 2 + high / 2 for low, high in domain])


def half_widths(domain: Domain) -> Float[np.ndarray, " dim"]:
    return np.array([high / 2 - low / 2 for low, high in domain])


def table_of(bounds: Float[np.ndarray, "*boxes dim 2"]) -> Float[np.ndarray, "*boxes 4 dim"]:
    """The `table` of a `Box`, or of a stack of them."""
    low, high = np.moveaxis(bounds, -1, 0)
    return np.stack([low, high, low / 2 + high / 2, high / 2 - low / 2], axis=-2)


@functools.lru_cache(maxsize=64)
def check_resolved(domain: Domain, dtype: DTypeLike) -> None:
    """Refuse a box in which coordinates of `dtype` overflow, or nearly all round to one number."""
    precision = jnp.finfo(dtype)
    for axis, (bounds, half_width) in enumerate(zip(domain, half_widths(domain), strict=True)):
        reach = max(map(abs, bounds))
        step = max(float(precision.eps) * reach, float(precision.tiny))
        if reach > float(precision.max) or half_width < _FEWEST_STEPS * step:
            remedy = f"{X64_REMEDY}, or shift" if precision.bits < 64 else "Shift"
            raise ValueError(
                f"{precision.dtype} cannot tell the points of {bounds} on axis {axis} apart. "
                f"{remedy} and scale that variable."
            )


def from_reference(
    bounds: tuple[float, float], reference: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Static coordinates mapped into `bounds`, with ±1 landing exactly on them."""
    low, high = bounds
    mapped = np.clip(centres((bounds,)) + half_widths((bounds,)) * reference, low, high)
    return np.select([reference == -1, reference == 1], [low, high], mapped)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Box:
    """A domain as data, so that one compiled program serves every domain.

    Attributes:
        table: Each axis's lower bound, upper bound, centre and half width. The host works them out
            in float64, so each is rounded only once.
    """

    table: Float[np.ndarray | Array, "4 dim"]

    @staticmethod
    def of(domain: Domain) -> "Box":
        # JAX 0.10.0 remembers an array's type, so each setting of x64 needs an array of its own.
        return Box._of(domain, jax.dtypes.canonicalize_dtype(float))

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def _of(domain: Domain, _precision: DTypeLike) -> "Box":
        table = table_of(np.array(domain))
        table.flags.writeable = False
        return Box(table)

    def __getitem__(self, axis: int) -> "Box":
        """The interval of one axis."""
        return Box(self.table[:, axis : axis + 1])

    def _rows(self, ndim: int, dtype: DTypeLike) -> list[Any]:
        return [along(row, -1, ndim).astype(dtype) for row in self.table]

    def half_widths(self, dtype: DTypeLike) -> Inexact[Array, " dim"]:
        return jnp.asarray(self.table[3]).astype(dtype)

    def contains(self, x: Shaped[Array | np.ndarray, "*points dim"], dtype: DTypeLike) -> Any:
        """Which points lie inside, or outside by no more than rounding, for work in `dtype`."""
        backend = np if isinstance(x, np.ndarray) and isinstance(self.table, np.ndarray) else jnp
        fine = float(jnp.finfo(dtype).eps)
        own = float(jnp.finfo(x.dtype).eps) if jnp.issubdtype(x.dtype, jnp.floating) else fine
        low, high, _, half_width = self._rows(x.ndim, dtype)
        reach = backend.maximum(abs(low), abs(high))
        slack = backend.minimum(_SLACK * own * reach, _COARSE_SLACK * half_width)
        slack = backend.maximum(slack, _SLACK * fine * reach)
        # A bound that was rounded to the points' type is inside. A whole step beyond it is not.
        below = backend.maximum(slack, _UNDER_HALF_A_STEP * own * abs(low))
        above = backend.maximum(slack, _UNDER_HALF_A_STEP * own * abs(high))
        within = (low - x.astype(dtype) <= below) & (x.astype(dtype) - high <= above)
        return over_coordinates(backend.logical_and, within)

    def nearest(self, x: Float[Array, "*points dim"]) -> Float[Array, "*points dim"]:
        """The nearest points of the box. Unlike `clip`, it keeps the whole derivative on a face."""
        low, high, *_ = self._rows(x.ndim, x.dtype)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def to_reference(
        self, x: Shaped[Array, "*points dim"], dtype: DTypeLike, extrapolate: bool = False
    ) -> tuple[Float[Array, "*points dim"], Bool[Array, "*points"]]:
        """Points mapped to [-1, 1]^dim in `dtype`, and which of them a series may be evaluated at.

        The others become the centre, so that they cannot spoil a gradient in the coefficients.
        """
        _, _, centre, half_width = self._rows(x.ndim, dtype)
        reference = (x.astype(dtype) - centre) / half_width
        if extrapolate:
            allowed = over_coordinates(jnp.logical_and, jnp.isfinite(reference))
        else:
            allowed = self.contains(x, dtype)
            # Clip the value but not the derivative, which `clip` would halve on the boundary.
            reference += lax.stop_gradient(jnp.clip(reference, -1, 1) - reference)
        return jnp.where(allowed[..., None], reference, 0), allowed

    def from_reference(self, reference: Float[Array, "*points dim"]) -> Float[Array, "*points dim"]:
        """Points of [-1, 1]^dim mapped into the box, with ±1 landing exactly on its faces."""
        low, high, centre, half_width = self._rows(reference.ndim, reference.dtype)
        inside = jnp.clip(centre + half_width * reference, low, high)
        return jnp.where(reference == -1, low, jnp.where(reference == 1, high, inside))

    def scale_derivative(
        self, array: Inexact[Array, "..."], axis: int | EllipsisType, order: int = 1
    ) -> Inexact[Array, "..."]:
        """A derivative along `axis`, from reference units to the box's own. `...` is one each."""
        half_width = self.half_widths(array.dtype)[axis]
        # One factor at a time, and kept apart, since the power can overflow on a tiny or huge box.
        array = repeat(lambda part: lax.optimization_barrier(part / half_width), order - 1, array)
        return array / half_width if order else array

    def scale_integral(self, array: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """An integral over all axes, from reference units to the box's own."""
        return times_each(array, self.half_widths(array.dtype))

    def times_volume(self, mean: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return times_each(mean, self.half_widths(mean.dtype), 2)


def times_each(array: Array, factors: Inexact[Array, " dim"], multiple: int = 1) -> Array:
    """`array` times that multiple of each factor, whose product may be out of range on the way."""
    if is_few(len(factors)):
        return functools.reduce(lambda product, own: product * own * multiple, factors, array)

    def step(product: Array, mantissa: Array) -> tuple[Array, Array]:
        return jnp.frexp(product * mantissa * multiple)

    mantissas, exponents = jnp.frexp(lax.stop_gradient(factors.real))
    mantissa, shifts = lax.scan(step, jnp.ones_like(mantissas[0]), mantissas)
    exponent = exponents.sum() + shifts.sum()
    first = jnp.ldexp(mantissa, exponent // 2)
    second = jnp.ldexp(jnp.ones_like(mantissa), exponent - exponent // 2)
    return array * first.astype(array.dtype) * second.astype(array.dtype)


def nan_outside(
    allowed: Bool[Array, "*points"], x: Float[Array, "*points"]
) -> Float[Array, "*points"]:
    """Zero where allowed. Elsewhere NaN, and so are its first three derivatives in `x`."""
    return (nan_unless(allowed, x.dtype) * x) ** 3
