"""The tables with which a checkpoint holds its own mesh."""

import json

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.simplices import facet_vertices
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.io.container import Header, Tables
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.refine.refinement import balanced_ranks
from dolfinx_stvem.mesh.refine.roots import as_forest, coarsest
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.forest import CELL_NODE, NODE, TREE, Forest, Leaves, polytopes_of
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import Comm, Route, collective, fetch, reduce

_MARKS = "labels", "cell_codes", "facet_codes", "faces"


def pack(mesh: MeshData) -> tuple[Header, Tables]:
    """Return the header and tables of a mesh and of its coarsest ancestor. This is collective."""
    leaves = mesh.support if isinstance(mesh.support, Leaves) else coarsest(as_forest(mesh))
    forest = leaves.forest
    shapes = forest.shapes
    marks = forest.marks
    tables: Tables = {
        "roots/nodes": shapes.nodes,
        "roots/curved": shapes.curved.astype(np.int8),
        "roots/vertices": forest.vertices,
        **{f"roots/{name}": getattr(marks, name).astype(np.int64) for name in _MARKS},
        "pieces/address": leaves.table,
        "pieces/cell": leaves.marks.labels,
    }
    if marks.skeleton is not None:
        tables["roots/skeleton"] = marks.skeleton
    description = {
        "cell": shapes.map.cell,
        "degree": shapes.map.degree,
        "affine": bool(shapes.affine),
        "cut": bool(forest.cut),
        "merge_facets": bool(mesh.merge_facets),
        "elevation": marks.elevation,
        "cell_tags": _pack_tags(marks.cell_tags),
        "facet_tags": _pack_tags(marks.facet_tags),
    }
    return {"mesh": json.dumps(description)}, tables


def unpack(comm: Comm, header: Header, tables: Tables) -> tuple[MeshData, Ints]:
    """Make a mesh from equal shares of its tables. This is collective.

    Returns:
        The mesh, and the row that each of its polytopes has in the tables of the cells.

    Raises:
        KeyError, ValueError, TypeError: If the tables do not describe a mesh.
    """
    counts = [len(tables[name]) for name in ("roots/nodes", "cells/centroid")]
    num_roots, num_cells = reduce(comm, counts)
    with collective(comm):
        description = json.loads(header["mesh"])
        kind = Map(description["cell"], description["degree"])
        curved = tables["roots/curved"].astype(bool)
        marks = bg.Marks(
            labels=tables["roots/labels"],
            cell_codes=tables["roots/cell_codes"],
            facet_codes=tables["roots/facet_codes"],
            faces=tables["roots/faces"],
            cell_tags=_unpack_tags(description["cell_tags"]),
            facet_tags=_unpack_tags(description["facet_tags"]),
            skeleton=tables.get("roots/skeleton"),
            elevation=tuple(description["elevation"]),
        )
        shapes = Pieces(kind, tables["roots/nodes"], curved, description["affine"])
        forest = Forest(comm, shapes, tables["roots/vertices"], marks, cut=description["cut"])
        rows = np.column_stack([tables["pieces/address"], tables["pieces/cell"]])
        _check(forest, rows, num_roots * forest.trees_per_root, num_cells)
    centroids = tables["cells/centroid"]
    ranks = balanced_ranks(comm, centroids, np.ones(len(centroids)), force=True)
    ranks = fetch(comm, ranks, rows[:, -1])
    rows = Route(comm, ranks).send(rows)
    leaves = Leaves(forest, rows[:, :-1])
    cells = rows[polytopes_of(rows)[0], -1]
    return MeshData(leaves, merge_facets=description["merge_facets"]), cells


def _check(forest: Forest, rows: Ints, num_trees: float, num_cells: float) -> None:
    """Refuse tables of the wrong shapes, and numbers that point at nothing."""
    kind = forest.shapes.map
    marks = forest.marks
    count = len(forest.shapes)
    facets = count, len(facet_vertices(kind.cell))
    shapes = [
        (forest.shapes.nodes, (count, *kind.nodes.shape)),
        (forest.vertices, (count, len(kind.corners))),
        *((array, (count,)) for array in (forest.shapes.curved, marks.labels, marks.cell_codes)),
        *((array, facets) for array in (marks.facet_codes, marks.faces)),
        (rows, (len(rows), 5)),
    ]
    if any(array.shape != shape for array, shape in shapes):
        raise ValueError("a table of the mesh has the wrong shape")
    bounds = [
        (marks.cell_codes, 0, len(marks.cell_tags.sets)),
        (marks.facet_codes, 0, len(marks.facet_tags.sets)),
        (rows[:, TREE], 0, num_trees),
        (rows[:, -1], 0, num_cells),
        (rows[:, [NODE, CELL_NODE]], 1, 2 * trees.ROOT),
    ]
    if any(((array < low) | (array >= high)).any() for array, low, high in bounds):
        raise ValueError("a number of the mesh is out of range")


def _pack_tags(tags: Tags) -> dict[str, object]:
    """Describe the tags that are numbers. Markers are functions, and are read again."""
    sets = [sorted(int(tag) for tag in tag_set if isinstance(tag, int)) for tag_set in tags.sets]
    return {"sets": sets, "names": {name: int(tag) for name, tag in tags.names.items()}}


def _unpack_tags(description: Header) -> Tags:
    return Tags(tuple(map(frozenset, description["sets"])), dict(description["names"]))
