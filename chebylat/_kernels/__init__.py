"""Array helpers and one-dimensional kernels that know no lattice."""
