"""`Space` and `residual`: an equation as a loss for an optimiser."""
