"""Complex products for the inner loops of kernels.

From Python 3.14 on, numba compiles each complex `*` to a call that recovers infinities from NaN. That call
takes several times as long as the product, and these functions are inlined.
"""

from gridrel._core.jit import jit_nonallocating_inner_kernel


@jit_nonallocating_inner_kernel
def multiply_complex(a: complex, b: complex) -> complex:
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@jit_nonallocating_inner_kernel
def multiply_conjugate(a: complex, b: complex) -> complex:
    """Return `a` times the conjugate of `b`."""
    return complex(a.real * b.real + a.imag * b.imag, a.imag * b.real - a.real * b.imag)


@jit_nonallocating_inner_kernel
def scale_complex(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@jit_nonallocating_inner_kernel
def calculate_squared_magnitude(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
