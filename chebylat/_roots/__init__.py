"""All real roots in a box, by subdivision, in NumPy's float64.

The method follows Parkinson and others, "Chebyshev subdivision and reduction methods for solving
multivariable systems of equations".

    system       scales each component, so that a value below 1 is zero to rounding
    pieces       halves boxes, and expands the system anew on each half
    subdivision  drops the boxes with no root, until the rest are simple or blurred
    polish       turns those into one point for each root
    across_cuts  does all that on each piece of a `Piecewise`, and joins the roots on its cuts

A *simple* box holds one root at most, to which Newton's method converges. On a *blurred* box the
system is linear to within its errors, so halving tells no more, as around a multiple root.
"""

from .interface import roots

__all__ = ["roots"]
