"""Lattices in any dimension, from binary linear codes."""

import functools

import numpy as np
from jaxtyping import ArrayLike

from .._cell.code import span, to_word
from . import periods as search
from .arguments import (
    Degree,
    DomainLike,
    check_degree,
    check_dim,
    check_domain,
    integer,
    real_table,
)
from .families import BCC, FCC, HEXAGONAL, cartesian, smallest_bravais, with_periods
from .lattice import Lattice
from .periods import Integers, Motif

# The known families end with E8.
MOST_DIM = 8
# Each row doubles the sub-grids, and with them the time to compile.
_MOST_RANK = 8
# The [8, 4] Hamming code, whose spectrum is E8. Its first columns give E7, and D6 and D4 again,
# in a turn that suits some degrees better than the repetition code's.
_HAMMING = np.array(
    [
        [1, 1, 1, 1, 1, 1, 1, 1],
        [0, 1, 0, 1, 0, 1, 0, 1],
        [0, 0, 1, 1, 0, 0, 1, 1],
        [0, 0, 0, 0, 1, 1, 1, 1],
    ]
)


def _motif_of(generator: np.ndarray) -> Motif:
    """Half of each word of the code, in an order that does not depend on the generator."""
    axes = range(generator.shape[1])
    words = span(map(to_word, generator), most=2**_MOST_RANK)
    if len(words) > 2**_MOST_RANK:
        raise ValueError(
            f"`generator` may have at most {_MOST_RANK} independent rows, as each one doubles the "
            "sub-grids to compile. Drop some rows."
        )
    return tuple(tuple((word >> axis & 1) / 2 for axis in axes) for word in sorted(words))


def bravais(generator: ArrayLike, degree: Degree, *, domain: DomainLike = None) -> Lattice:
    """The Bravais lattice of a binary linear code, with the least even periods for a degree.

    Each word of the code, halved, is the offset of one sub-grid. `[[1, 1, 1]]` gives `bcc`.

    Args:
        generator: Zeros and ones, with one row per generator and one column per axis. Rows may
            be dependent, and at most 8 may be independent.
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or one per axis.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Examples:
        >>> cl.bravais([[1, 1, 1]], 10) == cl.bcc(10)
        True
    """
    expected = "a matrix of zeros and ones, with one row per generator and one column per axis"
    table = real_table(generator, "generator", expected)
    if table.ndim != 2 or not table.shape[1] or not np.isin(table, (0, 1)).all():
        raise ValueError(f"`generator` must be {expected}; got {generator!r}.")
    check_dim(table.shape[1])
    return smallest_bravais(_motif_of(table), degree, domain)


@functools.lru_cache(maxsize=256)
def _candidates(degree: Integers) -> list[tuple[Integers, Motif]]:
    """The periods and motif of each known family but the tensor grid."""
    dim = len(degree)
    if dim == 1:
        return []
    if dim == 2:
        return [(search.hexagonal_periods(HEXAGONAL, degree), HEXAGONAL)]
    if dim == 3:
        return [(search.bravais_periods(motif, degree), motif) for motif in (BCC, FCC)]
    # At the low degrees of many dimensions, an odd period saves too much to keep the symmetry.
    motifs = [_motif_of(np.ones((1, dim))), _motif_of(_HAMMING[:, :dim])]
    return [(search.bravais_periods(motif, degree, even=False), motif) for motif in motifs]


def best_lattice(degree: Degree, dim: int, *, domain: DomainLike = None) -> Lattice:
    """The Bravais lattice with fewest nodes for a degree, among the known families.

    As the degree grows, these are the hexagonal lattice, BCC, and the lattices whose spectra are
    D4, D5, D6, E7 and E8. The tensor grid wins a tie, so the result is never larger.

    Args:
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or one per axis.
        dim: The number of axes, from 1 to 8.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Examples:
        >>> cl.best_lattice(4, dim=5).size
        1267
    """
    dim = integer(dim, "dim", 1)
    if dim > MOST_DIM:
        raise ValueError(
            f"`dim` must be from 1 to {MOST_DIM}; got {dim}. Beyond, use `sparse`, or `bravais` "
            "with a code of your own."
        )
    degree = check_degree(degree, dim)
    domain = check_domain(domain, dim)

    def size(candidate: tuple[Integers, Motif]) -> int:
        return search.count_nodes(search.round_for_speed(*candidate, degree), candidate[1])

    best = min(_candidates(degree), key=size, default=None)
    if best is None or size(best) >= np.prod([n + 1 for n in degree], dtype=object):
        return cartesian(degree, dim, domain=domain)
    return with_periods(*best, degree, domain)
