"""The public `Lattice`, and the named families that are instances of it."""
