"""A domain cut into boxes, each with the same lattice."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import wadler_lindig
from jaxtyping import Float

from .._cell.cell import Cell
from .box import Box, table_of
from .lattice import Lattice, cell_of, on_domain
from .tree import Boxes, Tree, hull_of, tree_of


def _rounded_up(array: Float[np.ndarray, "..."], dtype: np.dtype) -> Float[np.ndarray, "..."]:
    """The least numbers of `dtype` that are no smaller, so that x ≥ cut keeps its answer."""
    rounded = array.astype(dtype)
    rounded = np.where(rounded < array, np.nextafter(rounded, dtype.type(np.inf)), rounded)
    # XLA reads a subnormal number as zero.
    return np.where(array > 0, np.maximum(rounded, np.finfo(dtype).tiny), rounded)


class MeasuredErrors(NamedTuple):
    """Errors that samples have shown, of the pieces whose coefficients do not tell theirs.

    Attributes:
        errors: One for each piece. It is zero for the others.
        variation: How much the function varied then, or zero if it was constant to rounding.
    """

    errors: Float[np.ndarray, " count"]
    variation: float


def _checked(count: int, errors: Any, variation: Any) -> MeasuredErrors | None:
    errors = np.array(errors, float)
    if errors.shape != (count,) or not np.all(np.append(errors, float(variation)) >= 0):
        raise ValueError("its measured errors are not one for each piece, or one is negative")
    errors.flags.writeable = False
    return MeasuredErrors(errors, float(variation)) if errors.any() else None


class Partition:
    """The static part of a piecewise function. It hashes and compares at once, whatever its size.

    Attributes:
        lattice: That of a piece, stretched over the whole domain.
        boxes: Each piece's lower and upper bounds.
        depth: That of its search tree.
        measured: The errors that are known from samples, if any are.
    """

    def __init__(self, lattice: Lattice, boxes: Boxes, measured: Any = None) -> None:
        boxes = np.array(boxes, float) + 0.0
        if boxes.shape[1:] != (lattice.dim, 2) or not len(boxes):
            raise ValueError(f"its boxes have shape {boxes.shape} in {lattice.dim} dimensions")
        if not np.all(boxes[..., 0] < boxes[..., 1]):
            raise ValueError("one of its boxes is empty")
        boxes.flags.writeable = False
        self.lattice = lattice
        self.boxes = boxes
        self.measured = None if measured is None else _checked(len(boxes), *measured)
        self._measured_bytes = (
            None if self.measured is None else np.append(*self.measured).tobytes()
        )
        self._tree, self.depth = tree_of(boxes, np.array(lattice.domain))
        self._digest = hashlib.sha256(boxes.tobytes()).digest()
        self._tables: dict[np.dtype, tuple[Tree, Boxes]] = {}

    @staticmethod
    def of(cell: Cell, boxes: Boxes, measured: MeasuredErrors | None = None) -> "Partition":
        """On the domain that the boxes fill."""
        domain = tuple(map(tuple, (hull_of(boxes) + 0.0).tolist()))
        return Partition(on_domain(cell, domain), boxes, measured)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Partition):
            return self is other
        return self.cuts_like(other) and self.measured_like(other) and self.lattice == other.lattice

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.lattice, self.boxes, self.measured and tuple(self.measured))

    def __repr__(self) -> str:
        return f"Partition({len(self.boxes)} pieces, {self.lattice})"

    def __pdoc__(self, **_: Any) -> wadler_lindig.TextDoc:
        return wadler_lindig.TextDoc(repr(self))

    def cuts_like(self, other: "Partition") -> bool:
        """Whether both have the same boxes, in the same order."""
        return self._digest == other._digest and self.boxes.shape == other.boxes.shape

    def measured_like(self, other: "Partition") -> bool:
        return self._measured_bytes == other._measured_bytes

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

    def first_points(self, dtype: np.dtype) -> Float[np.ndarray, "count dim"]:
        """The lowest coordinates of a real `dtype` that belong to each piece."""
        low = self.boxes[..., 0]
        is_on_face = low == np.array(self.lattice.domain)[:, 0]
        return np.where(is_on_face, low.astype(dtype), _rounded_up(low, dtype))

    def tables(self, dtype: np.dtype) -> tuple[Tree, Boxes]:
        """The tree and the boxes, for points of a real `dtype`."""
        if dtype not in self._tables:
            tree = self._tree._replace(cuts=_rounded_up(self._tree.cuts, dtype))
            self._tables[dtype] = tree, self.boxes.astype(dtype)
        return self._tables[dtype]
