"""The accuracy of a series, judged from its coefficients alone."""

from .estimate import error_estimate
from .truncate import truncate

__all__ = ["error_estimate", "truncate"]
