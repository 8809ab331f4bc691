"""Chebyshev polynomials and cosine transforms of one variable, and the checks of input."""
