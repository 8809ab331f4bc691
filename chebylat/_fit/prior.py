"""The Gaussian priors on the coefficients, among which `regress` chooses.

Coefficient k has the variance σ² / (n p_k), for noise σ and n samples. With r = ‖k‖, its penalty is

    log p_k = θ_0 + θ_1 log(1 + r) + Σ_i θ_(2+i) k_i² / r

So the variances fall like a power of the degree, as a rough function's do, times an exponential,
as an analytic function's do. The exponential's rate depends on the direction, since the axes of a
box often have unlike units. The constant is not penalised.
"""

import math

import numpy as np
from jaxtyping import Float

from .._cell.terms import Modes

Parameters = Float[np.ndarray, " parameters"]

# The searches start from little smoothing, n p_k = 0.001 (1 + r)^power. One has the decay of a thin
# plate, and one has none: from the first alone, a fast cycle on a large trend passes for noise.
_FIRST_STRENGTH = 1e-3
_FIRST_POWERS = 4.0, 0.0


def features(modes: Modes) -> Float[np.ndarray, "n parameters"]:
    """The matrix that takes θ to log p."""
    squares = modes.astype(float) ** 2
    norms = np.sqrt(squares.sum(axis=1, keepdims=True))
    return np.hstack([np.ones_like(norms), np.log1p(norms), squares / np.maximum(norms, 1)])


def first_guesses(dim: int, count: float) -> list[Parameters]:
    size = math.log(_FIRST_STRENGTH / count)
    return [np.array([size, power, *[0.0] * dim]) for power in _FIRST_POWERS]


def lower_bounds(dim: int) -> Parameters:
    """The size is free, and no variance may grow with the degree."""
    return np.array([-math.inf, *[0.0] * (1 + dim)])
