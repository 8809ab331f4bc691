"""Running `approximate` and `cubature` on a function of the unit cube, in units drawn at random."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

import chebylat as cl
from tests.support.battery import dense_coefficients

from . import Family, decades

# A function of points `(..., dim)` of [0, 1]^dim and of NumPy or `jax.numpy`, to compute with.
Shape = Callable[[Any, Any], Any]

# The others are `batched`, and get the smaller check. Tracing costs two compilations.
TRACED_SHARE = 0.25
# A sixteenth of the default for integrals, and less for series, to keep hopeless cases short.
MAX_POINTS = {"approximate": 2**18, "cubature": 2**20}
# The decades on either side of 1 for a side of the box, and for the values.
SIDE_DECADES = {np.float32: 6, np.float64: 30}
VALUE_DECADES = {np.float32: 24, np.float64: 150}
# The log of the tightest tolerance in float32, and in float64 by dimension. The loosest is 1e-2.
TIGHTEST_SINGLE = -4.5
TIGHTEST_DOUBLE = {1: -12, 2: -10, 3: -7, 4: -5, 5: -4, 6: -3}
TEST_POINTS = 4000


@dataclass(frozen=True)
class Problem:
    """A function on the unit cube, and what is known of it.

    Attributes:
        integral: Its integral, for `cubature`.
        mass: The integral of its magnitude, if that is not `abs(integral)`.
        landmarks: Points at which a series is tested besides random ones, such as a narrow peak.
        tol: The tolerance, if the family has a reason to choose it.
        traced: Whether JAX traces it, if the family has a reason to choose.
        at_zero: Whether the box must start at 0, as a feature at a face needs fine coordinates.
    """

    shape: Shape
    dim: int
    integral: Any = None
    mass: float | None = None
    landmarks: Any = ()
    tol: float | None = None
    traced: bool | None = None
    at_zero: bool = False


def draw_tol(rng: np.random.Generator, precision: type, dim: int) -> float:
    tightest = TIGHTEST_DOUBLE[dim]
    return decades(rng, max(tightest, TIGHTEST_SINGLE) if precision is np.float32 else tightest, -2)


def _call(
    call: str, problem: Problem, rng: np.random.Generator, precision: type
) -> tuple[Any, float, float]:
    """The result of `call` in random units, the unit of that result, and the tolerance."""
    most = SIDE_DECADES[precision] / (problem.dim if call == "cubature" else 1)
    sides = 10 ** rng.uniform(-most, most, problem.dim)
    lows = sides * rng.uniform(-2, 1, problem.dim) * (not problem.at_zero and rng.random() < 0.7)
    lows, sides = (array.astype(precision).astype(float) for array in (lows, sides))
    size = decades(rng, -VALUE_DECADES[precision], VALUE_DECADES[precision])
    tol = problem.tol or draw_tol(rng, precision, problem.dim)
    traced = rng.random() < TRACED_SHARE if problem.traced is None else problem.traced

    def f(x: Any) -> Any:
        return size * problem.shape((x - lows) / sides, x.__array_namespace__())

    domain = np.column_stack([lows, lows + sides])
    result = getattr(cl, call)(f, domain, tol=tol, batched=not traced, max_points=MAX_POINTS[call])
    return result, size * (sides.prod() if call == "cubature" else 1), tol


def _sum_series(dense: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A tensor of Chebyshev coefficients at points of the unit cube, by NumPy alone."""
    tables = [chebvander(2 * u - 1, n - 1) for u, n in zip(points.T, dense.shape, strict=False)]
    values = np.tensordot(tables[0], dense, 1)
    for table in tables[1:]:
        values = np.einsum("mk,mk...->m...", table, values)
    return values


def _series_error(problem: Problem, rng: np.random.Generator, precision: type) -> float:
    p, unit, tol = _call("approximate", problem, rng, precision)
    # Half are uniform. The others crowd to the faces, and some lie on them.
    uniform, angles = rng.random((2, TEST_POINTS // 2, problem.dim))
    crowded = np.clip(0.5 + 0.51 * np.cos(np.pi * angles), 0, 1)
    points = np.vstack([uniform, crowded, np.reshape(problem.landmarks, (-1, problem.dim))])
    dense = dense_coefficients(p) / np.float64(unit)
    values = np.concatenate([_sum_series(dense, part) for part in np.array_split(points, 16)])
    exact = problem.shape(points, np)
    return abs(values - exact).max() / abs(exact).max() / tol


def _integral_error(problem: Problem, rng: np.random.Generator, precision: type) -> float:
    (value, _), unit, tol = _call("cubature", problem, rng, precision)
    error = np.max(abs(np.asarray(value) / np.float64(unit) - problem.integral))
    return error / (problem.mass or np.max(np.abs(problem.integral))) / tol


def family(
    call: str, draw: Callable[[np.random.Generator, type], Problem], smooth: bool, held_out: bool
) -> Family:
    """The family of the problems that `draw` makes. It is named after that function."""
    measure = _series_error if call == "approximate" else _integral_error

    def run(rng: np.random.Generator, precision: type) -> float:
        return measure(draw(rng, precision), rng, precision)

    return Family(call, draw.__name__.replace("_", " "), run, smooth, held_out)
