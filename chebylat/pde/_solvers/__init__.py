"""Solvers that work on moments: for steady states, time steps and eigenvalues."""
