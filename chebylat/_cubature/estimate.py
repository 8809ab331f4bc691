"""One rule applied: the mean of f, its estimated error, and the integral that they stand for."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._accuracy.spectrum import magnitudes
from .._lattice.box import from_reference, half_widths
from .._sampling import noise
from .._sampling.cache import Point, Values
from .._sampling.sampler import Sampler
from . import marginals
from .rule import Rule

# Tuned, and judged by benchmarks/integration.py and benchmarks/trust.py.
# The error that rounding leaves in a mean, in units of one value's. That of the points averages out
# more, so it counts for this share.
ROUNDING = 16
_SLOPE_SHARE = 1 / 8
# The points' rounding is at most this share of the mean of |f|, or a pole's slope would excuse all.
_MOST_ROUNDING = 1e-3


@dataclass(eq=False)
class Estimate:
    """What one rule says of the mean of f over the box.

    Attributes:
        mass: The mean of |f|.
        spectra: The size of each marginal's coefficients.
        rounding: The error in `mean` from rounding alone.
        error: The whole error. A check may raise it.
        place: Where the function seems roughest. A check may know better.
    """

    rule: Rule
    values: Values
    mean: np.ndarray
    mass: float
    spectra: list[marginals.Magnitudes]
    rounding: float
    error: float
    place: Point


def _mean_slopes(f: Sampler, rule: Rule, values: Values) -> Float[np.ndarray, " dim"]:
    """The mean of |∂f/∂x| on [-1, 1]^dim, times |x| over its largest: numbers are dense near 0."""
    grid = rule.grids_of(values)[0]
    lines = [rule.line(axis, bit > 0) for axis, bit in enumerate(rule.motif[0])]
    slopes = []
    for axis, (bounds, (nodes, _)) in enumerate(zip(f.domain, lines, strict=True)):
        sizes = abs(from_reference(bounds, nodes)) / np.abs(bounds).max()
        # The nodes are mapped to the box in float64, whose rounding is the same everywhere.
        sizes = np.maximum(sizes, np.finfo(float).eps / f.eps)
        weights = [own for _, own in lines]
        weights[axis] = np.maximum(sizes[1:], sizes[:-1])
        shares = functools.reduce(np.multiply.outer, weights).ravel()
        steps = np.diff(grid / 2, axis=axis).reshape(len(shares), *values.shape[1:])
        slopes.append(magnitudes(steps) @ shares)
    return np.array(slopes)


def estimate_of(f: Sampler, rule: Rule, has_tol: bool) -> Estimate:
    """With no `tol`, rounding is the goal, and is put high. With one, that would refuse it."""
    points = rule.points()
    values = f(points)
    mass = float(rule.mean_of(magnitudes(values)))
    spectra = marginals.spectra(rule, values)
    slopes = [sizes @ np.arange(len(sizes)) for sizes in spectra] * np.array(rule.panels)
    with np.errstate(over="ignore"):
        slopes = np.minimum(slopes, _MOST_ROUNDING * mass / f.resolution)
        if has_tol:
            slopes = np.fmin(slopes, _mean_slopes(f, rule, values))
    rounding = ROUNDING * noise.rounding(f, mass, _SLOPE_SHARE * slopes)
    errors = [marginals.error_of(sizes) for sizes in spectra]
    return Estimate(
        rule=rule,
        values=values,
        mean=rule.mean_of(values),
        mass=mass,
        spectra=spectra,
        rounding=rounding,
        error=max(sum(errors), rounding),
        place=points[marginals.roughest_node(rule, values, int(np.argmax(errors)))],
    )


def integral_of(f: Sampler, mean: np.ndarray) -> np.ndarray:
    """A mean times the box's volume, which may itself be out of range."""
    fractions, exponents = np.frexp(half_widths(f.domain))
    exponent = int(exponents.sum()) + f.dim
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = mean * fractions.prod()
        real = np.ldexp(scaled.real, exponent)
        return real + 1j * np.ldexp(scaled.imag, exponent) if np.iscomplexobj(mean) else real


def result_of(f: Sampler, mean: np.ndarray, error: float) -> tuple[Array, Array]:
    """The integral and its error, in the precision of the samples."""
    dtype = np.result_type(f.real_dtype, np.complex64) if np.iscomplexobj(mean) else f.real_dtype
    with np.errstate(over="ignore"):
        value = np.asarray(integral_of(f, mean), dtype)
        bound = np.asarray(integral_of(f, np.array(error)), f.real_dtype)
    if np.isinf(value).any():
        raise ValueError(
            f"The integral overflows {dtype}. {f.scaling_remedy()} the function or the box."
        )
    return jnp.asarray(value), jnp.asarray(bound)
