"""The addition of small dense matrices to a sparse one that is stored front by front."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.kernels import compiler
from dolfinx_stvem.util.arrays import Array, Ints, chunks


class FrontLayout(NamedTuple):
    """The places of the entries of a block upper triangle, in one array.

    A *front* is some consecutive rows that have entries in the same columns. These are the columns
    of its own unknowns, and some later ones.

    Attributes:
        front_of: The front of each row.
        row_starts: The place of the first entry of each row, and last the number of all entries.
        columns: The columns of each front in turn, in increasing order.
        column_offsets: The start of each front in ``columns``, and the end of the last.
    """

    front_of: Ints
    row_starts: Ints
    columns: Ints
    column_offsets: Ints


def add_to_fronts(entries: Array, layout: FrontLayout, unknowns: Ints, matrices: Array) -> None:
    """Add matrices to a real or complex sparse matrix, whose layout must have room for them.

    Args:
        entries: The upper triangle of the matrix, and that of its transpose unless the matrix is
            symmetric. The shape is ``(triangles, size)``.
        layout: The places of the entries in each triangle.
        unknowns: The rows and columns of each matrix, shape ``(n, r)``. Negative ones are skipped.
        matrices: The matrices ``(n, r, r)``, or one for all.
    """
    if unknowns.size == 0:
        return None
    compiled = compiler.kernel("add_to_fronts")
    if compiled is None:
        return _add_in_numpy(entries, layout, unknowns, matrices)
    numbers = np.ascontiguousarray(matrices, entries.dtype).view(float)
    runs = np.empty((unknowns.shape[1], 3), dtype=np.int64)
    target = entries.view(float), *entries.shape, entries.itemsize // 8, *layout
    source = np.ascontiguousarray(unknowns), *unknowns.shape, numbers, len(matrices) == 1
    return compiled(*target, *source, runs)


def _add_in_numpy(entries: Array, layout: FrontLayout, unknowns: Ints, matrices: Array) -> None:
    front_of, row_starts, columns, offsets = layout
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
        both = matrices[part], matrices[part].swapaxes(1, 2)
        for triangle, values in zip(entries, both, strict=False):
            np.add.at(triangle, places, values[stored])
