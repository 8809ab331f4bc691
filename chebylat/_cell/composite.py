"""The basis and the aliasing matrices of a lattice with any motif.

A class's candidate modes are k = |r + m × period| for a few *wraps* m on each axis. How a
candidate shows on the planes depends only on its wraps and on the class's *kind* on each axis
(r is 0, inside, or half the period). So classes of one kind that rank their candidates alike share
a *pattern*, and the linear algebra is done once per pattern, whatever the resolution.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .._jax.arrays import along, grid_points
from .cell import Cell, norm_weights
from .terms import Terms, tie_weights

_ZERO, _INSIDE, _HALF = range(3)
# Responses are products of sines and cosines in float64. Below the first, one of those factors is
# an exact zero, as cos(π/2) is. Below the second, so is an entry after elimination.
_ROUNDED_ZERO = 1e-14
_NEGLIGIBLE = 1e-10
# A worse aliasing matrix would cost over half of float64's digits.
_WORST_CONDITION = 1e8
# Several tables of this size, at 2 GiB each, exist at once.
_MOST_ENTRIES = 2**28


@dataclass(frozen=True, eq=False)
class CompositeBasis:
    """A basis, with the matrices between a class's planes and its coefficients."""

    terms: Terms
    pattern: Int[np.ndarray, "*classes"]
    to_planes: Float[np.ndarray, "patterns planes planes"]
    to_coefficients: Float[np.ndarray, "patterns planes planes"]


