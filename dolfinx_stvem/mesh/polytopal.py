"""The mesh of polytopes, as users see it."""

from __future__ import annotations

from collections.abc import Callable

import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_stvem.geometry.listed.description import POLYTOPES
from dolfinx_stvem.mesh.build.tagging import with_cell_tags
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.quality import Quality, assess
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade
from dolfinx_stvem.util.parallel import Comm


class PolytopalMesh(Facade[MeshData]):
    """Polytopes that are unions of the cells of a distributed DOLFINx mesh, the background.

    Make one with a function of :mod:`dolfinx_stvem.mesh` or with
    :func:`dolfinx_stvem.io.read_mesh`. Each polytope lives on one rank. Arrays describe the
    polytopes of this rank, in the order in which they were given.
    """

    @property
    def comm(self) -> Comm:
        """The ranks that share the mesh."""
        return self._record.comm

    @property
    def dim(self) -> int:
        """The space dimension."""
        return self._record.dim

    @property
    def background(self) -> Mesh:
        """The DOLFINx mesh whose cells make up the polytopes.

        For a mesh that adaptivity has made, it is built on demand. All ranks must then ask for it.
        For any other mesh, one rank may ask alone.
        """
        return self._record.support.background().mesh

    @property
    def num_cells(self) -> int:
        """The number of polytopes on this rank."""
        return self._record.num_cells

    @property
    def num_cells_global(self) -> int:
        """The number of polytopes on all ranks."""
        return self._record.num_cells_global

    @property
    def centroids(self) -> Floats:
        """The centroid of each polytope, shape ``(num_cells, 3)``."""
        return self._record.centroids

    @property
    def volumes(self) -> Floats:
        """The length, area or volume of each polytope."""
        return self._record.cells.measures.copy()

    @property
    def diameters(self) -> Floats:
        """The largest distance between two vertices of each polytope."""
        return self._record.diameters.copy()

    @property
    def cell_tags(self) -> dict[int, str | None]:
        """The cell tags of the whole mesh, each with its name if it has one."""
        return self._record.marks.cell_tags.listing

    @property
    def facet_tags(self) -> dict[int, str | None]:
        """The facet tags of the whole mesh, each with its name if it has one."""
        return self._record.marks.facet_tags.listing

    def with_cell_tags(
        self, tags: npt.ArrayLike | Callable[[Floats], npt.ArrayLike]
    ) -> PolytopalMesh:
        """Give each polytope a tag that materials and sources can refer to. This is collective.

        Args:
            tags: An integer or a name for each polytope of this rank, in the order of
                :attr:`centroids`, or a function that returns these for the centroids ``x`` of the
                shape ``(3, n)``. Names get the tags 1, 2, ... in alphabetical order.

        Returns:
            A new mesh with the same polytopes and facet tags, whose only cell tags are these.

        Example:
            >>> grains = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 20)
            >>> tagged = grains.with_cell_tags(lambda x: np.where(x[0] < 0.5, "iron", "slag"))
            >>> tagged.cell_tags
            {1: 'iron', 2: 'slag'}
        """
        return PolytopalMesh(with_cell_tags(self._record, tags))

    def quality(self) -> Quality:
        """Measure how well the polytopes meet the assumptions of the error analysis.

        Returns:
            The measures of this rank's polytopes. Printing them gives a report on the whole mesh.
        """
        return assess(self._record)

    def __repr__(self) -> str:
        mesh = self._record
        measure = ("length:", "area:", "volume:")[mesh.dim - 1]
        facets = mesh.facets.layout.size_global
        smallest, largest = mesh.diameter_range
        pieces = f"{mesh.num_pieces_global} cells of type {mesh.cells.pieces.map.cell}"
        pieces += ", with hanging nodes" if isinstance(mesh.support, Leaves) else ""
        return (
            f"PolytopalMesh of {mesh.num_cells_global} {POLYTOPES[mesh.dim]} in {mesh.dim}D on "
            f"{mesh.comm.size} rank(s)\n"
            f"  facets:     {facets}, of which {mesh.num_boundary_facets_global} on the boundary\n"
            f"  {measure:11} {mesh.volume:.6g}\n"
            f"  diameters:  {smallest:.3g} to {largest:.3g}\n"
            f"  background: {pieces}\n"
            f"  cell tags:  {mesh.marks.cell_tags.describe()}\n"
            f"  facet tags: {mesh.marks.facet_tags.describe()}"
        )
