"""The planes that the pieces of facets lie in."""

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.cells import bent
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS, extents, facet_normals, round_off
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    dot,
    least_in_class,
    lengths,
    sum_rows,
    unit_vectors,
)


class Planes:
    """The planes of some pieces. Of a class of pieces, the largest is the model for the others.

    Args:
        pieces: Facets of cells.
        turns: The sign that gives each piece the normal of its class.
    """

    def __init__(self, pieces: Pieces, turns: Ints) -> None:
        self._corners = pieces.corners
        self._normals = facet_normals(self._corners) * turns[:, None]
        self._areas = lengths(self._normals)
        self._bent = pieces.curved.copy()
        self._bent[pieces.curved] = bent(self._corners[pieces.curved], pieces.nodes[pieces.curved])

    def split(self, classes: Ints, loose: Bools) -> Ints:
        """Split the classes of the ``loose`` pieces by plane. A bent piece stays alone."""
        result = np.where(loose, np.arange(len(classes)), classes + len(classes))
        waiting = np.flatnonzero(loose & ~self._bent & (np.bincount(classes)[classes] > 1))
        waiting = waiting[np.lexsort((-self._areas[waiting], classes[waiting]))]
        while len(waiting):
            _, first, group = np.unique(classes[waiting], return_index=True, return_inverse=True)
            models = waiting[first][group]
            done = (waiting == models) | (self._facing(waiting, models) & self._in(waiting, models))
            result[waiting[done]] = models[done]
            waiting = waiting[~done]
        return result

    def normals(self, classes: Ints, loose: Bools) -> Floats:
        """Return the unit normal of each class that is flat, and zeros for the others.

        The pieces of a given face, which are not ``loose``, may be too thin to have a direction.
        """
        largest = least_in_class(classes, -self._areas)
        others = np.flatnonzero(largest[classes] != np.arange(len(classes)))
        models = largest[classes[others]]
        uneven = self._bent.copy()
        uneven[others] |= ~self._in(others, models) | loose[others] & ~self._facing(others, models)
        flat = np.bincount(classes, uneven) == 0
        return unit_vectors(sum_rows(classes, self._normals, len(largest))) * flat[:, None]

    def _facing(self, pieces: Ints, models: Ints) -> Bools:
        """Tell whether some pieces face the same way as their models."""
        return dot(self._normals[pieces], self._normals[models]) > 0

    def _in(self, pieces: Ints, models: Ints) -> Bools:
        """Tell whether the corners of some pieces lie in the planes of their models."""
        corners = self._corners[pieces]
        offsets = corners - self._corners[models, :1]
        heights = np.abs(np.einsum("nvi,ni->nv", offsets, self._normals[models])).max(axis=1)
        reach = np.abs(offsets).max(axis=(1, 2))
        size = extents(self._corners[models])
        lever = np.divide(reach, size, out=np.zeros(len(size)), where=size > 0)
        allowed = FLATNESS * reach + round_off(corners) * (1 + lever)
        return heights <= allowed * self._areas[models]
