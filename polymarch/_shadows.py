"""polymarch is five top-level packages, and four have names that users' own modules often have too."""

import importlib.util
import os
import sys

_PACKAGES = ("pipeline", "graphstore", "flows", "queries")


def refuse_shadows() -> None:
    root = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    for name in _PACKAGES:
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = getattr(importlib.util.find_spec(name), "origin", None)
        if origin is None or os.path.realpath(origin) != os.path.join(root, name, "__init__.py"):
            raise ImportError(
                f"{origin or f'another module named {name}'} shadows polymarch's own package {name!r}: "
                "rename it, or run from another folder"
            )
