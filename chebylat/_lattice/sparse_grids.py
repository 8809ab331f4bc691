"""The named sparse grids. Each is a rule for which modes to hold."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from .._cell.cell import Cell
from .._cell.sparse import MOST_DEGREE, SparseModes, check_size
from . import arguments
from .arguments import Degree, DomainLike, check_domain, check_sparse_dim, integer
from .lattice import Lattice, on_domain


def total_degree_modes(degrees: Sequence[int]) -> SparseModes:
    """The modes with Σ k_i / degrees_i ≤ 1, which whole numbers decide exactly."""
    check_size(1, len(degrees), max(degrees))
    whole = math.lcm(*filter(None, degrees))
    dtype = np.int64 if whole <= np.iinfo(np.int64).max else object
    costs = [np.arange(1, n + 1).astype(dtype) * (whole // max(n, 1)) for n in degrees]
    return SparseModes.within(costs, whole)


def sparse(
    degree: Degree | None = None,
    dim: int | None = None,
    *,
    modes: ArrayLike | None = None,
    domain: DomainLike = None,
) -> Lattice:
    """A sparse grid, for many variables of which few interact. It has one node for each mode.

    Args:
        degree: The **total** degree: the modes are those with Σ k_i / degree_i ≤ 1. One integer,
            or one per axis.
        dim: The number of axes, from 1 to 1,000.
        modes: In place of those two, any modes `(size, dim)` that are downward closed: with each
            one, they hold all of lower degrees. The lattice's own `modes` are these, sorted.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Raises:
        ValueError: If the modes are not downward closed, or a degree is above 2,048, or there are
            more than 2^22 nodes or 2^29 coordinates.

    Examples:
        >>> cl.sparse(3, dim=12).size
        455
        >>> cl.sparse(modes=[(0, 0), (1, 0), (2, 0), (0, 1)]).size
        4
    """
    if modes is not None and degree is None and dim is None:
        held = arguments.check_modes(modes)
    elif modes is None and degree is not None and dim is not None:
        dim = check_sparse_dim(integer(dim, "dim", 1))
        held = total_degree_modes(arguments.per_axis(degree, dim, "degree"))
    else:
        raise TypeError("`sparse` takes either a `degree` and a `dim`, or else `modes=` alone.")
    return on_domain(Cell.of_modes(held), check_domain(domain, held.dim))


def smolyak(level: int, dim: int, *, domain: DomainLike = None) -> Lattice:
    """Smolyak's sparse grid on nested Chebyshev-Lobatto points.

    Level l of one axis has 2^l + 1 points, and level 0 the centre alone. The grid joins the tensor
    grids whose levels add up to at most `level`.

    Args:
        level: From 0. Every polynomial of this total degree is reproduced.
        dim: The number of axes, from 1 to 1,000.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Examples:
        >>> cl.smolyak(2, dim=4).size
        41
    """
    level = integer(level, "level", 0)
    dim = check_sparse_dim(integer(dim, "dim", 1))
    if level >= MOST_DEGREE.bit_length():
        raise ValueError(
            f"`level` must be at most {MOST_DEGREE.bit_length() - 1}; got {level}, which would "
            "make the sparse grid too large. Each level doubles the degree."
        )
    levels = np.array([max(k.bit_length(), 1) for k in range(2**level)])
    held = SparseModes.within([levels] * dim, level)
    return on_domain(Cell.of_modes(held), check_domain(domain, dim))
