"""Calling a user's function on the host, and what its samples show of it."""

from .failure import ConvergenceError

__all__ = ["ConvergenceError"]
