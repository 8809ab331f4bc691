"""Why a line's coefficients have stopped falling: noise, a kink, or just detail too fine for it.

A few points at ever finer steps h, around the roughest place, tell these apart. Their sixth
differences fall like h⁶ on a smooth function, like h^s at a singularity |x|^s, and not at all at a
jump or in noise. Noise alone is as rough all around. The steps are in the angle θ, with x = cos θ,
so the first view is the line's own nodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._accuracy.spectrum import magnitudes
from .cache import Values
from .direct import cosines
from .noise import DIFFERENCE_ORDER

# Each view has steps this many times finer, and this many of them on each side of its centre.
_ZOOM = 4
_HALF_WINDOW = 9
_FINEST_STEP = 1e-9
# The most samples that a closer look takes: 14 zooms lead from any line to the finest step.
COST = (2 * _HALF_WINDOW + 1) * 14
# A look on a new line, which has samples of its own, is taken only with this many samples left.
AMPLE_BUDGET = 4 * COST
# Between a smooth function's fall per zoom, 4⁶, and that at a jump in the third derivative, 4³.
_SMOOTH_FALL = 600


class _RoughnessTuning(NamedTuple):
    """The parameters of the test. Tuned, and judged by benchmarks/samples.py."""

    # Differences that fall by less than this per zoom have levelled off.
    level_fall: int = 2
    # The rate of the fall at a kink is the mean over this many zooms.
    zooms_in_rate: int = 4
    # Neighbouring points stay this many rounding errors apart.
    fewest_roundings: int = 8
    # Views whose largest differences are within this factor show the same trouble.
    same_level: int = 6
    # It is noise if the typical difference is within this factor of the largest.
    evenly_rough: int = 12
    # The size of noise, over that of its scaled differences.
    noise_over_difference: int = 3


_TUNING = _RoughnessTuning()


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


class _View(NamedTuple):
    """The largest and the typical difference at one step."""

    largest: float
    typical: float


def _differences(values: Values) -> np.ndarray:
    """Scaled so that none is larger than the values."""
    return magnitudes(np.diff(values / 2**DIFFERENCE_ORDER, DIFFERENCE_ORDER, axis=0))


def _zooms_to(goal: float, levels: list[float]) -> float:
    """How many zooms after the last one the differences fall to `goal`, at their mean rate.

    At a kink they are about the error of interpolation, or less as it falls between the points.
    So the highest of them sets the line.
    """
    zooms = np.arange(1 - len(levels), 1)
    logs = np.log(np.divide(levels, goal))
    fall = (logs[0] - logs[-1]) / (len(levels) - 1)
    return min(1.0, float(np.max(zooms + logs / fall)))


def _is_finest(degree: int, place: float, resolution: float) -> bool:
    """Whether one more zoom would show only the rounding of the points, which crowd at a face."""
    step = math.pi / (degree * _ZOOM)
    distance = step * max(step, math.sqrt(1 - place**2))
    return step < _FINEST_STEP or distance < _TUNING.fewest_roundings * resolution


def _noise_in(views: list[_View], coarse: bool) -> float:
    """The size of the noise that views down to the finest show, or zero if it is a kink."""
    level = views[-1].largest
    # Rounding to coarse values looks like noise from afar, and like a jump up close.
    typical = max(view.typical for view in views if view.largest < _TUNING.same_level * level)
    is_even = typical > level / _TUNING.evenly_rough
    is_rounding_step = coarse and level > views[0].largest / _TUNING.same_level
    return (
        _TUNING.noise_over_difference * max(level, 2 * typical)
        if is_even or is_rounding_step
        else 0.0
    )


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
    margin = DIFFERENCE_ORDER // 2
    steps = np.arange(-margin, degree + margin + 1)
    needed = 0.0
    views: list[_View] = []
    while True:
        values = detail(cosines(steps, degree))
        sizes = _differences(values)
        centre = int(steps[sizes.argmax() + margin])
        place = float(cosines(np.array(centre), degree))
        level = sizes.max()
        before = views[-1].largest if views else 0.0
        # On a steep flank, the rounding of the points can be all that is left.
        slope = magnitudes(np.diff(values / 2, axis=0)).max() * degree / math.pi
        is_smooth = level < before / _SMOOTH_FALL or level <= slope * resolution
        if is_smooth or (level <= goal and before <= _TUNING.level_fall * level):
            return Roughness(place, needed)
        if level <= goal:
            levels = [view.largest for view in views[-_TUNING.zooms_in_rate :]] + [level]
            return Roughness(place, degree * _ZOOM ** _zooms_to(goal, levels), kink=len(views) > 1)
        needed = degree / _ZOOM
        # In a window, a singular point alone disturbs more than half of the differences.
        views.append(_View(level, 2 * np.quantile(sizes, 0.25) if views else np.median(sizes)))
        if _is_finest(degree, place, resolution):
            if noise := _noise_in(views, coarse):
                return Roughness(place, needed, noise)
            # The error at a kink falls like 1 / degree. The floor only keeps this finite.
            return Roughness(place, needed * level / max(goal, _FINEST_STEP**2 * level), kink=True)
        degree *= _ZOOM
        steps = _ZOOM * centre + np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
