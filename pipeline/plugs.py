"""How methods of the basic types reach layers that stand above them. `polymarch` plugs those in."""

from collections.abc import Callable
from types import ModuleType

painter: Callable[[], ModuleType]
"""Gives the module that has `plot_set`, which is slow to import."""
torch_reader: Callable[[], ModuleType]
"""Gives the module that has `from_live_module`, for `Network.from_torch`."""
