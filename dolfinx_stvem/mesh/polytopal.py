"""The mesh of polytopes."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.batching import padded_size
from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.simplices import (
    QUAD_EDGES,
    any_warped,
    extents,
    round_off,
    split,
    volumes,
)
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.facets import find_facets
from dolfinx_stvem.mesh.locate import Locator
from dolfinx_stvem.mesh.quality import Quality, assess
from dolfinx_stvem.util.arrays import Floats, Ragged, chunks, classify, groups, offsets_of
from dolfinx_stvem.util.checks import ReadOnly
from dolfinx_stvem.util.parallel import Comm, collective, reduce


class PolytopalMesh(ReadOnly):
    """Polytopes that are unions of the cells of a distributed DOLFINx mesh, the background.

    Make one with a function of :mod:`dolfinx_stvem.mesh` or with
    :func:`dolfinx_stvem.io.read_mesh`. Each polytope lives on one rank. Arrays describe the
    polytopes of this rank, in the order in which they were given.
    """

    def __init__(self, background: Mesh, marks: bg.Marks, agglomeration: float = 0.0) -> None:
        self._background = background
        self._marks = marks
        #: For an agglomerate, whose shapes depend on the ranks, the cells per polytope.
        self._agglomeration = agglomeration
        first, self._polytopes = classify(marks.labels)
        self._labels = marks.labels[first]
        self._codes = marks.cell_codes[first]
        corners = bg.cell_corners(background)
        with collective(self.comm):
            _check_cells(corners)
            self._check_tags()
        shape = [any_warped(corners) if corners.shape[1] == 8 else 0, _any_curved(corners)]
        warped, curved = reduce(self.comm, shape) > 0

        members = Ragged.from_rows(self._polytopes)
        cells = members.values
        offsets = members.offsets
        corners = corners[members.values]
        if warped:
            corners = split(corners).reshape(-1, 4, 3)
            cells = np.repeat(cells, 24)
            offsets = 24 * offsets
        affine = warped or not curved
        self._cells = Regions(corners, offsets, affine)
        #: The background cell that each piece of ``_cells`` lies in.
        self._piece_cells = cells.astype(np.int32)
        self._facets = find_facets(background, marks, self._polytopes, warped, affine)

        self._diameters = self._measure_diameters()
        counts = [self.num_cells, self._facets.index_map.size_local, len(self._facets.boundary)]
        self._counts = reduce(self.comm, counts).astype(int).tolist()
        if self._counts[0] == 0:
            raise ValueError("The mesh has no cells: give at least one.")
        self._volume = float(reduce(self.comm, self.volumes.sum()))
        sizes = [self._diameters.max(initial=0), -self._diameters.min(initial=np.inf)]
        self._sizes = np.abs(reduce(self.comm, sizes, MPI.MAX))[::-1]

    @property
    def comm(self) -> Comm:
        """The ranks that share the mesh."""
        return self._background.comm

    @property
    def dim(self) -> int:
        """Space dimension."""
        return self._background.topology.dim

    @property
    def background(self) -> Mesh:
        """The DOLFINx mesh whose cells make up the polytopes."""
        return self._background

    @property
    def num_cells(self) -> int:
        """Number of polytopes on this rank."""
        return len(self._cells)

    @property
    def num_cells_global(self) -> int:
        """Number of polytopes on all ranks."""
        return self._counts[0]

    @property
    def centroids(self) -> Floats:
        """Shape ``(num_cells, 3)``."""
        return np.pad(self._cells.centroids, ((0, 0), (0, 3 - self.dim)))

    @property
    def volumes(self) -> Floats:
        """Lengths, areas or volumes, shape ``(num_cells,)``."""
        return self._cells.measures.copy()

    @property
    def diameters(self) -> Floats:
        """Largest distance between two vertices, shape ``(num_cells,)``."""
        return self._diameters.copy()

    @property
    def cell_tags(self) -> dict[int, str | None]:
        """The cell tags of the whole mesh, each with its name if it has one."""
        return self._marks.cell_tags.listing

    @property
    def facet_tags(self) -> dict[int, str | None]:
        """The facet tags of the whole mesh, each with its name if it has one."""
        return self._marks.facet_tags.listing

    def quality(self) -> Quality:
        """Measure how well each polytope meets the assumptions of the error analysis."""
        return assess(self.comm, self._cells, self._facets, self._diameters)

    def __repr__(self) -> str:
        cells, facets, boundary = self._counts
        kind = ("intervals", "polygons", "polyhedra")[self.dim - 1]
        measure = ("length", "area", "volume")[self.dim - 1]
        pieces = self._background.topology.index_map(self.dim).size_global
        return (
            f"PolytopalMesh of {cells} {kind} in {self.dim}D on {self.comm.size} rank(s)\n"
            f"  facets:     {facets}, of which {boundary} on the boundary\n"
            f"  {measure + ':':11} {self._volume:.6g}\n"
            f"  diameters:  {self._sizes[0]:.3g} to {self._sizes[1]:.3g}\n"
            f"  background: {pieces} cells of type {bg.cell_name(self._background)}\n"
            f"  cell tags:  {self._marks.cell_tags.describe()}\n"
            f"  facet tags: {self._marks.facet_tags.describe()}"
        )

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._background)

    def _check_tags(self) -> None:
        mixed = np.flatnonzero(self._marks.cell_codes != self._codes[self._polytopes])
        if len(mixed):
            polytope = self._polytopes[mixed[0]]
            codes = np.unique(self._marks.cell_codes[self._polytopes == polytope])
            raise ValueError(
                f"The cells with label {self._labels[polytope]} have different cell tags "
                f"({self._marks.cell_tags.describe(codes)}). A polytope is of one material: "
                "split the label along the interface."
            )

    def _measure_diameters(self) -> Floats:
        x = bg.coordinates(self._background)
        nodes = bg.cell_nodes(self._background)
        pairs = np.unique(self._polytopes[:, None] * len(x) + nodes)
        owners, points = np.divmod(pairs, max(1, len(x)))
        vertices = Ragged(points, offsets_of(np.bincount(owners)))
        squares = np.zeros(len(vertices))
        sizes = padded_size(vertices.counts)
        for members in groups(sizes):
            size = sizes[members[0]]
            for part in chunks(len(members), size**2):
                cloud = x[vertices.padded(members[part], size)[0]]
                cloud -= cloud[:, :1]
                norms = (cloud**2).sum(axis=2)
                for rows in chunks(size, size):
                    gram = cloud[:, rows] @ cloud.transpose(0, 2, 1)
                    far = (norms[:, rows, None] + norms[:, None] - 2 * gram).max(axis=(1, 2))
                    squares[members[part]] = np.maximum(squares[members[part]], far)
        return np.sqrt(squares)


def _any_curved(corners: Floats) -> bool:
    """Whether a quadrilateral or hexahedron is not an affine image of the reference cell."""
    _, count, dim = corners.shape
    if count == dim + 1:
        return False
    edges = corners - corners[:, :1]
    affine = (np.arange(count)[:, None] >> np.arange(dim) & 1) @ edges[:, 2 ** np.arange(dim)]
    allowed = 1e-14 * extents(corners) + round_off(corners)
    return bool((np.abs(edges - affine).max(axis=(1, 2)) > allowed).any())


def _check_cells(corners: Floats) -> None:
    """Refuse background cells that are flat, fold over or are not finite."""
    if not np.isfinite(corners).all():
        raise ValueError("The mesh has coordinates that are not finite. Mend or remove them.")
    for part in chunks(len(corners), 300):
        cells = corners[part]
        signed = volumes(split(cells))
        total = signed.sum(axis=1, keepdims=True)
        wrong = (signed * np.sign(total) <= 0).any(axis=1)
        if cells.shape[1:] == (4, 2):
            turns = volumes(cells[:, np.column_stack([QUAD_EDGES, np.roll(QUAD_EDGES[:, 1], -1)])])
            wrong |= (turns * np.sign(total) < -1e-10 * np.abs(total)).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"The cell with the vertices {cells[np.argmax(wrong)].tolist()} has no volume, "
                "crosses itself or is not convex. DOLFINx lists the vertices of quadrilaterals and "
                "hexahedra in tensor order; for other shapes use create_polytopal."
            )
