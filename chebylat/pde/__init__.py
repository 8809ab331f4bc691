"""Partial differential equations on a lattice's box.

`solve` and `solve_equation` take an equation to its solution, `evolve` steps it in time, and
`eigenmodes` finds its modes. `refine` chooses their lattice.
`Space` makes it a loss for an optimiser, and `residual` measures how far any series is from
solving it.
"""

from ._eigenproblems.eigenmodes import eigenmodes
from ._resolution.refine import refine
from ._steady.solve import solve
from ._steady.solve_equation import solve_equation
from ._stepping.evolve import evolve
from ._tracing.boundary import Dirichlet, Flux, Neumann, Periodic, Robin
from ._training.residual import residual
from ._training.space import Space

__all__ = [
    "Dirichlet",
    "Flux",
    "Neumann",
    "Periodic",
    "Robin",
    "Space",
    "eigenmodes",
    "evolve",
    "refine",
    "residual",
    "solve",
    "solve_equation",
]

# Pickles name a class by its module, so they must see the public one.
for _public in (Dirichlet, Flux, Neumann, Periodic, Robin, Space):
    _public.__module__ = __name__
