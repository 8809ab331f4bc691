"""A solution's values on any grid, and what a lattice misses of a field, all on the host."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import chebyshev, legendre

from ..._cell.basis import terms_of
from .._space.interval import Ends, lobatto
from .._space.layout import Layout, reproduced

HostField = Inexact[np.ndarray, "*grid"]


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def _by_blocks(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """A matrix applied to each block's part of an axis."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    parts = array.reshape(*before, -1, matrix.shape[1], *after)
    return along(matrix, parts, axis + 1).reshape(*before, -1, *after)


def weights_of(layout: Layout) -> list[Float[np.ndarray, " nodes"]]:
    return [layout.interval(axis, Ends(), 0).weights for axis in range(layout.cell.dim)]


def mean(layout: Layout, field: HostField) -> np.ndarray:
    """Over the grid's axes, of which those that are constant may have length 1."""
    for weights in weights_of(layout):
        field = np.tensordot(weights, field, 1) if len(field) > 1 else field[0]
    return field


def root_mean_square(layout: Layout, field: HostField) -> np.ndarray:
    sizes = abs(field).astype(float)
    largest = sizes.max(axis=tuple(range(layout.cell.dim)), keepdims=True)
    largest = np.where(largest > 0, largest, 1)
    return mean(layout, largest) * np.sqrt(mean(layout, (sizes / largest) ** 2))


def _dense(layout: Layout, coefficients: np.ndarray) -> np.ndarray:
    """What `Layout.to_coefficients` was given, with any value axes last."""
    dim = layout.cell.dim
    stack = coefficients.reshape(-1, layout.cell.size, *coefficients.shape[1:])
    dense = terms_of(layout.cell).to_dense_in_numpy(np.moveaxis(stack, 0, 1))
    dense = dense[tuple(map(slice, layout.counts))].reshape(*layout.counts, *layout.blocks, -1)
    paired = dense.transpose(*itertools.chain(*((dim + i, i) for i in range(dim))), -1)
    return paired.reshape(*np.multiply(layout.blocks, layout.counts), *coefficients.shape[1:])


def on_grid(layout: Layout, coefficients: np.ndarray, other: Layout) -> HostField:
    """A solution at the nodes of any layout with the same blocks."""
    values = _dense(layout, coefficients)
    for axis, count in enumerate(layout.counts):
        table = chebyshev.chebvander(lobatto(other.counts[axis] + 1)[0], count - 1)
        values = _by_blocks(table, values, axis)
    return values.astype(coefficients.dtype)


def last_modes(layout: Layout, coefficients: np.ndarray) -> Float[np.ndarray, "dim *value"]:
    """For each axis, the norm of a solution's last two modes in the directions nearest to it."""
    kept = reproduced(layout.cell)
    modes = np.argwhere(kept)
    padded = np.pad(kept, (0, 2))
    nearest = (modes / np.maximum(np.array(layout.counts) - 1, 1)).argmax(axis=1)
    is_last = ~padded[tuple((modes + 2 * np.eye(kept.ndim, dtype=int)[nearest]).T)] & modes.any(1)
    sizes = abs(_dense(layout, coefficients)).astype(float)
    norms = []
    for axis in range(kept.ndim):
        chosen = np.zeros_like(kept)
        chosen[tuple(modes[is_last & (nearest == axis)].T)] = True
        norms.append(np.hypot.reduce(sizes[np.tile(chosen, layout.blocks)], axis=0, initial=0))
    return np.array(norms) / np.sqrt(np.prod(layout.blocks))


@functools.lru_cache(maxsize=16)
def _beyond(count: int, nodes: int) -> Float[np.ndarray, "nodes nodes"]:
    """From values at the Lobatto nodes to their part of degree `count` and above."""
    x, weights = lobatto(nodes)
    basis = legendre.legvander(x, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    return np.eye(nodes) - basis @ (basis.T * weights)


class Detail(NamedTuple):
    """What a lattice misses of a field, along the axis on which that is most.

    Attributes:
        share: Its root mean square, over the field's.
        nodes: Where it is largest on the finer grid, as an index for each axis.
        other: The node of a second such place on that axis, if there is one.
    """

    share: float
    axis: int
    nodes: tuple[int, ...]
    other: int | None


def detail_of(layout: Layout, fine: Layout, field: HostField) -> Detail:
    dim = layout.cell.dim
    field = np.nan_to_num(field.reshape(*field.shape[:dim], -1), posinf=0, neginf=0)
    size = np.hypot.reduce(root_mean_square(fine, field))
    best = Detail(0.0, 0, (0,) * dim, None)
    for axis in (axis for axis in range(dim) if field.shape[axis] > 1 and size > 0):
        matrix = _beyond(layout.counts[axis], fine.counts[axis] + 1)
        missed = np.linalg.norm(_by_blocks(matrix, field / size, axis), axis=-1)
        if (share := float(root_mean_square(fine, missed))) > best.share:
            nodes = tuple(map(int, np.unravel_index(missed.argmax(), missed.shape)))
            profile = np.moveaxis(missed, axis, 0).reshape(missed.shape[axis], -1).max(axis=1)
            # The ripples of one jump reach about two of the lattice's own nodes.
            reach = 2 * fine.counts[axis] / layout.counts[axis]
            far = np.where(abs(np.arange(len(profile)) - nodes[axis]) > reach, profile, 0)
            other = int(far.argmax()) if far.max() > profile.max() / 2 else None
            best = Detail(share, axis, nodes, other)
    return best
