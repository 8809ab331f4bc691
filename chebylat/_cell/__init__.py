"""What a lattice is without its box: sub-grids, aliasing classes and the polynomial basis."""
