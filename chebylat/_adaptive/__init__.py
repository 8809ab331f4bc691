"""Choosing a lattice for a function, and judging the one that a series has."""

from .approximate import approximate
from .estimate import error_estimate
from .failure import ConvergenceError
from .truncate import truncate

__all__ = ["ConvergenceError", "approximate", "error_estimate", "truncate"]
