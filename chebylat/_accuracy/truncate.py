"""The same function on a smaller lattice.

Since |T_k| ≤ 1, dropping modes changes a series by at most the sum of their |c_k|.
"""

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._cell.basis import terms_of
from .._cell.cell import Cell
from .._cell.sparse import SparseModes, lowered, tidied
from .._cell.staircase import find
from .._jax.arrays import is_concrete
from .._lattice.codes import MOST_DIM
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice, cell_of, on_domain
from .._series.series import Series, check_series
from .budget import lattice_within
from .spectrum import Spectrum, magnitudes, plain_coefficients, spectrum_of
from .tolerance import check_tolerance

# The degrees tried are the spectrum's ellipsoid times a factor, which is bisected in this range. It
# decides only how small the result is: each lattice is held to the bound.
_FACTORS = (0.6, 1.4)
_BISECTIONS = 5


def _rows(modes: Int[np.ndarray, "n dim"], lattice: Lattice) -> Int[np.ndarray, " size"]:
    """For each coefficient of `lattice`, its row of `modes`; `len(modes)` for a tie or for none."""
    terms = terms_of(cell_of(lattice))
    rows = find(terms.modes[: lattice.size], modes)
    rows[terms.tied] = len(modes)
    return rows


def collected(
    modes: Int[np.ndarray, "n dim"], plain: Inexact[np.ndarray, "n *value"], lattice: Lattice
) -> Series:
    """Σ plain × T_modes, without the modes that `lattice` does not reproduce."""
    return Series(lattice, np.concatenate([plain, np.zeros_like(plain[:1])])[_rows(modes, lattice)])


def project(p: Series, lattice: Lattice) -> Series:
    """`p` without the modes that `lattice` does not reproduce."""
    return collected(terms_of(cell_of(p.lattice)).modes, plain_coefficients(p), lattice)


def truncate(p: Series, tol: float) -> Series:
    """`p` without its negligible modes, on a lattice with as few nodes as they allow.

    The coefficients dropped add up to at most `tol` in magnitude, so no component changes by more
    anywhere in the domain. The others are kept as they are. The result lies on a `best_lattice`
    or a tensor grid with a degree per axis, or is `p` itself if neither is smaller. A series on a
    sparse grid stays on one.

    Args:
        p: A series with concrete coefficients: the result's size depends on them.
        tol: An **absolute** bound, like `error_estimate`'s result. For a relative one, multiply
            by `abs(p.values).max()`.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2, cl.cartesian(20, 1))
        >>> cl.truncate(p, tol=1e-5).lattice.size
        3
    """
    p = check_series(p)
    tol = check_tolerance(tol)
    if not is_concrete(p):
        raise TypeError(
            "`truncate` picks its lattice from concrete coefficients, so it cannot run under "
            "`jit`, `vmap` or `grad`. Call it once outside, and inside use `chebylat.resample`."
        )
    if not np.isfinite(p.coefficients).all():
        raise ValueError(
            "`p` has NaN or infinite coefficients, so no change to it can be bounded. Check the "
            "values that it was made from."
        )
    if modes := cell_of(p.lattice).sparse:
        coefficients = np.asarray(p.coefficients)
        rows = _needed_rows(modes, magnitudes(coefficients), tol)
        cell = Cell.of_modes(SparseModes(modes.dim, tidied(modes.factors[rows])))
        return Series(on_domain(cell, p.domain), coefficients[rows])
    lattice = smallest_lattice(spectrum_of(p), tol, p.lattice)
    return p if lattice is p.lattice else project(p, lattice)


def _needed_rows(
    modes: SparseModes, sizes: Float[np.ndarray, " size"], budget: float
) -> Int[np.ndarray, " kept"]:
    """A mode ranks as the largest at or above it, so that what is kept is downward closed."""
    upper, factors = lowered(modes.factors)
    lower = modes.rows_of(factors)
    totals = modes.degrees.sum(axis=1)
    envelope = sizes.copy()
    for total in range(totals.max(), 0, -1):
        pairs = totals[upper] == total
        np.maximum.at(envelope, lower[pairs], envelope[upper[pairs]])
    order = np.lexsort([-totals, envelope])
    dropped = np.count_nonzero(sizes[order[:-1]].cumsum() <= budget)
    return np.sort(order[dropped:])


def smallest_lattice(spectrum: Spectrum, budget: float, current: Lattice) -> Lattice:
    """The smallest lattice found that drops no more than `budget` of the mass."""
    dim = current.dim
    domain = current.domain

    def holds(lattice: Lattice) -> bool:
        dropped = np.append(spectrum.masses, 0)
        dropped[_rows(spectrum.modes, lattice)] = 0
        return dropped.sum() <= budget

    best = current
    # Each axis may spend the whole budget if they drop the same modes, or only one drops any.
    for box in (spectrum.box(budget / dim), spectrum.box(budget)):
        grid = cartesian(box.tolist(), dim, domain=domain)
        best = grid if grid.size < best.size and holds(grid) else best
    if 1 < dim <= MOST_DIM:
        # A lattice reproduces more than its ellipsoid, so lower degrees often do.
        radii = spectrum.ellipsoid(budget)
        low, high = _FACTORS
        for _ in range(_BISECTIONS):
            factor = (low + high) / 2
            degree = np.ceil(factor * radii).astype(int).tolist()
            lattice = lattice_within(degree, best.size - 1, domain)
            if lattice is not None and not holds(lattice):
                low = factor
            else:
                best = lattice or best
                high = factor
    return best
