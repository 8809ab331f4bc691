"""The named lattices. Each is a motif, and a rule that turns a degree into periods."""

from . import periods as search
from .arguments import Degree, DomainLike, check_degree, integer
from .lattice import Lattice
from .periods import Integers, Motif

HEXAGONAL: Motif = ((0.0, 0.0), (0.5, 0.5))
PADUA: Motif = ((0.0, 0.5), (0.5, 0.0))
OCTAGONAL: Motif = ((0.0, 0.0), (0.0, 0.5), (0.5, 0.0), (0.25, 0.25))
BCC: Motif = ((0.0, 0.0, 0.0), (0.5, 0.5, 0.5))
FCC: Motif = ((0.0, 0.0, 0.0), (0.5, 0.5, 0.0), (0.5, 0.0, 0.5), (0.0, 0.5, 0.5))


def scale_of(degree: Integers) -> Integers:
    """A scale in proportion to the degrees. Degree 0 counts as ½, which shuts out T_1."""
    return tuple(2 * n or 1 for n in degree)


def with_periods(periods: Integers, motif: Motif, degree: Integers, domain: DomainLike) -> Lattice:
    periods = search.round_for_speed(periods, motif, degree)
    return Lattice(periods, motif, scale=scale_of(degree), domain=domain)


def smallest_bravais(motif: Motif, degree: Degree, domain: DomainLike) -> Lattice:
    """The smallest lattice of a code, with even periods, that reproduces `degree`."""
    degree = check_degree(degree, len(motif[0]))
    periods = search.bravais_periods(motif, degree)
    return with_periods(periods, motif, degree, domain)


def cartesian(degree: Degree, dim: int, *, domain: DomainLike = None) -> Lattice:
    """The tensor grid of Chebyshev points of the second kind, `degree + 1` per axis.

    Args:
        degree: The highest degree, for all axes or for each. An axis of degree 0 has its one node
            at the centre.
        dim: The number of axes, from 1.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Examples:
        >>> cl.cartesian((8, 4), dim=2).size
        45
    """
    degree = check_degree(degree, integer(dim, "dim", 1))
    offsets = [0.0 if n else 0.5 for n in degree]
    return Lattice([2 * n or 2 for n in degree], [offsets], scale=scale_of(degree), domain=domain)


def padua(degree: int, *, domain: DomainLike = None) -> Lattice:
    """The (degree + 1)(degree + 2) / 2 Padua points, in Chebfun's orientation.

    Args:
        degree: The **total** degree: the basis is every T_k with k_0 + k_1 ≤ degree.
        domain: One `(low, high)` per axis. The default is [-1, 1]².

    Examples:
        >>> cl.padua(10).size
        66
    """
    degree = integer(degree, "degree", 0)
    if degree == 0:
        return Lattice((1, 1), [(0.5, 0.5)], domain=domain)
    return Lattice((degree, degree + 1), PADUA, domain=domain)


def hexagonal(degree: Degree, *, domain: DomainLike = None) -> Lattice:
    """The hexagonal lattice: the best in 2-D, with about 12% fewer nodes than a tensor grid.

    Args:
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or two.
        domain: One `(low, high)` per axis. The default is [-1, 1]².

    Examples:
        >>> cl.hexagonal(8, domain=[(0, 2), (0, 1)]).size
        68
    """
    degree = check_degree(degree, 2)
    return with_periods(search.hexagonal_periods(HEXAGONAL, degree), HEXAGONAL, degree, domain)


def octagonal(degree: Degree, *, domain: DomainLike = None) -> Lattice:
    """The 7-point composite lattice: as lean as the hexagonal one, with the square's symmetry.

    Args:
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or two.
        domain: One `(low, high)` per axis. The default is [-1, 1]².

    Examples:
        >>> cl.octagonal(12).euclidean_degree >= 12
        True
    """
    degree = check_degree(degree, 2)
    periods = search.round_for_speed(search.octagonal_periods(OCTAGONAL, degree), OCTAGONAL, degree)
    # Any other scale bends the octagon, and the basis is no longer closed under differentiation.
    return Lattice(periods, OCTAGONAL, scale=periods, domain=domain)


def bcc(degree: Degree, *, domain: DomainLike = None) -> Lattice:
    """The body-centred cubic lattice: the best in 3-D, with 29% fewer nodes than a tensor grid.

    Args:
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or three.
        domain: One `(low, high)` per axis. The default is [-1, 1]³.

    Examples:
        >>> cl.bcc(8).size
        559
    """
    return smallest_bravais(BCC, degree, domain)


def fcc(degree: Degree, *, domain: DomainLike = None) -> Lattice:
    """The face-centred cubic lattice: 23% fewer nodes than a tensor grid, and finer on faces.

    Args:
        degree: Every T_k with Σ (k_i / degree_i)² ≤ 1 is reproduced. One integer or three.
        domain: One `(low, high)` per axis. The default is [-1, 1]³.

    Examples:
        >>> cl.fcc(12).size
        1688
    """
    return smallest_bravais(FCC, degree, domain)
