"""The result of `regress`."""

import functools
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import wadler_lindig
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._cell.cell import Cell
from .._jax.arrays import is_concrete, matmul, nan_unless, working_dtype
from .._jax.processes import for_checks
from .._jax.sharding import jit_anywhere
from .._kernels.inputs import X64_REMEDY, as_numbers
from .._lattice.arguments import integer
from .._lattice.box import Box
from .._lattice.lattice import box_of, cell_of
from .._series.callables import equal, method
from .._series.series import Series, as_points, blank, check_series
from .gram import Columns
from .posterior import is_usable, posterior_mean, relative_deviations
from .samples import check_finite, without_mask


class Smoother(NamedTuple):
    """The linear map from values to coefficients, and its uncertainty, component by component.

    Attributes:
        x: The points, on [-1, 1]^dim.
        weights: They sum to 1, and have the shape in which the samples came.
        penalties: P of `posterior.py`.
        factors: F of `posterior.py`.
        mean_deviation: The standard deviation of the noise's weighted mean, times `band_factor`.
        rounding: The error of a value in its type, below which no deviation is reported.
    """

    x: Float[Array, "m dim"]
    weights: Float[Array, "*samples"]
    penalties: Float[Array, "components size"]
    factors: Float[Array, "components size size"]
    mean_deviation: Float[Array, "*value"]
    rounding: Float[Array, "*value"]


@final
class Regression(eqx.Module):
    """A fit to noisy data, with its uncertainty. `regress` makes one.

    It is a pytree, and its methods work under `jit`, `vmap` and `grad`.

    Attributes:
        series: The fitted series.
        noise: The estimated standard deviation of a sample of weight 1, in the shape of one value.
            For complex values it is the root mean square of the noise's modulus.

    Examples:
        >>> x = np.linspace(-1, 1, 200)[:, None]
        >>> noise = 0.1 * np.random.default_rng(0).normal(size=200)
        >>> r = cl.regress(x, np.sin(3 * x[:, 0]) + noise, cl.cartesian(20, 1))
        >>> print(r.std([[0.5], [0.9]]).shape, f"{r.noise:.1f}")
        (2,) 0.1
    """

    series: Series
    noise: Float[Array, "*value"]
    # A plain tuple, so that a pickle names no private class.
    _arrays: tuple[Array, ...]

    @property
    def _smoother(self) -> Smoother:
        return Smoother(*self._arrays)

    def __hash__(self) -> int:
        # By identity, as for a series, so that `jax.jit` takes a bound method.
        return id(self)

    def __eq__(self, other: object) -> Any:
        return equal(self, other)

    def __pdoc__(self, **_: Any) -> wadler_lindig.AbstractDoc:
        return wadler_lindig.TextDoc(f"Regression({self.series.lattice!r}, noise={self.noise})")

    @method
    def std(self, x: ArrayLike) -> Float[Array, "..."]:
        """The standard deviation of the fit, without the noise, in the shape of `series(x)`.

        The band `series(x) ± 1.96 std(x)` should hold the true function at 95% of the points. For
        a new measurement of weight 1, take `hypot(std(x), noise)`. Each point costs O(size²).
        In a wide gap in the data the band is only a guess, and can be too narrow.

        Args:
            x: Points `(..., dim)`. One outside the domain gives NaN, for that point alone.

        Examples:
            >>> x = np.linspace(-1, 1, 200)[:, None]
            >>> noise = 0.1 * np.random.default_rng(0).normal(size=200)
            >>> r = cl.regress(x, np.sin(3 * x[:, 0]) + noise, cl.cartesian(20, 1))
            >>> print(r.std([1.0]) > r.std([0.0]))
            True
        """
        lattice = self.series.lattice
        points = as_points(x, lattice.dim)
        box = box_of(lattice, working_dtype(self._smoother.x.dtype, points))
        return _std(cell_of(lattice), box, self._smoother, points)

    @method
    def sample(self, key: Array, count: int) -> Series:
        """Draws from the posterior, as one series whose first value axis is the draw.

        At any point they scatter about `series` by `std`. So they give error bars for whatever is
        computed from them: a slope, an integral, or the place of a peak.

        Args:
            key: A key of `jax.random`.
            count: How many to draw. It is static.

        Examples:
            >>> x = np.linspace(-1, 1, 200)[:, None]
            >>> noise = 0.1 * np.random.default_rng(0).normal(size=200)
            >>> r = cl.regress(x, np.sin(3 * x[:, 0]) + noise, cl.cartesian(20, 1))
            >>> integrals = cl.integral(r.sample(jax.random.key(0), 1000))
            >>> print(integrals.shape, f"{integrals.std():.2f}")
            (1000,) 0.01
        """
        if not isinstance(key, Array | np.ndarray):
            raise TypeError(f"`key` must be a key such as `jax.random.key(0)`; got {key!r}.")
        mean = check_series(self.series).coefficients
        draws = _draws(self._smoother, integer(count, "count", 1), mean, key)
        return Series(self.series.lattice, draws)

    @method
    def refit(self, y: ArrayLike) -> Series:
        """The series for other values at the same points, with the same weights and smoothing.

        It is linear in `y`, and factorises nothing.

        Args:
            y: Values in the shape of the first ones. Those of weight zero are ignored.

        Raises:
            ValueError: If a value of positive weight is masked or not finite. Where that depends
                on traced values, its component's coefficients are NaN instead.

        Examples:
            >>> x = np.linspace(-1, 1, 200)[:, None]
            >>> noise = 0.1 * np.random.default_rng(0).normal(size=200)
            >>> r = cl.regress(x, np.sin(3 * x[:, 0]) + noise, cl.cartesian(20, 1))
            >>> print(f"{r.refit(np.ones(200))([0.5]):.4f}")
            1.0000
        """
        smoother = self._smoother
        shape = smoother.weights.shape
        filled, mask = without_mask(y)
        values = as_numbers(filled, "y")
        expected = shape + smoother.rounding.shape
        if np.shape(values) != expected:
            raise ValueError(
                f"`y` must have shape {expected}, like the values that were fitted; got "
                f"{np.shape(values)}. For several sets of values, use `jax.vmap(r.refit)`."
            )
        if mask is not None:
            # A NaN is ignored or refused just where a masked entry must be.
            values = np.where(mask, np.float32(np.nan), values)
        if is_concrete(smoother.weights):
            remedy = "`refit` keeps the weights, so to leave those samples out call `regress`."
            check_finite(values, "y", for_checks(smoother.weights) > 0, shape, remedy)
        lattice = self.series.lattice
        coefficients, usable = _refit(cell_of(lattice), smoother, values)
        if is_concrete(usable) and not usable:
            raise ValueError(
                "This regression was made in float64, and needs more digits than float32 has. "
                f"{X64_REMEDY}, or call `regress` again on float32 data."
            )
        return Series(lattice, coefficients)


