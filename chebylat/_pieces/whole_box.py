"""A first attempt by `approximate`, on a small budget.

One lattice that suits an easy function takes far fewer samples than any pieces would.
"""

from .._accuracy.spectrum import last_needed, magnitudes, spectrum_of
from .._accuracy.truncate import project
from .._adaptive.search import LatticeSearch
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice, cell_of
from .._sampling import direct
from .._sampling.failure import ConvergenceError
from .._sampling.line import NOISE_AMPLIFICATION
from .._sampling.sampler import NotFiniteError, Sampler
from .._series.series import Series
from .._transform.tail import shell_width, tail_error

# These are choices, which the smooth functions of benchmarks/pieces.py judge.
# The attempt may take as many samples as so many pieces, and at most this share of the budget.
_PIECES_WORTH = 64
_BUDGET_SHARE = 1 / 2
# With fewer it would only fail.
_FEWEST_SAMPLES = 600
# It aims this many times below `tol`, so that the cautious `error_estimate` is within `tol` too.
_TIGHTER = 8


def _looks_easy(search: LatticeSearch) -> bool:
    return search.planner.is_affordable and not search.survey.has_kink


def _with_spare_shells(p: Series, limit: float, rounding: float) -> Series:
    """`p` with zeros after the axes that it fills, as it does where f is a polynomial.

    Its last coefficients there would be taken for an error, which the check has ruled out.
    """
    if tail_error(cell_of(p.lattice), p.coefficients) <= limit:
        return p
    spectrum = spectrum_of(p)
    degrees = []
    for axis in range(p.lattice.dim):
        masses = spectrum.marginal(axis)
        needed = last_needed(masses, limit)
        tail = masses[needed + 1 :]
        has_tail = len(tail) >= shell_width(needed) and tail.sum() > rounding
        spare = 0 if has_tail or not needed else 2 * shell_width(2 * needed)
        degrees.append(max(len(masses) - 1, needed + spare))
    return project(p, cartesian(degrees, p.lattice.dim, domain=p.lattice.domain))


def in_one_piece(f: Sampler, tol: float | None, lattice: Lattice, progress: bool) -> Series | None:
    """A series that passes the check, if one is quickly found. `lattice` is that of a piece."""
    count = min(_PIECES_WORTH * lattice.size, int(_BUDGET_SHARE * f.left))
    if count < _FEWEST_SAMPLES:
        return None
    goal = tol and max(tol / _TIGHTER, min(tol, NOISE_AMPLIFICATION * f.eps))
    try:
        with f.limited_to(count):
            search = LatticeSearch(f, goal, (0,) * f.dim, progress)
            p = search.run_while(_looks_easy)
        if p is None:
            return None
        # The small budget may have cut the search's own check short.
        points, values = search.check.draw(looks_constant=p.lattice.size == 1)
    except (ConvergenceError, NotFiniteError):
        return None
    error = magnitudes(direct.as_function(p)(points) - values).max()
    limit = 2 * max(search.allowed(), search.tried[-1].error) if tol is None else tol * f.scale
    return (
        _with_spare_shells(p, limit, NOISE_AMPLIFICATION * f.eps * f.scale)
        if error <= limit
        else None
    )
