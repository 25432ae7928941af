"""The planes that the pieces of facets lie in."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.clustering.clusters import connected_parts
from dolfinx_stvem.geometry.primitives.cells import bent
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS, extents, facet_normals, round_off
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    classify,
    dot,
    least_in_class,
    lengths,
    sum_rows,
    unit_vectors,
)

#: A surface has an edge where its normal turns by more than this. The angle is a little wider than
#: 30 degrees, so that round-off does not decide on a circle of twelve segments.
_FEATURE_ANGLE = np.radians(32)

#: Corners are the same if they are closer than this share of the smallest piece.
_SAME_CORNER = 1e-3


class Planes:
    """The planes of some pieces of facets, which are grouped into classes.

    The largest piece of a class is the reference that the other pieces are compared with.

    Args:
        pieces: Facets of cells.
        signs: The sign that gives each piece the normal of its class.
    """

    def __init__(self, pieces: Pieces, signs: Ints) -> None:
        self._corners = pieces.corners
        self._normals = facet_normals(self._corners) * signs[:, None]
        self._areas = lengths(self._normals)
        self._bent = pieces.curved.copy()
        self._bent[pieces.curved] = bent(self._corners[pieces.curved], pieces.nodes[pieces.curved])

    def split(self, classes: Ints, mergeable: Bools) -> Ints:
        """Split the classes of the ``mergeable`` pieces by plane. A bent piece stays alone."""
        result = np.where(mergeable, np.arange(len(classes)), classes + len(classes))
        waiting = np.flatnonzero(mergeable & ~self._bent & (np.bincount(classes)[classes] > 1))
        waiting = waiting[np.lexsort((-self._areas[waiting], classes[waiting]))]
        while len(waiting):
            _, first, group = np.unique(classes[waiting], return_index=True, return_inverse=True)
            references = waiting[first][group]
            done = (waiting == references) | (
                self._facing(waiting, references) & self._in_plane(waiting, references)
            )
            result[waiting[done]] = references[done]
            waiting = waiting[~done]
        return result

    def split_at_edges(self, classes: Ints, chosen: Bools) -> Ints:
        """Split the classes of the ``chosen`` pieces into surfaces without a sharp edge.

        A curved surface is connected. The flat surfaces of a class that share a plane are one.
        """
        pieces = np.flatnonzero(chosen & (np.bincount(classes)[classes] > 1))
        if len(pieces) == 0:
            return classes
        corners = self._corners[pieces]
        tree = KDTree(corners.reshape(-1, corners.shape[2]))
        touching = tree.query_pairs(_SAME_CORNER * extents(corners).min(), output_type="ndarray")
        a, b = pieces[touching.T // corners.shape[1]]
        directions = unit_vectors(self._normals)
        smooth = dot(directions[a], directions[b]) > np.cos(_FEATURE_ANGLE)
        smooth &= classes[a] == classes[b]
        surfaces = connected_parts((a[smooth], b[smooth]), len(classes))
        everywhere = np.ones(len(classes), dtype=bool)
        curved = chosen & ~self.normals(surfaces, everywhere).any(axis=1)[surfaces]
        parts = classify(classes, np.where(curved, surfaces, -1))[1]
        return self.split(parts, chosen & ~curved)

    def normals(self, classes: Ints, mergeable: Bools) -> Floats:
        """Return the unit normal of each class that is flat, and zeros for the others.

        The pieces of a given face, which are not ``mergeable``, may be too thin to have a
        direction.
        """
        largest = least_in_class(classes, -self._areas)
        others = np.flatnonzero(largest[classes] != np.arange(len(classes)))
        references = largest[classes[others]]
        uneven = self._bent.copy()
        uneven[others] |= ~self._in_plane(others, references) | mergeable[others] & ~self._facing(
            others, references
        )
        flat = np.bincount(classes, uneven) == 0
        return unit_vectors(sum_rows(classes, self._normals, len(largest))) * flat[:, None]

    def _facing(self, pieces: Ints, references: Ints) -> Bools:
        """Tell whether each piece faces the same way as its reference piece."""
        return dot(self._normals[pieces], self._normals[references]) > 0

    def _in_plane(self, pieces: Ints, references: Ints) -> Bools:
        """Tell whether the corners of each piece lie in the plane of its reference piece."""
        corners = self._corners[pieces]
        offsets = corners - self._corners[references, :1]
        heights = np.abs(np.einsum("nvi,ni->nv", offsets, self._normals[references])).max(axis=1)
        reach = np.abs(offsets).max(axis=(1, 2))
        size = extents(self._corners[references])
        lever = np.divide(reach, size, out=np.zeros(len(size)), where=size > 0)
        allowed = FLATNESS * reach + round_off(corners) * (1 + lever)
        return heights <= allowed * self._areas[references]
