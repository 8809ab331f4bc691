"""Iterations on plain vectors, which know no PDE: for linear systems, roots and eigenvalues."""
