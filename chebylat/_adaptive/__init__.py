"""`approximate`: the search for a lattice that suits a function, and the model that steers it."""

from .approximate import approximate

__all__ = ["approximate"]
