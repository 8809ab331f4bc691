"""A domain cut into boxes, each with the same lattice."""

import hashlib
from typing import Any

import numpy as np
import wadler_lindig
from jaxtyping import Float

from .box import Box, table_of
from .lattice import Lattice, cell_of, on_domain
from .tree import Boxes, Tree, tree_of


def _rounded_up(array: Float[np.ndarray, "..."], dtype: np.dtype) -> Float[np.ndarray, "..."]:
    """The least numbers of `dtype` that are no smaller, so that x ≥ cut keeps its answer."""
    rounded = array.astype(dtype)
    rounded = np.where(rounded < array, np.nextafter(rounded, dtype.type(np.inf)), rounded)
    # XLA reads a subnormal number as zero.
    return np.where(array > 0, np.maximum(rounded, np.finfo(dtype).tiny), rounded)


class Partition:
    """The static part of a piecewise function. It hashes and compares at once, whatever its size.

    Attributes:
        lattice: That of a piece, stretched over the whole domain.
        boxes: Each piece's lower and upper bounds.
        depth: That of its search tree.
    """

    def __init__(self, lattice: Lattice, boxes: Boxes) -> None:
        boxes = np.array(boxes, float) + 0.0
        if boxes.shape[1:] != (lattice.dim, 2) or not len(boxes):
            raise ValueError(f"its boxes have shape {boxes.shape} in {lattice.dim} dimensions")
        if not np.all(boxes[..., 0] < boxes[..., 1]):
            raise ValueError("one of its boxes is empty")
        boxes.flags.writeable = False
        self.lattice = lattice
        self.boxes = boxes
        self._tree, self.depth = tree_of(boxes, np.array(lattice.domain))
        self._digest = hashlib.sha256(boxes.tobytes()).digest()
        self._tables: dict[np.dtype, tuple[Tree, Boxes]] = {}

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Partition) and self.cuts_like(other) and self.lattice == other.lattice
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.lattice, self.boxes)

    def __repr__(self) -> str:
        return f"Partition({len(self.boxes)} pieces, {self.lattice})"

    def __pdoc__(self, **_: Any) -> wadler_lindig.TextDoc:
        return wadler_lindig.TextDoc(repr(self))

    def cuts_like(self, other: "Partition") -> bool:
        """Whether both have the same boxes, in the same order."""
        return self._digest == other._digest and self.boxes.shape == other.boxes.shape

    def lattice_of(self, piece: int) -> Lattice:
        return on_domain(cell_of(self.lattice), tuple(map(tuple, self.boxes[piece].tolist())))

    def stacked_box(self) -> Box:
        """Each piece's `Box`, along a first axis for `jax.vmap`."""
        return Box(table_of(self.boxes))

    def last_points(self, dtype: np.dtype) -> Float[np.ndarray, "count dim"]:
        """The highest coordinates of a real `dtype` that belong to each piece."""
        high = self.boxes[..., 1]
        below = np.nextafter(_rounded_up(high, dtype), dtype.type(-np.inf))
        tiny = np.finfo(dtype).tiny
        below = np.where(abs(below) < tiny, -tiny * (below < 0), below)
        return np.where(high == np.array(self.lattice.domain)[:, 1], high, below).astype(dtype)

    def tables(self, dtype: np.dtype) -> tuple[Tree, Boxes]:
        """The tree and the boxes, for points of a real `dtype`."""
        if dtype not in self._tables:
            tree = self._tree._replace(cuts=_rounded_up(self._tree.cuts, dtype))
            self._tables[dtype] = tree, self.boxes.astype(dtype)
        return self._tables[dtype]
