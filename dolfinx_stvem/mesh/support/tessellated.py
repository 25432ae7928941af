"""The simplices of listed polytopes as their pieces, in plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.geometry.primitives.cells import facets_of
from dolfinx_stvem.geometry.primitives.planes import Planes
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.facets import Facets, number_facets
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    ranges,
    sum_rows,
)
from dolfinx_stvem.util.parallel import Comm, Halo, first_index, num_local
from dolfinx_stvem.util.shared_keys import SharedKeys


class Tessellated:
    """The straight simplices that listed polytopes have been cut into. All methods are collective.

    They can be the support of a mesh, like a :class:`Background`, but know their facets without
    DOLFINx. On one rank, the background is made when it is first needed. On several ranks it is
    made at once, since a program may ask for it on one of them only.

    Args:
        comm: The ranks. If there are several, the background's copy of it is kept in its place.
        points: The coordinates of the vertices.
        simplices: The vertices of each simplex, polytope after polytope in the order of the labels.
        marks: The marks of the simplices.
        faces: The faces of each polytope.
        keys: The key of each face, on which all ranks agree.
        create: A function that makes a DOLFINx mesh with the simplices as its cells.
    """

    precision = np.dtype(float)

    def __init__(
        self,
        comm: Comm,
        points: Floats,
        simplices: Ints,
        marks: bg.Marks,
        faces: Ragged,
        keys: Ints,
        create: Callable[[], Mesh],
    ) -> None:
        self.comm = comm
        self.marks = marks
        self._points = points
        self._simplices = simplices
        self._faces = faces
        self._num_faces = len(keys)
        #: The background once it has been made. The copies with other marks share this list.
        self._made: list[Background] = []
        self._create: Callable[[], Mesh] | None = None
        if comm.size == 1:
            self._create = create
        else:  # the background's arrays serve in place of a second copy
            self._made.append(background := Background(create(), marks))
            self.comm = background.comm
            self._points, self._simplices = background.vertices()
        self._shared = SharedKeys(self.comm, keys)

    def with_marks(self, marks: bg.Marks) -> Tessellated:
        """Return the same simplices, on the same DOLFINx mesh, with other tags."""
        other = copy(self)
        other.marks = marks
        return other

    def background(self) -> Background:
        """Return the DOLFINx mesh whose cells are the simplices."""
        if self._create and not self._made:
            self._made.append(Background(self._create(), self.marks))
        return self._made[0].with_marks(self.marks)

    @property
    def host(self) -> Mesh | None:
        """The DOLFINx mesh, if it has been made. Before that, no function can live on it."""
        return self._made[0].mesh if self._made else None

    @property
    def lineage(self) -> object:
        """The key of the background's forest."""
        return self.background().lineage

    def shapes(self) -> Pieces:
        """Return the shapes of the simplices."""
        kind = Map(SIMPLICES[self._points.shape[1]])
        curved = np.zeros(len(self._simplices), dtype=bool)
        return Pieces(kind, self._points, curved, indices=self._simplices)

    def vertices(self) -> tuple[Floats, Ints]:
        """Return the coordinates of the vertices, and the vertices of each piece."""
        return self._points, self._simplices

    def addresses(self) -> tuple[Ints, Ints]:
        """Return the tree of each piece, and its node in that tree. Each simplex is a root."""
        count = len(self._simplices)
        return first_index(self.comm, count) + np.arange(count), np.full(count, trees.ROOT)

    def check_unmoved(self) -> None:
        """Refuse to go on if the user has moved the DOLFINx mesh."""
        if self._made:
            self._made[0].check_unmoved()

    def on_both_sides(self, mask: Bools) -> Bools:
        """Extend a mask of the simplices' facets to both sides of the faces that hold them."""
        touched = np.bincount(self.marks.faces[mask], minlength=self._num_faces)
        return np.append(self._shared.combine(np.add, touched) > 0, False)[self.marks.faces]

    def facets(self, positions: Ints, polytopes: Ints) -> Facets:
        """Make each face a facet.

        Args:
            positions: The position of each polytope over all ranks.
            polytopes: The polytope of each simplex.
        """
        faces, cells = self._faces.values, self._faces.rows
        own = positions[cells]
        others = self._add(own + 1) - own - 2  # the polytope across, or -1
        leads = (others < 0) | (others > own)
        listings = self._faces_by_position(polytopes)
        leading = listings[leads[listings]]
        layout, local = number_facets(
            self.comm, len(faces), self._add, leading, np.arange(len(leading))
        )
        signs = np.where(leads, 1, -1).astype(np.int8)

        # A facet takes its pieces from the leading side, or from this rank's side if it is a ghost.
        kept = np.flatnonzero(leads | (local >= layout.size_local))
        kept = kept[np.argsort(local[kept], kind="stable")]
        simplices, local_facets, offsets = self._sides(faces[kept], cells[kept], polytopes)
        pieces, turns = facets_of(self.shapes(), simplices, local_facets)
        turns *= signs[kept].repeat(np.diff(offsets))
        normals = Halo(layout, pieces.gdim).share(_normals(pieces, turns, offsets))
        heads = offsets[:-1]
        return Facets(
            regions=Regions(pieces, offsets, normals, turns),
            layout=layout,
            of_cells=Ragged(local, self._faces.offsets),
            signs=signs,
            boundary=np.flatnonzero(others[kept] < 0),
            codes=self.marks.facet_codes[simplices[heads], local_facets[heads]].astype(np.int64),
            merged=np.zeros(num_local(layout), dtype=bool),
            piece_cells=simplices,
            piece_facets=local_facets,
        )

    def _faces_by_position(self, polytopes: Ints) -> Ints:
        """Sort the faces of all polytopes so that neighbours are close, for the solver's cache."""
        offsets = self._faces.offsets
        first = np.searchsorted(polytopes, np.arange(len(self._faces)))
        order = cKDTree(self._points[self._simplices[first]].mean(axis=1)).indices
        return ranges(offsets[order], offsets[order + 1] - offsets[order])

    def _add(self, values: Ints) -> Ints:
        """Add to the number of each face of each polytope that of the polytope across."""
        sums = sum_rows(self._faces.values, values, self._num_faces).astype(np.int64)
        return self._shared.combine(np.add, sums)[self._faces.values]

    def _sides(self, faces: Ints, cells: Ints, polytopes: Ints) -> tuple[Ints, Ints, Ints]:
        """Find the facets of simplices that make up all faces, each seen from one of its cells.

        Returns:
            The simplices and their local facets, in the order of ``faces``, and the offsets at
            which the faces start.
        """
        places = np.argsort(faces)
        of_simplices = self.marks.faces
        seen_from = np.append(cells[places], -1).astype(np.int32)
        sides = np.flatnonzero(seen_from[of_simplices] == polytopes[:, None])
        members = Ragged.from_rows(places[of_simplices.ravel()[sides]], len(faces))
        simplices, local_facets = np.divmod(sides[members.values], of_simplices.shape[1])
        return simplices.astype(np.int32), local_facets.astype(np.int8), members.offsets


def _normals(pieces: Pieces, turns: Ints, offsets: Ints) -> Floats:
    """Return the unit normal of each flat face, and zeros for the others."""
    counts = np.diff(offsets)
    normals = np.empty((len(counts), pieces.gdim))
    for part in chunks(len(counts), 4 * IN_CACHE * len(pieces) // max(1, len(counts))):
        some = slice(offsets[part.start], offsets[part.stop])
        faces = np.arange(part.stop - part.start).repeat(counts[part])
        planes = Planes(pieces.take(some), turns[some])
        normals[part] = planes.normals(faces, np.zeros(len(faces), dtype=bool))
    return normals
