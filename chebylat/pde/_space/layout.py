"""The static part of a space: which products of the axes' functions are unknowns."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._cell.basis import terms_of
from ..._cell.cell import Cell
from ..._jax.arrays import working_dtype
from ..._jax.rearranging import rearrange
from ..._lattice.box import check_resolved, from_reference
from ..._lattice.lattice import Lattice, cell_of
from .._tracing.boundary import Conditions, Dirichlet, is_periodic
from .._tracing.equation import Equation
from .interval import Ends, lobatto

Mask = Bool[np.ndarray, "*box"]

# Derived from memory. An axis has over ten tables of its count squared, which is then 8 GB. A
# solver holds dozens of fields, each of which is then 1 GB.
_MOST_FUNCTIONS = 10_001
_MOST_GRID_NODES = 2**27


@functools.lru_cache(maxsize=16)
def reproduced(cell: Cell) -> Mask:
    """Which modes of their bounding box the cell reproduces."""
    modes = terms_of(cell).pure_modes
    mask = np.zeros(modes.max(axis=0) + 1, bool)
    mask[tuple(modes.T)] = True
    return mask


def _check_size(lattice: Lattice) -> None:
    """Refuse a lattice whose tables would not fit in memory, before any is built."""
    cell = cell_of(lattice)
    if max(cell.classes) > _MOST_FUNCTIONS:
        raise ValueError(
            f"{lattice} is too large for a PDE: it has degree {max(cell.classes) - 1:,} or more "
            f"along one axis, whose matrices are dense, and the limit is {_MOST_FUNCTIONS - 1:,}. "
            "Lower the degree, or stretch the coordinate to resolve a thin layer."
        )
    # The grid has about one node for each coordinate that the lattice's nodes have.
    nodes = math.prod(n * cell.stagger(axis) // 2 + 2 for axis, n in enumerate(cell.periods))
    if nodes > _MOST_GRID_NODES:
        raise ValueError(
            f"{lattice} is too large for a PDE: the tensor grid that integrates its modes has "
            f"about {nodes:.1e} nodes, and the limit is {_MOST_GRID_NODES:.1e}. Lower the degree."
        )


def quadrature_axes(lattice: Lattice) -> list[Float[np.ndarray, " n"]]:
    """The coordinates of a grid that integrates the product of any two modes exactly."""
    _check_size(lattice)
    check_resolved(lattice.domain, working_dtype())
    nodes = (lobatto(count + 1)[0] for count in reproduced(cell_of(lattice)).shape)
    return list(map(from_reference, lattice.domain, nodes))


def _ends(conditions: Conditions, axis: int) -> Ends:
    if is_periodic(conditions, axis):
        return Ends(periodic=True)
    faces = conditions[axis, 0], conditions[axis, 1]
    # Beside a Dirichlet condition, one on the slope is essential too.
    low, high = (len(face) if face and isinstance(face[0], Dirichlet) else 0 for face in faces)
    return Ends((low, high), (len(faces[0]) > low, len(faces[1]) > high))


@dataclass(frozen=True)
class Layout:
    """The span of a cell's untied modes, for each component, split by its conditions.

    A product of the axes' functions is *free* if it meets the homogeneous essential conditions.
    The unknowns are the coefficients of the free ones, and the boundary data set the others.

    Attributes:
        shape: The shape of u: `()`, or the number of components.
        ends: Each component's conditions along each axis.
        trims: How many of the highest degrees each component gives up along each axis.
        odd: The pairs of a component and an axis along which its modes must end at an odd degree.
    """

    cell: Cell
    shape: tuple[int, ...]
    ends: tuple[tuple[Ends, ...], ...]
    trims: tuple[tuple[int, ...], ...]
    odd: tuple[tuple[int, int], ...] = ()

    @property
    def box(self) -> tuple[int, ...]:
        """The number of functions on each axis: the shape of the modes' bounding box."""
        return reproduced(self.cell).shape

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of quadrature nodes on each axis."""
        return tuple(count + 1 for count in self.box)

    @property
    def periodic_axes(self) -> list[int]:
        """The axes along which every component is periodic."""
        by_axis = zip(*self.ends, strict=True)
        return [axis for axis, own in enumerate(by_axis) if all(ends.periodic for ends in own)]

    def free_products(self, component: int) -> Mask:
        """The free products in the whole bounding box."""
        lines = map(Ends.free, self.ends[component], self.box)
        return functools.reduce(np.logical_and.outer, lines)

    @cached_property
    def masks(self) -> list[Mask]:
        """Each component's unknowns."""
        masks = []
        for component, trims in enumerate(self.trims):
            padded = np.pad(reproduced(self.cell), [(0, trim) for trim in trims])
            kept = padded[tuple(slice(trim, None) for trim in trims)]
            for axis in (axis for own, axis in self.odd if own == component):
                next_odd = np.arange(self.box[axis]) | 1
                kept = np.pad(kept, (0, 1)).take(next_odd, axis)[tuple(map(slice, self.box))]
            masks.append(kept & self.free_products(component))
        return masks

    @cached_property
    def size(self) -> int:
        return int(np.sum(self.masks))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of unknowns of each component. They lie one after another."""
        return tuple(int(mask.sum()) for mask in self.masks)

    @property
    def is_tensor(self) -> bool:
        """Whether the unknowns are all the free products."""
        return all(np.array_equal(m, self.free_products(i)) for i, m in enumerate(self.masks))

    @property
    def outermost(self) -> Int[np.ndarray, " shell"]:
        """The unknowns within two degrees of the edge of the set."""
        padded = np.pad(self.masks, [(0, 0)] + [(0, 2)] * self.cell.dim)
        inner = [np.roll(padded, -2, axis) for axis in range(1, padded.ndim)]
        return np.flatnonzero(~np.all(inner, axis=0)[padded])

    def pack(self, boxes: Sequence[Inexact[Array, "*box"]]) -> Inexact[Array, " size"]:
        """The unknowns, from each component's coefficients on the bounding box."""
        pairs = zip(boxes, self.masks, strict=True)
        parts = [rearrange(box.ravel(), np.flatnonzero(mask)) for box, mask in pairs]
        return jnp.concatenate(parts)

    def unpack(self, vector: Inexact[Array, " size"]) -> list[Inexact[Array, "*box"]]:
        """Undo `pack`, with zeros where there is no unknown."""

        def box(part: Array, mask: Mask) -> Array:
            places = np.where(mask.ravel(), mask.cumsum() - 1, len(part))
            return rearrange(part, places).reshape(mask.shape)

        return list(map(box, lax.split(vector, self.sizes), self.masks))

    def to_coefficients(
        self, dense: Sequence[Inexact[Array, "*box"]]
    ) -> Inexact[Array, "size ..."]:
        """The cell's coefficients, from each component's plain Chebyshev ones."""
        terms = terms_of(self.cell)
        places = np.full(terms.size, math.prod(self.box))
        untied = np.delete(np.arange(terms.size), terms.tied)
        places[untied] = np.ravel_multi_index(tuple(terms.pure_modes.T), self.box)
        columns = [rearrange(box.ravel(), places) for box in dense]
        return jnp.stack(columns, axis=-1).reshape(terms.size, *self.shape)


