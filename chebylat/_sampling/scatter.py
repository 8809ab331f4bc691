"""Points spread evenly over a box, on no lattice."""

import numpy as np

from .cache import Points
from .sampler import Sampler


def comb(count: int, dim: int) -> Points:
    """Points all over the box, as even as the multiples of irrational steps are."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return 2 * (np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dim + 1)) % 1) - 1


def comb_size(f: Sampler) -> int:
    """How many points to spend on a function that looks constant."""
    return min(1000 * min(f.dim, 4), f.budget // 2)
