"""Halving boxes until each holds no root, holds one at most, or is linear to rounding."""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .pieces import PieceBatch, steepness
from .system import MARGIN, PolynomialSystem, inverses, not_isolated

# Derived: with a Jacobian within ⅓ of the identity, Newton's method converges from anywhere in a
# box to the root in it.
_CONTRACTION = 0.3


Choice = Bool[np.ndarray, " m"]


class _SubdivisionTuning(NamedTuple):
    """The parameters of the subdivision, which tests/roots judges and benchmarks/roots.py times."""

    # The share of a component's norm that each sweep may drop from an expansion. Every bound counts
    # what was dropped, so these decide only the time.
    dropped_shares: tuple[float, ...] = 2**-10, 2**-22, 0
    # In units of rounding: what any sweep may drop, and how far from linear a blurred box may be.
    negligible_tail: float = 2**-8
    negligible_curvature: float = 0.25
    # In those units too, what is added to the diagonal of a linear part before it is inverted.
    nudge: float = 0.25
    # A box counts as blurred by rounding only up to this half width.
    largest_blur: float = 2**-6
    # This bounds the memory of a batch of boxes.
    batch_entries: int = 2**19
    # Once boxes are this small beside the shortest wave, only a curve keeps their number growing.
    fine: float = 2**-5
    # Beyond those that the roots need, so many such boxes may be blurred, or be of one size.
    spare_blurred: int = 2**16
    spare_boxes: int = 2**18


_TUNING = _SubdivisionTuning()


class BoxBatch(NamedTuple):
    centres: Float[np.ndarray, "m dim"]
    half_widths: Float[np.ndarray, "m dim"]


def _boxes(pieces: PieceBatch, chosen: Choice) -> BoxBatch:
    centres = pieces.centres.T[chosen]
    return BoxBatch(centres, np.broadcast_to(pieces.half_widths, centres.shape))


