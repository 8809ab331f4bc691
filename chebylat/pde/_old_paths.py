"""The import paths that released pickles of a `Space` name, for classes that have since moved."""

import sys
from types import ModuleType

from ._preconditioners.eigenbases import Eigenbasis
from ._preconditioners.scaling import Scaling
from ._preconditioners.separable import Separable

_MOVED = {
    "chebylat.pde._discrete.lines": {"Line": Eigenbasis},
    "chebylat.pde._discrete.scaling": {"Scaling": Scaling},
    "chebylat.pde._discrete.separable": {"Separable": Separable},
}


def register_old_paths() -> None:
    for path, classes in _MOVED.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(classes)
