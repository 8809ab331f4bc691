"""Integrals of functions, by Gauss and anti-Gauss rules on a lattice's code."""

from .cubature import cubature
from .quadrature import quadrature

__all__ = ["cubature", "quadrature"]
