"""The Galerkin space that all solvers share.

interval, basis    each axis's polynomials, which meet its essential conditions
layout, setting    which products of them are unknowns, on which box and with which data
galerkin, lift     from unknowns to fields on a grid, and from fields to moments
forms, fluxes      an equation as a map between such fields
separable          the nearest separable operator, from `media`, `eigenbases` and `symbols`
posedness, compatibility, linearity, truncation    checks that several solvers need
"""
