"""Least squares on scattered data."""

from .interface import fit

__all__ = ["fit"]
