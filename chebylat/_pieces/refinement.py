"""The rounds of `piecewise`: interpolate a batch of pieces, check them, and cut those that fail."""

import math
import sys
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._adaptive.check import LEAST_POINTS
from .._kernels.inputs import overflow_remedy
from .._lattice.lattice import Lattice, cell_of
from .._lattice.partition import Partition
from .._sampling import noise, roughness
from .._sampling.cache import Point
from .._sampling.failure import ConvergenceError, UndefinedError, place, shortfall
from .._sampling.line import NOISE_AMPLIFICATION, SLOW_DECAY_DEGREE
from .._sampling.sampler import Sampler
from .._sampling.scatter import affordable
from .._series.piece_errors import measured_errors
from .._series.piecewise import Piecewise
from .check import PieceCheck
from .cutting import Cuts, Cutter, finest_share
from .edges import JUMP_COST, Kind
from .pieces import Fitted, Pieces
from .probe import BudgetSpent, Undefined, noise_beside
from .rounds import Interpolator, sizes_of


class _RoundTuning(NamedTuple):
    """The parameters of the rounds, which tests/pieces and benchmarks/trust.py judge."""

    # The estimate errs on the high side by at least this factor, where rounding is what it sees.
    estimate_margin: int = 2
    # With no `tol`, the error allowed is this many times the noise, as in `approximate`.
    noise_margin: int = 2
    # Rounding is to blame once it has explained the error for this many rounds, and one for each
    # axis.
    most_stalls: int = 3
    # A value this many times the largest at any node, that is still rough at rounding, is a pole.
    pole: int = 1000
    # So many pieces must meet an edge that is no plane, before it is taken for a curve.
    pieces_on_a_curve: int = 64
    # A look for a staircase has this degree, and takes so many jumps among its points for noise.
    stair_degree: int = 32
    stairs: int = 4


_TUNING = _RoundTuning()


