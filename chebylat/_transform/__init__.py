"""Fast transforms between the values and the coefficients of one real scalar function."""

from .pipeline import TransformMethod, check_method, to_coefficients, to_values

__all__ = ["TransformMethod", "check_method", "to_coefficients", "to_values"]
