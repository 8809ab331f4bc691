"""The public `regress`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.arrays import is_concrete, is_outermost
from .._jax.compiling import jit_quickly
from .._jax.processes import gathered
from .._kernels.inputs import X64_REMEDY
from .._lattice.box import Box
from .._lattice.lattice import Lattice, box_of, cell_of, check_lattice
from .._series.series import Series
from .cautions import (
    HARMLESS_ROUNDINGS,
    warn_of_an_offset,
    warn_of_correlation,
    warn_of_the_degree,
    warn_of_the_points,
)
from .copies import copy_counts
from .correlation import is_correlated
from .gram import LARGEST_GRAM
from .likelihood import RegressionProblem, band_factor, most_likely, penalty_floor
from .regression import Regression, Smoother, as_parts, from_parts, standardised
from .resolution import SIGNIFICANT_GAIN, gain_beyond, gram_matrices
from .samples import FitData, flattened, read_samples

# A choice: fewer samples leave the noise too uncertain for a band to mean much.
_FEWEST_SAMPLES = 10
# Each component keeps a factor of size² numbers. All of them may take 1 GiB in float64.
_MOST_FACTOR_ENTRIES = 2**27
# Choices: a misfit within this factor of the penalties' floor is that floor's doing, and it may
# then hide noise up to this share of the data's spread, in a sample of the median weight.
_NEAR_FLOOR = 100
_MOST_HIDDEN_NOISE = 1e-3


class _Component(NamedTuple):
    """One component's results in its own units, or those of all along a first axis."""

    coefficients: Float[np.ndarray, "size parts"]
    penalties: Float[np.ndarray, " size"]
    factor: Float[np.ndarray, "size size"]
    mean_deviation: Any
    band_factor: Any
    rounding: Any
    limited: Any
    correlated: Any


def _check_sizes(samples: FitData, size: int) -> None:
    if size > LARGEST_GRAM:
        raise ValueError(
            f"`regress` takes at most {LARGEST_GRAM:,} coefficients, and this lattice has "
            f"{size:,}. Take a smaller lattice, or pass a `smoothing` to `fit`, which has no limit."
        )
    components = math.prod(samples.value_shape)
    if not 0 < components <= _MOST_FACTOR_ENTRIES // size**2:
        raise ValueError(
            f"With {size:,} coefficients, `regress` takes 1 to {_MOST_FACTOR_ENTRIES // size**2:,} "
            f"components, and `y` has {components:,}. Pass fewer at a time, or fit one and `refit` "
            "the others with its smoothing."
        )


def _without_copies(
    points: np.ndarray, parts: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, int]:
    """The weights, with each shared among its row's copies; and how many samples that leaves."""
    counts = weights > 0
    copies = np.ones(len(points))
    if counts.any():
        copies[counts] = copy_counts(points[counts], parts[:, counts])
    if (count := round(np.sum(counts / copies))) < _FEWEST_SAMPLES:
        aside = ", without the copies of rows," if copies.max() > 1 else ""
        raise ValueError(
            f"{count} points of positive weight{aside} are too few to tell noise from signal: "
            f"`regress` needs {_FEWEST_SAMPLES}. Add points, or pass a `smoothing` to `fit`."
        )
    return weights / copies, count


@jit_quickly
def _rows(box: Box, samples: FitData) -> tuple[Array, Array, Array]:
    x, y, weights, _ = flattened(box, samples)
    return x, as_parts(y), weights


_standardised = jit_quickly(standardised)


def _check_weights_resolved(problem: RegressionProblem, misfit: float, dtype: np.dtype) -> None:
    """Refuse weights of which a few are so large that the others count for less than rounding."""
    weights = np.asarray(problem.weights)
    imbalance = 1 / (problem.samples * float(np.median(weights[weights > 0])))
    if misfit < _NEAR_FLOOR * problem.floor and problem.floor * imbalance > _MOST_HIDDEN_NOISE**2:
        more_digits = f" {X64_REMEDY}, if you need them." if dtype == np.float32 else ""
        raise ValueError(
            f"The mean of `weights` is {imbalance:.1e} times their median, so in {dtype} most "
            f"samples are lost beside a few. Cap the largest weights.{more_digits}"
        )


