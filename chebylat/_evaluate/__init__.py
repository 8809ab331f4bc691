"""Evaluation of coefficients on [-1, 1]^dim, at scattered points and on tensor grids."""

from .grid import evaluate_on_grid
from .points import evaluate

__all__ = ["evaluate", "evaluate_on_grid"]
