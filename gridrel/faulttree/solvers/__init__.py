"""The solvers of a fault tree. They are exported lazily, because their kernels load numba."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
