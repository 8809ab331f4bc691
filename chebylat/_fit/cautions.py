"""The warnings of `regress`, for the cases in which its bands are too narrow."""

import math
import warnings

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._kernels.inputs import X64_REMEDY
from .._lattice.box import centres, half_widths
from .._lattice.lattice import Lattice
from .._warnings import AccuracyWarning

# A choice: detail within so many roundings, of the values or of the points, counts as none.
HARMLESS_ROUNDINGS = 100
# Derived: rounding of this share of the estimated noise has raised that estimate by 15%.
_NOTICEABLE_SHARE = 0.5
# Choices. A gap's cubes reach this far on [-1, 1], uniform points would leave one so empty with
# this chance at most, and together they fill this share of the box. So many probes measure that.
_WIDE_RADIUS = 1 / 3
_CHANCE = 0.01
_WIDE_SHARE = 1 / 3
_PROBES = 512


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def _rank(columns: Float[np.ndarray, "m n"], rounding: float) -> int:
    """Of the columns less their means."""
    spreads = np.linalg.svd(columns - columns.mean(axis=0), compute_uv=False)
    return int(np.sum(spreads > rounding * np.sqrt(len(columns))))


def _distances(a: Float[np.ndarray, "m dim"], b: Float[np.ndarray, "n dim"]) -> np.ndarray:
    """In the maximum norm."""
    return abs(a[:, None] - b).max(axis=2, initial=0)


def _flatness(x: Float[np.ndarray, "m dim"], lattice: Lattice) -> str | None:
    """Points on a plane or a quadric leave the prior's decay across it to chance."""
    rounding = HARMLESS_ROUNDINGS * float(np.finfo(x.dtype).eps)
    offsets = x - x.mean(axis=0, dtype=float)
    varying = offsets[:, lattice.modes.any(axis=0)]
    consequence = "so away from them neither the fit nor `std` means anything"
    if (spanned := _rank(varying, rounding)) < varying.shape[1]:
        return (
            f"The points span only {spanned} of {varying.shape[1]} dimensions, {consequence}. Fit "
            "in fewer variables, or add points."
        )
    powers = lattice.modes[np.isin(lattice.modes.sum(axis=1), [1, 2])]
    if not 0 < len(powers) < len(x):
        return None
    scaled = offsets / abs(offsets).max(axis=0).clip(rounding)
    monomials = np.column_stack([(scaled[:, k > 0] ** k[k > 0]).prod(axis=1) for k in powers])
    if _rank(monomials, rounding) < len(powers):
        return (
            "The points lie on a curve or surface of second degree, such as a circle or two lines, "
            f"{consequence}. Fit in coordinates along it, or add points."
        )
    return None


def _gap(x: Float[np.ndarray, "m dim"], lattice: Lattice) -> str | None:
    """A gap is the union of the wide cubes that are empty, and are not so by chance."""
    axes = lattice.modes.any(axis=0)
    if not axes.any():
        return None
    probes = np.random.default_rng(0).uniform(-1, 1, (_PROBES, lattice.dim))
    middles = probes
    radii = np.full(len(middles), np.inf)
    for chunk in np.array_split(x, math.ceil(len(x) / _PROBES)):
        radii = np.minimum(radii, _distances(middles[:, axes], chunk[:, axes]).min(axis=1))
        middles, radii = middles[radii > _WIDE_RADIUS], radii[radii > _WIDE_RADIUS]
    ends = (middles[:, axes, None] + np.outer(radii, [-1, 1])[:, None]).clip(-1, 1)
    volumes = np.prod(np.ptp(ends, axis=2) / 2, axis=1)
    is_gap = len(x) * (1 - volumes) ** (len(x) - 1) < _CHANCE
    share = (_distances(probes[:, axes], middles[is_gap][:, axes]) < radii[is_gap]).any(1).mean()
    if share < _WIDE_SHARE:
        return None
    point = centres(lattice.domain) + half_widths(lattice.domain) * middles[radii.argmax()]
    return (
        f"The points leave a gap of about {share:.0%} of the box, around "
        f"({', '.join(f'{own:.3g}' for own in point)}). There the bands from `std` are a guess, "
        "and can be far too narrow. Add points, fit each side alone, or take a `domain` that is "
        "tighter around the data."
    )


def warn_of_the_points(x: Float[np.ndarray, "m dim"], lattice: Lattice) -> None:
    if message := _flatness(x, lattice) or _gap(x, lattice):
        _warn(message)


def _which(flags: Bool[np.ndarray, "*value"]) -> str:
    if not flags.ndim:
        return ""
    first = ", ".join(map(str, np.argwhere(flags)[0]))
    return f" in {flags.sum()} of {flags.size} components, first in [{first}]"


def warn_of_correlation(correlated: Bool[np.ndarray, "*value"]) -> None:
    if correlated.any():
        _warn(
            f"The noise is correlated between neighbouring samples{_which(correlated)}, or the "
            "function is as rough as such noise. The fit follows some of it, and the bands from "
            "`std` are too narrow. Thin the data, or average them in blocks, until neighbours are "
            "independent."
        )


def warn_of_the_degree(limited: Bool[np.ndarray, "*value"], lattice: Lattice) -> None:
    if not limited.any():
        return
    which = _which(limited)
    _warn(
        f"The degree limits this fit{which}: the data hold detail that {lattice.size:,} "
        "coefficients cannot. That detail is counted as `noise`, and the bands from `std` are too "
        "narrow. Take a lattice of higher degree, or a `domain` that is tighter around the data, "
        "and look for outliers or a slow drift. Until then, `hypot(r.std(x), r.noise)` is the "
        "safer error bar."
    )


def warn_of_an_offset(
    coefficients: Inexact[np.ndarray, "components size parts"],
    noise: Float[np.ndarray, " components"],
    lattice: Lattice,
) -> None:
    """Far from zero, the rounding of the points or of the values can be most of the noise."""
    real = coefficients.dtype
    sizes = np.hypot.reduce(abs(coefficients.astype(float)), axis=2)
    spread = np.hypot.reduce(sizes[:, 1:], axis=1, initial=0)
    slopes = np.hypot.reduce(sizes[..., None] * lattice.modes, axis=1)
    bounds = abs(np.array(lattice.domain, real)).max(axis=1)
    steps = slopes @ (np.spacing(bounds) / half_widths(lattice.domain))
    # An error that is uniform over one step has a standard deviation of 1/√12 of it.
    rounding = np.hypot(steps, np.spacing(sizes[:, 0].astype(real))) / np.sqrt(12)
    is_from_offset = rounding > HARMLESS_ROUNDINGS * float(np.finfo(real).eps) * spread
    if np.any(is_from_offset & (rounding > _NOTICEABLE_SHARE * noise) & (noise > 0)):
        remedy = f"{X64_REMEDY}, or subtract" if real == np.float32 else "Subtract"
        _warn(
            f"The points or the values lie so far from zero that their rounding to {real} is much "
            f"of the estimated `noise`. {remedy} an offset from them first."
        )
