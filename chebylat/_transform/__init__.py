"""Fast transforms between the values and the coefficients of one real scalar function."""

from .pipeline import Method, check_method, to_coefficients, to_values

__all__ = ["Method", "check_method", "to_coefficients", "to_values"]
