"""The products of many small matrices, for each of which NumPy would call the BLAS."""

import numpy as np

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.arrays import Floats

#: With fewer products than this, or with more multiplications in each, NumPy is as fast.
_FEWEST = 32
_MOST_MULTIPLICATIONS = 6000

#: So it is if the right factors are stored as transposes, and have more entries than this.
_MOST_TO_TRANSPOSE = 100


def matmul(a: Floats, b: Floats) -> Floats:
    """Return ``a @ b`` for matrices ``b`` of the shape ``(n, k, columns)``."""
    compiled = kernel("small_matrices") if len(b) >= _FEWEST and _suit_the_kernel(a, b) else None
    if compiled is None:
        return a @ b
    (count, inner, columns), rows = b.shape, a.shape[-2]
    product = np.empty((count, rows, columns))
    transposed = not b.flags.c_contiguous
    factors = np.ascontiguousarray(a), a.ndim == 2, b.swapaxes(1, 2) if transposed else b
    compiled(count, rows, inner, columns, *factors, transposed, product)
    return product


def _suit_the_kernel(a: Floats, b: Floats) -> bool:
    """Tell whether the matrices are real and small, with one ``a`` for each ``b`` or for all."""
    count, inner, columns = b.shape
    rows = a.shape[-2]
    return (
        a.shape in ((count, rows, inner), (rows, inner))
        and 0 < rows * inner * columns <= _MOST_MULTIPLICATIONS
        and a.dtype == b.dtype == np.float64
        and (
            b.flags.c_contiguous
            or (inner * columns <= _MOST_TO_TRANSPOSE and b.swapaxes(1, 2).flags.c_contiguous)
        )
    )
