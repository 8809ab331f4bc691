"""Partial differential equations on a lattice's box.

`solve` and `solve_equation` take an equation to its solution, `evolve` steps it in time, and
`eigenmodes` finds its modes. `Space` makes it a loss for an optimiser, and `residual` measures how
far any series is from solving it.
"""

from ._eigenmodes import eigenmodes
from ._evolve import evolve
from ._residual import residual
from ._solve import solve
from ._solve_equation import solve_equation
from ._space import Space
from ._statement.boundary import Dirichlet, Neumann, Periodic, Robin

__all__ = [
    "Dirichlet",
    "Neumann",
    "Periodic",
    "Robin",
    "Space",
    "eigenmodes",
    "evolve",
    "residual",
    "solve",
    "solve_equation",
]

# Pickles name a class by its module, so they must see the public one.
for _public in (Dirichlet, Neumann, Periodic, Robin, Space):
    _public.__module__ = __name__
