"""XDMF meshes: one grid has the cells, and others, in this file or a second one, have tags."""

import os
from pathlib import Path
from typing import TypeGuard

import numpy as np

from dolfinx_stvem.formats.elements.tag_arrays import TagChooser, TagSources
from dolfinx_stvem.formats.parsing.errors import errors_in_file, existing_file
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.formats.xdmf.grids import XdmfFile, XdmfGrid
from dolfinx_stvem.formats.xdmf.matching import VertexFinder, find_cells
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Ints, Ragged, unique
from dolfinx_stvem.util.checks import FilePath

#: Names under which the facet tags of ``{}.xdmf`` are found without being asked for.
_SIBLINGS = ("{}_facets", "{}_facet_tags", "{}_boundaries", "facet_{}")

_CLASHING = (
    "The tags {} are left out, as an earlier grid uses the tag %d too. Choose one by "
    "its name, with cell_tags= or facet_tags=."
)
_UNUSED_GRID = "The grid(s) {} are left out, as they give no tags to cells or facets."
_UNREAD_SIBLING = "No facet tags are taken from beside the mesh, and that file is left out. {}"


def read(path: Path, tag_sources: TagSources, ranks: Ranks) -> Description:
    """Read a share of the largest grid of the highest dimension, with the tags of the others."""
    document = XdmfFile(path, ranks)
    grids = document.grids()
    mesh = max(grids, key=lambda grid: (grid.elements.dim, ranks.sum(len(grid.elements.shapes))))
    dim = mesh.elements.dim
    files = [existing_file(given) if _is_file(given) else None for given in tag_sources]
    cell_file, facet_file = files
    names = TagSources(
        *(None if file else given for given, file in zip(tag_sources, files, strict=True))
    )

    # The tags in a second file replace the tags in the mesh's file.
    chooser = TagChooser(names, dim, cell_file is None, facet_file is None, ranks)
    others = [grid for grid in grids if grid is not mesh]
    functions = document.functions(len(mesh.elements.shapes))
    if tag_sources.cell_tags is None and any(grid.elements.dim == dim for grid in others):
        chooser.record_unused(functions)  # MeshTags are better evidence
        functions = {}
    chooser.tag(mesh.elements, functions | mesh.arrays, mesh.for_tags)
    for grid in others:
        chooser.tag(grid.elements, grid.arrays, grid.for_tags)
        _add_cell_tags(mesh, grid)
        _add_facet_tags(mesh, grid)
        if grid.elements.dim < dim - 1 or (grid.elements.dim < dim and not grid.arrays):
            leave_out(_UNUSED_GRID, f"{grid.name!r} at {grid.place}")
    chooser.finish()
    document.report_unread()

    if cell_file is not None:
        _add_file(mesh, cell_file, dim)
    if facet_file is not None:
        _add_file(mesh, facet_file, dim - 1)
    elif not mesh.elements.groups_of(dim - 1) and (sibling := _sibling(path)):
        try:
            with ranks.together():
                _add_file(mesh, sibling, dim - 1)
        except (ValueError, FileNotFoundError) as error:
            leave_out(_UNREAD_SIBLING, str(error))
    return mesh.elements.describe(mesh.points)


def _is_file(given: FilePath | None) -> TypeGuard[FilePath]:
    """Tell whether an argument stands for a second file, and not for an array."""
    if not isinstance(given, str):
        return given is not None
    return given.lower().endswith((".xdmf", ".xmf")) or os.path.isfile(os.path.expanduser(given))


def _sibling(path: Path) -> Path | None:
    candidates = (path.with_stem(pattern.format(path.stem)) for pattern in _SIBLINGS)
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _add_file(mesh: XdmfGrid, path: Path, dim: int) -> None:
    """Add the tags of a dimension from a second file, and its cell tags if the mesh has none."""
    top = mesh.elements.dim
    with errors_in_file(path):
        document = XdmfFile(path, mesh.elements.ranks)
        grids = document.grids(mesh.points)
        untagged = not mesh.elements.groups_of(top)
        chooser = TagChooser(TagSources(), top, untagged, dim < top, mesh.elements.ranks)
        has_arrays = any(grid.arrays for grid in grids)
        for grid in grids:
            arrays = grid.arrays if has_arrays else document.functions(len(grid.elements.shapes))
            chooser.tag(grid.elements, arrays, grid.for_tags or grid.elements.dim == dim)
            _add_facet_tags(mesh, grid)
        for grid in grids:
            if grid.elements.groups_of(top):
                _add_cell_tags(mesh, grid)
        if not mesh.elements.groups_of(dim):
            raise ValueError(
                f"The file has no {'cell' if dim == top else 'facet'} tags. It needs a grid of "
                f"dimension {dim} with one Attribute of integers on its cells."
            )
        chooser.finish()


