"""Finding the optional C modules. Where one is not built, NumPy gives the same result."""

import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType

INTERFACE = 3


@cache
def compiled(name: str) -> ModuleType | None:
    """An executor that got the package as an archive uses the build of its own installation."""
    folders = [os.path.dirname(__file__), *(os.path.join(p, "mlh_spark", "core") for p in sys.path)]
    spec = PathFinder.find_spec(name, [folder for folder in folders if os.path.isdir(folder)])
    try:
        module = module_from_spec(spec) if spec else None
    except ImportError:
        return None
    return module if getattr(module, "INTERFACE", None) == INTERFACE else None
