"""The matrices that a law of the conductivity returns, as rows of their components."""

from collections.abc import Sized
from typing import Any

import numpy as np

from dolfinx_stvem.util.arrays import Array, Floats

#: A direction that is no axis of symmetry of any usual material.
_OBLIQUE = np.sqrt([2, 3, 5])


def as_array(answer: Any) -> Array:
    """Convert a function's answer to an array. Nested lists may mix arrays and numbers."""
    rows = answer if isinstance(answer, list | tuple) else ()
    try:
        if rows and all(isinstance(row, Sized) and len(row) == len(rows) for row in rows):
            entries = np.array(np.broadcast_arrays(*(entry for row in rows for entry in row)))
            return entries.reshape(len(rows), len(rows), *entries.shape[1:])
        return np.asarray(answer)
    except (TypeError, ValueError):  # its parts do not fit together
        return np.array(None)


def matrix_components(values: Array, count: int) -> Array | None:
    """Return the components ``(dim * dim, count)`` of matrices, or None if they are none."""
    for dim in (1, 2, 3):
        if values.shape in ((dim, dim), (dim, dim, count), (dim * dim, count)):
            rows = values.reshape(dim * dim, values.size // dim**2)
            return np.broadcast_to(rows, (dim * dim, count))
    return None


def as_matrices(components: Floats) -> Floats:
    """Turn components ``(dim * dim, ...)`` into matrices ``(dim, dim, ...)``."""
    dim = round(len(components) ** 0.5)
    return components.reshape(dim, dim, *components.shape[1:])


def summary(components: Floats) -> Floats:
    """Return one number for each matrix, which changes if any component does.

    It is the geometric mean of the diagonal entries and of the value along an oblique direction. So
    it follows a small entry beside a large one, and is ``k`` for ``k`` times the identity.
    """
    if len(components) == 1:
        return components[0]
    matrices = as_matrices(components)
    dim = len(matrices)
    direction = _OBLIQUE[:dim] / np.linalg.norm(_OBLIQUE[:dim])
    with np.errstate(all="ignore"):
        along = np.tensordot(np.outer(direction, direction).ravel(), components, axes=1)
        return np.abs(along * components[:: dim + 1].prod(axis=0)) ** (1 / (dim + 1))
