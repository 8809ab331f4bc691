"""The one discretisation: conditions give a space, and an equation on it a Galerkin residual."""
