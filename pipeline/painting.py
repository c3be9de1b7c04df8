"""How `plot` methods reach the drawing layer, which stands above them and is slow to import.

`polymarch` plugs it in.
"""

from collections.abc import Callable
from types import ModuleType

painter: Callable[[], ModuleType]
"""Gives the module that has `plot_atlas` and `plot_set`."""
