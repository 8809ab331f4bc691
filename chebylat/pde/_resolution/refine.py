"""`refine`: ever finer lattices of one kind, until a result is confirmed."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._accuracy.tolerance import check_tolerance
from ..._cell.basis import terms_of
from ..._jax.arrays import is_concrete, is_outermost
from ..._lattice.arguments import integer
from ..._lattice.kinds import degrees_of, like
from ..._lattice.lattice import Lattice, cell_of, check_not_sparse
from ..._sampling.decay import Decay
from ..._sampling.failure import ConvergenceError
from ..._series.interpolate import accepts
from ..._series.piecewise import Piecewise
from ..._series.series import Series
from ..._warnings import AccuracyWarning
from .. import _tolerances as tolerances
from .._failures import Finding, may_need_more_degrees
from .._space.layout import MOST_FUNCTIONS
from .spectra import along

Degrees = Int[np.ndarray, " dim"]


class _RefineTuning(NamedTuple):
    """These steer the search. benchmarks/trust.py judges them."""

    # Two results must agree within this share of `tol`. The coefficients aim at a smaller one.
    agreement: float = 1 / 2
    aim: float = 1 / 8
    # Each degree gains so many, and by a factor within these bounds. One that is amply resolved
    # still grows, since a lattice that is hardly finer repeats the error and confirms nothing.
    more_degrees: int = 2
    confirming_growth: float = 1.25
    least_growth: float = 1.4
    most_growth: float = 4
    ample: float = 1e-2
    # Rounding changes by over this share between lattices, and has this much in its last modes.
    erratic_change: float = 0.1
    erratic_tail: float = 1e-3
    # After so many failures in a row, the cause is taken not to be the lattice.
    most_failures: int = 4
    # Data jump if the last two lattices miss under this share of them, and that has twice fallen
    # more slowly than the degree has grown.
    mostly_resolved: float = 0.5


_TUNING = _RefineTuning()


class _Trial(NamedTuple):
    """A lattice's result. `warning` is its first `AccuracyWarning`."""

    degrees: Degrees
    lattice: Lattice
    result: Any
    warning: Any

    @property
    def finding(self) -> Finding | None:
        return getattr(self.warning, "finding", None)


def _is_function(node: Any) -> bool:
    return isinstance(node, Series | Piecewise)


def _parts(result: Any) -> list[Any]:
    return jax.tree.leaves(result, is_leaf=_is_function)


def _dense(p: Series | Piecewise) -> np.ndarray:
    """The plain coefficients: (*box, pieces, components)."""
    stack = np.asarray(p.coefficients)
    stack = stack[None] if isinstance(p, Series) else stack
    lattice = p.lattice if isinstance(p, Series) else p.piece(0).lattice
    columns = np.moveaxis(stack.reshape(len(stack), lattice.size, -1), 0, 1)
    return terms_of(cell_of(lattice)).to_dense_in_numpy(columns)