@jit_anywhere
def _std(cell: Cell, box: Box, smoother: Smoother, x: Array) -> Float[Array, "..."]:
    dtype = working_dtype(smoother.x.dtype, x)
    reference, allowed = box.to_reference(x, dtype)
    shape = allowed.shape + smoother.rounding.shape
    if not math.prod(shape):
        return jnp.zeros(shape, dtype)
    points = reference.reshape(-1, cell.dim)
    relative = relative_deviations(cell, smoother.factors.astype(dtype), points).reshape(shape)
    deviations = relative * jnp.broadcast_to(smoother.mean_deviation.astype(dtype), shape)
    least = jnp.broadcast_to(smoother.rounding.astype(dtype), shape)
    return blank(jnp.maximum(deviations, least), allowed, x)


@functools.partial(jit_anywhere, static_argnums=1)
def _draws(
    smoother: Smoother, count: int, mean: Inexact[Array, "size *value"], key: Array
) -> Inexact[Array, "size count *value"]:
    """The covariance is in proportion to Fᵀ F, so Fᵀ z has it for a standard normal z."""
    factors = smoother.factors.astype(mean.dtype)
    normal = jax.random.normal(key, (*factors.shape[:2], count), mean.dtype)
    shape = len(mean), count, *mean.shape[1:]
    changes = jnp.moveaxis(matmul(factors.mT, normal), 0, -1).reshape(shape)
    deviations = jnp.broadcast_to(smoother.mean_deviation.astype(mean.dtype), shape)
    return mean[:, None] + deviations * changes


def as_parts(y: Inexact[Array, "m *value"]) -> Float[Array, "components m parts"]:
    """Each component's real column, and its imaginary one if it has one."""
    rows = y.reshape(len(y), -1).T
    return jnp.stack([rows.real, rows.imag] if jnp.iscomplexobj(y) else [rows], axis=-1)


def from_parts(parts: Array, value_shape: tuple[int, ...]) -> Inexact[Array, "n *value"]:
    """The inverse of `as_parts`."""
    rows = parts[..., 0] if parts.shape[-1] == 1 else lax.complex(parts[..., 0], parts[..., 1])
    return rows.T.reshape(parts.shape[1], *value_shape)


def standardised(
    y: Columns, weights: Float[Array, " m"]
) -> tuple[Columns, Float[Array, " parts"], Float[Array, ""]]:
    """One component less an offset and over a scale, so that neither costs digits; and those two.

    Any offset and scale give the same fit, so they carry no derivative.
    """
    counts = weights[:, None] > 0
    y = jnp.where(counts, y, 0)
    # A value of the data, unlike their mean, leaves constant data exactly zero.
    offset = lax.stop_gradient(y[weights.argmax()])
    centred = jnp.where(counts, y - offset[None], 0)
    scale = lax.stop_gradient(abs(centred).max())
    return centred / jnp.where(scale > 0, scale, 1), offset, scale


@jit_anywhere
def _refit(
    cell: Cell, smoother: Smoother, y: Array
) -> tuple[Inexact[Array, "size *value"], Bool[Array, ""]]:
    dtype = working_dtype(smoother.x.dtype, working_dtype(y.dtype))
    value_shape = smoother.rounding.shape
    real = np.finfo(dtype).dtype
    x = smoother.x.astype(real)
    weights = smoother.weights.astype(real).ravel()

    def component(penalties: Array, factor: Array, parts: Columns) -> Columns:
        data, offset, scale = standardised(parts, weights)
        mean = posterior_mean(cell, x, weights, penalties.astype(real), factor, data)
        return (mean * jnp.where(scale > 0, scale, 1)).at[0].add(offset)

    parts = as_parts(y.astype(dtype).reshape(len(weights), *value_shape))
    found = jax.vmap(component)(smoother.penalties, smoother.factors, parts)
    usable = is_usable(smoother.factors)
    return from_parts(found, value_shape) * (1 + nan_unless(usable, dtype)), usable
