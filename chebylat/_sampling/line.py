"""A function sampled along one axis."""

import math

import numpy as np
from jaxtyping import Float

from .._accuracy.spectrum import magnitudes
from .._lattice.families import cartesian
from .._series.series import Series
from . import direct, roughness
from .cache import Points, Values
from .decay import Decay
from .sampler import Sampler

# From this degree on, a line that is far from resolved gets a closer look.
SUSPECT_DEGREE = 128
# A shorter line cannot tell where its detail lies.
_CHAIN = 8
# What interpolation makes of noise, over the noise's own size.
NOISE_GAIN = 16
# The same, for rounding that is large at one place alone.
_PEAK_GAIN = 4


class Line:
    """The function along one axis, through a point whose sample checks the result.

    Attributes:
        slope: The root-mean-square derivative in the angle, or more if it has a narrow peak.
        rough: What a closer look found, if there was one.
    """

    def __init__(
        self, f: Sampler, anchor: Float[np.ndarray, " dim"], axis: int, degree: int
    ) -> None:
        self._f, self.anchor, self.axis = f, anchor, axis
        self.rough: roughness.Roughness | None = None
        self.sample(degree)

    def _at(self, coordinates: Float[np.ndarray, " m"]) -> Points:
        return np.where(np.arange(self._f.dim) == self.axis, coordinates[:, None], self.anchor)

    def sample(self, degree: int) -> None:
        lattice, self.degree = cartesian(degree, 1), degree
        self.points = self._at(direct.nodes_of(lattice)[:, 0]) if degree else self.anchor[None]
        self.values = self._f(self.points)
        self._p = direct.interpolant(lattice, self.values)
        self._sizes = magnitudes(np.asarray(self._p.coefficients))
        unit = self._sizes.max() or 1
        mean = np.linalg.norm(self._sizes / unit * np.arange(degree + 1))
        peak = magnitudes(np.diff(self.values / unit, axis=0)).max(initial=0) * degree / np.pi
        self.slope = unit * float(max(mean, peak * _PEAK_GAIN / NOISE_GAIN))
        waves = np.cos(np.arange(degree + 1) * np.arccos(self.anchor[self.axis]))
        guess = np.tensordot(waves, np.asarray(self._p.coefficients), 1)
        self._miss = float(magnitudes(guess - self._f(self.anchor[None]))[0])

    def decay(self, goal: float, noise: float) -> Decay:
        """The decay of the coefficients that stand out from `noise`."""
        floor = noise * min(1, 4 / math.sqrt(self.degree + 1))
        # A high mode can alias to a low one, which only a point off the nodes shows.
        unseen = self._miss if self._miss > max(goal, 16 * noise) else 0
        decay = Decay.of(np.where(self._sizes > floor, self._sizes, 0), unseen)
        return decay.stretched(self.least, goal)

    def look_closer(self, goal: float) -> roughness.Roughness:
        low = np.array(self._p.coefficients)
        # On a long line, more of the smooth part would cost more to evaluate than it hides.
        low = low[: min(self.degree // 2, 1024, 2**22 // self.degree) + 1]
        smooth = direct.as_function(Series(cartesian(len(low) - 1, 1), low))

        def detail(x: Float[np.ndarray, " m"]) -> Values:
            return self._f(self._at(x)) - smooth(x[:, None])

        resolution, coarse = self._f.resolution[self.axis], roughness.is_cancellation(self.values)
        self.rough = roughness.look_closer(detail, self.degree, goal, resolution, coarse)
        return self.rough

    @property
    def least(self) -> float:
        """The degree that a closer look has shown to be needed."""
        return self.rough.degree if self.rough else 0

    @property
    def roughest(self) -> Float[np.ndarray, " dim"]:
        if self.rough:
            return self._at(np.array([self.rough.place]))[0]
        if self.degree < _CHAIN:
            return self.anchor
        # The faces are left out, as a function is often simpler there.
        return self.points[2 + magnitudes(np.diff(self.values / 16, 4, axis=0)).argmax()]
