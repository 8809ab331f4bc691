"""The static part of a space: which products of the axes' functions are unknowns."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._cell.basis import terms_of
from ..._cell.cell import Cell
from ..._jax.arrays import working_dtype
from ..._jax.rearranging import rearrange
from ..._lattice.arguments import Domain
from ..._lattice.box import check_resolved, from_reference
from ..._lattice.breaks import Breaks, check_breaks
from ..._lattice.lattice import Lattice, cell_of
from ..._lattice.partition import Partition
from ..._series.piecewise import Piecewise
from ..._series.series import Series
from .._tracing.boundary import Conditions, Dirichlet, is_periodic
from .._tracing.equation import Equation
from .interval import Ends, Interval, interval, lobatto

Mask = Bool[np.ndarray, "*box"]

# Derived from memory. An axis has over ten tables of its count squared, which is then 8 GB. A
# solver holds dozens of fields, each of which is then 1 GB.
MOST_FUNCTIONS = 10_001
_MOST_GRID_NODES = 2**27
# Derived: a user's test for a side, such as |x − c| < w, takes a few roundings.
_ROUNDINGS_INSIDE = 4
TOO_HIGH_FOR_BREAKS = (
    "With `breaks`, u is continuous and its slope need not be, so the equation may be of second "
    "order at most. Write it as a system of second order, or leave out `breaks`."
)


@functools.lru_cache(maxsize=16)
def reproduced(cell: Cell) -> Mask:
    """Which modes of their bounding box the cell reproduces."""
    modes = terms_of(cell).pure_modes
    mask = np.zeros(modes.max(axis=0) + 1, bool)
    mask[tuple(modes.T)] = True
    return mask


def _check_size(lattice: Lattice, blocks: Sequence[int]) -> None:
    """Refuse a lattice whose tables would not fit in memory, before any is built."""
    cell = cell_of(lattice)
    what = f"{lattice}" if max(blocks) == 1 else f"{lattice} on {tuple(blocks)} blocks"
    degree = max(count * (n - 1) for count, n in zip(blocks, cell.classes, strict=True))
    if degree >= MOST_FUNCTIONS:
        raise ValueError(
            f"{what} is too large for a PDE: it has degree {degree:,} or more along one axis, "
            f"whose matrices are dense, and the limit is {MOST_FUNCTIONS - 1:,}. Lower the "
            "degree, and resolve a thin layer by a few `breaks`."
        )
    # The grid has about one node for each coordinate that the lattice's nodes have.
    nodes = math.prod(n * cell.stagger(axis) // 2 + 2 for axis, n in enumerate(cell.periods))
    if (nodes := nodes * math.prod(blocks)) > _MOST_GRID_NODES:
        raise ValueError(
            f"{what} is too large for a PDE: the tensor grid that integrates its modes has "
            f"about {nodes:.1e} nodes, and the limit is {_MOST_GRID_NODES:.1e}. Lower the degree."
        )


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
        cuts: If there are breaks, each axis's bounds with those between them.
    """

    cell: Cell
    shape: tuple[int, ...]
    ends: tuple[tuple[Ends, ...], ...]
    trims: tuple[tuple[int, ...], ...]
    odd: tuple[tuple[int, int], ...] = ()
    cuts: tuple[tuple[float, ...], ...] = ()

    @property
    def blocks(self) -> tuple[int, ...]:
        """How many each axis has."""
        return tuple(len(own) - 1 for own in self.cuts) or (1,) * self.cell.dim

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of degrees on each axis: the shape of the lattice's bounding box."""
        return reproduced(self.cell).shape

    def interval(self, axis: int, ends: Ends, stiffness: int) -> Interval:
        widths = np.diff(np.array(self.cuts[axis]) / 2) if self.cuts else np.ones(1)
        return interval(self.box[axis], ends, stiffness, tuple((widths / widths.sum()).tolist()))

    def by_function(self, by_degree: np.ndarray) -> np.ndarray:
        """A table over the lattice's bounding box, for each product of the axes' functions."""
        lines = (self.interval(axis, Ends(), 0).degrees for axis in range(self.cell.dim))
        return by_degree[np.ix_(*lines)]

    def axes(self, domain: Domain) -> list[Float[np.ndarray, " n"]]:
        """The coordinates of a grid that integrates the product of any two functions exactly.

        At a break they lie just inside their own blocks, so that each sees its own data.
        """

        def of_axis(axis: int, cuts: Sequence[float]) -> np.ndarray:
            nodes = lobatto(self.counts[axis] + 1)[0]
            x = np.concatenate([from_reference(own, nodes) for own in itertools.pairwise(cuts)])
            return x + self.shifts(axis, working_dtype())

        return list(itertools.starmap(of_axis, enumerate(self.cuts or domain)))

    def shifts(self, axis: int, dtype: np.dtype) -> Float[np.ndarray, " nodes"]:
        """How far the nodes at the breaks move, for `dtype` to tell their sides."""
        shifts = np.zeros((self.blocks[axis], self.counts[axis] + 1))
        if self.cuts:
            rounding = float(np.finfo(dtype).eps) * np.abs(self.cuts[axis]).max()
            first_gaps = np.diff(self.cuts[axis]) * (1 + lobatto(shifts.shape[1])[0][1]) / 2
            sizes = np.minimum(_ROUNDINGS_INSIDE * rounding, first_gaps)
            shifts[1:, 0] = sizes[1:]
            shifts[:-1, -1] = -sizes[:-1]
        return shifts.ravel()

    @property
    def box(self) -> tuple[int, ...]:
        """The number of functions on each axis."""
        return tuple(m * (n - 1) + 1 for m, n in zip(self.blocks, self.counts, strict=True))

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of quadrature nodes on each axis."""
        return tuple(m * (n + 1) for m, n in zip(self.blocks, self.counts, strict=True))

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
            masks.append(self.by_function(kept) & self.free_products(component))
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

        def of_component(mask: Mask) -> np.ndarray:
            padded = np.pad(mask, [(0, 2 * count) for count in self.blocks])
            inner = [np.roll(padded, -2 * count, axis) for axis, count in enumerate(self.blocks)]
            return ~np.all(inner, axis=0)[padded]

        return np.flatnonzero(np.concatenate(list(map(of_component, self.masks))))

    def pack(self, boxes: Sequence[Inexact[Array, "*box"]]) -> Inexact[Array, " size"]:
        """The unknowns, from each component's coefficients on the bounding box."""
        return rearrange(jnp.stack(boxes).ravel(), np.flatnonzero(self.masks))

    def unpack(self, vector: Inexact[Array, " size"]) -> list[Inexact[Array, "*box"]]:
        """Undo `pack`, with zeros where there is no unknown."""
        masks = np.array(self.masks)
        places = np.where(masks.ravel(), masks.cumsum() - 1, self.size)
        return list(rearrange(vector, places).reshape(masks.shape))

    def to_coefficients(
        self, dense: Sequence[Inexact[Array, "*box"]]
    ) -> Inexact[Array, "size ..."]:
        """The cell's coefficients on each block in turn, from each component's plain ones."""
        terms = terms_of(self.cell)
        counts = np.array(self.counts)
        corners = np.indices(self.blocks).reshape(self.cell.dim, -1, 1) * counts[:, None, None]
        places = np.full((corners.shape[1], terms.size), dense[0].size)
        untied = np.delete(np.arange(terms.size), terms.tied)
        modes = corners + terms.pure_modes.T[:, None]
        places[:, untied] = np.ravel_multi_index(tuple(modes), dense[0].shape)
        columns = [rearrange(box.ravel(), places.ravel()) for box in dense]
        return jnp.stack(columns, axis=-1).reshape(places.size, *self.shape)


