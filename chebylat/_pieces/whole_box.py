"""A first attempt by `approximate`, on a small budget.

One lattice that suits an easy function takes far fewer samples than any pieces would.
"""

import jax
import numpy as np

from .._accuracy.spectrum import magnitudes
from .._adaptive.search import LatticeSearch
from .._lattice.lattice import Lattice, cell_of
from .._lattice.partition import Partition
from .._sampling import direct
from .._sampling.failure import ConvergenceError
from .._sampling.line import NOISE_AMPLIFICATION
from .._sampling.sampler import NotFiniteError, Sampler
from .._series.piece_errors import measured_errors
from .._series.piecewise import Piecewise
from .._series.series import Series
from .._transform.tail import tail_error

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


def _as_pieces(p: Series, error: float, limit: float) -> Piecewise:
    """With the `error` that the check found, if that has ruled out what the coefficients say.

    A polynomial fills its lattice, and its last coefficients would be taken for an error.
    """
    coefficients = np.asarray(p.coefficients)[None]
    measured = None
    if tail_error(cell_of(p.lattice), p.coefficients) > limit:
        measured = measured_errors(np.array([error]), coefficients)
    partition = Partition(p.lattice, np.array([p.domain]), measured)
    return Piecewise(partition, jax.device_put(coefficients))


def in_one_piece(
    f: Sampler, tol: float | None, lattice: Lattice, progress: bool
) -> Piecewise | None:
    """One series that passes the check, if one is quickly found. `lattice` is that of a piece."""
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
    return _as_pieces(p, max(error, f.eps * f.scale), limit) if error <= limit else None
