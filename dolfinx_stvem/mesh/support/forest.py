"""The pieces of refined meshes: subcells of a coarse mesh, with hanging nodes.

The pieces are plain arrays, and take up no MPI communicator. A DOLFINx mesh is made only on demand.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.cells import facets_of
from dolfinx_stvem.geometry.primitives.simplices import pattern
from dolfinx_stvem.geometry.primitives.skeleton import cut, simplex_degree
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.geometry.refinement.bisection import RootCells, Subcells
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.closure import Subsimplices, conforming_mesh
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.facets import Sides
from dolfinx_stvem.util.arrays import Floats, Ints, classify, sorting
from dolfinx_stvem.util.parallel import Comm, Route, fetch, first_index, on_any_rank

#: The columns of a table of pieces: the piece's tree and node, and its polytope's tree and node.
TREE, NODE, CELL_TREE, CELL_NODE = range(4)

#: Some roots of a forest, with their shapes and their marks.
_Roots = tuple[RootCells, Pieces, bg.Marks]


def polytopes_of(table: Ints) -> tuple[Ints, Ints]:
    """Return the first piece of each polytope in a table, and the polytope of each piece."""
    return classify(table[:, CELL_TREE], table[:, CELL_NODE])


class _Fetched(NamedTuple):
    """Some roots by their positions over all ranks, for a forest with some marks and cuts."""

    positions: Ints
    marks: bg.Marks
    cut: bool
    roots: _Roots

    def serves(self, forest: Forest, positions: Ints) -> bool:
        """Tell whether these are the roots that a forest asks for."""
        same = self.marks is forest.marks and self.cut == forest.cut
        return same and np.array_equal(self.positions, positions)


@dataclass(frozen=True, eq=False)
class Forest:
    """The cells of a coarse mesh without hanging nodes, each the root of a tree of subcells.

    A tree is named by the position of its root over all ranks.

    Attributes:
        comm: The ranks.
        shapes: The shapes of this rank's roots.
        vertices: The vertices of the roots, by numbers that all ranks agree on.
        marks: The marks of the roots. Their labels are the polytopes of the mesh that the forest
            was made from, which are called the given cells.
        lineage: A key for the forest. Two meshes whose keys are equal on all ranks have pieces from
            the same trees.
        host: A DOLFINx mesh with each root inside one of its cells, if known. It owns ``comm``.
        cut: Whether the roots are boxes that stand for their simplices, each with a tree.
        axes: The normals of the planes along which merged cells are divided, as rows. None stands
            for the coordinate planes.
        recent: The last backgrounds that have been made, which are kept for another use.
        fetched: The roots that this rank has fetched last. Most refinements need these again.
    """

    comm: Comm
    shapes: Pieces
    vertices: Ints
    marks: bg.Marks
    lineage: object = field(default_factory=object)
    host: Mesh | None = None
    cut: bool = False
    axes: Floats | None = None
    recent: deque[Background] = field(default_factory=lambda: deque(maxlen=4))
    fetched: list[_Fetched] = field(default_factory=list)

    @property
    def trees_per_root(self) -> int:
        """The number of trees that each root stands for."""
        kind = self.shapes.map
        return len(pattern(kind.dim, len(kind.corners))[1]) if self.cut else 1

    def parts(self, tree_of_each: Ints, nodes: Ints) -> tuple[Subcells, Pieces, bg.Marks]:
        """Return some subcells, and the shapes and the marks of their roots. This is collective."""
        roots, simplices = np.divmod(tree_of_each, self.trees_per_root)
        used, rows = np.unique(roots, return_inverse=True)
        if on_any_rank(self.comm, not any(last.serves(self, used) for last in self.fetched)):
            self.fetched[:] = [_Fetched(used, self.marks, self.cut, self._fetch(used))]
        cells, shapes, marks = self.fetched[0].roots
        return Subcells.at(cells, rows * self.trees_per_root + simplices, nodes), shapes, marks

    def _fetch(self, used: Ints) -> _Roots:
        """Bring some roots to this rank, given their positions over all ranks."""
        shapes = self.shapes
        vertices, points, curved = (
            fetch(self.comm, array, used) for array in (self.vertices, shapes.nodes, shapes.curved)
        )
        shapes = shapes.with_nodes(points, curved)
        marks = self.marks.fetched(self.comm, used)
        corners = shapes.corners if marks.skeleton is None else marks.skeleton
        cells = RootCells(shapes.map.cell, vertices, corners)
        return _as_simplices(cells, shapes, marks) if self.cut else (cells, shapes, marks)


def _as_simplices(boxes: RootCells, shapes: Pieces, marks: bg.Marks) -> _Roots:
    """Cut boxes into simplices. Curved tetrahedra are slow, so a warped face becomes triangles."""
    simplices = Subsimplices.of(Subcells.whole(boxes, np.arange(len(shapes))))
    marks = simplices.marks(marks)
    bent = shapes.map.degree > 1
    straight, shapes = cut(shapes, boxes.corners, simplex_degree(shapes.map) if bent else 1)
    vertices = boxes.keys(simplices.parts, simplices.reference)
    return (
        RootCells(shapes.map.cell, vertices, straight),
        replace(shapes, curved=shapes.curved & bent),
        replace(marks, skeleton=straight if bent else None),
    )


class Leaves:
    """Subcells of a forest that cover its domain, grouped into polytopes.

    Leaves can be the support of a mesh, with the same methods as a :class:`Background`. All methods
    are collective.

    Args:
        forest: The forest.
        table: A row for each piece. The pieces of a polytope are on one rank, and the polytope's
            tree is the label of its coarsest ancestor.

    Attributes:
        table: A row for each piece, sorted by polytope.
        parts: The pieces as subcells.
        marks: The marks of the pieces.
        given_cells: The given cell of each of the root cells of ``parts``.
    """

    def __init__(self, forest: Forest, table: Ints) -> None:
        self.forest = forest
        self.comm = forest.comm
        self.precision = forest.host.geometry.x.dtype if forest.host else np.dtype(float)
        self.lineage = (forest.lineage, "cut") if forest.cut else forest.lineage
        self.host = forest.host
        self.table = table = table[sorting(*table.T[[CELL_TREE, CELL_NODE, TREE, NODE]])]
        self.parts, self._roots, marks = forest.parts(*self.addresses())
        self.given_cells = marks.labels
        first, polytopes = polytopes_of(table)
        roots = self.parts.roots
        outer = self.parts.on_whole_facets
        bent = marks.skeleton is not None or self._roots.map.degree > 1
        self.marks = replace(
            marks,
            labels=first_index(self.comm, len(first)) + polytopes,
            cell_codes=marks.cell_codes[roots],
            facet_codes=np.where(outer, marks.facet_codes[roots], 0),
            faces=np.where(outer, marks.faces[roots], -1),
            skeleton=self.parts.corners if bent else None,
        )
        #: The marks of the DOLFINx mesh that has been made, for as long as that mesh is in use.
        self._made: WeakKeyDictionary[Mesh, bg.Marks] = WeakKeyDictionary()

    def background(self) -> Background:
        """Return a DOLFINx mesh of simplices under the polytopes."""
        recent = self.forest.recent
        known = [item for item in recent if item.mesh in self._made]
        known = known or [Background(*item) for item in self._made.items()]
        if on_any_rank(self.comm, not known):
            known = [conforming_mesh(self.comm, self.parts, self._roots, self.marks)]
            self._made = WeakKeyDictionary({known[0].mesh: known[0].marks})
        if known[0] not in recent:
            recent.append(known[0])
        return known[0]

    def shapes(self) -> Pieces:
        """Return the shapes of the pieces."""
        parts = self.parts
        roots = self._roots.take(parts.roots)
        nodes, cut = roots.nodes, parts.proper
        if roots.map.degree == 1:
            nodes[cut] = parts.cells.weights(parts.reference[cut]) @ nodes[cut]
        else:
            reference = Map(roots.map.cell).push_forward(parts.reference[cut], roots.map.nodes)
            nodes[cut] = roots.map.push_forward(nodes[cut], reference)
        return roots.with_nodes(nodes)

    def vertices(self) -> tuple[Floats, Ints]:
        """Return the coordinates of the vertices, and the vertices of each piece."""
        points, numbers = self.parts.vertices()
        if self.marks.skeleton is not None:
            points[numbers] = self.shapes().corners
        return points, numbers

    def addresses(self) -> tuple[Ints, Ints]:
        """Return the tree of each piece, and its node in that tree."""
        return self.table[:, TREE], self.table[:, NODE]

    def sides(self, shapes: Pieces, piece_polytopes: Ints) -> Sides:
        """List where the pieces meet other polytopes or the boundary, given each one's polytope.

        Of two facets that overlap, the smaller one gives both sides their shape.
        """
        count = self.parts.facet_trees.shape[1]
        polytopes = piece_polytopes.repeat(count)
        others, ranks, larger = self._match(polytopes)
        small = np.flatnonzero(others != polytopes)
        pieces, outward = facets_of(shapes, *np.divmod(small, count))

        inner = np.flatnonzero(others[small] >= 0)
        route = Route(self.comm, ranks[small[inner]])
        facets = np.append(small, route.send(larger[small[inner]]))
        nodes, curved, outward, others = (
            np.concatenate([local, route.send(sent[inner])])
            for local, sent in (
                (pieces.nodes, pieces.nodes),
                (pieces.curved, pieces.curved),
                (outward, -outward),
                (others[small], polytopes[small]),
            )
        )
        # Congruent cells get their sides in the same order.
        order = np.lexsort((*nodes.mean(axis=1).T, facets))
        return Sides(
            facets[order] // count,
            facets[order] % count,
            pieces.with_nodes(nodes[order], curved[order]),
            outward[order],
            others[order],
            partial(_add_over_sides, route, inner, order),
        )

    def check_unmoved(self) -> None:
        """Do nothing, since users cannot reach the coordinates."""

    def _match(self, polytopes: Ints) -> Ints:
        """Find the facet across each facet of each piece, given the polytope that has it.

        Returns:
            The polytope across each, or -1 on the boundary, and the rank and the position of its
            facet. A facet that contains the facets across it gets its own polytope.
        """
        twins = self.parts.twins().ravel()
        asked = np.flatnonzero((twins < 0) | (polytopes[twins] != polytopes))
        result = np.zeros((3, len(twins)), dtype=np.int64)
        result[0] = polytopes  # across the other facets lies the same polytope

        keys = self.parts.facet_trees.ravel()[asked]
        route = Route(self.comm, keys % self.comm.size)
        rows = keys, self.parts.facet_nodes.ravel()[asked], polytopes[asked], asked
        keys, nodes, polytopes, positions = route.send(np.column_stack(rows)).T
        outer = trees.containers(keys, nodes)
        inner = outer >= 0
        others = np.where(inner, polytopes[outer], -1)
        others[outer[inner]] = polytopes[outer[inner]]
        answers = np.column_stack([others, route.sources[outer], positions[outer]])
        result[:, asked] = route.reply(answers).T
        return result


def _add_over_sides(route: Route, inner: Ints, order: Ints, values: Ints) -> Ints:
    """Add up the values of both sides of each facet.

    The last of the sides came along ``route``, from the ``inner`` sides of the sending ranks.
    """
    sums = np.empty_like(values)
    sums[order] = values
    received = slice(len(sums) - len(route.sources), None)
    sums[received] += route.send(sums[inner])
    sums[inner] = route.reply(sums[received])
    return sums[order]
