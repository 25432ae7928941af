"""XDMF meshes: one grid has the cells, and others, in this file or a second one, have tags."""

import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.formats.elements import distinct
from dolfinx_stvem.formats.errors import naming
from dolfinx_stvem.formats.xdmf_grids import Document, Grid
from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.geometry.loops import find_rows
from dolfinx_stvem.util.arrays import Ints, Ragged

#: Names under which the facet tags of ``{}.xdmf`` are found without being asked for.
_SIBLINGS = ("{}_facets", "{}_facet_tags", "{}_boundaries", "facet_{}")


def read(path: Path, facet_tags: Path | None = None) -> Description:
    """Read the largest grid of the highest dimension, with the tags of all the others."""
    grids = Document(path).grids()
    mesh = max(grids, key=lambda grid: (grid.elements.dim, len(grid.elements.shapes)))
    dim = mesh.elements.dim
    if facet_tags is not None:  # they replace those in the mesh's own file
        mesh.elements.groups = {k: v for k, v in mesh.elements.groups.items() if k[0] == dim}
    for grid in grids:
        if grid is not mesh:
            _add_cell_tags(mesh, grid)
            if facet_tags is None:
                _add_facet_tags(mesh, grid)
    if facet_tags is not None:
        _add_file(mesh, facet_tags)
    elif not _has_facet_tags(mesh) and (sibling := _sibling(path)):
        try:
            _add_file(mesh, sibling)
        except (ValueError, FileNotFoundError) as error:
            warnings.warn(f"No facet tags are taken from beside {path}. {error}", stacklevel=2)
    return mesh.elements.describe(mesh.points)


def _sibling(path: Path) -> Path | None:
    candidates = (path.with_stem(pattern.format(path.stem)) for pattern in _SIBLINGS)
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _has_facet_tags(mesh: Grid) -> bool:
    return bool(mesh.elements.groups_of(mesh.elements.dim - 1))


def _add_file(mesh: Grid, path: Path) -> None:
    """Add the facet tags of a second file, and its cell tags if the mesh has none."""
    with naming(path):
        grids = Document(path).grids(mesh.points)
        untagged = not mesh.elements.groups
        for grid in grids:
            _add_facet_tags(mesh, grid)
        if not _has_facet_tags(mesh):
            raise ValueError(
                f"The file has no facet tags. It needs a grid of dimension {mesh.elements.dim - 1} "
                "with one Attribute of integers on its cells."
            )
        for grid in grids:
            if untagged and grid.elements.groups:
                _add_cell_tags(mesh, grid)


def _add_facet_tags(mesh: Grid, grid: Grid) -> None:
    """Append the tagged facets of another grid to the elements of the mesh."""
    elements = mesh.elements
    dim = mesh.elements.dim - 1
    rows = grid.elements.rows(dim)
    tagged = grid.elements.groups_of(dim)
    if not tagged:
        return
    facets = grid.elements.corners(rows)
    if not np.array_equal(grid.points, mesh.points):
        facets = _renumber(facets, grid, mesh)
    first = len(elements.shapes)
    elements.shapes = np.concatenate([elements.shapes, grid.elements.shapes[rows]])
    elements.nodes = Ragged.concatenate([elements.nodes, facets])
    _merge(mesh, grid, {(dim, tag): first + np.searchsorted(rows, m) for tag, m in tagged.items()})


def _add_cell_tags(mesh: Grid, grid: Grid) -> None:
    """Find the cells of another grid in the mesh, and give them its tags."""
    dim = mesh.elements.dim
    rows = grid.elements.rows(dim)
    if len(rows) == 0:
        return
    cells = mesh.elements.rows(dim)
    ours = mesh.elements.corners(cells)
    theirs = grid.elements.corners(rows)
    if not np.array_equal(grid.points, mesh.points):
        # Of two equal points in the mesh, both sides get the same one.
        ours = _renumber(ours, mesh, mesh)
        theirs = _renumber(theirs, grid, mesh)
    found = find_rows(ours, theirs, len(mesh.points))
    if np.any(found < 0):
        raise _foreign(grid, f"its cell {rows[np.argmin(found)]} is not a cell of the mesh")
    tagged = grid.elements.groups_of(dim).items()
    new = {(dim, tag): distinct(cells[found[np.searchsorted(rows, m)]]) for tag, m in tagged}
    _merge(mesh, grid, new)


def _merge(mesh: Grid, grid: Grid, new: dict[tuple[int, int], Ints]) -> None:
    """Add the groups of a grid, unless another one has used their tags for something else."""
    known = mesh.elements.groups
    clashes = [key for key in new if key in known and not np.array_equal(known[key], new[key])]
    if clashes:
        warnings.warn(
            f"The tags of the grid at {grid.place} are ignored, as an earlier grid uses the tag "
            f"{clashes[0][1]} too. Write the tags of one dimension as one MeshTags.",
            stacklevel=2,
        )
    else:
        known.update(new)


def _renumber(rows: Ragged, grid: Grid, mesh: Grid) -> Ragged:
    """Replace the points of a grid in some rows by the vertices of the mesh that lie there."""
    wanted, inverse = np.unique(rows.values, return_inverse=True)
    listed = np.append(mesh.elements.nodes.values, mesh.elements.faces.values)
    used = np.flatnonzero(np.bincount(listed))
    x = mesh.points[used]
    distance, nearest = KDTree(x, balanced_tree=False).query(grid.points[wanted])
    far = distance > 1e-6 * np.ptp(x, axis=0).max()  # one file may have single precision
    if far.any():
        point = grid.points[wanted[np.argmax(far)]].tolist()
        raise _foreign(grid, f"its point {point} is not a vertex of the mesh")
    return Ragged(used[nearest][inverse], rows.offsets)


def _foreign(grid: Grid, reason: str) -> ValueError:
    """Make the error for a grid that does not fit the mesh."""
    return ValueError(
        f"{grid.place}: this grid belongs to another mesh, as {reason}. Write one mesh per file, "
        "and its tags from that same mesh."
    )
