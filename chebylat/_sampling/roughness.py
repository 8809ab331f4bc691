"""Why a line's coefficients have stopped falling: noise, a kink, or just detail too fine for it.

A few points at ever finer steps, around the roughest place, tell these apart. Their high
differences soon vanish on a smooth function, fall slowly at a kink, and stay at a jump or in
noise. Noise alone is as rough all around.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._accuracy.spectrum import magnitudes
from .cache import Values
from .direct import cosines

_ORDER, _HALF_WINDOW, _ZOOM = 6, 9, 4
# A smooth function's differences fall by zoom^order, and those at a jump in the third derivative
# by zoom^3.
_SMOOTH_FALL = 600
_FINEST_STEP = 1e-9
_MOST_CANCELLED = 256
# With no `tol`, noise beyond this share of the function is no longer a detail.
MOST_NOISE = 0.1
# The most samples that a closer look takes.
COST = (2 * _HALF_WINDOW + 1) * 14


@dataclass(frozen=True)
class Roughness:
    """What a closer look found.

    Attributes:
        place: The roughest coordinate, in [-1, 1].
        degree: About the least degree that could resolve it.
        noise: The size of the noise, or zero if it is not noise.
        kink: Whether it stayed rough for as far as the look went.
    """

    place: float
    degree: float
    noise: float = 0.0
    kink: bool = False


def _differences(values: Values) -> np.ndarray:
    return magnitudes(np.diff(values / 2**_ORDER, _ORDER, axis=0))


def _zooms_to(goal: float, levels: list[float]) -> float:
    """How many zooms after the last one the differences fall to `goal`, at their mean rate.

    At a kink they are about the error of interpolation, or less as it falls between the points.
    So the highest of them sets the line.
    """
    zooms, logs = np.arange(1 - len(levels), 1), np.log(np.divide(levels, goal))
    fall = (logs[0] - logs[-1]) / (len(levels) - 1)
    return min(1.0, float(np.max(zooms + logs / fall)))


def look_closer(
    detail: Callable[[np.ndarray], Values],
    degree: int,
    goal: float,
    resolution: float,
    coarse: bool,
) -> Roughness:
    """Follow the roughest place of a line down, until it is smooth or within `goal`.

    Args:
        detail: The function of the line's coordinate, without its smooth part.
        degree: The line's degree, whose nodes are sampled already.
        goal: The error that is allowed.
        resolution: The rounding error of the coordinate.
        coarse: Whether cancellation has left the values so few bits that any jump is rounding.
    """
    steps = np.arange(-_ORDER // 2, degree + _ORDER // 2 + 1)
    level, needed, views = 0.0, 0.0, []
    while True:
        values = detail(cosines(steps, degree))
        sizes = _differences(values)
        centre = int(steps[sizes.argmax() + _ORDER // 2])
        place, before, level = float(cosines(np.array(centre), degree)), level, sizes.max()
        # On a steep flank, the rounding of the points can be all that is left.
        slope = magnitudes(np.diff(values / 2, axis=0)).max() * degree / math.pi
        smooth = level < before / _SMOOTH_FALL or level <= slope * resolution
        if smooth or (level <= goal and before <= 2 * level):
            return Roughness(place, needed)
        if level <= goal:
            levels = [most for most, _ in views[-4:]] + [level]
            return Roughness(place, degree * _ZOOM ** _zooms_to(goal, levels), kink=len(views) > 1)
        needed = degree / _ZOOM
        # In a window, a singular point alone disturbs more than half of the differences.
        views.append((level, 2 * np.quantile(sizes, 0.25) if views else np.median(sizes)))
        # Near a face the points crowd, and their own rounding would soon pass for noise.
        step = math.pi / (degree * _ZOOM)
        if step < _FINEST_STEP or step * max(step, math.sqrt(1 - place**2)) < 8 * resolution:
            # Rounding to coarse values looks like noise from afar, and like a jump up close.
            usual = max(median for most, median in views if most < 6 * level)
            if usual > level / 12 or (coarse and level > views[0][0] / 6):
                return Roughness(place, needed, 3 * max(level, 2 * usual))
            return Roughness(place, needed * max(1, level / goal), kink=True)
        degree *= _ZOOM
        steps = _ZOOM * centre + np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)


def is_cancellation(values: Values) -> bool:
    """Whether samples look like what rounding leaves of a difference of equal numbers near 1.

    They are then a few eps in size, have only their leading bits set, and vary.
    """
    precision = np.finfo(values.dtype)
    if not precision.eps**2 < magnitudes(values).max() <= _MOST_CANCELLED * precision.eps:
        return False
    # Zeros say nothing: most of a narrow bump, or of a sparse matrix, is zero too.
    parts = np.stack([np.real(values), np.imag(values)])
    leading = np.frexp(parts[parts != 0])[0] * 2 ** (precision.nmant // 4)
    return bool(np.mean(leading % 1 == 0) > 0.9 and np.any(values != values[:1]))


def too_rough(count: int, place: str, axis: int | None) -> str:
    return (
        f"after {count:,} samples, the decay shows that `max_points` cannot suffice. The trouble "
        f"is near {place}{'' if axis is None else f', along axis {axis}'}. If the function has a "
        "kink, a jump or a singularity, split the box there. Otherwise raise `tol` or "
        "`max_points`."
    )


def too_noisy(share: float) -> str:
    return (
        f"the samples are too noisy, by about {share:.0e} of the largest. The noise is the "
        "function's own, or else rounding, which grows with cancellation, with its slope and with "
        "the box's distance from the origin, even with x64."
    )
