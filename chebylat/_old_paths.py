"""The import paths that released pickles name, of errors and of the classes within a `Space`."""

import sys
from types import ModuleType

from ._sampling.sampler import NotFiniteError
from .pde._failures import SingularError
from .pde._space.basis import Basis
from .pde._space.eigenbases import Eigenbasis
from .pde._space.galerkin import Galerkin
from .pde._space.interval import Ends, Interval
from .pde._space.layout import Layout
from .pde._space.separable import Separable
from .pde._tracing.boundary import Face
from .pde._tracing.data import Samples
from .pde._training.scaling import Scaling

_MOVED = {
    "chebylat._adaptive.sampler": {"NotFiniteError": NotFiniteError},
    "chebylat.pde._checks.failures": {"SingularError": SingularError},
    "chebylat.pde._discrete.basis": {"Basis": Basis},
    "chebylat.pde._discrete.galerkin": {"Galerkin": Galerkin},
    "chebylat.pde._discrete.interval": {"Ends": Ends, "Interval": Interval},
    "chebylat.pde._discrete.layout": {"Layout": Layout},
    "chebylat.pde._discrete.lines": {"Line": Eigenbasis},
    "chebylat.pde._discrete.scaling": {"Scaling": Scaling},
    "chebylat.pde._discrete.separable": {"Separable": Separable},
    "chebylat.pde._preconditioners.eigenbases": {"Eigenbasis": Eigenbasis},
    "chebylat.pde._preconditioners.scaling": {"Scaling": Scaling},
    "chebylat.pde._preconditioners.separable": {"Separable": Separable},
    "chebylat.pde._solvers.failures": {"SingularError": SingularError},
    "chebylat.pde._statement.boundary": {"Face": Face},
    "chebylat.pde._statement.data": {"Samples": Samples},
}


def register_old_paths() -> None:
    for path, classes in _MOVED.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(classes)
