"""The formats of fault trees. The table reader is exported lazily, because it loads pandas."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
