"""The motifs on offer in each dimension, and the walls that bound their spectra."""

import functools

import numpy as np

from .codes import _candidates
from .periods import Integers, Motif, reciprocal_vectors


def motifs_for(dim: int) -> list[Motif]:
    """The tensor grid, and the other families that `best_lattice` knows."""
    return [((0.0,) * dim,), *(motif for _, motif in _candidates((1,) * dim))]


@functools.lru_cache(maxsize=32)
def walls_of(motif: Motif) -> list[tuple[Integers, int]]:
    """The axes of each reciprocal vector that bounds the spectrum, and its length in periods."""
    vectors = reciprocal_vectors(motif)
    return [(tuple(np.flatnonzero(vector).tolist()), max(vector)) for vector in vectors]