def _component(problem: RegressionProblem, rows: Array, y: np.ndarray) -> _Component:
    eps = float(np.finfo(y.dtype).eps)
    data, offset, scale = _standardised(y.astype(float), problem.weights)
    offset = np.asarray(offset)
    scale = float(scale)
    trial, parameters = most_likely(problem, data)
    if scale:
        _check_weights_resolved(problem, float(trial.misfit), y.dtype)
    coefficients = scale * np.asarray(trial.coefficients)
    coefficients[0] += offset
    rounding = float(np.sum(eps * abs(coefficients)))
    # Neither rounding nor the pull of the floor on the coefficients is the lattice's fault.
    pull = math.sqrt(problem.floor) * float(np.linalg.norm(np.asarray(trial.coefficients)[1:]))
    harmless = max(HARMLESS_ROUNDINGS * rounding / scale, pull) if scale else math.inf
    gain = gain_beyond(problem, rows, trial, parameters, harmless)
    correlated = float(trial.misfit) > harmless**2 and is_correlated(problem, trial, gain)
    return _Component(
        coefficients.astype(y.dtype),
        np.asarray(trial.penalties, y.dtype),
        np.asarray(trial.factor, y.dtype),
        scale * math.sqrt(float(trial.misfit) / problem.freedom),
        band_factor(problem, trial),
        rounding,
        gain > SIGNIFICANT_GAIN and not correlated,
        correlated,
    )


def regress(
    x: ArrayLike, y: ArrayLike, lattice: Lattice, *, weights: ArrayLike | None = None
) -> Regression:
    """Fit noisy data, with the smoothing chosen from the data and with error bars.

    The coefficients get a Gaussian prior whose size and decay maximise the marginal likelihood.
    So the lattice need only be large enough, and may have more coefficients than there are points.
    The choice runs outside `jit`, and always in float64. The result has the type of the data.

    Args:
        x: At least 10 points `(..., dim)` within the lattice's domain.
        y: Values `(..., *value_shape)`. Each component gets its own smoothing and noise.
        lattice: Any lattice of up to 5,600 coefficients. The time grows with their cube.
        weights: One for each point: inverse variances, up to one common factor. A sample of weight
            zero is ignored even if it is NaN, and a masked one has weight zero. A row that is given
            several times, with the same point and values, counts once.

    Raises:
        ValueError: If the data are not finite, lie outside the domain or are too few, or if the
            lattice is too large, or if a few weights swamp the others beyond the precision.
        TypeError: Under a JAX transformation. `Regression.refit` works there.

    Warns:
        AccuracyWarning: If the bands are too narrow, for detail beyond the lattice, correlated
            noise or a wide gap. If all points lie on a plane or a quadric, or if an offset makes
            rounding the noise.

    Examples:
        >>> x = np.linspace(-1, 1, 200)[:, None]
        >>> noise = 0.1 * np.random.default_rng(0).normal(size=200)
        >>> r = cl.regress(x, np.sin(3 * x[:, 0]) + noise, cl.cartesian(20, 1))
        >>> print(f"{r.series([0.5]):.1f} ± {r.std([0.5]):.2f}")
        1.0 ± 0.02
    """
    size = check_lattice(lattice).size
    samples, unit = read_samples(x, y, weights, lattice)
    if not (is_concrete(samples) and is_outermost()):
        raise TypeError(
            "`regress` chooses its smoothing from concrete data, so it cannot run under `jit`, "
            "`vmap` or `grad`. Call it once outside, and use its `refit` and `std` inside."
        )
    _check_sizes(samples, size)
    cell = cell_of(lattice)
    on_host = jax.tree.map(gathered, samples)
    points, parts, given = map(np.asarray, _rows(box_of(lattice, samples.dtype), on_host))
    real = points.dtype
    given, count = _without_copies(points, parts, given)
    largest = float(given.max())
    relative = given / largest
    shares = relative / relative.sum()
    # A Gram matrix squares the condition number, which float32 cannot afford.
    with jax.enable_x64(True):
        wide_points = jax.device_put(points.astype(float))
        wide_shares = jax.device_put(shares)
        gram, rows = gram_matrices(cell, wide_points, wide_shares)
        problem = RegressionProblem(
            cell, wide_points, wide_shares, float(count), gram, penalty_floor(gram, real)
        )
        components = [_component(problem, rows, part) for part in parts]
    found = _Component(*map(np.stack, zip(*components, strict=True)))

    def per_value(numbers: np.ndarray) -> Array:
        return jnp.asarray(np.reshape(numbers, samples.value_shape).astype(real))

    root_of_total = math.sqrt(unit) * math.sqrt(largest) * math.sqrt(relative.sum())
    smoother = Smoother(
        jnp.asarray(points),
        jnp.asarray(shares.reshape(samples.shape).astype(real)),
        jnp.asarray(found.penalties),
        jnp.asarray(found.factor),
        per_value(found.band_factor * found.mean_deviation),
        per_value(found.rounding),
    )
    warn_of_the_points(points[shares > 0], lattice)
    warn_of_correlation(np.reshape(found.correlated, samples.value_shape))
    warn_of_the_degree(np.reshape(found.limited, samples.value_shape), lattice)
    warn_of_an_offset(found.coefficients, math.sqrt(count) * found.mean_deviation, lattice)
    series = Series(lattice, from_parts(jnp.asarray(found.coefficients), samples.value_shape))
    return Regression(series, per_value(root_of_total * found.mean_deviation), tuple(smoother))
