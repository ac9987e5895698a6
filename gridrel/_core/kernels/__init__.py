"""The compilation and caching of kernels, behind the decorators of `_core.jit`."""
