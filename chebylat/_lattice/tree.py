"""The binary search tree of boxes that tile a domain.

Each inner node cuts its region across one axis. The tree is derived from the boxes alone, with the
most even cut at each node, so a long run of halvings towards one point still gives a shallow tree.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import take

Boxes = Float[np.ndarray, "count dim 2"]


class Tree(NamedTuple):
    """The nodes, with the root first. A leaf is its own child, and has its cut at infinity.

    Attributes:
        axes: The axis that each node cuts.
        cuts: Where it does.
        children: The child below the cut. The one above is the next node.
        pieces: The box that each leaf stands for.
    """

    axes: Int[np.ndarray, " nodes"]
    cuts: Float[np.ndarray, " nodes"]
    children: Int[np.ndarray, " nodes"]
    pieces: Int[np.ndarray, " nodes"]


def hull_of(boxes: Boxes) -> Float[np.ndarray, "dim 2"]:
    """The smallest box that holds them all."""
    return np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])


def _most_even_cuts(
    ends: Float[np.ndarray, "n 2"], groups: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " groups"], Float[np.ndarray, " groups"]]:
    """For each group of intervals, the cut between them whose smaller side has most, and how many.

    The groups are numbered from 0. One that cannot be cut gets a count of zero.
    """
    coordinates, ranks = np.unique(ends.ravel(), return_inverse=True)
    # These keys rise from one group to the next, so one pass serves them all.
    keys = ranks.reshape(-1, 2) + len(coordinates) * groups[:, None]
    order = keys[:, 0].argsort()
    low, high = keys[order].T
    groups = groups[order]
    is_clear = np.append(True, np.maximum.accumulate(high)[:-1] <= low[1:])
    sizes = np.bincount(groups)
    last = sizes.cumsum() - 1
    after = last[groups] + 1 - np.arange(len(groups))
    smaller = is_clear * np.minimum(after, sizes[groups] - after)
    best = np.lexsort([smaller, groups])[last]
    return smaller[best], ends[order[best], 0]


def tree_of(boxes: Boxes, domain: Float[np.ndarray, "dim 2"]) -> tuple[Tree, int]:
    """The tree and its depth, built a level at a time.

    Raises:
        ValueError: If no sequence of cuts turns the domain into exactly these boxes.
    """
    count = 2 * len(boxes) - 1
    nodes = np.arange(count, dtype=np.int32)
    tree = Tree(0 * nodes, np.full(count, np.inf), nodes, 0 * nodes)
    regions = np.tile(domain, (count, 1, 1))
    node_of = np.zeros(len(boxes), int)
    used = 1
    depth = 0
    while len(rows := np.flatnonzero(np.bincount(node_of)[node_of] > 1)):
        parents, groups = np.unique(node_of[rows], return_inverse=True)
        found = [_most_even_cuts(ends, groups) for ends in boxes[rows].swapaxes(0, 1)]
        evenness, places = map(np.array, zip(*found, strict=True))
        if not evenness.any(axis=0).all():
            raise ValueError("its pieces overlap, or no cut parts them")
        axes = evenness.argmax(axis=0)
        cuts = places[axes, np.arange(len(parents))]
        lower = used + 2 * np.arange(len(parents))
        tree.axes[parents] = axes
        tree.cuts[parents] = cuts
        tree.children[parents] = lower
        regions[lower] = regions[lower + 1] = regions[parents]
        regions[lower, axes, 1] = regions[lower + 1, axes, 0] = cuts
        node_of[rows] = lower[groups] + (boxes[rows, axes[groups], 0] >= cuts[groups])
        used += 2 * len(parents)
        depth += 1
    if not np.array_equal(regions[node_of], boxes):
        raise ValueError("its pieces do not tile its box")
    tree.pieces[node_of] = np.arange(len(boxes))
    return tree, depth


def locate(tree: Tree, depth: int, x: Float[Array, " dim"]) -> Int[Array, ""]:
    """The piece that holds a finite point. A point on a cut belongs to the piece above it."""

    def read(table: Any, node: Array) -> Array:
        return take(jnp.asarray(table), jnp.asarray(node))

    def descend(_: Any, node: Array) -> Array:
        coordinate = lax.select_n(read(tree.axes, node), *jnp.unstack(x))
        return read(tree.children, node) + (coordinate >= read(tree.cuts, node)).astype(node.dtype)

    return read(tree.pieces, lax.fori_loop(0, depth, descend, np.int32(0)))


def locate_in_numpy(
    tree: Tree, depth: int, points: Float[np.ndarray, "m dim"]
) -> Int[np.ndarray, " m"]:
    """`locate`, for code that meets each tree only once."""
    rows = np.arange(len(points))
    nodes = np.zeros(len(points), int)
    for _ in range(depth):
        nodes = tree.children[nodes] + (points[rows, tree.axes[nodes]] >= tree.cuts[nodes])
    return tree.pieces[nodes]
