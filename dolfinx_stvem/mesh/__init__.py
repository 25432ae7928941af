"""Meshes of polytopes. Every function here is collective."""

from dolfinx_stvem.mesh._create import create_polytopal, create_voronoi
from dolfinx_stvem.mesh._from_dolfinx import agglomerate, from_dolfinx
from dolfinx_stvem.mesh._polytopal import PolytopalMesh
from dolfinx_stvem.mesh._quality import Quality

__all__ = [
    "PolytopalMesh",
    "Quality",
    "agglomerate",
    "create_polytopal",
    "create_voronoi",
    "from_dolfinx",
]
