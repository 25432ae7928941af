"""The simplices that stand for this rank's cells in a picture."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.simplices import extents, inward_planes, split
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot.slicing import negative_part, subdivide, zero_set
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, dot
from dolfinx_stvem.util.parallel import Comm, reduce

#: A curved mesh is drawn as about this many straight cells, with 2 to 8 to an edge of each piece.
_STRAIGHT_CELLS = 20_000

#: A field is sampled this many times across a line or a surface, unless that takes too many
#: simplices.
_SAMPLES_ACROSS = {1: 600, 2: 120}
_MOST_SIMPLICES = 300_000


class Plane(NamedTuple):
    """A cut. What lies on the side that the unit normal points to is taken away."""

    point: Floats
    normal: Floats

    def heights(self, x: Floats) -> Floats:
        """Return the signed distances of points from the plane."""
        return (x - self.point) @ self.normal


class Tiles(NamedTuple):
    """Simplices of the shape ``(n, corners, gdim)``, and the polytope of each."""

    simplices: Floats
    cells: Ints


class Subtiles(NamedTuple):
    """Simplices within tiles: their corners' barycentric coordinates, and the tile of each."""

    weights: Floats
    parents: Ints

    def of(self, tiles: Tiles) -> Tiles:
        """Return the subtiles as tiles, given the tiles that they lie in."""
        return Tiles(self.weights @ tiles.simplices[self.parents], tiles.cells[self.parents])


class ClippedTiles(NamedTuple):
    """Simplices that fill some cells or facets, and the parts of them that a picture shows."""

    whole: Tiles
    shown: Subtiles


def gather(comm: Comm, rows: Array) -> Any:
    """Return all ranks' rows on rank 0, and None on the others."""
    parts = comm.gather(rows)
    return None if parts is None else np.concatenate(parts)


def surface(mesh: MeshData, cut: Plane | None = None) -> list[ClippedTiles]:
    """Return the cells, or in 3D the surface of what a cut leaves of the body."""
    pieces = mesh.cells.pieces
    owners = mesh.cells.members.rows
    if mesh.dim < 3:
        return [_uncut(_straightened(mesh, pieces, owners))]
    facets = mesh.facets
    outer = facets.regions.members.take(facets.boundary).values
    behind = mesh.polytopes[facets.piece_cells[outer]]
    boundary = _straightened(mesh, facets.regions.pieces.take(outer), behind)
    if cut is None:
        return [_uncut(boundary)]
    heights = cut.heights(pieces.map.hull(pieces.nodes))
    crossed = np.flatnonzero((heights < 0).any(axis=1) & (heights >= 0).any(axis=1))
    solid = _straightened(mesh, pieces.take(crossed), owners[crossed])
    section = Subtiles(*zero_set(_corners(solid), cut.heights(solid.simplices)))
    kept = Subtiles(*negative_part(_corners(boundary), cut.heights(boundary.simplices)))
    return [ClippedTiles(solid, section), ClippedTiles(boundary, kept)]


def shown_tiles(clipped: list[ClippedTiles]) -> Tiles:
    """Return the shown segments or triangles of some clipped tiles, in their order."""
    simplices, cells = zip(*(shown.of(whole) for whole, shown in clipped), strict=True)
    return Tiles(np.concatenate(simplices), np.concatenate(cells))


def _uncut(tiles: Tiles) -> ClippedTiles:
    return ClippedTiles(tiles, Subtiles(_corners(tiles), np.arange(len(tiles.cells))))


def _corners(tiles: Tiles) -> Floats:
    """Return the barycentric coordinates of each tile's own corners."""
    count, corners, _ = tiles.simplices.shape
    return np.broadcast_to(np.eye(corners), (count, corners, corners))


def facet_segments(mesh: MeshData, facets: Ints) -> Floats:
    """Return the owned facets among the given ones, as segments in 2D and as points in 1D."""
    regions = mesh.facets.regions
    chosen = regions.members.take(facets[facets < mesh.facets.layout.size_local]).values
    pieces = regions.pieces.take(chosen)
    return pieces.corners if mesh.dim == 1 else _straightened(mesh, pieces, chosen).simplices


def _straightened(mesh: MeshData, pieces: Pieces, cells: Ints) -> Tiles:
    """Cut some pieces of a mesh, or of its facets, into simplices that follow their shapes."""
    divisions = round((_STRAIGHT_CELLS / mesh.num_pieces_global) ** (1 / mesh.dim))
    divisions = int(np.clip(divisions, 2, 8)) if mesh.curved else 1
    kind = pieces.map
    reference = subdivide(split(kind.corners[None])[0], divisions).reshape(-1, kind.dim)
    points = kind.push_forward(pieces.nodes, reference)
    count = len(reference) // (kind.dim + 1)
    return Tiles(points.reshape(-1, kind.dim + 1, mesh.dim), cells.repeat(count))


def fine_subtiles(mesh: MeshData, tiles: Tiles) -> Subtiles:
    """Split tiles until a field looks smooth if it is linear on each. This is collective."""
    corners = tiles.simplices.shape[1]
    dim = corners - 1
    size = np.ptp(mesh.bounding_box(), axis=0).max()
    wanted = extents(tiles.simplices) / size * _SAMPLES_ACROSS[dim]
    count = reduce(mesh.comm, (np.ceil(wanted) ** dim).sum())
    divisions = np.ceil(wanted * min(1, _MOST_SIMPLICES / count) ** (1 / dim) - 1e-6).clip(1)
    weights = []
    parents = []
    for n in np.union1d(divisions, [1]):  # which is not empty on a rank without tiles
        chosen = np.flatnonzero(divisions == n)
        pattern = subdivide(np.eye(corners)[None], int(n))[0]
        weights.append(np.tile(pattern, (len(chosen), 1, 1)))
        parents.append(chosen.repeat(len(pattern)))
    return Subtiles(np.concatenate(weights), np.concatenate(parents))


def elements_over(space: Discretisation, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
    """Find the elements of a slab that stand over a segment. Curved cells count as straight.

    Returns:
        The cell of each, and their extents ``(n, 2)`` as fractions of the segment and of the slab.
    """
    simplices = split(space.mesh.cells.pieces.corners)
    cells = space.mesh.cells.members.rows.repeat(simplices.shape[1])
    simplices = simplices.reshape(-1, *simplices.shape[2:])
    origins, normals = inward_planes(simplices)
    depths = dot(start - origins, normals)
    slopes = normals @ (end - start)
    crossings = -depths / np.where(slopes == 0, 1, slopes)
    low = np.where(slopes > 0, crossings, 0).max(axis=1, initial=0)
    high = np.where(slopes < 0, crossings, 1).min(axis=1, initial=1)
    met = np.flatnonzero((low < high) & ((slopes != 0) | (depths > 0)).all(axis=1))
    met = met[np.argsort(low[met])]

    runs = np.flatnonzero(np.diff(cells[met], prepend=-1))  # of simplices of one polytope
    cells = cells[met[runs]]
    spans = np.column_stack([low[met[runs]], np.maximum.reduceat(high[met], runs)])
    elements = Ragged.consecutive(space.substeps[cells])
    cells = cells[elements.rows]
    durations = (elements.positions[:, None] + np.arange(2)) / space.substeps[cells, None]
    return cells, spans[elements.rows], durations
