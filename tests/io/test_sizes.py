"""From the file to the checkpoint, a rank needs no more memory for a mesh of more ranks."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from foam_cases import bricks, ends, write_case
from foam_decomposition import decompose
from formats_samples import one_worker  # noqa: F401
from shares import on_first_rank, read_share

import dolfinx_stvem as stvem
from dolfinx_stvem.formats.openfoam import portions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.support.tessellated import Tessellated

COMM = MPI.COMM_WORLD
pytest.importorskip("h5py")
meshio = pytest.importorskip("meshio")

#: The cells along each side of a rank's cube.
SIDE = 6


def write_bar(folder, ranks):
    """Write one cube of bricks for each rank, as a case with its decomposition and as XDMF."""
    points, cells = bricks(SIDE * ranks, SIDE, SIDE)
    points = points * [ranks, 1, 1]
    whole = write_case(folder, points, cells, ends, style="binary compact")
    decompose(whole, folder, np.arange(len(cells)) // SIDE**3, "binary compact collated")
    hexahedra = [cell[0] + [cell[1][i] for i in (0, 3, 2, 1)] for cell in cells]
    meshio.Mesh(points, [("hexahedron", hexahedra)]).write(folder / "bar.xdmf")


def peaks(comm, folder):
    """Return the most bytes that each stage allocates on this rank."""
    found = {}

    def measure(stage, work, *arguments):
        tracemalloc.start()
        try:
            result = work(*arguments)
            found[stage] = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        return result

    measure("case", read_share, folder, comm)
    measure("xdmf", read_share, folder / "bar.xdmf", comm)
    V = stvem.SlabSpace(measure("mesh", stvem.io.read_mesh, comm, folder), 0, scheme="tensor")
    slab = stvem.solve(stvem.HeatProblem(source=1.0), V, [0, 1]).slabs[0]
    measure("series", stvem.io.VTKWriter(folder / "bar.pvd").write, slab, 1)
    measure("checkpoint", stvem.io.write_checkpoint, folder / "state.h5", slab)
    measure("resuming", stvem.io.read_checkpoint, folder / "state.h5", V)
    return found


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="it compares several ranks with one")
def test_the_memory_of_a_rank_depends_on_its_share_alone(folder, monkeypatch):
    monkeypatch.setattr(portions, "PORTION", 1000)
    on_first_rank(write_bar, folder / "all", COMM.size)
    write_bar(own := folder / str(COMM.rank), 1)
    peaks(MPI.COMM_SELF, own)  # this pays for what is made only once
    together, alone = peaks(COMM, folder / "all"), peaks(MPI.COMM_SELF, own)
    for stage in alone:
        assert COMM.allreduce(together[stage] / alone[stage], MPI.MAX) < 1.75, stage


@pytest.mark.ranks
def test_files_are_written_and_read_without_the_background(folder, monkeypatch):
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(COMM, 12, dim=3, lloyd=0), 0, scheme="tensor")
    slab = stvem.solve(stvem.HeatProblem(source=1.0), V, [0, 1]).slabs[0]
    monkeypatch.delattr(Tessellated, "background")
    monkeypatch.delattr(MeshData, "skeleton")  # nor with a copy of all tetrahedra
    monkeypatch.delattr(MeshData, "skeleton_locator")
    stvem.io.VTKWriter(folder / "u.pvd").write(slab)
    stvem.io.write_checkpoint(folder / "u.h5", slab)
    assert stvem.io.read_checkpoint(folder / "u.h5", V).t1 == 1
