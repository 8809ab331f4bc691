"""The one class that every lattice is an instance of."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
import wadler_lindig
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from .._cell.basis import least_missing, terms_of
from .._cell.calculus import average
from .._cell.cell import Cell
from .._cell.code import code_of
from .._cell.composite import check_table_size
from .._jax.arrays import SMALL, grid_points, working_dtype
from .._jax.programs import jit_bounded
from .._kernels.nested import lobatto_sequence
from .._transform import transform_batch
from . import arguments, box
from .arguments import Domain, DomainLike
from .box import Box


@final
@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """Chebyshev nodes on a box, with the polynomial basis that they determine.

    With x = cos θ, each offset s of the motif gives one Cartesian sub-grid, of the angles
    θ_i = 2π (j ± s_i) / periods_i that lie in [0, π]. The basis holds the modes of least norm that
    the nodes can tell apart. The named families, such as `bcc`, choose periods from a degree.

    A sparse grid, from `sparse` or `smolyak`, is a lattice too. It has no periods, motif or scale.

    A lattice is immutable, hashable and picklable, and a pytree with no leaves.

    Args:
        periods: One positive integer per axis.
        motif: Distinct points of [0, ½]^dim.
        scale: One positive number per axis; modes are ordered by ‖k / scale‖₂. Only the
            proportions matter, and the default is equal ones.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Raises:
        ValueError: If the basis is not unisolvent or not closed under differentiation, or there
            would be more than 2^31 nodes or 32 axes.

    Examples:
        >>> cl.Lattice(periods=(16, 16), motif=[(0.5, 0.5)]).points.shape
        (64, 2)
    """

    _cell: Cell
    _domain: Domain

    def __init__(
        self,
        periods: Sequence[int],
        motif: Sequence[Sequence[float]] | ArrayLike,
        *,
        scale: Sequence[float] | None = None,
        domain: DomainLike = None,
    ) -> None:
        arguments.check_dim(operator.length_hint(periods))
        self._describe(periods, motif, scale, domain)
        if code_of(self.motif) is None:
            check_table_size(self._cell)
        self._check_basis()

    def _describe(self, periods: Any, motif: Any, scale: Any, domain: Any) -> None:
        periods = arguments.check_periods(periods)
        dim = len(periods)
        cell = Cell(periods, arguments.check_motif(motif, dim), arguments.check_scale(scale, dim))
        object.__setattr__(self, "_cell", cell)
        object.__setattr__(self, "_domain", arguments.check_domain(domain, dim))
        arguments.check_size(cell.size)

    def _check_basis(self) -> None:
        # A Bravais lattice is always fit for use. Any other proves it by building its basis.
        if code_of(self.motif) is None:
            terms_of(self._cell)

    def __getstate__(self) -> dict[str, Any]:
        # Pickles hold the public description alone, so they outlive changes to the private one.
        if modes := self._cell.sparse:
            return {"axes": modes.axes, "degrees": modes.degrees, "domain": self.domain}
        return {name: getattr(self, name) for name in ("periods", "motif", "scale", "domain")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "degrees" in state:
            domain = arguments.check_domain(state["domain"])
            modes = arguments.check_stored_modes(state["axes"], state["degrees"], len(domain))
            vars(self).update(_cell=Cell.of_modes(modes), _domain=domain)
            return
        # What was once stored must open, so the limits on axes and on tables do not apply.
        self._describe(**state)
        self._check_basis()

    def __repr__(self) -> str:
        if self._cell.sparse:
            fields = ["sparse", f"dim={self.dim}"]
        else:
            fields = [f"periods={self.periods}", f"sub_grids={len(self.motif)}"]
        fields.append(f"size={self.size}")
        if set(self._cell.scale) - {1}:
            fields.append(f"scale={self.scale}")
        if set(self.domain) != {(-1, 1)}:
            fields.append(
                f"domain={arguments.abridged(self.domain) if self.dim > 1 else self.domain}"
            )
        return f"Lattice({', '.join(fields)})"

    def __pdoc__(self, **_: Any) -> wadler_lindig.TextDoc:
        # Equinox would otherwise print the private fields of a lattice inside a model.
        return wadler_lindig.TextDoc(repr(self))

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self._cell.dim

    @property
    def size(self) -> int:
        """The number of nodes, which is also the number of coefficients."""
        return self._cell.size

    @property
    def domain(self) -> Domain:
        """One `(low, high)` per axis."""
        return self._domain

    @property
    def periods(self) -> tuple[int, ...]:
        """The number of unit cells per turn of each angle."""
        return self._periodic("periods").periods

    @property
    def motif(self) -> tuple[tuple[float, ...], ...]:
        """The offset of each Cartesian sub-grid."""
        return self._periodic("motif").motif

    @property
    def scale(self) -> tuple[int, ...]:
        """The proportions of the norm that orders the modes, as coprime integers."""
        return self._periodic("scale").scale

    def _periodic(self, name: str) -> Cell:
        if self._cell.sparse:
            raise AttributeError(f"A sparse grid has no `{name}`. Its `modes` describe it.")
        return self._cell

    @property
    def points(self) -> Float[Array, "size dim"]:
        """The nodes: sub-grid by sub-grid, each in C order from the upper corner downwards.

        Those of a sparse grid are in the order of its `modes`.
        """
        box.check_resolved(self.domain, working_dtype())
        if self._cell.sparse:
            return jnp.asarray(nodes(self))
        return (jnp.array if self.size <= SMALL else _device_nodes)(_layout(self))

    @property
    def weights(self) -> Float[Array, " size"]:
        """Clenshaw-Curtis weights, which integrate the whole basis exactly over the domain.

        A few can be negative, except on tensor grids. On a sparse grid, many are.
        """
        return _mean_weights(self._cell) * float(np.prod(2 * box.half_widths(self.domain)))

    @property
    def modes(self) -> Int[np.ndarray, "size dim"]:
        """Each coefficient's multi-index; for a tie, the lexicographically first one.

        This is a NumPy array, so masks made from it stay static under `jax.jit`.
        """
        return terms_of(self._cell).modes[: self.size].astype(np.int64, order="C")

    @property
    def euclidean_degree(self) -> int:
        """The largest n for which every T_k with ‖k‖₂ ≤ n is reproduced."""
        return math.isqrt(least_missing(self._cell, 2) - 1)

    @property
    def total_degree(self) -> int:
        """The largest n for which every T_k with ‖k‖₁ ≤ n is reproduced."""
        return least_missing(self._cell, 1) - 1

    @property
    def efficiency(self) -> float:
        """The volume of the largest ball of reproduced modes, in one orthant, per node."""
        half = self.dim / 2
        ball = half * math.log(math.pi / 4 * least_missing(self._cell, 2)) - math.lgamma(half + 1)
        return math.exp(ball) / self.size


def check_lattice(given: Any) -> Lattice:
    if not isinstance(given, Lattice):
        raise TypeError(
            f"`lattice` must be a Lattice, such as `chebylat.bcc(16)`; got {type(given).__name__}. "
            "Check the order of the arguments."
        )
    return given


def check_not_sparse(given: Any, name: str) -> Lattice:
    """`given`, if it is a lattice with sub-grids, as the call of this name needs."""
    if cell_of(check_lattice(given)).sparse:
        raise ValueError(
            f"{name} does not take a sparse grid. Use a lattice such as `chebylat.best_lattice`; "
            "`chebylat.resample` moves a series to one."
        )
    return given


def restored(description: dict[str, Any]) -> Lattice:
    """The lattice of a stored description."""
    lattice = object.__new__(Lattice)
    lattice.__setstate__(description)
    return lattice


def cell_of(lattice: Lattice) -> Cell:
    """The static half of a lattice, on which compiled programs are keyed."""
    return lattice._cell


def box_of(lattice: Lattice, dtype: DTypeLike | None = None) -> Box:
    """The other half, which reaches them as data. For work on points, `dtype` must resolve it."""
    if dtype is not None:
        box.check_resolved(lattice.domain, dtype)
    return Box.of(lattice.domain)


def on_domain(cell: Cell, domain: Domain) -> Lattice:
    """The lattice of a cell and a domain that are both checked already."""
    lattice = object.__new__(Lattice)
    object.__setattr__(lattice, "_cell", cell)
    object.__setattr__(lattice, "_domain", domain)
    return lattice


Grids = list[list[Float[np.ndarray, " n"]]]


def grid_axes(lattice: Lattice) -> Grids:
    """The coordinates along each axis of each sub-grid."""
    return [
        list(map(box.from_reference, lattice.domain, (axis.nodes() for axis in grid)))
        for grid in lattice._cell.grids
    ]


def _joined(grids: Grids, backend: ModuleType) -> Any:
    return backend.concatenate([grid_points(axes, backend) for axes in grids])


def nodes(lattice: Lattice) -> Float[np.ndarray, "size dim"]:
    """`lattice.points` in NumPy's float64."""
    modes = lattice._cell.sparse
    if not modes:
        return _joined(grid_axes(lattice), np)
    sequence = lobatto_sequence(int(modes.degrees.max()) + 1)
    tables = np.array([box.from_reference(bounds, sequence) for bounds in lattice.domain])
    points = np.tile(tables[:, 0], (len(modes.factors), 1))
    varies = modes.degrees > 0
    axes = modes.axes[varies]
    points[np.nonzero(varies)[0], axes] = tables[axes, modes.degrees[varies]]
    return points


@functools.lru_cache(maxsize=8)
def _layout(lattice: Lattice) -> Any:
    """A few nodes themselves, which then need no program, or the axes of many."""
    return nodes(lattice) if lattice.size <= SMALL else grid_axes(lattice)


@jit_bounded
def _device_nodes(grids: Grids) -> Float[Array, "size dim"]:
    return _joined(grids, jnp)


@jit_bounded
def _mean_weights(cell: Cell) -> Float[Array, " size"]:
    # The mean is linear in the values, so its gradient is the adjoint transform of the moments.
    def mean(values: Array) -> Array:
        return average(cell, transform_batch(cell, "ilfft", False, values))

    return jax.grad(mean)(jnp.zeros(cell.size))
