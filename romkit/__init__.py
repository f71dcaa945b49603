"""Reduced order modelling and state estimation.

Start from a problem (`thermal_block`, `mesh_problem`) or from results (`import_data`). `pod` finds a
basis of their snapshots, `galerkin` makes a fast model on it, and `pbdw` rebuilds states from sensors.

The public interface is the names in `__all__`, which `__init__.pyi` lists with their homes. Each is
imported on first use, so that the command and the workers start quickly.
"""

import lazy_loader

from romkit.version import VERSION

__version__ = VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
