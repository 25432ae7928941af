"""Vectors in space as the columns of arrays ``(..., 3, n)``.

NumPy is several times quicker on these than on rows of three numbers.
"""

import numpy as np

from dolfinx_stvem.util.arrays import Floats


def dot(first: Floats, second: Floats) -> Floats:
    """Return the scalar products, shape ``(..., n)``."""
    return np.einsum("...in,...in->...n", first, second)


def cross(first: Floats, second: Floats) -> Floats:
    """Return the vector products."""
    (a, b, c), (d, e, f) = first.swapaxes(0, -2), second.swapaxes(0, -2)
    return np.array([b * f - c * e, c * d - a * f, a * e - b * d]).swapaxes(0, -2)


def lengths(vectors: Floats) -> Floats:
    """Return the Euclidean norms, shape ``(..., n)``."""
    return np.sqrt(dot(vectors, vectors))


def unit_vectors(vectors: Floats) -> Floats:
    """Scale vectors to the length 1. Zero vectors stay zero."""
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[..., None, :]
