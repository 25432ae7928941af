"""XDMF files, of which each rank reads a share: the mesh and the warnings are those of one rank."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from formats_samples import XDMF, one_worker  # noqa: F401
from shares import on_first_rank, read_share, same_shares

import dolfinx_stvem as stvem

pytestmark = pytest.mark.ranks
COMM = MPI.COMM_WORLD
pytest.importorskip("h5py")
meshio = pytest.importorskip("meshio")

#: A row of eight triangles in the plane y = 2, and a point that none has.
POINTS = np.array([*((x, 2.0, z) for x in range(5) for z in (0, 1)), (9, 9, 9)])
TRIANGLES = np.arange(8)[:, None] + [0, 1, 2]


def check(path, **options):
    """Compare the shares of all ranks with what one rank reads, and return this rank's."""
    shares, said = [], []
    for comm in (COMM, MPI.COMM_SELF):
        with warnings.catch_warnings(record=True, action="always") as caught:
            shares.append(read_share(path, comm, **options))
        said.append([str(warning.message) for warning in caught])
    same_shares(*shares, comm=MPI.COMM_SELF)
    assert said[0] == said[1]
    return shares[0], " ".join(said[0])


def write(path, *arguments, storage="HDF", **arrays):
    on_first_rank(
        lambda: meshio.Mesh(*arguments, cell_data=arrays).write(path, data_format=storage)
    )
    return path


def test_a_mesh_of_dolfinx_with_its_tags(folder):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 2, 2)
    with dolfinx.io.XDMFFile(COMM, folder / "box.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, marker in {3: lambda x: x[0] < 0.4, 2: lambda x: x[0] > 0.99}.items():
            entities = dolfinx.mesh.locate_entities(mesh, dim, marker)
            mesh.topology.create_connectivity(dim, 3)
            tags = dolfinx.mesh.meshtags(mesh, dim, entities, dim)
            tags.name = f"set{dim}"
            file.write_meshtags(tags, mesh.geometry)
    share = check(folder / "box.xdmf")[0]
    assert share.num_cells <= 72 // COMM.size + 1
    polytopes = stvem.io.read_mesh(COMM, folder / "box.xdmf")
    problem = stvem.HeatProblem(source={3: 3.0}, bcs=[stvem.DirichletBC(0.0, 2)])
    u = stvem.solve_steady(problem, stvem.SlabSpace(polytopes, 0, scheme="tensor"))
    assert u.heat_flow(2) == pytest.approx(-1)


@pytest.mark.parametrize("storage", ["Binary", "HDF", "XML"])
def test_second_files_with_other_numbers_for_the_points(folder, storage):
    path = write(folder / "a.xdmf", POINTS, [("triangle", TRIANGLES)], storage=storage)
    other = POINTS[::-1].astype(np.float32)
    lines = [("line", [[1, 2], [9, 10], [8, 10]])]
    facets = write(folder / "b.xdmf", other, lines, storage=storage, f=[[1, 2, 2]])
    cells = [("triangle", 10 - TRIANGLES[[6, 0, 1]])]
    cells = write(folder / "c.xdmf", other, cells, storage=storage, f=[[4, 5, 4]])
    share = check(path, facet_tags=facets, cell_tags=cells)[0]
    assert (list(share.cell_groups), list(share.facet_groups)) == ([4, 5], [1, 2])


def test_arrays_are_judged_on_all_cells(folder):
    """On the first cells alone, each of these would look different."""
    arrays = {
        "grain": [[0, 1, 2, 3, 4, 5, 6, 0]],
        "material": [[1, 1, 1, 1, 1, 1, 1, 1.5]],
        "boundary": [[0] * 8],
    }
    path = write(folder / "a.xdmf", POINTS, [("triangle", TRIANGLES)], storage="XML", **arrays)
    share, said = check(path)
    assert list(share.cell_groups) == list(range(7)) and "'grain' is taken" in said


def test_mixed_elements_that_span_the_shares(folder):
    points = [*POINTS[:10, ::2], (0.5, -0.1), (0, 0.5), (0.5, 0.5)]
    cells = [("triangle6", [[0, 1, 2, 11, 12, 10]]), ("triangle", TRIANGLES[1:])]
    lines = [("line", [[0, 9], [8, 9], [1, 3], [1, 8]])]
    share, said = check(write(folder / "a.xdmf", points, cells + lines, storage="XML"))
    assert "2 line element(s)" in said and COMM.allreduce(len(share.curved)) == 1


def test_one_polyhedron_is_longer_than_a_share(folder):
    faces = "16 4 3 0 1 2 3 0 1 4 3 1 2 4 3 0 2 4"
    text = XDMF.replace("1.25 0", "1.25 6").replace('"14"', '"26"').replace("3 4 0 1 2 3", faces)
    on_first_rank((folder / "a.xdmf").write_text, text)
    assert COMM.allreduce(check(folder / "a.xdmf")[0].num_cells) == 1


def test_a_fault_in_one_share_is_raised_on_all_ranks(folder):
    wrong = np.append(TRIANGLES, [[8, 9, 11]], axis=0)
    with pytest.raises(ValueError, match=r"a\.xdmf: line \d+, row 8 of .*vertex 11 is out of"):
        stvem.io.read_mesh(COMM, write(folder / "a.xdmf", POINTS, [("triangle", wrong)]))
    path = write(folder / "b.xdmf", POINTS, [("triangle", TRIANGLES)], storage="XML")
    lines = [("line", [[0, 1], [9, 10]])]
    sibling = write(folder / "b_facets.xdmf", POINTS[::-1], lines, storage="XML", f=[[1, 2]])
    with pytest.raises(ValueError, match=r"b_facets\.xdmf: .*\[9\.0, 9\.0, 9\.0\]"):
        stvem.io.read_mesh(COMM, path, facet_tags=sibling)
    assert "No facet tags are taken" in check(path)[1]
