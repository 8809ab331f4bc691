"""How well the value of a sum of Chebyshev modes is known."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int


def rounding_level(
    modes: Int[np.ndarray, "terms dim"],
    plain: Float[np.ndarray | Array, "*series terms"],
    stored_eps: float,
) -> Any:
    """An estimate of the error in a value, for coefficients of size about 1.

    Each coefficient was rounded by `stored_eps`. The arithmetic of `plain`'s own type also errs in
    T_k by ‖k‖ eps, and those errors add up like random ones:

        stored_eps Σ |c_k|  +  eps √(Σ ‖k‖² c_k²)
    """
    squares = (modes.astype(plain.dtype) ** 2).sum(axis=1).reshape((1,) * (plain.ndim - 1) + (-1,))
    arithmetic = float(np.finfo(plain.dtype).eps) * (plain**2 * squares).sum(axis=-1) ** 0.5
    return stored_eps * abs(plain).sum(axis=-1) + arithmetic
