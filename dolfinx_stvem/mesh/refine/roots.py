"""The creation of a forest from a mesh, with the markers of a problem as tags on its roots.

A refinement inherits these tags. It must not evaluate the markers again: a marker that is true on a
circle is false between the vertices.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import Marker, with_markers
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.forest import Forest, Leaves
from dolfinx_stvem.util.parallel import Route, first_index, on_any_rank, owners
from dolfinx_stvem.util.timing import stage


@stage("refinement")
def create_forest(mesh: MeshData, markers: Sequence[Marker] = ()) -> Leaves:
    """Create a forest whose coarsest mesh is the given one. This is collective.

    Returns:
        Pieces with the polytopes of the mesh, on the same ranks and in the same order.
    """
    mesh = without_hanging_nodes(mesh)
    forest = as_forest(mesh)
    marks = replace(with_markers(mesh, markers), labels=forest.marks.labels)
    # Curved or non-affine boxes are cut: the skeletons of their halves would not fill theirs.
    shapes = forest.shapes
    cut = not shapes.map.simplex and (mesh.curved or (mesh.dim == 3 and not shapes.affine))
    return coarsest(replace(forest, marks=marks, cut=cut))


def without_hanging_nodes(mesh: MeshData) -> MeshData:
    """Return the same polytopes on pieces that can be roots. This is collective."""
    if on_any_rank(mesh.comm, mesh.support.addresses()[1] != trees.ROOT):
        return MeshData(mesh.support.background(), merge_facets=mesh.merge_facets)
    return mesh


def as_forest(mesh: MeshData) -> Forest:
    """Return a forest whose roots are the pieces of a mesh. This is collective.

    The pieces must have no hanging nodes.
    """
    support = mesh.support
    marks = replace(mesh.marks, labels=mesh.positions[mesh.polytopes])
    if isinstance(support, Leaves):
        return Forest(mesh.comm, mesh.shapes, support.parts.keys, marks, host=support.host)
    return forest_on(support.background(), mesh.shapes, marks)


def forest_on(background: Background, shapes: Pieces, marks: bg.Marks) -> Forest:
    """Return a forest whose roots are the cells of a DOLFINx mesh, given their shapes and marks."""
    host = background.mesh
    vertices = bg.global_nodes(host)[0][bg.cell_nodes(host)].astype(np.int64)
    return Forest(background.comm, shapes, vertices, marks, background.lineage, host)


def coarsest(forest: Forest, gather: bool = False) -> Leaves:
    """Return the roots of a forest as the leaves of its coarsest mesh.

    With ``gather``, the roots of each polytope are moved to one rank, which is collective.
    """
    labels = forest.marks.labels.repeat(forest.trees_per_root)
    roots = np.full(len(labels), trees.ROOT)
    tree_numbers = first_index(forest.comm, len(labels)) + np.arange(len(labels))
    table = np.column_stack([tree_numbers, roots, labels, roots])
    if gather:
        table = Route(forest.comm, labels % forest.comm.size).send(table)
    return Leaves(forest, table)


def with_inherited_markers(mesh: MeshData, markers: Sequence[Marker]) -> MeshData:
    """Return a refined mesh with more markers as tags, evaluated on its coarsest mesh."""
    leaves = mesh.support
    known = mesh.marks.facet_tags
    if not isinstance(leaves, Leaves) or all(known.having(marker).any() for marker in markers):
        return mesh
    forest = leaves.forest
    roots = coarsest(replace(forest, cut=False), gather=True)
    marks = with_markers(MeshData(roots, merge_facets=mesh.merge_facets), markers)
    positions, _ = roots.addresses()
    route = Route(mesh.comm, owners(mesh.comm, len(forest.shapes), positions))
    codes = route.send(marks.facet_codes)[np.argsort(route.send(positions))]
    marks = replace(forest.marks, facet_codes=codes, facet_tags=marks.facet_tags)
    return MeshData(
        Leaves(replace(forest, marks=marks), leaves.table), merge_facets=mesh.merge_facets
    )
