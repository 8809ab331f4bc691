"""`from_grid`: the series of data on a rectilinear grid.

interface  checks the data, and applies each axis's projection in turn
spline     that projection, from the samples of one axis to Chebyshev coefficients
"""

from .interface import from_grid

__all__ = ["from_grid"]
