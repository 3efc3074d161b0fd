"""The names of the families: the modules of `core/families`. Listing them imports no NumPy."""

import os
import pkgutil

_FOLDER = os.path.join(os.path.dirname(__file__), "families")

FAMILY_NAMES = tuple(sorted(module.name for module in pkgutil.iter_modules([_FOLDER])))
