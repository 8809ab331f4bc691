"""Whether a lattice is fine enough for a solution, and the search for one that is.

estimate    the error, from the residual in a richer space
spectra     how much of a field or a solution lies at the edge of the lattice's modes
review      what each solver has to show, and the words of the warning
refine      ever finer lattices, until two agree
"""
