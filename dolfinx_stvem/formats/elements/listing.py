"""The elements of all dimensions in a file, and the cells, facets and names that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.formats.elements.curved import VTK, NodeOrder
from dolfinx_stvem.formats.elements.lower import report_group, report_loose
from dolfinx_stvem.formats.elements.point_shares import PointShare
from dolfinx_stvem.formats.elements.shapes import CORNERS, DIMENSION, FACES, Shape
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, refuse_any
from dolfinx_stvem.formats.ranks import ALONE, Ranks
from dolfinx_stvem.geometry.listed.collapsed import in_true_shapes
from dolfinx_stvem.geometry.listed.description import CurvedCells, Description
from dolfinx_stvem.geometry.listed.loops import edges
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS, extents, round_off
from dolfinx_stvem.util.arrays import (
    NO_INDICES,
    Floats,
    Ints,
    Ragged,
    groups,
    offsets_of,
    ranges,
    unique,
)
from dolfinx_stvem.util.checks import warn

_STRAIGHT = (
    "The curved cells are taken as straight, since {} is not supported. Save the mesh with "
    "Lagrange elements of second order, or with complete triangles, quadrilaterals, tetrahedra or "
    "hexahedra of any order."
)


@dataclass
class Elements:
    """The elements of a file, of any dimensions, in the file's order.

    Attributes:
        shapes: The :class:`Shape` of each element.
        nodes: The points of each element, corners first, as valid indices from 0.
        faces: The faces of all elements of the shape ``POLYHEDRON``, one after the other.
        face_counts: The number of faces of each polyhedron.
        groups: The elements of each pair of dimension and tag.
        names: The name of each pair of dimension and tag that has one.
        order: The order of the nodes after the corners, or None for other than Lagrange elements.
        ranks: The ranks that each have a share of the elements. The keys of ``groups`` are the
            same on all, and whatever concerns all elements, such as ``dim``, is collective.
    """

    shapes: Ints
    nodes: Ragged
    faces: Ragged = field(default_factory=lambda: Ragged.concatenate([]))
    face_counts: Ints = field(default_factory=NO_INDICES.copy)
    groups: dict[tuple[int, int], Ints] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    order: NodeOrder | None = VTK
    ranks: Ranks = ALONE

    @classmethod
    def concatenate(cls, parts: Sequence["Elements"]) -> "Elements":
        """Join some elements on the same points, without their groups."""
        return cls(
            np.concatenate([NO_INDICES, *(part.shapes for part in parts)]),
            Ragged.concatenate([part.nodes for part in parts]),
            Ragged.concatenate([part.faces for part in parts]),
            np.concatenate([NO_INDICES, *(part.face_counts for part in parts)]),
        )

    @property
    def dim(self) -> int:
        """The highest dimension of an element."""
        return max(self.ranks.gather(int(DIMENSION[self.shapes].max(initial=0))))

    def check(self, locate: PlaceFunction) -> None:
        """Refuse an element that has too few nodes for its shape."""
        least = np.maximum(CORNERS, DIMENSION + 1)[self.shapes]
        counts = self.nodes.counts
        refuse_any(
            (counts < least) & (self.shapes != Shape.POLYHEDRON),
            locate,
            lambda i: f"a {Shape(self.shapes[i]).name.lower()} has only {counts[i]} vertices",
        )

    def tag(self, tags: Ints, rows: Ints | None = None) -> None:
        """Make the groups from one tag per element, or per entry of ``rows``."""
        rows = np.arange(len(tags)) if rows is None else rows
        dims = DIMENSION[self.shapes[rows]]
        own = {(int(dims[m[0]]), int(tags[m[0]])): unique(rows[m]) for m in groups(dims, tags)}
        self.groups |= {key: own.get(key, NO_INDICES) for key in sorted(self.ranks.union(own))}

    def name(self, name: str, rows: Ints) -> None:
        """Make a named group of some elements, with the next free tag in each dimension."""
        dims = DIMENSION[self.shapes[rows]]
        for dim in sorted(self.ranks.union(np.unique(dims).tolist())):
            tag = 1 + max(self.groups_of(dim), default=0)
            self.groups[dim, tag] = unique(rows[dims == dim])
            self.names[dim, tag] = name

    def add_facets(self, facets: Ragged) -> Ints:
        """Append facets, given their corners, and return their numbers."""
        shape = (Shape.POINT, Shape.LINE, Shape.POLYGON)[self.dim - 1]
        rows = len(self.shapes) + np.arange(len(facets))
        self.shapes = np.append(self.shapes, np.full(len(facets), shape))
        self.nodes = Ragged.concatenate([self.nodes, facets])
        return rows

    def corners(self, rows: Ints) -> Ragged:
        """Return the corners of some elements."""
        counts = CORNERS[self.shapes[rows]]
        starts = self.nodes.offsets[rows]
        counts = np.where(counts > 0, counts, self.nodes.offsets[rows + 1] - starts)
        return Ragged.from_counts(self.nodes.values[ranges(starts, counts)], counts)

    def sides(self, cells: Ints) -> tuple[Ragged, Ints]:
        """Return the corners of the facets of some cells, and the first facet of each cell."""
        if self.dim == 3:
            return self._faces(cells)
        corners = self.corners(cells)
        return Ragged.from_matrix(np.column_stack(edges(corners)[: self.dim])), corners.offsets

    def describe(self, points: Floats) -> Description:
        """Describe the mesh whose cells are the elements of the highest dimension.

        Args:
            points: This rank's range of the points that the nodes refer to.
        """
        dim = self.dim
        if dim == 0:
            raise ValueError("The file has no cells. Generate the mesh before you save it.")
        self._report_lower_elements(dim)
        cells = self.rows(dim)
        if dim == 3:
            loops, offsets = _with_tetrahedra(self).sides(cells)
        else:
            loops = self.corners(cells)
            offsets = np.arange(len(cells) + 1)
        cell_groups, cell_names = self._named_groups(dim)
        facet_rows, facet_names = self._named_groups(dim - 1)
        facet_groups = {tag: self.corners(rows) for tag, rows in facet_rows.items()}

        share = PointShare(points, self.nodes.values, self.ranks)
        loops = share.local(loops)
        facet_groups = {tag: share.local(facets) for tag, facets in facet_groups.items()}
        points = share.flattened(dim, [loops, *facet_groups.values()])
        first_cell = self.ranks.start(len(cells))
        return Description(
            points,
            loops,
            offsets,
            {tag: cells.searchsorted(rows) for tag, rows in cell_groups.items()},
            facet_groups,
            cell_names,
            facet_names,
            self._curved(points, share.local(self.nodes), cells) if dim > 1 else (),
            cell_numbers=None if share.numbers is None else first_cell + np.arange(len(cells)),
            point_numbers=share.numbers,
        )

    def rows(self, dim: int) -> Ints:
        """Return the elements of a dimension."""
        return np.flatnonzero(DIMENSION[self.shapes] == dim)

    def groups_of(self, dim: int) -> dict[int, Ints]:
        """Return the elements of each tag that occurs in a dimension."""
        filled = set(self.ranks.union(key for key, rows in self.groups.items() if len(rows)))
        return {t: rows for (d, t), rows in self.groups.items() if d == dim and (d, t) in filled}

    def _named_groups(self, dim: int) -> tuple[dict[int, Ints], dict[str, int]]:
        """Return the elements of each tag of a dimension, and the tag that each name stands for.

        A name that several tags have goes to a new tag, which has the elements of all of them.
        """
        members = self.groups_of(dim)
        tags_of: dict[str, list[int]] = {}
        for tag in members:
            if name := self.names.get((dim, tag)):
                tags_of.setdefault(name, []).append(tag)
        names = {}
        for name, tags in tags_of.items():
            names[name] = tags[0] if len(tags) == 1 else 1 + max(members)
            if len(tags) > 1:
                members[names[name]] = unique(np.concatenate([members[tag] for tag in tags]))
        return members, names

    def _report_lower_elements(self, top: int) -> None:
        """Report the groups below the facets, and other elements that are not part of a cell.

        Points in no group are no loss: meshers save those of the geometry, such as centres of arcs.
        """
        dims = DIMENSION[self.shapes]
        unreported = (dims > 0) & (dims < top)
        for dim in range(top):
            for tag, rows in self.groups_of(dim).items():
                name = self.names.get((dim, tag))
                if dim == top - 1:  # the tessellation looks for these facets
                    unreported[rows] = False
                elif tag > 0 or name:
                    unreported[rows] = False
                    report_group(dim, tag, name)
        rows = np.flatnonzero(unreported)
        if self.ranks.any(len(rows)):
            cells = self.corners(self.rows(top))
            report_loose(self.shapes[rows], self.corners(rows), cells, self.ranks)

    def _curved(self, points: Floats, rows: Ragged, cells: Ints) -> tuple[CurvedCells, ...]:
        """Return the shapes of the ``cells`` that have a higher order, unless all are straight.

        The ``rows`` list the nodes of all elements among the ``points``.
        """
        shapes = self.shapes[cells]
        counts = self.nodes.counts[cells]
        higher = np.flatnonzero((CORNERS[shapes] > 0) & (counts > CORNERS[shapes]))
        blocks = []
        unsupported = []
        for members in (higher[some] for some in groups(shapes[higher], counts[higher])):
            shape = Shape(shapes[members[0]])
            count = counts[members[0]]
            if found := self.order.interpolation(shape, count) if self.order else None:
                kind, weights = found
                nodes = points[rows.take(cells[members]).values.reshape(-1, count)]
                blocks.append(CurvedCells(kind, members, weights @ nodes))
            else:
                unsupported.append(f"a {shape.name.lower()} of this kind, with {count} nodes,")
        curved: list[CurvedCells] = []
        if not self.ranks.any(len(unsupported)) and self.ranks.any(list(map(_bulges, blocks))):
            for block in blocks:
                if (parts := in_true_shapes(block)) is None:
                    unsupported.append(f"a {block.map.cell} that has collapsed in this way")
                curved += parts or []
        if unsupported := self.ranks.union(unsupported):
            warn(_STRAIGHT.format(unsupported[0]))
            return ()
        return tuple(curved)

    def _faces(self, cells: Ints) -> tuple[Ragged, Ints]:
        """Return the faces of some solids, and the first face of each.

        The ``cells`` must include all elements of the shape ``POLYHEDRON``.
        """
        parts = []
        counts = []
        owners = groups(self.shapes[cells])
        for members in owners:
            shape = Shape(self.shapes[cells[members[0]]])
            if shape == Shape.POLYHEDRON:
                parts.append(self.faces)
                counts.append(self.face_counts)
                continue
            corners = self.corners(cells[members]).values.reshape(len(members), -1)
            parts.append(_faces_of(corners, FACES[shape]))
            counts.append(np.full(len(members), len(FACES[shape])))
        if len(parts) == 1:
            return parts[0], offsets_of(counts[0])
        order = np.argsort(np.concatenate([NO_INDICES, *owners]))
        total = np.concatenate([NO_INDICES, *counts])
        faces = Ragged.consecutive(total).take(order)
        return Ragged.concatenate(parts).take(faces.values), faces.offsets


def _with_tetrahedra(elements: Elements) -> Elements:
    """Make tetrahedra of the hexahedra that have only four vertices, in whichever places."""
    rows = np.flatnonzero(elements.shapes == Shape.HEXAHEDRON)
    corners = np.sort(elements.corners(rows).values.reshape(-1, 8), axis=1)
    new = np.diff(corners, prepend=-1) != 0
    collapsed = new.sum(axis=1) == 4
    if not collapsed.any():
        return elements
    shapes = elements.shapes.copy()
    shapes[rows[collapsed]] = Shape.TETRAHEDRON
    nodes = elements.nodes.values.copy()
    first_four = elements.nodes.offsets[rows[collapsed], None] + np.arange(4)
    nodes[first_four] = corners[collapsed][new[collapsed]].reshape(-1, 4)
    return replace(elements, shapes=shapes, nodes=Ragged(nodes, elements.nodes.offsets))


def _faces_of(corners: Ints, pattern: list[list[int]]) -> Ragged:
    """List the faces of solids of one shape, given a row of corners for each."""
    sizes = np.tile([len(face) for face in pattern], len(corners))
    return Ragged.from_counts(corners[:, np.concatenate(pattern)].ravel(), sizes)


def _bulges(block: CurvedCells) -> bool:
    """Tell whether a node of some cells is not where a straight cell would have it."""
    corners = block.nodes[:, : len(block.map.corners)]
    straight = Map(block.map.cell).push_forward(corners, block.map.nodes)
    noise = FLATNESS * extents(corners) + round_off(corners)
    return bool((np.abs(block.nodes - straight) > noise[:, None, None]).any())


def uniform_elements(shape: Shape, nodes: Ints) -> Elements:
    """Make elements of one shape from a row of nodes for each."""
    return Elements(np.full(len(nodes), shape), Ragged.from_matrix(nodes))


def polygons(loops: Ragged, locate: PlaceFunction) -> Elements:
    """Make polygons from vertex loops, given the place of each vertex in the file."""
    elements = Elements(np.full(len(loops), Shape.POLYGON), loops)
    elements.check(lambda i: locate(min(int(loops.offsets[i]), len(loops.values) - 1)))
    return elements


def polyhedra(faces: Ragged, face_counts: Ints) -> Elements:
    """Make polyhedra from their faces, and the number of faces of each."""
    nodes = Ragged(faces.values, faces.offsets[offsets_of(face_counts)])
    return Elements(np.full(len(face_counts), Shape.POLYHEDRON), nodes, faces, face_counts)
