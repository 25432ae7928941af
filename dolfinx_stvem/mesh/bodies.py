"""The connected parts of a mesh, across ranks."""

import numpy as np

from dolfinx_stvem.geometry.clusters import connected_parts
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Bools
from dolfinx_stvem.util.parallel import Halo, on_any_rank


def connected_to(mesh: MeshData, facets: Bools) -> Bools:
    """Tell whether a chain of neighbours leads from each cell to a marked facet, on any rank."""
    sides = mesh.facets.of_cells
    parts = connected_parts((sides.values, len(facets) + sides.rows), len(facets) + mesh.num_cells)
    of_facets, of_cells = np.split(parts, [len(facets)])
    halo = Halo(mesh.facets.index_map)
    while True:  # each round crosses one border between ranks
        reached = np.isin(of_facets, of_facets[facets])
        facets = halo.add(reached * 1.0) > 0
        if not on_any_rank(mesh.comm, facets & ~reached):
            return np.isin(of_cells, of_facets[facets])
