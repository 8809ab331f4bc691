"""Partial differential equations on a lattice's box.

`solve` takes one scalar elliptic equation to its solution. `residual` turns any equation or system
of second order into an array for an optimiser.
"""

from ._boundary import Dirichlet, Neumann, Robin
from ._residual import residual
from ._solve import solve

__all__ = ["Dirichlet", "Neumann", "Robin", "residual", "solve"]

# Pickles name a class by its module, so they must see the public one.
Dirichlet.__module__ = Neumann.__module__ = Robin.__module__ = __name__
