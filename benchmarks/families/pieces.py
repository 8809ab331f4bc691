"""The families that judge `piecewise`. They were written after the tuning.

A result is compared with its function all over the box, and at every distance from a rough place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

import chebylat as cl
from tests.support.rough import by_numpy

from . import Family, decades
from .sampling import SIDE_DECADES, TRACED_SHARE, VALUE_DECADES, Shape

MAX_POINTS = 2**20
# The log of the tightest tolerance in float32, and in float64 by dimension. The loosest is 1e-3.
TIGHTEST_SINGLE = -4.5
TIGHTEST_DOUBLE = {1: -13, 2: -10, 3: -6}
TEST_POINTS = 3000
# A break is located to rounding, so a point this many eps from one may lie on either side.
CLOSEST = 256


@dataclass(frozen=True)
class Problem:
    """A function on the unit cube.

    Attributes:
        rough: Points at which it is rough, as rows.
        digits: The share of the usual digits that `tol` may ask for.
        min_width: If it is given, the pieces that `errors` marks are left out.
    """

    shape: Shape
    rough: np.ndarray
    digits: float = 1
    min_width: float | None = None
    at_zero: bool = False


def _background(rng: Generator, dim: int) -> Shape:
    slopes = rng.uniform(-4, 4, dim)
    phase = rng.uniform(0, 6)
    return lambda u, xp: xp.cos(u @ slopes + phase)


def _breaks_on_planes(rng: Generator, dim: int, count: int) -> Problem:
    """Jumps in the value, the slope or the curvature, of any size."""
    rough = rng.uniform(0.02, 0.98, (count, dim))
    terms = [
        (point, rng.integers(dim), int(rng.integers(3)), decades(rng, -4, 0), _background(rng, dim))
        for point in rough
    ]
    smooth = _background(rng, dim)

    def shape(u: Any, xp: Any) -> Any:
        total = smooth(u, xp)
        for point, axis, power, size, factor in terms:
            beyond = u[..., axis] - point[axis]
            total = total + xp.where(beyond > 0, size * beyond**power * factor(u, xp), 0)
        return total

    return Problem(shape, rough)


def breaks_on_a_line(rng: Generator) -> Problem:
    return _breaks_on_planes(rng, 1, int(rng.integers(1, 6)))


def breaks_on_planes(rng: Generator) -> Problem:
    return _breaks_on_planes(rng, int(rng.integers(2, 4)), int(rng.integers(1, 4)))


def cusp(rng: Generator) -> Problem:
    place = rng.uniform(0.05, 0.95, (1, 1))
    power = rng.uniform(0.5, 2.5)
    smooth = _background(rng, 1)
    return Problem(lambda u, xp: abs(u - place[0])[..., 0] ** power + smooth(u, xp), place, 0.55)


def power_at_a_face(rng: Generator) -> Problem:
    dim = int(rng.integers(1, 3))
    power = rng.uniform(0.3, 1.8)
    smooth = _background(rng, dim)
    place = np.array([[0, 0.5][:dim]])
    return Problem(lambda u, xp: u[..., 0] ** power * (2 + smooth(u, xp)), place, at_zero=True)


def tilted_cone(rng: Generator) -> Problem:
    tip = rng.uniform(0, 1, (1, 2))
    metric = np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
    smooth = _background(rng, 2)

    def shape(u: Any, xp: Any) -> Any:
        return xp.sqrt((((u - tip[0]) @ metric) ** 2).sum(axis=-1)) + smooth(u, xp) / 4

    return Problem(shape, tip)


def sharp_peak(rng: Generator) -> Problem:
    dim = int(rng.integers(1, 4))
    top = rng.uniform(0, 1, (1, dim))
    sharpness = decades(rng, 2, 7 - dim)
    return Problem(lambda u, xp: 1 / (1 + sharpness * ((u - top[0]) ** 2).sum(axis=-1)), top)


def fading_kink(rng: Generator) -> Problem:
    """The heat equation's solution from a hinge, as an option's price is near expiry."""
    place = np.array([[rng.uniform(0.2, 0.8), 0]])
    spread = decades(rng, -2, -0.5)

    def shape(u: Any, xp: Any) -> Any:
        x = u[..., 0] - place[0, 0]
        width = xp.sqrt(spread * u[..., 1] + 1e-30)
        return width * xp.logaddexp(0, x / width)

    return Problem(shape, place, 0.7, at_zero=True)


def jump_on_an_ellipse(rng: Generator) -> Problem:
    centre = rng.uniform(0.3, 0.7, 2)
    radii = rng.uniform(0.12, 0.5, 2)
    inside, outside = _background(rng, 2), _background(rng, 2)
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)[:, None]
    rough = (centre + radii * np.cos(angles - [0, np.pi / 2])).clip(0, 1)

    def shape(u: Any, xp: Any) -> Any:
        is_inside = (((u - centre) / radii) ** 2).sum(axis=-1) < 1
        return xp.where(is_inside, 3 + inside(u, xp), outside(u, xp))

    return Problem(shape, rough, min_width=decades(rng, -2.3, -1.5))


def _test_points(problem: Problem, rng: Generator, precision: type) -> np.ndarray:
    shape = TEST_POINTS, problem.rough.shape[1]
    closest = np.log10(CLOSEST * np.finfo(precision).eps)
    distances = 10 ** rng.uniform(closest, 0, (TEST_POINTS, 1)) * rng.uniform(1, 2, shape)
    near = rng.choice(problem.rough, TEST_POINTS) + distances * rng.choice([-1, 1], shape)
    return np.vstack([rng.random(shape), near.clip(0, 1)])


def _error(draw: Callable[[Generator], Problem], rng: Generator, precision: type) -> float:
    problem = draw(rng)
    dim = problem.rough.shape[1]
    sides = 10 ** rng.uniform(-SIDE_DECADES[precision], SIDE_DECADES[precision], dim)
    lows = sides * rng.uniform(-2, 1, dim) * (not problem.at_zero and rng.random() < 0.7)
    lows, sides = (array.astype(precision).astype(float) for array in (lows, sides))
    size = decades(rng, -VALUE_DECADES[precision], VALUE_DECADES[precision])
    tightest = TIGHTEST_SINGLE if precision is np.float32 else TIGHTEST_DOUBLE[dim]
    tol = decades(rng, min(problem.digits * tightest, -3), -3)

    def f(x: Any) -> Any:
        return size * problem.shape((x - lows) / sides, x.__array_namespace__())

    p = cl.piecewise(
        f,
        np.column_stack([lows, lows + sides]),
        tol=tol,
        min_width=problem.min_width and problem.min_width * sides,
        max_points=MAX_POINTS,
        batched=rng.random() >= TRACED_SHARE,
    )
    x = lows + sides * _test_points(problem, rng, precision)
    exact = f(x)
    scale = abs(exact).max()
    errors = abs(by_numpy(p, x) - exact) / scale / tol
    if problem.min_width:
        for box in p.boxes[np.asarray(p.errors) > tol * scale]:
            errors[((box[:, 0] <= x) & (x <= box[:, 1])).all(axis=1)] = 0
    return errors.max()


def _family(draw: Callable[[Generator], Problem]) -> Family:
    name = draw.__name__.replace("_", " ")
    return Family("piecewise", name, lambda *case: _error(draw, *case), smooth=draw is sharp_peak)


FAMILIES = [
    _family(draw)
    for draw in (
        breaks_on_a_line,
        breaks_on_planes,
        cusp,
        power_at_a_face,
        tilted_cone,
        sharp_peak,
        fading_kink,
        jump_on_an_ellipse,
    )
]
