"""Integrals of functions, by Gauss and anti-Gauss rules on a lattice's code."""

from .adaptive import cubature
from .fixed import quadrature

__all__ = ["cubature", "quadrature"]
