"""Least squares and regression on scattered data."""

from .interface import fit
from .regress import regress
from .regression import Regression

__all__ = ["Regression", "fit", "regress"]