def _largest_values(dense: np.ndarray) -> Float[np.ndarray, " components"]:
    """At more Chebyshev points than there are degrees."""
    dim = dense.ndim - 2
    for axis, count in enumerate(dense.shape[:dim]):
        waves = np.cos(np.outer(np.linspace(0, np.pi, count + count // dim), np.arange(count)))
        dense = along(waves, dense, axis)
    return abs(dense).reshape(-1, dense.shape[-1]).max(axis=0)


def _scales(sizes: np.ndarray, is_erratic: np.ndarray, dtype: Any) -> np.ndarray:
    """Each component's own, unless it is only the rounding of the others: tiny, and erratic."""
    dtype = np.result_type(dtype, np.float32)
    is_noise = is_erratic & (sizes <= tolerances.same_coefficient(dtype) * sizes.max(initial=0))
    scales = np.where(is_noise, sizes.max(initial=0), sizes)
    return np.where(scales > 0, scales, 1)


def _difference(coarse: Any, fine: Any) -> float:
    """The largest of any component, relative to its size."""
    if _is_function(coarse) and _is_function(fine):
        same_boxes = np.array_equal(*(getattr(p, "boxes", p.domain) for p in (coarse, fine)))
        first, second = _dense(coarse), _dense(fine)
        if not same_boxes or first.shape[-1] != second.shape[-1]:
            return math.inf
        shape = np.maximum(first.shape, second.shape)
        first, second = (
            np.pad(a, np.column_stack([0 * shape, shape - a.shape])) for a in (first, second)
        )
        differences, sizes = _largest_values(first - second), _largest_values(second)
    elif _is_function(coarse) or _is_function(fine) or np.shape(coarse) != np.shape(fine):
        return math.inf
    else:
        second = np.ravel(fine) * 1.0
        differences, sizes = abs(np.ravel(coarse) - second), abs(second)
    scales = _scales(sizes, differences > _TUNING.erratic_change * sizes, second.dtype)
    return float((differences / scales).max(initial=0))


def _disagreement(coarse: Any, fine: Any) -> float:
    structures = {jax.tree.structure(own, is_leaf=_is_function) for own in (coarse, fine)}
    if len(structures) > 1:
        raise TypeError("`compute` must return the same structure on every lattice.")
    return max(map(_difference, _parts(coarse), _parts(fine)))


def _growth(trial: _Trial, tol: float) -> Float[np.ndarray, " dim"]:
    """By what factor to raise each degree: as the decay asks, and enough to confirm this result."""
    dim = trial.lattice.dim
    functions = [
        p for p in _parts(trial.result) if _is_function(p) and p.domain == trial.lattice.domain
    ]
    growth = np.full(dim, _TUNING.confirming_growth if functions else _TUNING.least_growth)
    for dense in map(_dense, functions):
        largest = _largest_values(dense)
        upper = abs(dense)
        upper[tuple(slice(3 * degree // 4 + 1) for degree in trial.degrees)] = 0
        is_erratic = upper.reshape(-1, len(largest)).max(axis=0) > _TUNING.erratic_tail * largest
        shares = abs(dense) / _scales(largest, is_erratic, dense.dtype)
        level = max(_TUNING.aim * tol, tolerances.least_error(dense.dtype))
        for axis, count in enumerate(dense.shape[:dim]):
            sizes = np.moveaxis(shares, axis, 0).reshape(count, -1).max(axis=1)
            sizes = sizes[: trial.degrees[axis] + 1]
            if sizes[1:][-2:].sum() > _TUNING.ample * level:
                needed = Decay.of(sizes).degree_for(level) / max(len(sizes) - 1, 1)
                growth[axis] = max(growth[axis], needed, _TUNING.least_growth)
    if trial.warning is not None:
        axes = slice(None) if trial.finding is None else trial.finding.axis
        growth[axes] = np.maximum(growth[axes], 2)
    return np.minimum(growth, _TUNING.most_growth)


def _has_a_jump(trials: list[_Trial]) -> bool:
    seen = [
        (t.finding.share, t.degrees[t.finding.axis])
        for t in trials[-3:]
        if t.finding and t.finding.share
    ]
    if len(seen) < 3 or max(seen[-2:])[0] > _TUNING.mostly_resolved:
        return False
    return bool(np.all(np.diff(np.prod(seen, axis=1)) > 0))


def _run(compute: Callable, lattice: Lattice, previous: Any) -> tuple[Any, Any]:
    """The result and its first `AccuracyWarning`. Other warnings go on to the user."""
    arguments = (lattice, previous) if _takes_previous(compute) else (lattice,)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        result = compute(*arguments)
    for other in (each for each in caught if not issubclass(each.category, AccuracyWarning)):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    parts = jax.tree.leaves(result)
    if not parts or not is_concrete(parts):
        raise TypeError(
            "`compute` must return concrete series or arrays, so `refine` cannot run under `jit`, "
            "`vmap` or `grad`. Call it once outside, and inside use the lattice that it found."
        )
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError(
            f"`compute` gives NaN or infinity on {lattice}. If it can, raise the degree."
        )
    return result, next(
        (w.message for w in caught if issubclass(w.category, AccuracyWarning)), None
    )


def _takes_previous(compute: Callable) -> bool:
    """A second parameter with a default is a captured value, unless that default is None."""
    if not accepts(compute, 1):
        return True
    try:
        parameters = list(inspect.signature(compute).parameters.values())
    except ValueError:
        return False
    return len(parameters) > 1 and parameters[1].default is None and accepts(compute, 2)


def _give_up(trials: list[_Trial], error: float, tol: float, cause: str) -> NoReturn:
    last = trials[-1]
    finding = last.finding
    if last.warning is not None:
        trouble = str(last.warning) if finding is None else finding.words()
    else:
        trouble = f"The solution converges most slowly along axis {_growth(last, tol).argmax()}."
    raise ConvergenceError(
        f"The relative error is about {error:.1e} on {last.lattice}, with tol={tol:g}, and "
        f"{cause}. {trouble} Put `breaks` at a jump or a kink, and grade them towards a corner or "
        "a layer. Otherwise raise `tol` or `max_size`. This error's `best` is the last result.",
        last.result,
        error,
        None if finding is None else finding.point,
    )


def refine(
    compute: Callable[..., Any],
    lattice: Lattice,
    *,
    tol: Any,
    max_size: int = 2**20,
    progress: bool = False,
) -> Any:
    """The first result of `compute` that a finer lattice confirms, with no `AccuracyWarning`.

    Each axis's degree grows as far as the decay of the coefficients asks. A lattice that fails for
    want of resolution is passed over. This runs on the host, so call it outside `jax.jit`.

    Args:
        compute: A function of a lattice, which returns a series, pieces, an array or a pytree of
            those. With two parameters, it also gets its previous result, or `None`, as a guess.
        lattice: The first to try. The others are of the same kind, on the same box.
        tol: The error allowed in each component, relative to its largest size. Each entry of an
            array is a component.
        max_size: The most nodes of a lattice.
        progress: Report each lattice on standard error.

    Raises:
        ConvergenceError: If `max_size` cannot suffice. It holds the `best` result and its relative
            `error`, and says where the trouble is.

    Examples:
        >>> def compute(lattice):
        ...     return cl.pde.solve(lattice, lambda x: jnp.sin(9 * x[0]), cl.pde.Dirichlet(0.0))
        >>> u = cl.pde.refine(compute, cl.cartesian(8, 1, domain=[(0, np.pi)]), tol=1e-3)
        >>> print(f"{81 * u([np.pi / 2]):.2f}")
        1.00
    """
    if not (callable(compute) and (accepts(compute, 1) or accepts(compute, 2))):
        raise TypeError("`compute` must be a function `(lattice)` or `(lattice, previous)`.")
    if not is_outermost():
        raise TypeError("`refine` picks its lattices from concrete results: call it outside `jit`.")
    first = check_not_sparse(lattice, "`refine`")
    tol = check_tolerance(tol)
    if not 0 < tol < 1 or first.size > integer(max_size, "max_size", 1):
        raise ValueError(
            f"`tol` must lie between 0 and 1, and `max_size` hold the first lattice's "
            f"{first.size:,} nodes; got {tol:g} and {max_size:,}."
        )
    degrees = degrees_of(first)
    trials: list[_Trial] = []
    error = math.inf
    failures = 0
    while True:
        try:
            result, warning = _run(compute, lattice, trials[-1].result if trials else None)
        except (ValueError, RuntimeError) as failure:
            failures += 1
            if failures > _TUNING.most_failures or not may_need_more_degrees(failure):
                raise
            growth, report, last_failure = np.full(first.dim, 2.0), "failed", failure
        else:
            failures, last_failure = 0, None
            trials.append(_Trial(degrees, lattice, result, warning))
            error = _disagreement(trials[-2].result, result) if len(trials) > 1 else math.inf
            growth = _growth(trials[-1], tol)
            report = f"a change of {error:.1e}" if len(trials) > 1 else "a first result"
        if progress:
            print(f"refine: degrees {degrees.tolist()}, {report}", file=sys.stderr, flush=True)
        if (
            not last_failure
            and error <= _TUNING.agreement * tol
            and not any(t.warning for t in trials[-2:])
        ):
            return trials[-2].result
        if _has_a_jump(trials):
            _give_up(trials, error, tol, "it falls as slowly as at a jump in the data")
        degrees, lattice = _next(first, degrees, growth, max_size)
        if lattice is None and last_failure and not trials:
            raise last_failure
        if lattice is None:
            _give_up(trials, error, tol, "`max_size` holds no lattice that is fine enough")


def _next(first: Lattice, degrees: Degrees, growth: np.ndarray, most: int) -> tuple[Degrees, Any]:
    """The next degrees and their lattice. That is `None` if even the least growth is too much."""
    least = np.minimum(growth, _TUNING.least_growth)
    for power in (1, 1 / 2, 1 / 4, 0):
        wanted = np.ceil(degrees * least * (growth / least) ** power).astype(int)
        wanted = np.maximum(wanted, degrees + _TUNING.more_degrees)
        if wanted.max() < MOST_FUNCTIONS // 2 and (lattice := like(first, wanted)).size <= most:
            return wanted, lattice
    return degrees, None
