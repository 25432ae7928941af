"""Intersect simplices with the cells of a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_stvem.geometry.boxes import Boxes
from dolfinx_stvem.geometry.simplices import extents, inward_planes, round_off, split
from dolfinx_stvem.util.arrays import Floats, Ints, chunks


def intersections(
    simplices: Floats, corners: Floats, boxes: Boxes
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Cut simplices along the boundaries of some cells.

    Args:
        simplices: Their corners, shape ``(n, dim + 1, dim)``.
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
        walls = split(corners[all_cells[part]]).reshape(-1, dim + 1, dim) - base
        fragments: Floats = simplices[rows] - base
        slack = 1e-14 * extents(fragments) + round_off(base) / 4
        origins, normals = inward_planes(walls)
        levels = np.einsum("nfi,nfi->nf", origins, normals)
        depths = normals @ fragments.transpose(0, 2, 1) - levels[..., None]
        pairs = np.flatnonzero((depths.max(axis=2) > slack[:, None]).all(axis=1))
        fragments = fragments[pairs]
        for wall in range(dim + 1):
            depths = np.einsum("nvi,ni->nv", fragments, normals[pairs, wall])
            depths -= levels[pairs, wall, None]
            depths[np.abs(depths) <= slack[pairs, None]] = 0
            kept, fragments = _clip(fragments, depths)
            pairs = pairs[kept]
        yield rows[pairs], cells[pairs], fragments


def _clip(simplices: Any, depths: Any) -> tuple[Ints, Floats]:
    """The part of each simplex where a linear function, given at its corners, is positive.

    An edge along which the sign changes is split at the zero, until there is none.
    """
    sources: Any = np.arange(len(simplices))
    done = [(sources[:0], simplices[:0])]
    while len(sources):
        inside = depths.max(axis=1) > 0
        outside = depths.min(axis=1) < 0
        done.append((sources[inside & ~outside], simplices[inside & ~outside]))
        sources, simplices, depths = (a[inside & outside] for a in (sources, simplices, depths))
        rows = np.arange(len(sources))
        ends = (depths.argmax(axis=1), depths.argmin(axis=1))
        top, bottom = (depths[rows, end, None] for end in ends)
        zero = (top * simplices[rows, ends[1]] - bottom * simplices[rows, ends[0]]) / (top - bottom)
        sources, simplices, depths = (np.concatenate([a, a]) for a in (sources, simplices, depths))
        replaced = np.arange(len(sources)), np.concatenate(ends)
        simplices[replaced] = np.concatenate([zero, zero])
        depths[replaced] = 0
    return np.concatenate([d[0] for d in done]), np.concatenate([d[1] for d in done])
