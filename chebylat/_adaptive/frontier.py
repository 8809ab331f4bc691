"""Which modes of a sparse grid to sample next (Gerstner and Griebel, Computing 71, 2003).

The sampled modes with the largest surpluses are *opened*. A mode becomes a *candidate* once all of
those just below it are open. So a variable that does not matter costs one sample, and shares no
mode.

With many variables most candidates are negligible, so each waits its turn by a predicted surplus.
For a product of functions of one variable, that is exactly

    |s(k + e_a)| = |s(k)| |s(k − e_i + e_a)| / |s(k − e_i)|.

It is the largest of these over i, times a margin, and at most |s(k)|.
"""

import heapq
import math
from collections import defaultdict

from .._accuracy.spectrum import magnitudes
from .._cell.sparse import MOST_DEGREE
from .hierarchy import Hierarchy, Mode, moved

# A choice: a surplus within so many times the deviation that noise gives it says nothing.
_SIGNIFICANT = 2
# Tuned, and judged by benchmarks/sparse.py.
_MARGIN = 2
# Derived: a surplus is weighed by the mean of |h_1|, once for each axis on which its mode varies.
_MEAN_FACTOR = 1 / 2


class Frontier:
    """The modes of a `Hierarchy` that are not open, and the candidates.

    Attributes:
        exhausted_axis: An axis on which a mode would have needed more than the highest degree.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._sizes: dict[Mode, float] = {}
        self._waiting: dict[Mode, float] = {}
        self._heap: list[tuple[float, Mode]] = []
        # For each mode, the axes along which the next one is open, and that one's surplus.
        self._open_above: dict[Mode, dict[int, float]] = defaultdict(dict)
        self.exhausted_axis: int | None = None

    def _push(self, mode: Mode, size: float) -> None:
        self._waiting[mode] = size
        heapq.heappush(self._heap, (-size, mode))

    def update(self) -> None:
        """Take in the hierarchy's new modes."""
        seen = len(self._sizes)
        sizes = magnitudes(self._hierarchy.surpluses[seen:]).tolist()
        for size, mode in zip(sizes, self._hierarchy.modes[seen:], strict=True):
            self._sizes[mode] = size * _MEAN_FACTOR ** len(mode)
            if mode:
                self._push(mode, self._sizes[mode])
            if len(mode) <= 1:
                self._extend_axes(mode)

    def _extend_axes(self, mode: Mode) -> None:
        """Modes of one variable go on until two in a row are small: one may be so by symmetry."""
        if not mode:
            for axis in range(self._hierarchy.dim):
                self._push(((axis, 1),), math.inf)
            return
        ((axis, degree),) = mode
        last_two = [self._sizes[((axis, k),)] for k in (degree - 1, degree) if k]
        if degree < MOST_DEGREE:
            self._push(((axis, degree + 1),), max(last_two))

    @property
    def total(self) -> float:
        """The sum of the surpluses that wait, which is usually above the error."""
        return sum(self._waiting.values())

    def _take(self, mode: Mode) -> list[Mode]:
        """A candidate, to be sampled. Any other mode is opened."""
        size = self._waiting.pop(mode)
        if mode not in self._sizes:
            return [mode]
        beside = []
        for axis, degree in mode:
            below = moved(mode, axis, -1)
            above = self._open_above[below]
            above[axis] = size
            # The constant says nothing of how the function varies, so the largest above stands in.
            beside.append((above, self._sizes[below] if below else max(above.values())))
            if degree == MOST_DEGREE:
                self.exhausted_axis = axis
        for axis in set.intersection(*(set(above) for above, _ in beside)):
            candidate = moved(mode, axis, 1)
            is_new = len(candidate) > 1 and candidate not in self._sizes
            if is_new and dict(candidate)[axis] <= MOST_DEGREE:
                ratio = max(above[axis] / base if base else 1 for above, base in beside)
                self._push(candidate, size * min(1, _MARGIN * ratio))
        return []

    def largest(self, noise: float, share: float, most: float) -> list[Mode]:
        """At most so many candidates, within a `share` of the largest. None comes of `noise`."""
        found: list[Mode] = []
        least = 0.0
        while self._heap and len(found) < most and -self._heap[0][0] >= least:
            negative, mode = heapq.heappop(self._heap)
            if self._waiting.get(mode) != -negative:
                continue
            deviation = self._hierarchy.amplification(mode) if mode in self._sizes else 1
            if -negative > _SIGNIFICANT * noise * deviation * _MEAN_FACTOR ** len(mode):
                found += self._take(mode)
                least = least or (-negative * share if found else 0)
        return found

    def lowest(self, axes: set[int], most: float) -> list[Mode]:
        """The candidates of least degree that vary on no other axes, whatever their surpluses."""
        found: list[Mode] = []
        while not found:
            within = [mode for mode in self._waiting if all(axis in axes for axis, _ in mode)]
            within.sort(key=lambda mode: sum(degree**2 for _, degree in mode))
            if not within:
                break
            for mode in within[: math.ceil(most)]:
                found += self._take(mode)
        return found
