"""The noise in a function's samples, and what it means for a result. All calls judge it here.

Noise has two sources. Rounding a value and its point gives about

    eps max|f| + Σ_i |∂f/∂x_i| resolution_i,

which is known beforehand. The function's own noise, from cancellation or an inner solver, is found
by `roughness.look_closer`, or by `noise_at` from high differences of close samples (Moré and
Wild, "Estimating computational noise", 2011).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._accuracy.spectrum import magnitudes
from .._kernels.inputs import X64_REMEDY
from .cache import Values
from .sampler import Sampler
from .scatter import in_single_precision

# The order of the differences that tell noise from a smooth function.
DIFFERENCE_ORDER = 6
# So many close samples give four such differences, whose signs in noise almost surely change.
CLUSTER_SIZE = DIFFERENCE_ORDER + 4
# With no `tol`, noise up to this share of the function is a detail, and the result is returned.
MOST_TOLERATED = 0.1


class _NoiseTuning(NamedTuple):
    """What counts as noise. The tests of noise and benchmarks/trust.py judge these."""

    # Noise above this share is all that there is.
    swamping: float = 0.5
    # Cancellation leaves at most this many eps, with few bits set in at least this share of
    # samples.
    most_cancelled: int = 256
    mostly: float = 0.9
    # Noise all over the box is sought at so many places, in samples this far apart on each axis,
    # if that takes no more than this share of the budget.
    places: int = 3
    spacing: float = 2**-10
    budget_share: float = 1 / 8


_TUNING = _NoiseTuning()


def rounding(f: Sampler, size: float, slopes: Float[np.ndarray, " dim"]) -> float:
    """The error of one sample of this size, where the function has these slopes on [-1, 1]^dim."""
    return f.eps * size + float(slopes @ f.resolution)


def is_cancellation(values: Values) -> bool:
    """Whether samples look like what rounding leaves of a difference of equal numbers near 1.

    They are then a few eps in size, have only the first quarter of their bits set, and vary.
    """
    precision = np.finfo(values.dtype)
    if not precision.eps**2 < magnitudes(values).max() <= _TUNING.most_cancelled * precision.eps:
        return False
    # Zeros say nothing: most of a narrow bump, or of a sparse matrix, is zero too.
    parts = np.stack([np.real(values), np.imag(values)])
    leading = np.frexp(parts[parts != 0])[0] * 2 ** (precision.nmant // 4)
    return bool(np.mean(leading % 1 == 0) > _TUNING.mostly and np.any(values != values[:1]))


def is_all_noise(f: Sampler, noise: float, values: Values) -> bool:
    """Whether the function is zero but for rounding, as sin² + cos² − 1 is."""
    return noise > _TUNING.swamping * f.scale and is_cancellation(values)


def is_tolerable(
    f: Sampler, tol: float | None, noise: float, signal: float, values: Values
) -> bool:
    """Whether to return a result of the size `signal` that `noise` limits, or else to refuse."""
    if tol is not None:
        return is_all_noise(f, noise, values)
    return noise <= MOST_TOLERATED * signal or is_cancellation(values)


def noise_at(
    f: Sampler,
    clusters: Inexact[np.ndarray, "places close *value"],
    blur: Float[np.ndarray, " places"],
) -> tuple[Float[np.ndarray, " places"], Float[np.ndarray, " places"]]:
    """The noise in each cluster of close, equally spaced samples, and what rounding alone gives.

    Args:
        f: The function.
        clusters: `CLUSTER_SIZE` samples at each place.
        blur: The rounding error of the coordinate, over the spacing.
    """
    # This divisor gives the difference of independent errors the size of one of them.
    divisor = math.sqrt(math.comb(2 * DIFFERENCE_ORDER, DIFFERENCE_ORDER))
    differences = np.diff(clusters / divisor, DIFFERENCE_ORDER, axis=1)
    # The steep tail of a layer has large differences too, but they keep their sign.
    signs = np.sign(differences)
    alternates = np.real(signs[:, 1:] * signs[:, :-1].conj()) < 0
    noise = magnitudes(alternates * np.minimum(abs(differences[:, 1:]), abs(differences[:, :-1])))
    steps = magnitudes(np.diff(clusters, axis=1))
    explained = f.eps * np.maximum(magnitudes(clusters), f.scale) + steps * blur
    return noise, explained + float(np.finfo(f.real_dtype).tiny) / f.eps


def anywhere(f: Sampler, random: np.random.Generator) -> float:
    """The function's own noise at most places, or zero if there is no room to look."""
    shape = _TUNING.places, CLUSTER_SIZE
    if math.prod(shape) > _TUNING.budget_share * f.budget:
        return 0.0
    steps = _TUNING.spacing * np.arange(CLUSTER_SIZE)[:, None]
    starts = in_single_precision(random.uniform(-1, 1 - steps[-1], (_TUNING.places, 1, f.dim)))
    values = f((starts + steps).reshape(-1, f.dim)).reshape(*shape, -1)
    found, _ = noise_at(f, values, np.zeros(_TUNING.places))
    # Its size is taken from the lesser of two differences, which is about half of a large error.
    return 2 * float(np.median(found))


def too_noisy(f: Sampler, noise: float) -> str:
    """The reason to give for a refusal. The sentence of remedies is left open."""
    remedy = f"{X64_REMEDY}, or raise `tol`" if f.is_single else "Raise `tol`"
    return (
        f"the samples are too noisy, by about {noise / f.scale:.0e} of the largest. The noise is "
        "the function's own, or else rounding, which grows with cancellation, with its slope and "
        f"with the box's distance from the origin, even with x64. {remedy}"
    )
