"""The lattice with the fewest nodes for a predicted error, or the least error for its nodes.

For each motif, a bisection finds the least ellipsoid of the model's decay whose lattice suffices. A
greedy descent over nearby periods and scales then improves that, since the error is no smooth
function of them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._lattice.lattice import Lattice
from .._lattice.periods import Integers, Motif, round_for_speed
from .._lattice.walls import motifs_for, walls_of
from .predict import LatticePlan, Model


class _DesignTuning(NamedTuple):
    """The parameters of the search for periods. Tuned, and judged by benchmarks/samples.py."""

    # The bisection runs over the log of the level, from this far below that of the goal.
    log_range: int = 12
    bisections: int = 12
    most_moves: int = 40
    # A move changes a period, or a scale, by about one part in this many.
    period_parts: int = 64
    scale_parts: int = 24
    # The scale is a whole number, so it counts the radius in this many parts.
    scale_per_radius: int = 3
    # An axis on which less than this share of the goal varies gets one node.
    negligible: float = 1 / 4
    # Far beyond any lattice, and still a machine integer.
    largest_radius: int = 2**40


_TUNING = _DesignTuning()


class DesignCost(NamedTuple):
    """Plans compare by these in turn. A limit that is met counts the same for all plans."""

    size_if_over: float
    degrees_lacking: float
    error_if_over: float
    size: int
    error: float


def size_of(plan: LatticePlan) -> int:
    """The number of nodes. Unlike a lattice, a plan may have any."""
    sizes = [(period // 2 + 1, (period + 1) // 2) for period in plan.periods]
    return sum(
        math.prod([pair[offset > 0] for pair, offset in zip(sizes, point, strict=True)])
        for point in plan.motif
    )


def lattice_of(plan: LatticePlan, dim: int) -> Lattice:
    """On an axis outside the plan, the period 2 and the offset ½ leave one node, at the centre."""

    def filled(entries: Sequence, other: float) -> list:
        given = dict(zip(plan.axes, entries, strict=True))
        return [given.get(axis, other) for axis in range(dim)]

    motif = [filled(point, 0.5) for point in plan.motif]
    return Lattice(filled(plan.periods, 2), motif, scale=filled(plan.scale, 1))


def plan_of(lattice: Lattice) -> LatticePlan:
    """The plan of a `best_lattice`."""
    axes = [i for i in range(lattice.dim) if any(point[i] == 0 for point in lattice.motif)]

    def kept(entries: tuple) -> tuple:
        return tuple(entries[i] for i in axes)

    motif = tuple(map(kept, lattice.motif))
    return LatticePlan(tuple(axes), motif, kept(lattice.periods), kept(lattice.scale))


def _around(axes: Integers, motif: Motif, degrees: Sequence[float]) -> LatticePlan:
    """A plan whose spectrum just holds the ellipsoid of `degrees`."""
    radii = [min(degrees[axis], _TUNING.largest_radius) + 0.5 for axis in axes]
    periods = []
    for i, radius in enumerate(radii):
        nearest = min(n * math.sqrt(len(wall)) for wall, n in walls_of(motif) if i in wall)
        # On a tensor grid an odd period has the nodes of the even one below, and misses a face.
        step = 2 if nearest == 1 else 1
        periods.append(step * max(1, round(2 * radius / nearest / step)))
    scale = tuple(round(_TUNING.scale_per_radius * radius) for radius in radii)
    return LatticePlan(axes, motif, tuple(periods), scale)


def _neighbours(plan: LatticePlan) -> Iterator[LatticePlan]:
    """The plans with one entry changed, or with one period raised and another lowered."""
    step = 2 if len(plan.motif) == 1 else 1

    def moved(entries: Integers, step: int, *moves: tuple[int, int]) -> Integers:
        changed = list(entries)
        for i, count in moves:
            changed[i] = max(
                step, entries[i] + count * step * (1 + entries[i] // _TUNING.period_parts)
            )
        return tuple(changed)

    axes = range(len(plan.axes))
    for move in itertools.product(axes, (-1, -2, 1, 2)):
        yield replace(plan, periods=moved(plan.periods, step, move))
        if step == 1:
            scale_step = 1 + plan.scale[move[0]] // _TUNING.scale_parts
            yield replace(plan, scale=moved(plan.scale, scale_step, move))
    for i, j in itertools.permutations(axes, 2):
        yield replace(plan, periods=moved(plan.periods, step, (i, 1), (j, -1)))


def design(model: Model, goal: float, least: Integers, most: float = math.inf) -> LatticePlan:
    """The smallest plan found whose error is within `goal`, or else the best of `most` nodes.

    Args:
        model: The source of predicted errors.
        goal: The error allowed.
        least: The degree to hold along each axis.
        most: The number of nodes allowed.
    """

    def cost(plan: LatticePlan) -> DesignCost:
        error, missing = model.assess(plan)
        size = size_of(plan)
        lacking = sum(max(0, n + 1 - k) for n, k in zip(least, missing, strict=True))
        return DesignCost(max(size, most), lacking, max(error, goal), size, error)

    def along_the_decay(motif: Motif) -> LatticePlan:
        low = math.log(goal) - _TUNING.log_range
        high = math.log(max(goal, model.variation)) + 1
        plans = []
        for _ in range(_TUNING.bisections):
            level = (low + high) / 2
            degrees = np.maximum(model.degrees_for(math.exp(level)), least).tolist()
            plans.append(_around(axes, motif, degrees))
            if size_of(plans[-1]) > most or model.assess(plans[-1]).error <= goal:
                low = level
            else:
                high = level
        return min(plans, key=cost)

    def polished(plan: LatticePlan) -> LatticePlan:
        for _ in range(_TUNING.most_moves):
            better = min([plan, *_neighbours(plan)], key=cost)
            if better is plan:
                break
            plan = better
        return plan

    needed = model.degrees_for(_TUNING.negligible * goal)
    axes = tuple(axis for axis in range(model.dim) if needed[axis] or least[axis])
    if not axes:
        return LatticePlan((), ((),), (), ())
    plan = min((polished(along_the_decay(motif)) for motif in motifs_for(len(axes))), key=cost)
    fast = replace(plan, periods=round_for_speed(plan.periods, plan.motif, plan.periods))
    return fast if size_of(fast) <= most else plan