class PieceRefinement:
    """Pieces that always tile the box: those that are `done`, and those that `failed`.

    Attributes:
        done: Batches that passed their own check.
        kept: Batches that miss the tolerance, but that `min_width` keeps whole.
        noise: The size of the function's own noise, as far as it has been met.
        first_stair: What `noise` was when it first stood for the steps of a staircase.
        planes: For each axis, the coordinates of its bounds, its breaks and the edges found on it.
    """

    def __init__(
        self,
        f: Sampler,
        tol: float | None,
        lattice: Lattice,
        min_width: Float[np.ndarray, " dim"] | None,
        progress: bool,
    ) -> None:
        self.f = f
        self.tol = tol
        self.lattice = lattice
        self.min_width = min_width
        self.progress = progress
        self.interpolate = Interpolator(f, lattice)
        self.check = PieceCheck(f, lattice)
        self.cut = Cutter(f, lattice, np.zeros(f.dim) if min_width is None else min_width)
        self.done: list[Fitted] = []
        self.kept: list[Fitted] = []
        self.failed: list[Fitted] = []
        self.noise = 0.0
        self.first_stair = 0.0
        self.planes: list[set[float]] = []

    def run(self, box: Pieces, pending: Pieces) -> Piecewise:
        """From the first pieces of the `box`."""
        self.planes = [set(ends.ravel().tolist()) for ends in pending.boxes.swapaxes(0, 1)]
        self.f.reserve = affordable(LEAST_POINTS, self.f.left)
        try:
            while True:
                failed = self._round(pending) if len(pending) else self._check_whole_box(box)
                self._report(len(failed))
                if not len(failed) and not len(pending):
                    break
                pending = self._parts(failed) if len(failed) else pending[:0]
        except BudgetSpent:
            self._fail_at_worst(
                f"{self.f.count:,} samples leave too few of `max_points` to go on",
                "Raise `tol` or `max_points`, or pass `min_width`.",
            )
        except Undefined as found:
            self._fail_undefined(found)
        self.f.check_underflow(self.tol)
        return self._assembled()

    @property
    def scale(self) -> float:
        return self.interpolate.scale

    def _rounding(self, pieces: Fitted) -> Float[np.ndarray, " count"]:
        """The error that the rounding of values and points can leave in each piece.

        On a thin piece at a jump or a pole that would be everything. It keeps half the digits.
        """
        slopes = np.linalg.norm(
            (sizes_of(pieces) / (self.scale or 1))[..., None] * self.lattice.modes, axis=1
        )
        reach = 2 * abs(pieces.boxes).max(axis=2) / pieces.widths
        share = self.f.eps * (1 + (slopes * reach).sum(axis=1))
        most = math.sqrt(self.f.resolution.max())
        return NOISE_AMPLIFICATION * self.scale * np.minimum(share, most)

    def _allowed(self, pieces: Fitted) -> Float[np.ndarray, " count"]:
        """The largest error that a sample may show in each piece."""
        if self.tol is None:
            return np.maximum(self._rounding(pieces), _TUNING.noise_margin * self.noise)
        return np.full(len(pieces), self.tol * self.scale)

    def _allowed_estimate(self, pieces: Fitted) -> Float[np.ndarray, " count"]:
        allowed = self._allowed(pieces)
        blur = np.maximum(self._rounding(pieces), NOISE_AMPLIFICATION * self.noise)
        return blur.clip(allowed, _TUNING.estimate_margin * allowed)

    def _round(self, pending: Pieces) -> Fitted:
        """Those of the pieces that fail."""
        pieces = self.interpolate(pending)
        self.failed = [pieces]
        is_likely = pieces.estimates <= self._allowed_estimate(pieces)
        likely = self.check.within_each(pieces[is_likely]) if is_likely.any() else pieces[:0]
        passes = likely.measured <= self._allowed(likely)
        self.done.append(likely[passes])
        self.failed = [pieces[~is_likely], likely[~passes]]
        return Fitted.joined(self.failed)

    def _check_whole_box(self, box: Pieces) -> Fitted:
        """Those pieces that seemed done, but fail the checks of the whole box."""
        pieces = Fitted.joined(self.done + self.kept)
        is_kept = np.arange(len(pieces)) >= sum(map(len, self.done))
        allowed = np.where(is_kept, np.inf, self._allowed(pieces))
        pieces = self.check.against_all_samples(pieces)
        if np.all(pieces.measured <= allowed):
            reserve, self.f.reserve = self.f.reserve, 0
            if self.f.left < reserve:
                raise BudgetSpent
            sizes = sizes_of(pieces)
            spread = np.ptp(sizes, axis=0).max() + sizes[:, 1:].max()
            pieces = self.check.over_the_box(pieces, box, spread <= allowed.min())
            self.f.reserve = reserve
            pieces = self.check.between(pieces, box, self.planes)
        passes = pieces.measured <= allowed
        self.done = [pieces[passes & ~is_kept]]
        self.kept = [pieces[is_kept]]
        self.failed = [pieces[~passes]]
        return self.failed[0]

    def _parts(self, failed: Fitted) -> Pieces:
        """The pieces to try in place of those that failed, unless no pieces can suffice."""
        if self.tol is None and self._meets_more_noise(failed):
            return failed
        is_stalled = failed.errors <= self._rounding(failed)
        failed = replace(failed, stalls=np.where(is_stalled, failed.stalls + 1, 0))
        if failed.stalls.max() > _TUNING.most_stalls + self.f.dim:
            row = failed.stalls.argmax()
            point = failed.roughest[row]
            reason = noise.too_noisy(self.f, failed.errors[row] / _TUNING.estimate_margin)
            self._fail(
                f"near {place(self.f, point)}, {reason}. If the function is unbounded there, move "
                "the box or pass `min_width`.",
                point,
            )
        cuts = self.cut(failed, self._allowed_estimate(failed))
        for row in np.flatnonzero(cuts.edges.is_plane):
            self.planes[cuts.lines.axes[row]].add(cuts.edges.places[row])
        self._refuse_noise(failed, cuts)
        self._refuse_staircase(failed, cuts)
        self._refuse_long_curve(failed, cuts)
        if self.min_width is None:
            self._refuse_singularity(failed, cuts)
        self.kept.append(failed[cuts.is_too_thin])
        self.failed = [failed[~cuts.is_too_thin]]
        return cuts.parts

    def _meets_more_noise(self, failed: Fitted) -> bool:
        """Whether noise at its worst point explains a piece's error, which then becomes the goal.

        Where terms cancel, as in (eˣ − 1) / x, a cut would only bring nodes to where it is worse.
        """
        is_estimate = (failed.estimates > failed.measured)[:, None]
        worst = np.where(is_estimate, failed.roughest, failed.worst_points)
        # Where f is not finite its limit stands in, which has the noise of the next node.
        next_node = 1 / self.lattice.euclidean_degree**2
        found = np.maximum(*(noise_beside(self.f, failed, worst, s) for s in (0, next_node)))
        size = failed.errors[failed.errors <= NOISE_AMPLIFICATION * found].max(initial=0)
        if size <= self.noise or size > noise.MOST_TOLERATED * self.scale:
            return False
        self.noise = size
        return True

    def _refuse_singularity(self, failed: Fitted, cuts: Cuts) -> None:
        edges = cuts.edges
        is_pole = (edges.kinds == Kind.NOISE_OR_POLE) & (edges.peaks > _TUNING.pole * self.scale)
        remedy = "Move the box, divide out the singularity, or pass `min_width` to set it aside."
        if is_pole.any():
            point = cuts.lines.points(edges.places[:, None])[is_pole.argmax(), 0]
            self._fail(f"the function has a pole near {place(self.f, point)}. {remedy}", point)
        is_unresolvable = cuts.is_too_thin | self._falls_too_slowly(failed)
        if is_unresolvable.any():
            point = failed.centres[is_unresolvable.argmax()]
            self._fail(
                f"near {place(self.f, point)} the function is unbounded, or too steep for "
                f"{self.f.real_dtype}: no piece there can be thin enough. {remedy}",
                point,
            )

    def _falls_too_slowly(self, failed: Fitted) -> Bool[np.ndarray, " count"]:
        """Whether a piece at zero, below the box's rounding, would still fail at the finest width.

        Its error is taken to go on falling as the same power of the width.
        """
        share = (failed.widths / np.ptp(self.f.domain, axis=1)).min(axis=1)
        progress = np.log(share) / math.log(finest_share())
        on_course = self._allowed(failed) ** progress * self.scale ** (1 - progress)
        return (share < self.f.eps) & (failed.errors > _TUNING.estimate_margin * on_course)

    def _refuse_noise(self, failed: Fitted, cuts: Cuts) -> None:
        """Look closer at one line that stayed rough. With no `tol`, noise becomes the goal."""
        rows = np.flatnonzero(cuts.edges.kinds == Kind.NOISE_OR_POLE)
        if len(rows):
            row = rows[[failed.errors[rows].argmin()]]
            self._judge_noise(failed, cuts, row, SLOW_DECAY_DEGREE, math.inf)

    def _refuse_staircase(self, failed: Fitted, cuts: Cuts) -> None:
        """Jumps that are too dense for the budget are noise: the steps of a rounded value."""
        rows = np.flatnonzero(cuts.edges.kinds == Kind.JUMP)
        if not len(rows):
            return
        row = rows[[failed.errors[rows].argmin()]]
        affordable_jumps = max(1, self.f.budget / (self.lattice.size + JUMP_COST))
        side = np.ptp(self.f.domain[cuts.lines.axes[row[0]]])
        self._judge_noise(
            failed, cuts, row, _TUNING.stair_degree, _TUNING.stairs * side / affordable_jumps
        )
        self.first_stair = self.first_stair or self.noise
        if self.noise > NOISE_AMPLIFICATION * self.first_stair:
            point = failed.roughest[failed.errors.argmax()]
            self._fail(
                f"the function's rounding error grows towards {place(self.f, point)}, as it does "
                "where terms cancel. Pass a larger `tol`, or use a stable formula there.",
                point,
            )

    def _judge_noise(
        self, failed: Fitted, cuts: Cuts, row: np.ndarray, degree: int, length: float
    ) -> None:
        """Measure the noise over a `length` beside one edge, and refuse it if it is intolerable."""
        if self.f.budget < roughness.AMPLE_BUDGET:
            return
        piece = failed[row]
        goal = self._allowed(piece)[0] / NOISE_AMPLIFICATION
        size = cuts.lines[row].noise(degree, goal, cuts.edges.places[row].item(), length)
        if piece.errors[0] > NOISE_AMPLIFICATION * size:
            return
        self.noise = max(self.noise, size)
        if self.tol is not None and size < self.tol * self.scale:
            return
        _, values = self.f.samples()
        if not noise.is_tolerable(self.f, self.tol, size, self.scale, values):
            (point,) = piece.centres
            reason = f"near {place(self.f, point)}, {noise.too_noisy(self.f, size)}"
            self._fail(f"{reason}, or use `chebylat.regress`.", point)

    def _refuse_long_curve(self, failed: Fitted, cuts: Cuts) -> None:
        """Across an edge of order s the error goes as width^s, which tells the pieces needed."""
        edges = cuts.edges
        rows = np.flatnonzero(np.isin(edges.kinds, [Kind.JUMP, Kind.KINK]) & ~edges.is_plane)
        if len(rows) < _TUNING.pieces_on_a_curve:
            return
        crossed = failed[rows]
        with np.errstate(divide="ignore", over="ignore"):
            shrinking = (crossed.errors / self._allowed(crossed)) ** (1 / edges.orders[rows])
        if self.min_width is not None:
            shrinking = np.minimum(shrinking, (crossed.widths / self.min_width / 2).min(axis=1))
        if np.median(shrinking) * len(rows) * self.lattice.size > self.f.budget:
            worst = rows[crossed.errors.argmax()]
            point = cuts.lines.points(edges.places[:, None])[worst, 0]
            remedy = "Pass" if self.min_width is None else "Raise `max_points`, or pass a larger"
            self._fail(
                f"the function has a {Kind(edges.kinds[worst]).name.lower()} near "
                f"{place(self.f, point)} that follows no plane of the axes, and `max_points` "
                f"cannot suffice for it. {remedy} `min_width`, or straighten it by a change of "
                "variables.",
                point,
            )

    def _report(self, failures: int) -> None:
        if self.progress:
            print(
                f"piecewise: {self.f.count:,} samples, {sum(map(len, self.done)):,} pieces done, "
                f"{failures:,} to cut",
                file=sys.stderr,
                flush=True,
            )

    def _assembled(self) -> Piecewise:
        """All the pieces. Those that are not done keep their errors."""
        pieces = self._all_pieces()
        order = np.lexsort(pieces.boxes[:, ::-1, 0].T)
        errors = np.where(order < sum(map(len, self.done)), 0, pieces.errors[order])
        return self._function(pieces.boxes[order], pieces.coefficients[order], errors)

    def _all_pieces(self) -> Fitted:
        return Fitted.joined(self.done + self.kept + self.failed)

    def _function(self, boxes: np.ndarray, stack: np.ndarray, errors: np.ndarray) -> Piecewise:
        partition = Partition.of(cell_of(self.lattice), boxes, measured_errors(errors, stack))
        return Piecewise(partition, jax.device_put(stack))

    def _best(self) -> Piecewise:
        """The pieces so far, or NaN before there are any."""
        if self.done or self.failed:
            return self._assembled()
        value: Any = self.f.caller.last
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        blank = np.full((1, self.lattice.size, *value.shape[1:]), np.nan, dtype)
        return self._function(np.array([self.f.domain]), blank, np.zeros(1))

    def _fail(self, reason: str, location: Point) -> NoReturn:
        self.f.check_underflow(self.tol)
        error = float(self._all_pieces().errors.max())
        message = shortfall(error / (self.scale or self.f.scale or 1), self.tol, reason, "function")
        raise ConvergenceError(message, self._assembled(), error, location)

    def _fail_at_worst(self, finding: str, remedy: str) -> NoReturn:
        if not (self.done or self.failed):
            raise ConvergenceError(f"{finding}. Raise `max_points`.", self._best(), math.inf)
        pieces = self._all_pieces()
        point = pieces.roughest[pieces.errors.argmax()]
        self._fail(f"{finding}. The error is largest near {place(self.f, point)}. {remedy}", point)

    def _fail_undefined(self, found: Undefined) -> NoReturn:
        raise UndefinedError(
            f"The function is not finite in a region around {place(self.f, found.point)}: it is "
            f"{found.value} there. Only single points, cuts and faces are left out. Move the box, "
            f"or give the function a value there.{overflow_remedy(found.value)} This error's "
            "`best` attribute holds the pieces found so far.",
            self._best(),
            math.inf,
            found.point,
        )
