"""Tolerances of the PDE solvers' checks, and the accuracy that they promise.

A method's own parameters, and the limits on sizes and steps, stand beside the code that uses them.
A power of eps below is a share of the digits, so it suits both precisions. Those marked as tuned
were chosen on the problems of `tests/pde`, and the families of `benchmarks/trust.py` judge them.
"""

import numpy as np
from jax.typing import DTypeLike


def _eps(dtype: DTypeLike) -> float:
    return float(np.finfo(dtype).eps)


# Every solver


def trusted_error(dtype: DTypeLike) -> float:
    """The largest relative error that rounding may leave in a result: 5e-7, or 2e-3 in float32.

    This is the documented promise. Beyond it a problem is refused as ill-conditioned.
    """
    return _eps(dtype) ** 0.4


def inherited_size(dtype: DTypeLike) -> float:
    """The share of what other components could drive that counts as a component's own size.

    Derived: it admits noise of eps^0.65 of the others, which is 270 eps in float32. That covers
    the rounding of a derivative, and lets a component that is zero but for rounding converge.
    """
    return _eps(dtype) ** 0.25


def same_coefficient(dtype: DTypeLike) -> float:
    """The relative difference up to which two coefficients are one. Derived: rounding, amply."""
    return 1000 * _eps(dtype)


def vanishing_coefficient(dtype: DTypeLike) -> float:
    """A coefficient below this share of its largest value is zero. Derived: a few roundings."""
    return 16 * _eps(dtype)


# An outflow needs no condition if its boundary layer is thinner than this many times w / n², for n
# functions on a half width w. Derived: the nearest node is 7.3 w / n² from the face.
UNSEEN_LAYER = 8


# Newton's method


def least_error(dtype: DTypeLike) -> float:
    """The relative error below which no linear solve need go. Derived: a few roundings."""
    return 4 * _eps(dtype)


def last_newton_step(dtype: DTypeLike) -> float:
    """A relative step that ends the iteration. Derived: the next would be its square, below eps."""
    return _eps(dtype) ** 0.6


def least_forcing(dtype: DTypeLike) -> float:
    """The least relative residual asked of one Krylov solve. Tuned: rounding stalls lower ones."""
    return _eps(dtype) ** 0.7


# A step that keeps more than this share of the last one has stalled. Derived: at a double root,
# Newton's steps halve, and they must count as stalled.
LEAST_CONTRACTION = 1 / 3


# Compatible data


def least_imbalance(dtype: DTypeLike) -> float:
    """The relative imbalance that rounding alone excuses. Tuned."""
    return _eps(dtype) ** 0.5


# The most imbalance that a solution's truncation excuses, and that rough data do. Tuned.
MOST_TRUNCATION = 1e-2
MOST_QUADRATURE_ERROR = 0.2
# The error of a truncated series, over its last two coefficients. Tuned.
TAIL_FACTOR = 4


# Eigenmodes


def mode_target(dtype: DTypeLike) -> float:
    """The error in a mode at which an iteration stops. Tuned: rounding stalls lower ones."""
    return _eps(dtype) ** 0.75


def mode_near_target(dtype: DTypeLike) -> float:
    """The error from which a stall is taken for rounding at once. Tuned."""
    return _eps(dtype) ** 0.6


def mode_accepted(dtype: DTypeLike) -> float:
    """The largest error of a stalled iteration. Derived: the value's error is its square."""
    return _eps(dtype) ** 0.45


def repeated_eigenvalue(dtype: DTypeLike) -> float:
    """The relative gap below which two eigenvalues are one. Derived: well above their error."""
    return _eps(dtype) ** 0.6


def close_eigenvalue(dtype: DTypeLike) -> float:
    """The relative gap within which eigenvalues are found together, and their vectors paired.

    Derived: it is the root of the trusted error, which is how far that splits a defective pair.
    """
    return trusted_error(dtype) ** 0.5


# With `near`, the most of a mode's norm that may lie in its last coefficients. Derived: a spurious
# mode lies there, or is spread over all N degrees and has (2 / N)^½, which is more up to N = 800.
MOST_MODE_TAIL = 0.05
# The largest error of a mode that its truncation excuses. Derived: with the square of it, the
# eigenvalue of the operator as written still has four digits.
MOST_MODE_ERROR = 1e-2
# A leading coefficient may have the wrong sign by this share of its size. Derived: it is the
# rounding of a coefficient that vanishes somewhere, in float32.
WRONG_SIGN = 1e-6


# Steps in time


def default_time_tolerance(dtype: DTypeLike) -> float:
    """The documented default of `tol`: about half of the digits."""
    return 1e-4 if np.finfo(dtype).bits == 32 else 1e-8


def least_time_tolerance(dtype: DTypeLike) -> float:
    """The least `tol`. Derived: a step adds up eight stages, each with its rounding."""
    return 8 * _eps(dtype)


# The two solutions may differ by this many `tol`. Derived: the fine one's error is 1/31 of that at
# the method's order, and 1/3 if stiffness reduces the order to two.
CONFIRMING_DIFFERENCE = 16
# The rate is sampled at least this often in each interval. Derived: so a pulse of 1/200 is seen.
PULSE_SAMPLES = 256
# The error of a step across a jump, over what the null rules show of it. Tuned.
JUMP_ERROR = 4
# The rounding error of a step, over that of one stage. Tuned.
ROUNDING_PER_STEP = 2
# A step's rounding includes what that of other components drives within this many steps. Tuned.
SPREADING_STEPS = 4
# The rounding error of a null rule, over that of a step, with a margin. Tuned.
ROUNDING_IN_NULL_RULES = 8
# The coarse solution's symbol is off by about this many roundings. Derived: the check then allows
# the two or so that the fine one's has an effect of `tol`.
ROUNDINGS_IN_SYMBOL = 2 * CONFIRMING_DIFFERENCE
# The rounding of a force that a pressure balances, over eps times the pressure's own. Derived: it
# is what `inherited_size` lets Newton's method leave in float32.
ROUNDINGS_IN_BALANCE = 256
# Times must lie this many roundings after the first. Derived: so a duration has two digits.
LEAST_ROUNDINGS_ELAPSED = 128


# Resolution


# The estimated error that gets a warning. Derived: halfway, in digits, between the 1% that must
# have one and the 0.01% that must not.
UNRESOLVED_ERROR = 1e-3
# A choice: if the solution and all data have no more than this in their last modes or beyond, the
# residual is not worth its compilation.
AMPLY_RESOLVED = UNRESOLVED_ERROR / 100
# The share of a leading coefficient that a lattice may miss. Tuned: a jump by a tenth exceeds it.
ROUGH_COEFFICIENT = 2e-3
# A run that fails is unresolved if this share of an earlier state lay in its last modes, before
# that state had grown by this factor. Choices.
FAILING_TAIL = 2e-3
FAILING_GROWTH = 4
