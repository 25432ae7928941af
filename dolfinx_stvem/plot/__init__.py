"""Pictures, with Matplotlib and in 3D with PyVista.

The functions that take a mesh or a solution are collective. They gather the picture on rank 0,
return its figure there (in 3D a ``pyvista.Plotter``), and None on the other ranks. With ``path``
they also save it. For large meshes, write a series with :class:`dolfinx_stvem.io.VTKWriter`.
"""

from dolfinx_stvem.plot.frames import animation
from dolfinx_stvem.plot.graphs import convergence, spacetime
from dolfinx_stvem.plot.histories import history
from dolfinx_stvem.plot.pictures import indicators, mesh, solution

__all__ = ["animation", "convergence", "history", "indicators", "mesh", "solution", "spacetime"]
