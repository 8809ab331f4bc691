"""Global extrema on the closed box, by Newton descents from many starts."""

from .interface import maximize, minimize

__all__ = ["maximize", "minimize"]
