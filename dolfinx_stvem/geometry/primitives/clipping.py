"""The intersections of simplices with the cells of a mesh."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.geometry.primitives.simplices import extents, inward_planes, round_off, split
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks, dot


def intersections(
    simplices: Floats, corners: Floats, boxes: Boxes
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Cut simplices along the boundaries of some cells.

    Args:
        simplices: The corners of the simplices, shape ``(n, dim + 1, dim)``.
        corners: The corners of the cells, shape ``(m, corners, dim)``.
        boxes: A box around each cell.

    Yields:
        For some of the fragments at a time: the simplex and the cell that each lies in, and its
        corners, measured from the first corner of that simplex.
    """
    dim = simplices.shape[2]
    all_rows, all_cells = boxes.overlaps(simplices.min(axis=1), simplices.max(axis=1))
    count = split(corners[:0]).shape[1]
    for part in chunks(len(all_rows), 16 * count * dim):
        rows = np.repeat(all_rows[part], count)
        cells = np.repeat(all_cells[part], count)
        base = simplices[rows, :1]
        cell_simplices = split(corners[all_cells[part]]).reshape(-1, dim + 1, dim) - base
        fragments: Floats = simplices[rows] - base
        slack = 1e-14 * extents(fragments) + round_off(base) / 4
        origins, normals = inward_planes(cell_simplices)
        levels = dot(origins, normals)
        depths = normals @ transposed(fragments) - levels[..., None]
        pairs = np.flatnonzero((depths.max(axis=2) > slack[:, None]).all(axis=1))
        fragments = fragments[pairs]
        for plane in range(dim + 1):
            depths = np.einsum("nvi,ni->nv", fragments, normals[pairs, plane])
            depths -= levels[pairs, plane, None]
            depths[np.abs(depths) <= slack[pairs, None]] = 0
            kept, fragments = _clip(fragments, depths)
            pairs = pairs[kept]
        yield rows[pairs], cells[pairs], fragments


def _clip(simplices: Any, depths: Any) -> tuple[Ints, Floats]:
    """Keep the part of each simplex where a linear function, given at its corners, is positive.

    An edge along which the sign changes is split at the zero, until no edge changes sign.

    Returns:
        The simplex that each fragment comes from, and its corners.
    """
    sources: Any = np.arange(len(simplices))
    kept_sources = [NO_INDICES]
    kept = [simplices[:0]]
    while len(sources):
        inside = depths.max(axis=1) > 0
        outside = depths.min(axis=1) < 0
        kept_sources.append(sources[inside & ~outside])
        kept.append(simplices[inside & ~outside])
        # Each simplex that is crossed becomes two, with the zero in place of either end.
        crossed = np.tile(np.flatnonzero(inside & outside), 2)
        sources = sources[crossed]
        simplices = simplices[crossed]
        depths = depths[crossed]
        rows = np.arange(len(crossed))
        top = rows, depths.argmax(axis=1)
        bottom = rows, depths.argmin(axis=1)
        share = depths[top] / (depths[top] - depths[bottom])
        zero = simplices[top] + share[:, None] * (simplices[bottom] - simplices[top])
        replaced = rows, np.where(2 * rows < len(rows), top[1], bottom[1])
        simplices[replaced] = zero
        depths[replaced] = 0
    return np.concatenate(kept_sources), np.concatenate(kept)
