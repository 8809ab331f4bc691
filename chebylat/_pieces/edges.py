"""Jumps and kinks on lines through pieces, located to rounding.

On five points of spacing h, the fourth difference is of the order of h⁴ where f is smooth, and of
h^s across a singularity |x − c|^s: so of h at a kink, and constant at a jump. Each *zoom* halves h,
and keeps the five points whose difference is largest. How that *level* falls tells what they close
in on. The idea is Chebfun's: Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns", 2010.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._lattice.breaks import rounded
from .._sampling.cache import Points
from .._sampling.roughness import look_closer
from .._sampling.sampler import Sampler
from .pieces import Pieces, precision
from .probe import probe

_ORDER = 4
_FIRST_POINTS = 17
# Derived: in three zooms a smooth function's level falls by 4096, and that of |x|³ by 512.
_SMOOTH_ZOOMS = 3
_CLEAR_FALL = 1024

# About the samples that it takes to locate one jump.
JUMP_COST = 100

LineCoordinates = Float[np.ndarray, "count m"]
LineValues = Inexact[np.ndarray, "count m components"]


class _EdgeTuning(NamedTuple):
    """The parameters of the edge detection. They only choose the cuts; tests/pieces judges them."""

    # A level is flat if so many zooms change it by less than this factor.
    flat_zooms: int = 8
    flat: int = 4
    # At a jump, one step of the values is this many times the usual one, and than their rounding.
    dominant: int = 16
    # A level this many times the rounding still shows where the edge is.
    trusted: int = 100
    # A second line lies this share of the piece away. It shares the edge if it shows this much of
    # it.
    shift: float = 1 / 64
    shared: float = 1 / 8
    # A kink moves to a number of so few digits, if its samples cannot tell the two apart.
    round_digits: int = 6
    # The halvings of a jump's bracket: enough to go from a piece's width to the square of eps.
    most_bisections: int = 104


_TUNING = _EdgeTuning()


class Kind(IntEnum):
    SMOOTH = 0
    JUMP = 1
    KINK = 2
    # Rough down to rounding.
    NOISE_OR_POLE = 3


@dataclass(frozen=True, eq=False)
class SearchLines:
    """One line in each piece, along one of the `axes` and `through` a point."""

    f: Sampler
    pieces: Pieces
    axes: Int[np.ndarray, " count"]
    through: Points

    def __getitem__(self, rows: np.ndarray) -> "SearchLines":
        return SearchLines(self.f, self.pieces[rows], self.axes[rows], self.through[rows])

    def along(self, table: np.ndarray) -> np.ndarray:
        """Of a table for each piece and axis, the entries on the lines' axes."""
        return table[np.arange(len(self.axes)), self.axes]

    def points(self, x: LineCoordinates) -> Float[np.ndarray, "count m dim"]:
        is_along = self.axes[:, None, None] == np.arange(self.f.dim)
        return np.where(is_along, x[..., None], self.through[:, None])

    def __call__(self, x: LineCoordinates) -> LineValues:
        """A limit along the line is taken within one spacing, so that its error is no edge."""
        spacing = np.ptp(x, axis=1) / x.shape[1] / self.along(self.pieces.widths)
        is_along = self.axes[:, None] == np.arange(self.f.dim)
        reach = np.where(is_along, spacing[:, None], 1 / _FIRST_POINTS)
        _, values = probe(self.f, self.pieces, self.points(x), 2 * _ORDER, reach)
        return values.reshape(*x.shape, -1).astype(np.result_type(values, float))

    def noise(self, degree: int, goal: float, beside: float, length: float) -> float:
        """The size of the noise on a stretch of a single line, or zero if there is none."""
        ((low, high),) = self.along(self.pieces.inner)
        (step,) = self.along(self.pieces.steps)
        length = min(max(length, degree**2 * step), high - low)
        start = beside + length if beside < (low + high) / 2 else beside - 2 * length
        start = min(max(start, low), high - length)

        def detail(x: Float[np.ndarray, " m"]) -> np.ndarray:
            return self(start + length * (x[None] + 1) / 2)[0]

        return look_closer(detail, degree, goal, 2 * step / length, False).noise

    def shifted(self) -> "SearchLines":
        """Parallel lines nearby, moved by a different amount along each other axis."""
        distance = _TUNING.shift * self.pieces.widths / np.sqrt(1 + np.arange(self.f.dim))
        shift = np.where(self.through > self.pieces.centres, -distance, distance)
        return SearchLines(self.f, self.pieces, self.axes, self.through + shift)


