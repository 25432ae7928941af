"""A sparse matrix that is stored front by front, and its block LU factors.

A *front* is some consecutive rows of the upper triangle that have entries in the same columns. They
are ``[P, B]``, with the block ``P`` in the columns of their own unknowns. The factorisation, which
does not pivot, replaces them by ``[P⁻¹, -P⁻¹ B]`` and adds the Schur complement to later fronts.
The lower triangle is stored as the upper one of the transpose, unless the matrix is symmetric.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.kernels import compiler
from dolfinx_stvem.util.arrays import Array, Ints, chunks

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
        self._layout = layout
        self._width = 1 + is_complex
        shape = 1 if symmetric else 2, layout.row_starts[-1] + _TILE
        self._entries = np.zeros(shape, complex if is_complex else float)
        self._numbers = self._entries.view(float)
        longest = np.diff(layout.offsets).max(initial=0)
        self._work = np.zeros(_TILE * (longest * self._width + _TILE))

    def clear(self) -> None:
        """Set all entries to zero."""
        self._entries.fill(0)

    def add(self, unknowns: Ints, matrices: Array) -> None:
        """Add matrices ``(n, r, r)``, or one for all, at those unknowns that are not -1."""
        if len(self._layout.front_of) == 0:
            return
        matrices = matrices if self._width == 2 else matrices.real
        compiled = compiler.kernel("fronts", "add")
        for triangle, values in zip(
            self._entries, (matrices, matrices.swapaxes(1, 2)), strict=False
        ):
            if compiled is None:
                _add_in_numpy(triangle, self._layout, unknowns, values)
                continue
            numbers = np.ascontiguousarray(values, triangle.dtype).view(float)
            target = triangle.view(float), self._width, *self._layout[:4]
            source = np.ascontiguousarray(unknowns), *unknowns.shape, numbers, len(values) == 1
            compiled(*target, *source, np.empty((unknowns.shape[1], 3), np.int64))

    def factorise(self) -> None:
        """Eliminate front after front. A singular block leaves entries that are not finite."""
        layout = self._layout
        compiled = compiler.kernel("fronts", "factorise")
        if compiled is None:
            return self._factorise_in_numpy()
        largest = np.diff(layout.row_starts[layout.starts]).max(initial=0)
        copies = np.zeros((2, largest * self._width + _TILE))
        space = copies, copies.shape[1], self._work, np.empty(len(self._work), np.int64)
        matrix = self._numbers, *self._entries.shape, self._width, *layout, len(layout.starts) - 1
        return compiled(*matrix, *space)

    def solve(self, right: Array, transpose: bool) -> Array:
        """Solve with the factors, or with their transposes. A real matrix takes the real part."""
        x = np.array(right if self._width == 2 else right.real, self._entries.dtype)
        lower, upper = (0, -1) if transpose else (-1, 0)
        compiled = compiler.kernel("fronts", "substitute")
        if compiled is not None:
            factors = self._numbers[lower], self._numbers[upper], self._width, *self._layout[1:]
            compiled(*factors, len(self._layout.starts) - 1, x.view(float), self._work)
            return x
        for pivots, columns, rows in self._fronts:
            x[columns[rows.shape[1] :]] += x[pivots] @ rows[lower, :, rows.shape[1] :]
        for pivots, columns, rows in reversed(self._fronts):
            x[pivots] = rows[upper] @ x[columns]
        return x

    @cached_property
    def _fronts(self) -> list[tuple[slice, Ints, Array]]:
        """The unknowns of each front, its columns, and a view of its rows in each triangle."""
        _, row_starts, columns, offsets, starts = self._layout
        entries = np.split(self._entries, row_starts[starts], axis=1)[1:-1]
        parts = zip(pairwise(starts), np.split(columns, offsets)[1:-1], entries, strict=True)
        return [(slice(*p), c, e.reshape(len(e), -1, len(c))) for p, c, e in parts]

    def _factorise_in_numpy(self) -> None:
        for _, columns, rows in self._fronts:
            blocks, couplings = np.split(rows, [rows.shape[1]], axis=2)
            try:
                blocks[:] = np.linalg.inv(blocks)
            except np.linalg.LinAlgError:
                blocks[:] = np.nan
            extensions = -blocks @ couplings
            if couplings.size:
                self.add(columns[None, rows.shape[1] :], couplings[-1].T @ extensions[:1])
            couplings[:] = extensions


def _add_in_numpy(entries: Array, layout: FrontLayout, unknowns: Ints, matrices: Array) -> None:
    front_of, row_starts, columns, offsets, _ = layout
    size = len(front_of)
    keys = np.repeat(size * np.arange(len(offsets) - 1), np.diff(offsets)) + columns
    matrices = np.broadcast_to(matrices, (len(unknowns), *matrices.shape[1:]))
    for part in chunks(len(unknowns), 8 * matrices[0].size):
        rows = unknowns[part]
        fronts = np.append(front_of, -1)[rows]
        stored = (fronts[:, :, None] >= 0) & (fronts[:, :, None] <= fronts[:, None])
        # Neighbouring rows of one front share their search for the columns.
        new = np.diff(fronts, axis=1, prepend=-2) != 0
        found = np.searchsorted(keys, size * fronts[new][:, None] + rows[np.nonzero(new)[0]])
        places = found[np.cumsum(new) - 1].reshape(stored.shape)
        places = (places + (row_starts[rows] - offsets[fronts])[..., None])[stored]
        np.add.at(entries, places, matrices[part][stored])