_layout = functools.lru_cache(maxsize=32)(Layout)


def layout_of(
    lattice: Lattice,
    system: list[Conditions],
    shape: tuple[int, ...],
    multipliers: Sequence[int] | None = None,
) -> Layout:
    """The layout of a system's conditions.

    Args:
        lattice: Any lattice.
        system: Each component's conditions.
        shape: The shape of u.
        multipliers: If the system may hold constraints, the components known to enforce one. These,
            and any with fewer conditions than the rest, get fewer degrees. For a pressure this is
            the P_N–P_(N−2) pair of Maday and Patera, which has no spurious mode.
    """
    ends = tuple(tuple(_ends(each, axis) for axis in range(lattice.dim)) for each in system)
    counts = np.array([[line.count for line in lines] for lines in ends])
    trims = np.zeros_like(counts) if multipliers is None else counts.max(axis=0) - counts
    # Along a periodic axis a multiplier gives up one degree, which the derivative loses.
    for i, axis in itertools.product(*map(range, trims.shape)):
        if ends[i][axis].periodic and (trims[i].any() or i in (multipliers or ())):
            trims[i, axis] = 1
    layout = _layout(cell_of(lattice), shape, ends, tuple(map(tuple, trims.tolist())))
    if not all(mask.any() for mask in layout.masks):
        raise ValueError(
            f"{lattice} is too small: only zero, of its polynomials, vanishes on the Dirichlet "
            "faces. Raise the degree."
        )
    return layout


def with_odd_degrees(layout: Layout, equation: Equation, components: Iterable[int]) -> Layout:
    """Without a last, even degree along the periodic axes in which these components' order is odd.

    An odd derivative is a skew matrix there, so its rank is even. On an even number of functions
    it would therefore take a second one to zero, beside the constant.
    """
    if np.any(layout.trims):
        return layout
    odd = tuple(
        (i, axis)
        for i, axis in itertools.product(components, range(layout.cell.dim))
        if layout.ends[i][axis].periodic and equation.order(axis, i) % 2 and layout.box[axis] > 1
    )
    return _layout(layout.cell, layout.shape, layout.ends, layout.trims, odd) if odd else layout


def to_real(vector: Inexact[Array, " size"]) -> Float[Array, " reals"]:
    """The solvers see real vectors, since an equation need not be holomorphic.

    Each real part lies beside its imaginary part, so that a component stays in one piece.
    """
    if not jnp.iscomplexobj(vector):
        return vector
    return jnp.stack([vector.real, vector.imag], axis=1).ravel()


def from_real(vector: Float[Array, " reals"], size: int) -> Inexact[Array, " size"]:
    """Undo `to_real`, for `size` unknowns."""
    if len(vector) == size:
        return vector
    return lax.complex(*jnp.unstack(vector.reshape(size, 2), axis=1))


def real_sizes(layout: Layout, dtype: np.dtype) -> tuple[int, ...]:
    """How many entries each component has in a vector from `to_real`."""
    parts = 2 if dtype.kind == "c" else 1
    return tuple(parts * size for size in layout.sizes)
