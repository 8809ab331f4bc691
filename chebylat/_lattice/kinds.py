"""Other lattices of the same kind as a given one."""

import numpy as np
from jaxtyping import Int

from .._cell.basis import frontier, terms_of
from .._cell.code import code_of
from . import families
from .lattice import Lattice, cell_of


def degrees_of(lattice: Lattice) -> Int[np.ndarray, " dim"]:
    """About the degrees that its family would be given."""
    cell = cell_of(lattice)
    if len(cell.motif) == 1 or cell.motif == families.PADUA:
        return np.array(terms_of(cell).box) - 1
    scale = np.array(cell.scale, float)
    radius = np.linalg.norm(frontier(cell) / scale, axis=1).min()
    return np.ceil(radius * scale).astype(int) - 1


def like(lattice: Lattice, degrees: Int[np.ndarray, " dim"]) -> Lattice:
    """The lattice of that family and box, with at least these degrees."""
    motif, domain, wanted = lattice.motif, lattice.domain, degrees.tolist()
    if len(motif) == 1:
        return families.cartesian(wanted, lattice.dim, domain=domain)
    if motif == families.PADUA:
        return families.padua(max(wanted), domain=domain)
    if motif == families.HEXAGONAL:
        return families.hexagonal(wanted, domain=domain)
    if motif == families.OCTAGONAL:
        return families.octagonal(wanted, domain=domain)
    if code_of(motif) is not None:
        return families.smallest_bravais(motif, wanted, domain)
    multiple = int(np.ceil(degrees / np.maximum(degrees_of(lattice), 1)).max())
    return Lattice(
        [multiple * n for n in lattice.periods], motif, scale=lattice.scale, domain=domain
    )
