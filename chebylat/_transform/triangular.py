"""The transform of a sparse grid, whose mode k has the node (z_(k_0), z_(k_1), ...).

Each axis's Vandermonde matrix is L U, as in `_kernels/nested.py`. A downward-closed set of modes is
closed under both factors. So its own matrix is L along every axis, times U along every axis.
"""

import functools

from .._cell.calculus import along_every_axis
from .._cell.sparse import SparseModes
from .._kernels.nested import Matrix, inverted, lobatto_sequence, triangular_factors
from .ilfft import PerNode

# The inverses' rounding grows with the degree, to about 10 eps here. Beyond, one step of iterative
# refinement takes it back.
_LONGEST_UNREFINED = 65


@functools.lru_cache(maxsize=8)
def _factors(degree: int) -> tuple[Matrix, Matrix]:
    return triangular_factors(lobatto_sequence(degree + 1))


def to_coefficients(modes: SparseModes, values: PerNode) -> PerNode:
    lower, upper = _factors(int(modes.degrees.max()))
    to_surpluses = inverted(lower, lower=True)
    to_chebyshev = inverted(upper, lower=False)

    def solved(values: PerNode) -> PerNode:
        surpluses = along_every_axis(modes, to_surpluses, values, lower=True)
        return along_every_axis(modes, to_chebyshev, surpluses, lower=False)

    first = solved(values)
    return (
        first
        if len(lower) <= _LONGEST_UNREFINED
        else first + solved(values - to_values(modes, first))
    )


def to_values(modes: SparseModes, coefficients: PerNode) -> PerNode:
    lower, upper = _factors(int(modes.degrees.max()))
    surpluses = along_every_axis(modes, upper, coefficients, lower=False)
    return along_every_axis(modes, lower, surpluses, lower=True)
