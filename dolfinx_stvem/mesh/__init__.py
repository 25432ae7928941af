"""Meshes of polytopes. Every function here is collective."""

from dolfinx_stvem.mesh.build.create import create_polytopal, create_voronoi
from dolfinx_stvem.mesh.build.grouping import agglomerate, from_dolfinx
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.quality import Quality

__all__ = [
    "PolytopalMesh",
    "Quality",
    "agglomerate",
    "create_polytopal",
    "create_voronoi",
    "from_dolfinx",
]