def _joined(parts: list[BoxBatch], dim: int) -> BoxBatch:
    empty = BoxBatch(np.empty((0, dim)), np.empty((0, dim)))
    return BoxBatch(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _may_vanish(
    system: PolynomialSystem,
    pieces: PieceBatch,
    sizes: Float[np.ndarray, "dim modes m"],
    errors: np.ndarray,
) -> Choice:
    """Since |T_k| ≤ 1, a function whose constant outweighs its other coefficients has no root."""
    half_widths = pieces.half_widths[:, None]
    outer = abs(pieces.centres) + half_widths == 1
    overhang = (outer * np.minimum(system.slack[:, None] / half_widths, 1)).max(axis=0)
    slopes = steepness(pieces.box)
    swings, slopes = (np.stack([slopes > 0, slopes]) @ sizes).swapaxes(0, 1)
    return (sizes[:, 0] <= swings + overhang * slopes + errors).all(axis=0)


def _classify(system: PolynomialSystem, pieces: PieceBatch) -> tuple[Choice, Choice, Choice]:
    """Which boxes may hold a root, which hold one at most, and which gain nothing by halving."""
    flat = pieces.flat
    identity = np.eye(system.dim)
    slopes = steepness(pieces.box)
    linear = np.flatnonzero(slopes == 1)[::-1]
    # Times the inverse of its linear part, the system is near x − root. If that part is singular,
    # the nudge makes the inverse pick out the combination of components that cancels.
    linear_parts = flat[:, linear].transpose(2, 0, 1)
    inverse = inverses(linear_parts + _TUNING.nudge * identity).transpose(1, 2, 0).copy()
    mixed = np.einsum("ijm,jkm->ikm", inverse, flat)
    dropped = (abs(inverse) * pieces.dropped).sum(axis=1)
    rounding = abs(inverse).sum(axis=1)
    errors = dropped + MARGIN * rounding
    # By Markov's inequality, this bounds each row of the Jacobian minus the identity.
    departure = abs(mixed[:, linear] - identity[..., None]).sum(axis=1)
    sizes = np.abs(mixed, out=mixed)
    departure += np.where(slopes > 1, slopes, 0) @ sizes
    simple = (departure + errors <= _CONTRACTION).all(axis=0)

    blurred = ((dropped > MARGIN * rounding) & (dropped > (slopes > 0) @ sizes / 2)).any(axis=0)
    if pieces.half_widths.max() <= _TUNING.largest_blur:
        curvature = (slopes > 1) @ abs(flat)
        blurred |= (curvature <= pieces.dropped + _TUNING.negligible_curvature).all(axis=0)
    return _may_vanish(system, pieces, sizes, errors), simple, blurred & ~simple


def _overlaps(pieces: PieceBatch, ranges: Int[np.ndarray, "n 2"]) -> Choice:
    """Which boxes share an address with one of some sorted, disjoint ranges."""
    begun = ranges[:, 0].searchsorted(pieces.addresses + pieces.span)
    return begun > ranges[:, 1].searchsorted(pieces.addresses, side="right")


def _sweep(
    system: PolynomialSystem, allowance: Float[np.ndarray, " dim"], ranges: Int[np.ndarray, "n 2"]
) -> tuple[list[BoxBatch], list[BoxBatch], Int[np.ndarray, "n 2"]]:
    """The simple and the blurred boxes within `ranges`, and the ranges of the blurred ones."""
    simple_boxes = []
    blurred_boxes = []
    blurred_ranges = [ranges[:0]]
    needed = int((2 * system.degrees).prod())
    boxes_by_volume = collections.Counter()
    blurred_count = 0
    # Depth first, which bounds the memory and meets a curve of roots early.
    stack = [PieceBatch.whole(system.dense)]
    while stack:
        pieces = stack.pop()
        if len(pieces) > 1 and pieces.coefficients.size > _TUNING.batch_entries:
            stack += pieces.parted()
            continue
        waves = pieces.half_widths * system.degrees
        axis = int(waves.argmax())
        pieces = pieces.halved(axis)
        possible = _may_vanish(system, pieces, abs(pieces.flat), pieces.dropped + MARGIN)
        if not len(pieces := pieces[possible & _overlaps(pieces, ranges)]):
            continue
        pieces = pieces.trimmed(axis, allowance)
        possible, simple, blurred = _classify(system, pieces)
        blurred &= possible
        simple_boxes.append(_boxes(pieces, possible & simple))
        blurred_boxes.append(_boxes(pieces, blurred))
        blurred_ranges.append(pieces.addresses[blurred, None] + [0, pieces.span])
        if (undecided := possible & ~simple & ~blurred).any():
            stack.append(pieces[undecided])
        volume = pieces.half_widths.prod()
        if waves[axis] <= _TUNING.fine:
            boxes_by_volume[volume] += possible.sum()
            blurred_count += blurred.sum()
        if (
            blurred_count > needed + _TUNING.spare_blurred
            or boxes_by_volume[volume] > needed + _TUNING.spare_boxes
        ):
            raise not_isolated("the components vanish together, or all but, along a curve or more")
    return simple_boxes, blurred_boxes, np.sort(np.concatenate(blurred_ranges), axis=0)


def subdivide(system: PolynomialSystem) -> tuple[BoxBatch, BoxBatch]:
    """Boxes that hold every root: those with one at most, and those that rounding blurs.

    A few digits decide most boxes, and need a lower degree on each axis. So the first sweeps drop
    much of each expansion, and each later one returns to the boxes that this has blurred.
    """
    norms = np.linalg.norm(system.dense.reshape(system.dim, -1), axis=1)
    simple = []
    blurred = []
    ranges = np.array([[0, PieceBatch.whole(system.dense).span]])
    for share in _TUNING.dropped_shares if system.dim > 1 else [0]:
        more, blurred, ranges = _sweep(system, share * norms + _TUNING.negligible_tail, ranges)
        simple += more
        if not len(ranges):
            break
    return _joined(simple, system.dim), _joined(blurred, system.dim)
