"""`error_estimate`. The methods are in `_transform/tail.py` and `sparse_tail.py`."""

from jaxtyping import Array, Float

from .._lattice.lattice import cell_of
from .._series.piecewise import Piecewise
from .._series.series import Series, check_series
from .._transform.tail import tail_error
from .sparse_tail import sparse_tail_error


def error_estimate(p: Series | Piecewise) -> Float[Array, ""]:
    """An estimate of max |p − f|, for the function f that `p` interpolates.

    The decay of the two outer shells of coefficients is continued along each axis, at the cost of
    one inverse transform. The estimate is usually a few times too high, but it is no bound: it
    cannot see what the nodes miss, and it takes f to be constant along an axis of one node. On
    a sparse grid it takes variables that share no mode not to interact.

    Returns:
        One absolute error, the largest over all components and all pieces.

    Examples:
        >>> p = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.hexagonal(10))
        >>> print(cl.error_estimate(p) < 0.01)
        True
    """
    if isinstance(p, Piecewise):
        return p.errors.max()
    p = check_series(p)
    if modes := cell_of(p.lattice).sparse:
        return sparse_tail_error(modes, p.coefficients)
    return tail_error(cell_of(p.lattice), p.coefficients)
