"""The search for the cells of a checkpoint in a mesh, by their positions."""

from dataclasses import replace
from math import factorial

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.simplices import split, volumes
from dolfinx_stvem.io.container import Header, Tables
from dolfinx_stvem.mesh.build.grouping import join
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Locator, PointLocation
from dolfinx_stvem.util.arrays import Floats, Ints, lengths, sum_rows
from dolfinx_stvem.util.parallel import fetch, first_index, on_any_rank


def largest_pieces(mesh: MeshData) -> Floats:
    """Return the corners of each polytope's largest piece in the skeleton, which has its anchor."""
    cells = mesh.cells
    sizes = cells.piece_measures
    # The first of those that are equal up to round-off, so that each run takes the same.
    least = (1 - 1e-9) * cells.members.reduce(np.maximum, sizes)
    large = np.flatnonzero(sizes >= least.repeat(cells.members.counts))
    largest = large[large.searchsorted(cells.members.offsets[:-1])]
    if mesh.marks.skeleton is None:
        return cells.pieces.corners_of(largest)
    return mesh.marks.skeleton[mesh.piece_cells[largest]]


def stored_mesh(mesh: MeshData, header: Header, tables: Tables) -> tuple[MeshData, Tables | None]:
    """Find the stored polytopes in a mesh, or rebuild a stored agglomerate on its background.

    Returns:
        The mesh that has them, and their rows. The latter are None if they are not found.
    """
    if (header["dim"], header["cells_per_polytope"]) != (mesh.dim, mesh.agglomeration):
        return mesh, None
    cells = _matching_cells(mesh, header, tables)
    if cells is None and mesh.agglomeration:
        rows = _deliver(mesh.skeleton_locator, np.arange(len(mesh.polytopes)), tables, "background")
        if rows is not None:
            marks = replace(mesh.marks, labels=rows["background/label"])
            mesh = join(
                mesh.support.background().mesh, marks, mesh.agglomeration, mesh.merge_facets
            )
            cells = _matching_cells(mesh, header, tables)
    return mesh, cells


def _deliver(locator: Locator, targets: Ints, tables: Tables, group: str) -> Tables | None:
    """Return a group's rows in the order of their targets, or None unless they match one to one.

    Args:
        locator: The search structure over some pieces.
        targets: The target of a row whose anchor lies in each of these pieces.
        tables: Rows with an anchor point each.
        group: The prefix of the tables to deliver.
    """
    comm = locator.comm
    anchors = tables[f"{group}/anchor"]
    probe = PointLocation(locator, anchors, regions=targets, strictly=True)
    order = np.argsort(targets[probe.cells])
    count = targets.max(initial=-1) + 1
    matched = np.array_equal(targets[probe.cells][order], np.arange(count))
    if on_any_rank(comm, not matched) or comm.allreduce(len(anchors) - count):
        return None
    numbers = first_index(comm, len(anchors)) + np.arange(len(anchors), dtype=float)
    rows = probe.deliver(numbers)[order].astype(np.int64)
    return {name: fetch(comm, tables[name], rows) for name in tables if name.startswith(group)}


def _matching_cells(mesh: MeshData, header: Header, tables: Tables) -> Tables | None:
    """Return the rows of this rank's polytopes, or None if the file has other polytopes."""
    if mesh.comm.allreduce(len(tables["cells/anchor"])) != mesh.num_cells_global:
        return None
    # If the mesh was made as before, the anchors lie in the same pieces, and no others are needed.
    largest = Pieces.straight(mesh.cells.pieces.map.cell, largest_pieces(mesh))
    locator = Locator(mesh.comm, largest, mesh.support.precision)
    cells = _deliver(locator, np.arange(mesh.num_cells), tables, "cells")
    cells = cells or _deliver(mesh.skeleton_locator, mesh.polytopes, tables, "cells")
    if cells is not None and not differ(mesh, cells, mesh.cells.centroids, mesh.cells.measures):
        return cells
    # The first release took curved cells as straight, and so stored the skeleton's measures. It
    # also cut listed faces that are warped along diagonals, which may pass an anchor.
    slack = _share_in_warps(mesh) if header["version"] == 1 else 0.0
    if cells is None and on_any_rank(mesh.comm, slack):
        by_centroids = tables | {"cells/anchor": tables["cells/centroid"]}
        cells = _deliver(mesh.skeleton_locator, mesh.polytopes, by_centroids, "cells")
    if cells is None or differ(mesh, cells, *_skeleton_measures(mesh), slack):
        return None
    return cells


def differ(
    mesh: MeshData, cells: Tables, centroids: Floats, measures: Floats, slack: Floats | float = 0.0
) -> bool:
    """Tell whether any stored cell has another centroid or volume, beyond a relative slack."""
    shifts = np.abs(cells["cells/centroid"] - centroids).max(axis=1) / mesh.diameters
    gains = np.abs(cells["cells/volume"] / measures - 1)
    round_off = 1e-7 + 1e-15 * lengths(centroids) / mesh.diameters
    return on_any_rank(mesh.comm, shifts + gains > round_off + 2 * slack)


def _share_in_warps(mesh: MeshData) -> Floats:
    """Bound the share of each polyhedron that depends on how its listed faces are cut."""
    facets = mesh.facets
    warped = np.flatnonzero(~facets.regions.flat & ~facets.merged & (mesh.dim == 3))
    thicknesses = 1 / lengths(facets.regions.frames_in_space(warped).axes).max(axis=1)
    sizes = np.zeros(len(facets.regions))
    sizes[warped] = thicknesses * facets.regions.measures[warped]
    sides = facets.of_cells
    return np.bincount(sides.rows, sizes[sides.values], mesh.num_cells) / mesh.cells.measures


def _skeleton_measures(mesh: MeshData) -> tuple[Floats, Floats]:
    """Return the centroid and the volume of each polytope's skeleton."""
    simplices = split(mesh.skeleton)
    sizes = np.abs(volumes(simplices)) / factorial(mesh.dim)
    measures = sum_rows(mesh.polytopes, sizes.sum(axis=1), mesh.num_cells)
    moments = np.einsum("ns,nsi->ni", sizes, simplices.mean(axis=2))
    return sum_rows(mesh.polytopes, moments, mesh.num_cells) / measures[:, None], measures
