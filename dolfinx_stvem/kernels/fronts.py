"""A sparse matrix that is stored front by front, and its factors ``L D U``.

A *front* is some consecutive rows of the upper triangle that have entries in the same columns. The
lower triangle is stored as the upper one of the transpose, unless the matrix is symmetric. The
factorisation does not pivot. It leaves ``D⁻¹`` on the diagonal, and ``-U`` or ``-Lᵀ`` beside it.

Loops over the fronts would be slow in NumPy, so PETSc's factorisations are this kernel's twin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.kernels import compiler
from dolfinx_stvem.util.arrays import Array, Ints

#: The C code reads and writes whole tiles, which end at most so many numbers beyond a row.
_TILE = 8


class FrontLayout(NamedTuple):
    """The places of the entries of a triangle in one array, with room for all fill.

    Attributes:
        front_of: The front of each row.
        row_starts: The place of the first entry of each row, and last the number of all entries.
        columns: The columns of each front in turn, in increasing order.
        offsets: The start of each front in ``columns``, and the end of the last.
        starts: The first row of each front, and last the number of rows.
    """

    front_of: Ints
    row_starts: Ints
    columns: Ints
    offsets: Ints
    starts: Ints


class FrontMatrix:
    """A real or complex matrix of zeros, to be assembled and then overwritten by its factors.

    Args:
        layout: The places of its entries.
        is_complex: Whether it is complex.
        symmetric: Whether it equals its transpose.
    """

    def __init__(self, layout: FrontLayout, is_complex: bool, symmetric: bool) -> None:
        self._add, self._factorise, self._substitute = map(
            _function, ("add", "factorise", "substitute")
        )
        self._layout = layout
        self._width = 1 + is_complex
        shape = 1 if symmetric else 2, layout.row_starts[-1] + _TILE
        self._entries = np.zeros(shape, complex if is_complex else float)
        self._numbers = self._entries.view(float)
        longest = np.diff(layout.offsets).max(initial=0)
        self._work = np.zeros(_TILE * (longest * self._width + _TILE))
        # Converting the arrays for each call would take longer than the solve of a small system.
        self._triangles = [compiler.pointer(triangle) for triangle in self._numbers]
        self._pattern = self._width, *map(compiler.pointer, layout[1:]), len(layout.starts) - 1
        self._work_pointer = compiler.pointer(self._work)

    def clear(self) -> None:
        """Set all entries to zero."""
        self._entries.fill(0)

    def add(self, unknowns: Ints, matrices: Array) -> None:
        """Add matrices ``(n, r, r)``, or one for all, at those unknowns that are not -1."""
        matrices = matrices if self._width == 2 else matrices.real
        runs = np.empty((unknowns.shape[1], 3), np.int64)
        both = matrices, matrices.swapaxes(1, 2)
        for triangle, values in zip(self._numbers, both, strict=False):
            numbers = np.ascontiguousarray(values, self._entries.dtype).view(float)
            source = np.ascontiguousarray(unknowns), *unknowns.shape, numbers, len(values) == 1
            self._add(triangle, self._width, *self._layout[:4], *source, runs)

    def factorise(self) -> None:
        """Eliminate front after front. A zero pivot leaves entries that are not finite."""
        layout = self._layout
        largest = np.diff(layout.row_starts[layout.starts]).max(initial=0)
        copies = np.zeros((2, largest * self._width + _TILE))
        space = copies, copies.shape[1], self._work, np.empty(len(self._work), np.int64)
        matrix = self._numbers, *self._entries.shape, self._width, *layout, len(layout.starts) - 1
        self._factorise(*matrix, *space)

    def solve(self, right: Array, transpose: bool) -> Array:
        """Solve with the factors, or with their transposes. A real matrix takes the real part."""
        x = np.array(right if self._width == 2 else right.real, self._entries.dtype)
        upper, lower = self._triangles[0], self._triangles[-1]
        factors = (upper, lower) if transpose else (lower, upper)
        self._substitute(*factors, *self._pattern, x.view(float), self._work_pointer)
        return x


def has_frontal_kernel() -> bool:
    """Tell whether the kernel is compiled, as a :class:`FrontMatrix` needs."""
    return compiler.kernel("fronts", "factorise") is not None


def _function(name: str) -> Callable[..., None]:
    compiled = compiler.kernel("fronts", name)
    assert compiled is not None
    return compiled
