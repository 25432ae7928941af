"""Baffles: walls of no thickness, whose two sides are faces with the same vertices."""

import numpy as np

from dolfinx_stvem.geometry.listed.loops import edges, vertex_means
from dolfinx_stvem.geometry.tessellation.faces import cut_faces
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged


def separate_baffles(
    points: Floats, faces: Ragged, twins: Ints, cells: Ints
) -> tuple[Floats, Ragged, Ragged]:
    """Cut each side of a baffle into triangles with a point of their own, so that none is shared.

    Args:
        points: The coordinates.
        faces: The vertices of each face. A face between two neighbours occurs once.
        twins: The faces that are a side of a baffle.
        cells: The cell of each of these, for messages.

    Returns:
        The points, a list of loops, and the loops that make up each face.
    """
    first = np.arange(len(faces))
    counts = np.ones(len(faces), dtype=np.int64)
    if len(twins) == 0:
        return points, faces, Ragged.from_ranges(first, counts)

    surface = cut_faces(points, faces.take(twins), cells, flat_fans=True)
    # The triangles of a fan have its centre. Each ear is cut in three around its own.
    is_ear = surface.triangles.max(axis=1) < len(points)
    ears = Ragged.from_matrix(surface.triangles[is_ear])
    triangles = surface.triangles.repeat(1 + 2 * is_ear, axis=0)
    centres = len(surface.points) + ears.rows
    triangles[is_ear.repeat(1 + 2 * is_ear)] = np.column_stack([*edges(ears), centres])

    counts[twins] = surface.of_face.reduce(np.add, 1 + 2 * is_ear)
    first[twins] = len(faces) + np.cumsum(counts[twins]) - counts[twins]
    return (
        np.concatenate([surface.points, vertex_means(points, ears)]),
        Ragged.concatenate([faces, Ragged.from_matrix(triangles)]),
        Ragged.from_ranges(first, counts),
    )