@dataclass(frozen=True, eq=False)
class Edges:
    """What each line found.

    Attributes:
        places: The coordinate of the edge. That of a jump is the first number above it.
        orders: The exponent s of the singularity, which is 0 at a jump.
        is_plane: Whether a line nearby has an edge at the same coordinate.
        peaks: The largest magnitude close to the edge.
    """

    kinds: Int[np.ndarray, " count"]
    places: Float[np.ndarray, " count"]
    orders: Float[np.ndarray, " count"]
    is_plane: Bool[np.ndarray, " count"]
    peaks: Float[np.ndarray, " count"]


def _differences(values: LineValues, order: int) -> Float[np.ndarray, "count m"]:
    return abs(np.diff(values, order, axis=1)).max(axis=2, initial=0)


def _roughest(
    x: LineCoordinates, values: LineValues
) -> tuple[LineCoordinates, LineValues, np.ndarray]:
    """The five neighbours of each line that have the largest difference, and that level."""
    levels = _differences(values, _ORDER)
    rows = np.arange(len(x))[:, None]
    chosen = levels.argmax(axis=1)[:, None] + np.arange(_ORDER + 1)
    return x[rows, chosen], values[rows, chosen], levels.max(axis=1)


def _interleaved(outer: np.ndarray, between: np.ndarray) -> np.ndarray:
    whole = np.repeat(outer, 2, axis=1)[:, :-1].astype(np.result_type(outer, between))
    whole[:, 1::2] = between
    return whole


