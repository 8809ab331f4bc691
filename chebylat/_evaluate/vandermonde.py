"""Every basis function at every point, for the few jobs that need them one by one."""

import functools
import operator

from jaxtyping import Array, Float

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._kernels.arrays import like, take
from .._kernels.chebyshev import polynomials


def vandermonde(cell: Cell, x: Float[Array, "m dim"]) -> Float[Array, "m size"]:
    terms = terms_of(cell)
    factors = (
        take(polynomials(x[:, axis], count), terms.modes[:, axis])
        for axis, count in enumerate(terms.box)
    )
    plain = functools.reduce(operator.mul, factors, like(terms.weights[:, None], x))
    return plain[: cell.size].at[terms.owners[cell.size :]].add(plain[cell.size :]).T
