"""Fast transforms between a lattice's values and its coefficients."""

from .ilfft import to_coefficients, to_values
from .primitive import TransformMethod, check_method, transform_batch

__all__ = ["TransformMethod", "check_method", "to_coefficients", "to_values", "transform_batch"]
