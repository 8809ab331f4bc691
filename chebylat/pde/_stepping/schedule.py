"""A user's output times, tolerance and longest step, checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.arrays import is_concrete
from ..._kernels.inputs import X64_REMEDY, as_numbers, check_real
from .. import _tolerances as tolerances
from .._failures import Failure

# Budgets for one interval: the steps that the control may choose, and with those of `max_step`.
_MOST_CHOSEN_STEPS = 2**13
_MOST_STEPS = 2**20


class Schedule(NamedTuple):
    """When the states are wanted, and how well.

    Attributes:
        lengths: The differences of the times.
        exact_lengths: Whether these were taken in a higher precision than the times now have.
        max_step: The longest step, which may be infinite.
    """

    times: Any
    lengths: Any
    exact_lengths: Any
    tol: Any
    max_step: Any

    def in_precision(self, dtype: np.dtype) -> "Schedule":
        cast = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), self)
        return cast._replace(exact_lengths=self.exact_lengths)


def check_times(given: Any) -> Any:
    """The times, in float64 if they came so from the host, whether x64 is on or not."""
    times = check_real(as_numbers(given, "times"), "times")
    if np.ndim(times) != 1 or not len(times):
        raise ValueError(
            "`times` must be a vector that begins with the initial time, such as `[0.0, 1.0]`; got "
            f"shape {np.shape(times)}."
        )
    if not is_concrete(times):
        return times
    times = np.asarray(given)
    if times.dtype != np.float32:
        times = times.astype(np.float64)
    if not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise ValueError(f"{Failure.TIMES.value[1]} In {times.dtype}, they are {times}.")
    return times


def _check_tolerance(given: Any, dtype: np.dtype) -> Any:
    if given is None:
        return tolerances.default_time_tolerance(dtype)
    least = tolerances.least_time_tolerance(dtype)
    tol = check_real(as_numbers(given, "tol"), "tol")
    if np.ndim(tol) or (is_concrete(tol) and not least <= float(tol) < 1):
        raise ValueError(
            f"`tol` must be one number from {least:.0e} to 1 in {dtype}; got {given}."
            + (f" {X64_REMEDY}, to go lower." if dtype == np.float32 else "")
        )
    return tol


def _check_max_step(given: Any) -> Any:
    if given is None:
        return np.inf
    step = check_real(as_numbers(given, "max_step"), "max_step")
    if np.ndim(step) or (is_concrete(step) and not float(step) > 0):
        raise ValueError(f"{Failure.MAX_STEP.value[1]} Got {given}.")
    return float(step) if is_concrete(step) else step


def _most_steps(lengths: Any, max_step: Any) -> int:
    """A bound on the steps of an interval. It is a power of two, so that few need compiling."""
    if not is_concrete((lengths, max_step)):
        return _MOST_CHOSEN_STEPS
    imposed = np.floor(np.max(lengths, initial=0) / max_step)
    if imposed + _MOST_CHOSEN_STEPS > _MOST_STEPS:
        raise ValueError(
            f"`max_step` asks for {imposed:.3g} steps between two of `times`, and the limit is "
            f"{_MOST_STEPS - _MOST_CHOSEN_STEPS:,}. Raise it, or drop it and put `times` closely "
            "around the pulse."
        )
    return 1 << (int(imposed) + _MOST_CHOSEN_STEPS - 1).bit_length()


def check_schedule(times: Any, tol: Any, max_step: Any, dtype: np.dtype) -> tuple[Schedule, int]:
    """The schedule for a solution of this real type, and the most steps of an interval."""
    times = check_times(times)
    lengths = times[1:] - times[:-1]
    max_step = _check_max_step(max_step)
    most_steps = _most_steps(lengths, max_step)
    exact_lengths = np.bool_(times.dtype.itemsize > dtype.itemsize)
    with np.errstate(over="ignore"):
        times = times.astype(dtype)
        lengths = lengths.astype(dtype)
    schedule = Schedule(times, lengths, exact_lengths, _check_tolerance(tol, dtype), max_step)
    return schedule, most_steps
