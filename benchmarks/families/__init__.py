"""Seeded families of problems with known answers, which `benchmarks/trust.py` runs.

Each module here has a list `FAMILIES`, and is named in `trust.MODULES`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Family:
    """Problems of one kind, for one call.

    Attributes:
        call: The public function under test, a key of `trust.CALLS`.
        name: What the problems have in common.
        run: It draws a problem from a generator, solves it in a precision (`np.float32` or
            `np.float64`, with x64 set to match), and returns the true error in units of `tol`.
            It lets a refusal propagate.
        smooth: Whether the call ought to solve every such problem, and not refuse it.
        held_out: Whether it was written after the tuning was over. Only those count by default.
    """

    call: str
    name: str
    run: Callable[[np.random.Generator, type], float]
    smooth: bool = True
    held_out: bool = True


def decades(rng: np.random.Generator, low: float, high: float) -> float:
    """A number from 10^low to 10^high, whose logarithm is uniform."""
    return float(10 ** rng.uniform(low, high))
