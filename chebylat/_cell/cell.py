"""The description from which every table of a lattice follows.

A *mode* k is the product of T_(k_i)(x_i) over the axes. An *aliasing class* holds the modes whose
degrees agree, up to sign, modulo the periods: one sub-grid cannot tell them apart.
docs/transforms.md derives the rest.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Int, Shaped

from .._kernels.axis import Axis

if TYPE_CHECKING:
    from .sparse import SparseModes


@dataclass(frozen=True)
class Plane:
    """One choice of cosine or sine on each axis of a sub-grid: a number per aliasing class.

    Attributes:
        grid: The sub-grid's place in the motif.
        sines: 1 on the axes that take the sine.
        window: The classes in which that number can be other than zero.
    """

    grid: int
    sines: tuple[int, ...]
    window: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.window)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Cell:
    """A lattice on [-1, 1]^dim, with its arguments already checked.

    It is a pytree with no leaves, and the key of every compiled program.
    Nodes come sub-grid by sub-grid and coefficients plane by plane, each in C order.

    Attributes:
        periods: The number of unit cells per turn of each angle.
        motif: The offset of each Cartesian sub-grid, in [0, ½]^dim.
        scale: Coprime integers; modes are ordered by the norm of k / scale.
        sparse: The modes of a sparse grid, which has none of the above, and so no sub-grids.
    """

    periods: tuple[int, ...]
    motif: tuple[tuple[float, ...], ...]
    scale: tuple[int, ...]
    sparse: "SparseModes | None" = None

    @staticmethod
    def of_modes(modes: "SparseModes") -> "Cell":
        return Cell((), (), (), modes)

    @property
    def dim(self) -> int:
        return self.sparse.dim if self.sparse else len(self.periods)

    @cached_property
    def grids(self) -> tuple[tuple[Axis, ...], ...]:
        return tuple(tuple(map(Axis, self.periods, offset)) for offset in self.motif)

    @cached_property
    def grid_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(axis.size for axis in grid) for grid in self.grids)

    @cached_property
    def size(self) -> int:
        return len(self.sparse.factors) if self.sparse else sum(map(math.prod, self.grid_shapes))

    @property
    def classes(self) -> tuple[int, ...]:
        """The shape of the array of aliasing classes, which are indexed by least residue."""
        return tuple(period // 2 + 1 for period in self.periods)

    @cached_property
    def planes(self) -> tuple[Plane, ...]:
        planes = []
        for index, grid in enumerate(self.grids):
            for sines in itertools.product(*(range(len(axis.spans)) for axis in grid)):
                spans = [axis.spans[sine] for axis, sine in zip(grid, sines, strict=True)]
                planes.append(Plane(index, sines, tuple(slice(s.start, s.stop) for s in spans)))
        return tuple(planes)

    def stagger(self, axis: int) -> int:
        """How many different angles one unit cell has along `axis`, mirror images included."""
        return len({sign * point[axis] % 1 for point in self.motif for sign in (1, -1)})

    def positions(self) -> Int[np.ndarray, "planes classes"]:
        """The coefficient that each plane stores for each class, or −1."""
        positions = np.full((len(self.planes), *self.classes), -1, np.int32)
        blocks = split(np.arange(self.size), [plane.shape for plane in self.planes])
        for table, plane, block in zip(positions, self.planes, blocks, strict=True):
            table[plane.window] = block
        return positions.reshape(len(self.planes), -1)


def split(
    flat: Shaped[np.ndarray | Array, "size *rest"], shapes: Sequence[tuple[int, ...]]
) -> list[Any]:
    """Cut the first axis into consecutive blocks of the given shapes."""
    bounds = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    pairs = zip(bounds, shapes, strict=True)
    return [flat[start:stop].reshape(shape + flat.shape[1:]) for (start, stop), shape in pairs]


def norm_weights(scale: Sequence[int], reach: Sequence[int]) -> np.ndarray:
    """Integers w with Σ w k² proportional to ‖k / scale‖², so that ties are decided exactly.

    They are Python integers if that sum could overflow for some k up to `reach`.
    """
    common = math.lcm(*scale)
    weights = [(common // entry) ** 2 for entry in scale]
    largest = sum(weight * (k + 1) ** 2 for weight, k in zip(weights, reach, strict=True))
    return np.array(weights, np.int64 if largest < 2**62 else object)