def _add_facet_tags(mesh: XdmfGrid, grid: XdmfGrid) -> None:
    """Append the tagged facets of another grid to the elements of the mesh."""
    dim = mesh.elements.dim - 1
    rows = grid.elements.rows(dim)
    tagged = grid.elements.groups_of(dim)
    if not tagged:
        return
    facets = grid.elements.corners(rows)
    if _has_other_points(grid, mesh):
        facets = _renumber(facets, grid, _vertices_of(mesh))
    added = mesh.elements.add_facets(facets)
    _merge(mesh, grid, {(dim, tag): added[np.searchsorted(rows, m)] for tag, m in tagged.items()})


def _add_cell_tags(mesh: XdmfGrid, grid: XdmfGrid) -> None:
    """Find the cells of another grid in the mesh, and give them its tags."""
    dim = mesh.elements.dim
    ranks = mesh.elements.ranks
    rows = grid.elements.rows(dim)
    if not ranks.any(len(rows)):
        return
    cells = mesh.elements.rows(dim)
    mesh_cells = mesh.elements.corners(cells)
    grid_cells = grid.elements.corners(rows)
    if _has_other_points(grid, mesh):
        # Of two equal points in the mesh, both sides get the same one.
        vertices = _vertices_of(mesh)
        mesh_cells = _renumber(mesh_cells, mesh, vertices)
        grid_cells = _renumber(grid_cells, grid, vertices)
    found = find_cells(mesh_cells, grid_cells, ranks)
    start = ranks.start(len(grid.elements.shapes))
    if np.any(found < 0):
        stranger = start + rows[np.argmin(found)]
        raise _mismatch_error(grid, f"its cell {stranger} is not a cell of the mesh")
    new = {}
    for tag, members in grid.elements.groups_of(dim).items():
        own = ranks.to_holders(len(cells), found[np.searchsorted(rows, members)])[1]
        new[dim, tag] = unique(cells[own])
    _merge(mesh, grid, new)


def _merge(mesh: XdmfGrid, grid: XdmfGrid, new: dict[tuple[int, int], Ints]) -> None:
    """Add the groups of a grid, unless another one has used their tags for something else."""
    known = mesh.elements.groups
    clashes = [key for key in new if key in known and not np.array_equal(known[key], new[key])]
    if clashes := sorted(mesh.elements.ranks.union(clashes)):
        leave_out(_CLASHING % clashes[0][1], f"{', '.join(map(repr, grid.arrays))} at {grid.place}")
    else:
        known.update(new)


def _has_other_points(grid: XdmfGrid, mesh: XdmfGrid) -> bool:
    return mesh.elements.ranks.any(not np.array_equal(grid.points, mesh.points))


def _vertices_of(mesh: XdmfGrid) -> VertexFinder:
    return VertexFinder(mesh.points, mesh.elements.nodes.values, mesh.elements.ranks)


def _renumber(rows: Ragged, grid: XdmfGrid, vertices: VertexFinder) -> Ragged:
    """Replace the points of a grid in some rows by the vertices of the mesh that lie there."""
    needed, inverse = np.unique(rows.values, return_inverse=True)
    x = grid.elements.ranks.fetch(grid.points, needed)
    found = vertices.find(x)
    if np.any(found < 0):
        point = x[np.argmin(found)].tolist()
        raise _mismatch_error(grid, f"its point {point} is not a vertex of the mesh")
    return Ragged(found[inverse], rows.offsets)


def _mismatch_error(grid: XdmfGrid, reason: str) -> ValueError:
    """Make the error for a grid that does not fit the mesh."""
    return ValueError(
        f"{grid.place}: this grid belongs to another mesh, as {reason}. Write one mesh per file, "
        "and its tags from that same mesh."
    )
