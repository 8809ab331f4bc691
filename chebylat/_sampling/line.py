"""A function along one axis: its Chebyshev interpolant there, its decay and its roughest place."""

import math

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._lattice.families import cartesian
from .._series.series import Series
from . import direct, noise, roughness
from .cache import Point, Points, Values
from .decay import Decay
from .sampler import Sampler

# Tuned, and judged by benchmarks/samples.py and the tests of noise.
# From this degree on, a line that is far from resolved gets a closer look.
SLOW_DECAY_DEGREE = 128
# A shorter line cannot tell where its detail lies.
_LEAST_DEGREE_TO_LOCATE = 8
# The largest error that noise causes in an interpolant, over the noise's own size.
NOISE_AMPLIFICATION = 16
# The same, for rounding that is large at one place alone.
_LOCAL_AMPLIFICATION = 4
# Noise of size σ puts about σ / √n into each of n coefficients. This many times that is signal.
_SIGNAL_OVER_NOISE = 4

# A closer look subtracts the smooth part up to this degree, and this much work, at most. More would
# cost more to evaluate than it hides.
_MOST_SMOOTH_DEGREE = 1024
_MOST_SMOOTH_WORK = 2**22
# Differences of this order locate detail.
_LOCATING_ORDER = 4


class Line:
    """The function along one axis, through a point whose own sample tests the interpolant.

    Attributes:
        slope: The root-mean-square derivative in the angle, or more if it has a narrow peak.
        rough: What a closer look found, if there was one.
    """

    def __init__(self, f: Sampler, through: Point, axis: int, degree: int) -> None:
        self._f = f
        self._through = through
        self.axis = axis
        self.rough: roughness.Roughness | None = None
        self.sample(degree)

    def _at(self, coordinates: Float[np.ndarray, " m"]) -> Points:
        return np.where(np.arange(self._f.dim) == self.axis, coordinates[:, None], self._through)

    def sample(self, degree: int) -> None:
        lattice = cartesian(degree, 1)
        self.degree = degree
        self.points = self._at(direct.nodes_of(lattice)[:, 0]) if degree else self._through[None]
        self.values = self._f(self.points)
        self._coefficients = np.asarray(direct.interpolant(lattice, self.values).coefficients)
        self._sizes = magnitudes(self._coefficients)
        self.slope = self._measure_slope()
        chebyshev = np.cos(np.arange(degree + 1) * np.arccos(self._through[self.axis]))
        interpolated = np.tensordot(chebyshev, self._coefficients, 1)
        self._error = float(magnitudes(interpolated - self._f(self._through[None]))[0])

    def _measure_slope(self) -> float:
        # In this unit the squares stay in range.
        unit = self._sizes.max() or 1
        mean = np.linalg.norm(self._sizes / unit * np.arange(self.degree + 1))
        steps = magnitudes(np.diff(self.values / unit, axis=0))
        peak = steps.max(initial=0) * self.degree / np.pi
        return unit * float(max(mean, peak * _LOCAL_AMPLIFICATION / NOISE_AMPLIFICATION))

    def decay(self, goal: float, noise_size: float) -> Decay:
        """The decay of the coefficients that stand out from the noise."""
        floor = noise_size * min(1, _SIGNAL_OVER_NOISE / math.sqrt(self.degree + 1))
        # A high mode can alias to a low one, which only a point off the nodes shows.
        measured = self._error if self._error > max(goal, NOISE_AMPLIFICATION * noise_size) else 0
        decay = Decay.of(np.where(self._sizes > floor, self._sizes, 0), measured)
        return decay.stretched(self.least_degree, goal)

    def look_closer(self, goal: float) -> roughness.Roughness:
        low = min(self.degree // 2, _MOST_SMOOTH_DEGREE, _MOST_SMOOTH_WORK // self.degree)
        smooth = direct.as_function(Series(cartesian(low, 1), self._coefficients[: low + 1]))

        def detail(x: Float[np.ndarray, " m"]) -> Values:
            return self._f(self._at(x)) - smooth(x[:, None])

        resolution = self._f.resolution[self.axis]
        coarse = noise.is_cancellation(self.values)
        self.rough = roughness.look_closer(detail, self.degree, goal, resolution, coarse)
        return self.rough

    @property
    def flank_rounding(self) -> float:
        """The error that the rounding of a point causes where the line is steepest."""
        steps = magnitudes(np.diff(self.values / 2, axis=0))
        blur = 2 * self._f.resolution[self.axis] / abs(np.diff(self.points[:, self.axis]))
        return float((steps * blur).max(initial=0))

    @property
    def least_degree(self) -> float:
        """The degree that a closer look has shown to be needed."""
        return self.rough.degree if self.rough else 0

    @property
    def roughest(self) -> Point:
        if self.rough:
            return self._at(np.array([self.rough.place]))[0]
        if self.degree < _LEAST_DEGREE_TO_LOCATE:
            return self._through
        # The faces are left out, as a function is often simpler there.
        differences = np.diff(self.values / 2**_LOCATING_ORDER, _LOCATING_ORDER, axis=0)
        return self.points[_LOCATING_ORDER // 2 + magnitudes(differences).argmax()]