def _wraps(cell: Cell, axis: int) -> Int[np.ndarray, " wraps"]:
    """0, −1, 1, −2, ...: by increasing k, and as many as the axis's offsets can tell apart."""
    index = np.arange(cell.stagger(axis))
    return np.where(index % 2, -(index + 1) // 2, index // 2)


def _responses(
    cell: Cell, wraps: Int[np.ndarray, "candidates dim"], kinds: Int[np.ndarray, "patterns dim"]
) -> Float[np.ndarray, "patterns planes candidates"]:
    """What each candidate adds to each plane. Repeats of an earlier candidate add nothing."""
    responses = np.ones((len(kinds), len(cell.planes), len(wraps)))
    for axis, wrap in enumerate(wraps.T):
        offset = np.array([[cell.motif[plane.grid][axis]] for plane in cell.planes])
        cosine = np.array([[not plane.sines[axis]] for plane in cell.planes])
        angle = 2 * np.pi * wrap * offset
        by_kind = np.empty((3, *angle.shape))
        by_kind[_ZERO] = np.cos(angle) * cosine * (wrap <= 0)
        by_kind[_INSIDE] = np.where(cosine, np.cos(angle), -np.sin(angle))
        by_kind[_HALF] = np.cos(angle + np.pi * offset) * cosine * (wrap >= 0)
        responses *= np.where(abs(by_kind) < _ROUNDED_ZERO, 0, by_kind)[kinds[:, axis]]
    return responses


def _row_reduce(matrices: Float[np.ndarray, "n rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """Reduced row echelon forms, and each row's pivot column (`columns` for a row of zeros)."""
    reduced = matrices.copy()
    count, rows, columns = reduced.shape
    pivots = np.full((count, rows), columns)
    for column in range(columns):
        free = abs(reduced[:, :, column]) * (pivots == columns)
        which = np.flatnonzero(free.max(axis=1) > _NEGLIGIBLE)
        row = free[which].argmax(axis=1)
        unit = reduced[which, row] / reduced[which, row, column][:, None]
        reduced[which] -= reduced[which, :, column][:, :, None] * unit[:, None]
        reduced[which, row] = unit
        pivots[which, row] = column
    order = pivots.argsort(axis=1)
    return np.take_along_axis(reduced, order[:, :, None], 1), np.take_along_axis(pivots, order, 1)


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One example of each distinct row, and each row's example."""
    table = np.ascontiguousarray(table)
    keys = table.view(f"V{table[0].nbytes}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _ranks(cell: Cell, wraps: list[np.ndarray]) -> Int[np.ndarray, "classes candidates"]:
    """The rank of each candidate's norm within its class. Equal norms share a rank."""
    reach = [period * len(wrap) for period, wrap in zip(cell.periods, wraps, strict=True)]
    weights = norm_weights(cell.scale, reach)
    norms = np.zeros((1,) * (2 * cell.dim), weights.dtype)
    for i, (period, count) in enumerate(zip(cell.periods, cell.classes, strict=True)):
        residues = along(np.arange(count), i, norms.ndim)
        modes = residues + along(period * wraps[i], cell.dim + i, norms.ndim)
        norms = norms + weights[i] * modes.astype(weights.dtype) ** 2
    norms = norms.reshape(math.prod(cell.classes), -1)
    order = norms.argsort(axis=1)
    ascending = np.take_along_axis(norms, order, axis=1)
    ranks = np.empty(norms.shape, np.min_scalar_type(norms.shape[1]))
    steps = np.diff(ascending, axis=1, prepend=ascending[:, :1]) > 0
    np.put_along_axis(ranks, order, steps.cumsum(axis=1), axis=1)
    return ranks


def _choose(
    responses: Float[np.ndarray, "patterns planes candidates"],
    ranks: Int[np.ndarray, "patterns candidates"],
    shares: Float[np.ndarray, "patterns candidates"],
) -> Float[np.ndarray, "patterns planes candidates"]:
    """Each pattern's basis functions as weights of its candidates, by increasing norm.

    With the candidates in order of norm, the pivots of the echelon form are those independent of
    all earlier ones, and a pivot's row says how the others of its norm agree with it on the nodes.
    """
    order = ranks.argsort(axis=1, kind="stable")
    reduced, pivots = _row_reduce(np.take_along_axis(responses, order[:, None], axis=2))
    ascending = np.pad(np.sort(ranks, axis=1).astype(int), [(0, 0), (0, 1)], constant_values=-1)
    same_norm = np.take_along_axis(ascending, pivots, axis=1)[:, :, None] == ranks[:, None]
    reduced = np.take_along_axis(reduced, order.argsort(axis=1)[:, None], axis=2)
    weights = reduced * (same_norm & (abs(reduced) > _NEGLIGIBLE)) * shares[:, None]
    return weights / np.maximum(abs(weights).sum(axis=2, keepdims=True), _NEGLIGIBLE)


def _check_closed_under_differentiation(cell: Cell, terms: Terms) -> None:
    """Differentiate a generic member of the space along each axis, and see that it stays inside."""
    places = tuple(terms.modes.T)
    member = terms.to_dense_in_numpy(np.random.default_rng(0).normal(size=cell.size))
    for axis in range(cell.dim):
        derivative = np.zeros(terms.box)
        if terms.box[axis] > 1:
            lower = (slice(None),) * axis + (slice(-1),)
            derivative[lower] = np.polynomial.chebyshev.chebder(member, axis=axis)
        projected = terms.to_dense_in_numpy((derivative[places] / terms.weights)[: cell.size])
        stray = abs(projected - derivative).max()
        if stray > _NEGLIGIBLE * abs(derivative).max():
            raise ValueError(
                f"The basis of periods {cell.periods} and motif {cell.motif} is not closed under "
                f"differentiation along axis {axis}. Choose other periods or another scale, or a "
                "motif of offsets 0 and 0.5 that is closed under addition, which always works."
            )


def check_table_size(cell: Cell) -> None:
    """The tables hold a number for each candidate in each class, and in each plane of a pattern."""
    candidates = math.prod(map(cell.stagger, range(cell.dim)))
    classes = math.prod(cell.classes)
    planes = sum(math.prod(len(axis.spans) for axis in grid) for grid in cell.grids)
    entries = candidates * (classes + min(classes, 3**cell.dim) * planes)
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"The basis of this composite lattice needs tables of {entries:,} numbers, and the "
            f"most is {_MOST_ENTRIES:,}. Take lower periods or fewer distinct offsets, or a "
            "Bravais lattice such as `best_lattice`, which needs no such tables."
        )


@functools.lru_cache(maxsize=16)
def composite_basis(cell: Cell) -> CompositeBasis:
    """Build the basis, or raise `ValueError` if it is unfit for use."""
    axis_wraps = [_wraps(cell, axis) for axis in range(cell.dim)]
    wraps = grid_points(axis_wraps)
    periods = np.array(cell.periods)
    residues = np.indices(cell.classes).reshape(cell.dim, -1).T
    kinds = np.select([residues == 0, 2 * residues == periods], [_ZERO, _HALF], _INSIDE)
    ranks = _ranks(cell, axis_wraps)
    examples, pattern = _distinct_rows(np.hstack([kinds.astype(ranks.dtype), ranks]))

    responses = _responses(cell, wraps, kinds[examples])
    shares = tie_weights(residues[examples, None] + periods * wraps)
    chosen = _choose(responses, ranks[examples], shares)
    # A class's functions go, in order, to the planes that can see the class.
    positions = cell.positions().T
    present = positions[examples] >= 0
    chosen = np.take_along_axis(chosen, present.cumsum(axis=1)[:, :, None] - 1, axis=1)
    chosen *= present[:, :, None]
    identity = np.eye(len(cell.planes))
    to_planes = responses @ chosen.swapaxes(1, 2) + identity * ~present[:, None]
    if not np.all(np.linalg.cond(to_planes) < _WORST_CONDITION):
        raise ValueError(
            f"The nodes of motif {cell.motif} are not unisolvent to working precision: some of "
            "them nearly coincide. Move the offsets apart, and either onto or away from 0 and 0.5."
        )

    used = chosen != 0
    classes, planes, candidates = np.nonzero(used[pattern])
    owners = positions[classes, planes]
    leads = candidates == used.argmax(axis=2)[pattern[classes], planes]
    order = np.concatenate([np.empty(cell.size, int), np.flatnonzero(~leads)])
    order[owners[leads]] = np.flatnonzero(leads)
    classes = classes[order]
    planes = planes[order]
    candidates = candidates[order]
    modes = abs(residues[classes] + periods * wraps[candidates]).astype(np.int32)
    terms = Terms(cell.size, modes, owners[order], chosen[pattern[classes], planes, candidates])
    _check_closed_under_differentiation(cell, terms)
    return CompositeBasis(terms, pattern.reshape(cell.classes), to_planes, np.linalg.inv(to_planes))
