"""Evaluation of coefficients on [-1, 1]^dim, at scattered points and on tensor grids."""

from .grid import evaluate_on_grid, evaluate_on_nodes
from .points import evaluate
from .vandermonde import vandermonde

__all__ = ["evaluate", "evaluate_on_grid", "evaluate_on_nodes", "vandermonde"]