def function_of(lattice: Lattice, cuts: tuple, coefficients: Inexact[Array, "size ..."]) -> Any:
    """The `Series` or the `Piecewise` of what `to_coefficients` gives."""
    if not cuts:
        return Series(lattice, coefficients)
    partition = _partition(cell_of(lattice), cuts)
    stack = coefficients.reshape(len(partition.boxes), lattice.size, *coefficients.shape[1:])
    return Piecewise(partition, stack)


@functools.lru_cache(maxsize=16)
def _partition(cell: Cell, cuts: tuple) -> Partition:
    return Partition.of(cell, np.array(list(itertools.product(*map(itertools.pairwise, cuts)))))


def cuts_of(lattice: Lattice, breaks: Breaks) -> tuple[tuple[float, ...], ...]:
    """`Layout.cuts` of a user's breaks."""
    if breaks is None:
        return ()
    check_resolved(lattice.domain, working_dtype())
    cuts = tuple(tuple(own.tolist()) for own in check_breaks(breaks, lattice.domain))
    return cuts if max(map(len, cuts)) > 2 else ()


def _check_can_break(layout: Layout) -> None:
    if np.any(layout.trims):
        raise ValueError(
            "With `breaks`, all components need as many conditions on each axis. A pressure, or "
            "any component with fewer, would need a basis that jumps at them. Leave out `breaks`."
        )
    if any(2 in ends.essential for own in layout.ends for ends in own):
        raise ValueError(TOO_HIGH_FOR_BREAKS)
    if any(m > 1 and n < 2 for m, n in zip(layout.blocks, layout.counts, strict=True)):
        raise ValueError("An axis with `breaks` needs a degree of at least 1. Raise the degree.")


_layout = functools.lru_cache(maxsize=32)(Layout)


def layout_of(
    lattice: Lattice,
    system: list[Conditions],
    shape: tuple[int, ...],
    multipliers: Sequence[int] | None = None,
    cuts: tuple[tuple[float, ...], ...] = (),
) -> Layout:
    """The layout of a system's conditions.

    Args:
        lattice: Any lattice.
        system: Each component's conditions.
        shape: The shape of u.
        multipliers: If the system may hold constraints, the components known to enforce one. These,
            and any with fewer conditions than the rest, get fewer degrees. For a pressure this is
            the P_N–P_(N−2) pair of Maday and Patera, which has no spurious mode.
        cuts: As in a `Layout`.
    """
    _check_size(lattice, [len(own) - 1 for own in cuts or lattice.domain])
    check_resolved(lattice.domain, working_dtype())
    ends = tuple(tuple(_ends(each, axis) for axis in range(lattice.dim)) for each in system)
    counts = np.array([[line.count for line in lines] for lines in ends])
    trims = np.zeros_like(counts) if multipliers is None else counts.max(axis=0) - counts
    # Along a periodic axis a multiplier gives up one degree, which the derivative loses.
    for i, axis in itertools.product(*map(range, trims.shape)):
        if ends[i][axis].periodic and (trims[i].any() or i in (multipliers or ())):
            trims[i, axis] = 1
    layout = _layout(cell_of(lattice), shape, ends, tuple(map(tuple, trims.tolist())), (), cuts)
    if cuts:
        _check_can_break(layout)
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
    if np.any(layout.trims) or layout.cuts:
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