class _Zoom:
    """Five points of each line, closing in until it is smooth, or rounding is all that is left.

    Attributes:
        trusted: The last five points whose level was well above rounding.
        looks_like_jump: Whether the level is flat, and a single step of the values makes it.
    """

    def __init__(self, lines: SearchLines, stops_at_jumps: bool) -> None:
        low, high = lines.along(lines.pieces.inner).T[..., None]
        x = rounded(low + (high - low) * np.linspace(0, 1, _FIRST_POINTS)).clip(low, high)
        values = lines(x)
        step = lines.along(lines.pieces.steps)
        slope = np.median(_differences(values, 1), axis=1) / (x[:, 1] - x[:, 0])
        self.rounding = lines.f.eps * abs(values).max(axis=(1, 2), initial=0) + slope * step
        self.x, self.values, first = _roughest(x, values)
        self.levels = [first]
        self.trusted = self.x.copy()
        self.trusted_level = first.copy()
        self.trusted_zooms = np.zeros(len(x), int)
        self.is_smooth = np.zeros(len(x), bool)
        self.is_falling = np.zeros(len(x), bool)
        self.looks_like_jump = self._has_one_step()
        rows = np.arange(len(x))
        while True:
            is_above_rounding = self.levels[-1] > self.rounding
            has_room = np.ptp(self.x, axis=1) >= 2 * _ORDER * step
            is_jump = (
                stops_at_jumps & self.looks_like_jump & (len(self.levels) > _TUNING.flat_zooms)
            )
            goes_on = (is_above_rounding & has_room & ~is_jump & ~self.is_smooth)[rows]
            if not goes_on.any():
                break
            if not goes_on.all():
                rows = rows[goes_on]
                lines = lines[goes_on]
            self._halve(lines, rows)

    def _halve(self, lines: SearchLines, rows: np.ndarray) -> None:
        x = self.x[rows]
        middles = rounded(x[:, 1:] / 2 + x[:, :-1] / 2)
        finer = _interleaved(x, middles)
        level = self.levels[-1].copy()
        # The old points cost no samples, and a limit among them must sharpen with the zoom.
        self.x[rows], self.values[rows], level[rows] = _roughest(finer, lines(finer))
        self.levels.append(level)
        fall = self._level_before(_SMOOTH_ZOOMS) / np.maximum(level, self.rounding)
        self.is_smooth[rows] = fall[rows] > _CLEAR_FALL
        change = (level / self._level_before(_TUNING.flat_zooms))[rows]
        self.is_falling[rows] = change < 1 / _TUNING.flat
        is_flat = (change >= 1 / _TUNING.flat) & (change <= _TUNING.flat)
        self.looks_like_jump[rows] = is_flat & self._has_one_step()[rows]
        clear = rows[(level > _TUNING.trusted * self.rounding)[rows]]
        self.trusted[clear] = self.x[clear]
        self.trusted_level[clear] = level[clear]
        self.trusted_zooms[clear] = len(self.levels) - 1

    def _level_before(self, zooms: int) -> np.ndarray:
        return self.levels[max(len(self.levels) - 1 - zooms, 0)]

    def _has_one_step(self) -> np.ndarray:
        # Two steps may be large, where a single point has a value of its own, as in sign(x).
        _, usual, _, largest = np.sort(_differences(self.values, 1), axis=1).T
        return largest > _TUNING.dominant * np.maximum(usual, self.rounding)


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The middle. Numbers crowd around zero, where jumps are common, so it is tried at once."""
    tiny = float(precision().tiny)
    cases = [(low < 0) & (high > 0), low == 0, high == 0]
    return np.select(cases, [0.0, tiny, -tiny], rounded(low / 2 + high / 2))


def _bisect(
    lines: SearchLines, x: LineCoordinates, values: LineValues
) -> tuple[LineCoordinates, np.ndarray]:
    """The two neighbouring numbers at the largest step of each line, and the step between them."""

    def steepest(x: LineCoordinates, values: LineValues) -> tuple[LineCoordinates, LineValues]:
        rows = np.arange(len(x))[:, None]
        chosen = _differences(values, 1).argmax(axis=1)[:, None] + np.arange(2)
        return x[rows, chosen], values[rows, chosen]

    x, values = steepest(x, values)
    for _ in range(_TUNING.most_bisections):
        middles = _between(*x.T)[:, None]
        rows = np.flatnonzero((x[:, :1] < middles) & (middles < x[:, 1:]))
        if not len(rows):
            break
        finer = _interleaved(values[rows], lines[rows](middles[rows]))
        x[rows], values[rows] = steepest(_interleaved(x[rows], middles[rows]), finer)
    return x, _differences(values, 1)[:, 0]


def _roundest(x: LineCoordinates, trusted: LineCoordinates) -> np.ndarray:
    """The middle of the five points, or zero or a short decimal if the edge may be there too."""
    middles = x[:, _ORDER // 2]
    short = rounded([float(f"{middle:.{_TUNING.round_digits}g}") for middle in middles])
    fits = [(trusted[:, 1] <= place) & (place <= trusted[:, -2]) for place in (0, short)]
    return np.select(fits, [0.0, short], middles)


def _is_shared(lines: SearchLines, x: LineCoordinates, sizes: np.ndarray) -> np.ndarray:
    """Whether the points `x` of a line nearby have a highest difference of about these sizes."""
    if lines.f.dim == 1:
        return np.ones(len(x), bool)
    return _differences(lines.shifted()(x), x.shape[1] - 1)[:, 0] > _TUNING.shared * sizes


@np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore")
def find_edges(lines: SearchLines, stops_at_jumps: bool = True) -> Edges:
    """The roughest place of each line. A jump is left to bisection, which takes fewer samples."""
    zoom = _Zoom(lines, stops_at_jumps)
    first, last = zoom.levels[0], zoom.levels[-1]
    has_fallen = np.max(zoom.levels, axis=0) > _CLEAR_FALL * np.maximum(last, zoom.rounding)
    is_rough = last > _TUNING.trusted * zoom.rounding
    cases = [zoom.is_smooth, has_fallen | (is_rough & zoom.is_falling), is_rough]
    edges = Edges(
        kinds=np.select(cases, [Kind.SMOOTH, Kind.KINK, Kind.NOISE_OR_POLE], Kind.SMOOTH),
        places=zoom.x[:, _ORDER // 2].copy(),
        orders=np.log2(first / zoom.trusted_level).clip(0) / zoom.trusted_zooms.clip(1),
        is_plane=np.zeros(len(first), bool),
        peaks=abs(zoom.values).max(axis=(1, 2), initial=0),
    )
    low, high = lines.along(lines.pieces.inner).T
    # What stays on a face is a singularity there, such as √x, and no edge to cut at.
    is_inside = (low < zoom.trusted[:, 0]) & (zoom.trusted[:, -1] < high)
    if len(rows := np.flatnonzero((edges.kinds == Kind.KINK) & is_inside)):
        edges.places[rows] = _roundest(zoom.x[rows], zoom.trusted[rows])
        edges.is_plane[rows] = _is_shared(lines[rows], zoom.trusted[rows], zoom.trusted_level[rows])
    edges.kinds[(edges.kinds == Kind.KINK) & ~is_inside] = Kind.SMOOTH

    if len(rows := np.flatnonzero(zoom.looks_like_jump & ~zoom.is_smooth)):
        bracket, sizes = _bisect(lines[rows], zoom.x[rows], zoom.values[rows])
        # A steep slope flattens out in the bracket, and a pole grows. sign(x) takes two half steps.
        change = sizes / _differences(zoom.values[rows], 1).max(axis=1)
        is_jump = (change > 1 / _TUNING.flat) & (change < _TUNING.flat)
        if len(jumps := rows[is_jump]):
            edges.kinds[jumps] = Kind.JUMP
            edges.places[jumps] = bracket[is_jump, 1]
            edges.orders[jumps] = 0
            edges.is_plane[jumps] = _is_shared(lines[jumps], bracket[is_jump], sizes[is_jump])
        if stops_at_jumps and len(others := rows[~is_jump]):
            again = find_edges(lines[others], stops_at_jumps=False)
            for name, found in vars(again).items():
                getattr(edges, name)[others] = found
    return edges
