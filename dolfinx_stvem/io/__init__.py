"""Files: meshes in, ParaView series and checkpoints out. Every function here is collective."""

from dolfinx_stvem.io.checkpoint import read_checkpoint, write_checkpoint
from dolfinx_stvem.io.meshes import read_mesh
from dolfinx_stvem.io.series import VTKWriter
from dolfinx_stvem.solution.checkpoint import Checkpoint

__all__ = ["Checkpoint", "VTKWriter", "read_checkpoint", "read_mesh", "write_checkpoint"]
