"""All real roots in a box, by subdivision, in NumPy's float64.

The method follows Parkinson and others, "Chebyshev subdivision and reduction methods for solving
multivariable systems of equations".
"""

from .interface import roots

__all__ = ["roots"]
