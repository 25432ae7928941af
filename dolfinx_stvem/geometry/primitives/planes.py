"""The planes that the pieces of facets lie in."""

import numpy as np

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
        corners = pieces.corners
        self._normals = facet_normals(corners) * signs[:, None]
        self._areas = lengths(self._normals)
        self._by_area = np.argsort(-self._areas, kind="stable")
        self._bent = pieces.curved.copy()
        if self._bent.any():
            self._bent[pieces.curved] = bent(corners[pieces.curved], pieces.nodes[pieces.curved])
        # NumPy reduces over short axes quickly only if they come first in memory.
        self._corners = np.ascontiguousarray(corners.transpose(1, 2, 0))
        self._extents = extents(self._corners.transpose(2, 0, 1))
        self._round_off = round_off(self._corners.transpose(2, 0, 1))

    def split(self, classes: Ints, mergeable: Bools) -> Ints:
        """Split the classes of the ``mergeable`` pieces by plane. A bent piece stays alone."""
        return self._split(classes, mergeable, only_sharp=False)[0]

    def split_at_edges(self, classes: Ints, chosen: Bools) -> Ints:
        """Split the classes of the ``chosen`` pieces into surfaces without a sharp edge.

        A curved surface is connected. The flat surfaces of a class that share a plane are one.
        """
        planes, unsettled = self._split(classes, chosen, only_sharp=True)
        if not unsettled.any():
            return planes
        surfaces = self._surfaces(classes, np.flatnonzero(unsettled))
        everywhere = np.ones(len(classes), dtype=bool)
        curved = unsettled & ~self.normals(surfaces, everywhere).any(axis=1)[surfaces]
        parts = classify(
            np.where(unsettled, classes, planes), np.where(curved, surfaces, -1), unsettled
        )[1]
        return self.split(parts, unsettled & ~curved)

    def normals(self, classes: Ints, mergeable: Bools) -> Floats:
        """Return the unit normal of each class that is flat, and zeros for the others.

        The pieces of a given face, which are not ``mergeable``, may be too thin to have a
        direction.
        """
        others = self._largest_first(np.bincount(classes)[classes] > 1)
        uneven = self._bent.copy()
        if len(others):
            references = _first_of_class(classes, others)
            uneven[others] |= ~self._coplanar(others, references, mergeable[others])
        flat = np.bincount(classes, uneven) == 0
        return unit_vectors(sum_rows(classes, self._normals, len(flat))) * flat[:, None]

    def _split(self, classes: Ints, chosen: Bools, only_sharp: bool) -> tuple[Ints, Bools]:
        """Take one plane after the other from the ``chosen`` pieces of each class.

        Args:
            classes: The class of each piece.
            chosen: The pieces to split.
            only_sharp: Whether to give a class up if it may hold a curved surface. That is if a
                piece is bent, or if two of its planes have nearly the same normal.

        Returns:
            The new classes, and a mask of the chosen pieces whose class was given up.
        """
        result = np.where(chosen, np.arange(len(classes)), classes + len(classes))
        chosen = chosen & (np.bincount(classes)[classes] > 1)
        given_up = np.bincount(classes, chosen & self._bent & only_sharp) > 0
        waiting = self._largest_first(chosen & ~self._bent)
        while len(waiting := waiting[~given_up[classes[waiting]]]):
            references = _first_of_class(classes, waiting)
            done = self._coplanar(waiting, references)
            result[waiting[done]] = references[done]
            waiting = waiting[~done]
            if only_sharp:
                given_up[classes[waiting[self._alike(waiting, references[~done])]]] = True
        return result, chosen & given_up[classes]

    def _surfaces(self, classes: Ints, pieces: Ints) -> Ints:
        """Number the surfaces that some pieces form with those of their class that they touch."""
        count, dim, _ = self._corners.shape
        corners = self._corners.transpose(2, 0, 1)[pieces].reshape(-1, dim)
        near = _SAME_CORNER * float(self._extents[pieces].min())
        a, b = (pieces[rows // count] for rows in _close_pairs(corners, near))
        smooth = (classes[a] == classes[b]) & self._alike(a, b)
        return connected_parts((a[smooth], b[smooth]), len(classes))

    def _largest_first(self, chosen: Bools) -> Ints:
        """List some pieces by decreasing area."""
        return self._by_area[chosen[self._by_area]]

    def _products(self, a: Ints, b: Ints) -> Floats:
        """Return the scalar products of the area vectors of some pairs of pieces."""
        return dot(self._normals.take(a, axis=0), self._normals.take(b, axis=0))

    def _alike(self, a: Ints, b: Ints) -> Bools:
        """Tell whether the angle between the normals of two pieces is too small for an edge."""
        return self._products(a, b) > np.cos(_FEATURE_ANGLE) * self._areas[a] * self._areas[b]

    def _coplanar(self, pieces: Ints, references: Ints, directed: Bools | bool = True) -> Bools:
        """Tell whether pieces lie in their references' planes, facing their way if ``directed``."""
        offsets = self._corners.take(pieces, axis=2) - self._corners[0].take(references, axis=1)
        normals = self._normals.take(references, axis=0)
        heights = np.abs(np.einsum("vin,ni->vn", offsets, normals)).max(axis=0)
        reach = np.abs(offsets).max(axis=(0, 1))
        size = self._extents[references]
        lever = np.divide(reach, size, out=np.zeros(len(size)), where=size > 0)
        allowed = FLATNESS * reach + self._round_off[pieces] * (1 + lever)
        facing = (self._products(pieces, references) > 0) | np.logical_not(directed)
        return (pieces == references) | facing & (heights <= allowed * self._areas[references])


def _close_pairs(points: Floats, distance: float) -> tuple[Ints, Ints]:
    """Find all pairs of points within a tiny distance, which sorting along a line brings close."""
    line = np.exp(np.arange(points.shape[1]))
    along = points @ (line / np.linalg.norm(line))
    order = np.argsort(along)
    along, points = np.append(along[order], np.inf), points.take(order, axis=0)
    rows, shift = np.arange(len(order)), 0
    firsts, seconds = [], []
    while len(rows):
        shift += 1
        rows = rows[along[rows + shift] - along[rows] <= distance]
        gaps = points.take(rows + shift, axis=0) - points.take(rows, axis=0)
        close = rows[dot(gaps, gaps) <= distance**2]
        firsts.append(close)
        seconds.append(close + shift)
    return order[np.concatenate(firsts)], order[np.concatenate(seconds)]


def _first_of_class(classes: Ints, pieces: Ints) -> Ints:
    """Return for each of some pieces the first among them that has its class."""
    present = classes[pieces]
    first = np.full(present.max() + 1, len(pieces))
    np.minimum.at(first, present, np.arange(len(pieces)))
    return pieces[first[present]]
