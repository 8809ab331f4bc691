"""The import paths that released pickles name, of errors and of the classes within a `Space`."""

import sys
from types import ModuleType

from ._sampling.sampler import NotFiniteError
from .pde._checks.failures import SingularError
from .pde._preconditioners.eigenbases import Eigenbasis
from .pde._preconditioners.scaling import Scaling
from .pde._preconditioners.separable import Separable

_MOVED = {
    "chebylat._adaptive.sampler": {"NotFiniteError": NotFiniteError},
    "chebylat.pde._discrete.lines": {"Line": Eigenbasis},
    "chebylat.pde._discrete.scaling": {"Scaling": Scaling},
    "chebylat.pde._discrete.separable": {"Separable": Separable},
    "chebylat.pde._solvers.failures": {"SingularError": SingularError},
}


def register_old_paths() -> None:
    for path, classes in _MOVED.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(classes)
