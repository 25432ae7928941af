"""XDMF files as DOLFINx and meshio write them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from formats_samples import (
    XDMF,
    cell_points,
    facet_area,
    facet_points,
    one_worker,  # noqa: F401
    rows,
    volumes,
    write,
)

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial
h5py = pytest.importorskip("h5py")
meshio = pytest.importorskip("meshio")

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
TRIANGLES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def tagged_box(cell):
    """A mesh with the cell tag 4 where x < 1/2, and the facet tag 7 where x = 1."""
    dm, comm = dolfinx.mesh, MPI.COMM_SELF
    if cell == "interval":
        mesh = dm.create_unit_interval(comm, 4)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dm.create_unit_square(comm, 4, 3, dm.CellType[cell])
    else:
        mesh = dm.create_unit_cube(comm, 2, 2, 1, dm.CellType[cell])
    dim, tags = mesh.topology.dim, []
    for d, value, marker in [(dim, 4, lambda x: x[0] < 0.51), (dim - 1, 7, lambda x: x[0] > 0.99)]:
        entities = dm.locate_entities(mesh, d, marker)
        mesh.topology.create_connectivity(d, dim)
        tags.append(dm.meshtags(mesh, d, entities, np.full(len(entities), value, dtype=np.int32)))
    return mesh, *tags


def save(path, mesh, tags, with_mesh=True, encoding="HDF5"):
    file_type = dolfinx.io.XDMFFile
    with file_type(mesh.comm, path, "w", getattr(file_type.Encoding, encoding)) as file:
        if with_mesh:
            file.write_mesh(mesh)
        for i, tag in enumerate(tags):
            tag.name = f"set{i}"
            file.write_meshtags(tag, mesh.geometry)
        if with_mesh:
            u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
            file.write_function(u, 0.0)
    return path


def check_box(mesh):
    assert volumes(mesh).sum() == pytest.approx(1)
    assert (list(mesh.cell_groups), list(mesh.facet_groups)) == ([4], [7])
    assert volumes(mesh)[mesh.cell_groups[4]].sum() == pytest.approx(0.5)
    assert cell_points(mesh, 4)[:, 0].max() == 0.5
    assert np.all(facet_points(mesh, 7)[:, 0] == 1)
    assert mesh.points.shape[1] == 1 or facet_area(mesh, 7) == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_dolfinx_with_tags_in_one_file(tmp_path, cell, encoding):
    mesh, *tags = tagged_box(cell)
    check_box(read(save(tmp_path / "box.xdmf", mesh, tags, encoding=encoding)))


@pytest.mark.parametrize("with_mesh", [True, False])
def test_dolfinx_with_facet_tags_in_a_second_file(tmp_path, with_mesh):
    mesh, cells, facets = tagged_box("tetrahedron")
    path = save(tmp_path / "box.xdmf", mesh, [cells])
    second = save(tmp_path / "walls.xdmf", mesh, [facets], with_mesh)
    assert not read(path).facet_groups
    check_box(read(path, second))
    second.rename(tmp_path / "box_facets.xdmf")
    check_box(read(path))


def test_two_sets_that_use_one_tag_are_not_mixed(tmp_path):
    mesh, cells, facets = tagged_box("triangle")
    other = dolfinx.mesh.meshtags(mesh, 1, np.array([0], dtype=np.int32), 7)
    with pytest.warns(UserWarning, match="earlier grid uses the tag 7"):
        check_box(read(path := save(tmp_path / "box.xdmf", mesh, [cells, facets, other])))
    assert len(read(path, facet_tags="set2").facet_groups[7]) == 1
    with pytest.raises(ValueError, match="has 'set1', 'set2'"):
        read(path, facet_tags="walls")


def test_cell_tags_in_a_second_file(tmp_path):
    mesh, cells, facets = tagged_box("triangle")
    second = save(tmp_path / "parts.xdmf", mesh, [cells], with_mesh=False)
    check_box(read(save(tmp_path / "box.xdmf", mesh, [facets]), cell_tags=str(second)))


def test_a_function_on_the_cells_gives_tags_unless_there_are_mesh_tags(tmp_path):
    mesh, cells, _ = tagged_box("triangle")
    material = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="material")
    material.interpolate(lambda x: 1 + (x[0] > 0.5))
    for name, tags in {"alone.xdmf": [], "both.xdmf": [cells]}.items():
        with dolfinx.io.XDMFFile(mesh.comm, save(tmp_path / name, mesh, tags), "a") as file:
            file.write_function(material)
    described = read(tmp_path / "alone.xdmf")
    assert cell_points(described, 1)[:, 0].max() == cell_points(described, 2)[:, 0].min() == 0.5
    with pytest.warns(UserWarning, match="those of 'set0', and not taken from 'material'"):
        assert list(read(tmp_path / "both.xdmf").cell_groups) == [4]
    assert list(read(tmp_path / "both.xdmf", cell_tags="material").cell_groups) == [1, 2]


@pytest.mark.parametrize(("kind", "code"), [("UChar", "u1"), ("Short", ">i2"), ("UInt", "<u8")])
def test_raw_data_of_any_type_anywhere_in_a_file(tmp_path, kind, code):
    cells, tags = np.array(TRIANGLES[0][1], code), np.array([3, 4], code)
    write(tmp_path, "all", b"12345" + SQUARE.tobytes() + cells.tobytes() + tags.tobytes())
    item = '<DataItem Name="{}" Format="Binary" Dimensions="{}" Seek="{}" {}>all</DataItem>'.format
    integers = f'NumberType="{kind}" Precision="{cells.itemsize}" '
    integers += f'Endian="{"Big" if ">" in code else "Little"}"'
    text = f"""<Xdmf><Domain>{item("Cells", "2 3", 69, integers)}<Grid>
        <Topology TopologyType="Triangle">
            <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="Cells"]</DataItem>
        </Topology>
        <Geometry GeometryType="XY">{item("x", "4 2", 5, 'Precision="8"')}</Geometry>
        <Attribute Name="material" Center="Cell">
            {item("m", 2, 69 + cells.nbytes, integers)}
        </Attribute>
        <Attribute Name="speed" Center="Cell"><DataItem ItemType="Function"/></Attribute>
        </Grid></Domain></Xdmf>"""
    mesh = read(write(tmp_path, "raw.xmf", text))
    assert np.array_equal(mesh.points, SQUARE) and rows(mesh.loops) == TRIANGLES[0][1]
    assert list(mesh.cell_groups) == [3, 4]
    with pytest.raises(ValueError, match="leads to no DataItem"):
        read(write(tmp_path, "raw.xmf", text.replace('[@Name="Cells"]', "[9]")))


def test_a_structured_grid_is_not_called_damaged(tmp_path):
    text = '<Xdmf><Domain><Grid><Topology Type="2DCoRectMesh"/></Grid></Domain></Xdmf>'
    with pytest.raises(ValueError, match=r"not supported\. Save"):
        read(write(tmp_path, "image.xmf", text))


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_meshio_with_facets_in_another_numbering(tmp_path, storage):
    cells = meshio.Mesh(SQUARE, TRIANGLES, cell_data={"name_to_read": [[5, 6]]})
    points = np.array([[9, 9, 9], [1, 1, 0], [1, 0, 0], [0, 0, 0]], dtype=np.float32)
    facets = meshio.Mesh(points, [("line", [[1, 2], [3, 2]])], cell_data={"f": [[1, 2]]})
    cells.write(tmp_path / "cells.xdmf", data_format=storage)
    facets.write(tmp_path / "lines.xdmf", data_format=storage)
    mesh = read(tmp_path / "cells.xdmf", tmp_path / "lines.xdmf")
    assert {tag: c.tolist() for tag, c in mesh.cell_groups.items()} == {5: [0], 6: [1]}
    assert {tag: rows(f) for tag, f in mesh.facet_groups.items()} == {1: [[2, 1]], 2: [[0, 1]]}


def test_meshio_with_mixed_dimensions_and_second_order(tmp_path):
    points = [*SQUARE, [0.5, -0.1], [1, 0.5], [0.5, 0.5]]
    cells = [("line3", [[0, 1, 4]]), ("triangle6", [[0, 1, 2, 4, 5, 6]]), ("triangle", [[0, 2, 3]])]
    data = {"gmsh:geometrical": [[1], [1], [1]], "gmsh:physical": [[8], [8], [9]]}
    meshio.Mesh(points, cells, cell_data=data).write(tmp_path / "mixed.xdmf")
    mesh = read(tmp_path / "mixed.xdmf")
    ((kind, cells, nodes),) = mesh.curved
    assert (kind.degree, cells.tolist(), nodes[0, 5].tolist()) == (2, [0], [0.5, -0.1])
    assert rows(mesh.loops) == TRIANGLES[0][1]
    assert {tag: c.tolist() for tag, c in mesh.cell_groups.items()} == {8: [0], 9: [1]}
    assert rows(mesh.facet_groups[8]) == [[0, 1]]


def test_polyhedra(tmp_path):
    faces = "16 4 3 0 1 2 3 0 1 4 3 1 2 4 3 0 2 4"
    text = XDMF.replace("1.25 0", "1.25 6").replace('"14"', '"26"')
    with pytest.warns(UserWarning, match="1 of lines are left out"):
        mesh = read(write(tmp_path, "solid.xdmf", text.replace("3 4 0 1 2 3", faces)))
    assert volumes(mesh) == pytest.approx([1])
    assert rows(mesh.facet_groups[2]) == [[3, 2, 4]]


def test_tags_of_another_mesh_are_refused(tmp_path):
    path, second = tmp_path / "cells.xdmf", tmp_path / "lines.xdmf"
    meshio.Mesh(SQUARE, TRIANGLES).write(path)
    meshio.Mesh(2 * SQUARE, [("line", [[0, 1]])], cell_data={"f": [[1]]}).write(second)
    with pytest.raises(ValueError, match=r"^\S*lines\.xdmf: line \d+: .*\[2\.0, 0\.0, 0\.0\]"):
        read(path, second)
    with pytest.raises(ValueError, match="no facet tags"):
        read(path, path)
    with pytest.raises(FileNotFoundError, match="absent"):
        read(path, tmp_path / "absent.xdmf")
    second.rename(tmp_path / "cells_facets.xdmf")
    with pytest.warns(UserWarning, match="another mesh"):
        assert not read(path).facet_groups


def test_one_of_several_meshes_is_not_taken_for_the_whole(tmp_path):
    grid = XDMF[XDMF.index("<Grid") : XDMF.index("</Domain>")]
    text = XDMF.replace(grid, grid + grid.replace(" 0\n", " 5\n"))
    with pytest.raises(ValueError, match="one mesh per file"):
        read(write(tmp_path, "two.xdmf", text))


def test_faults_in_the_hdf5_file(tmp_path):
    path, heavy = tmp_path / "cells.xdmf", tmp_path / "cells.h5"
    meshio.Mesh(SQUARE, TRIANGLES).write(path)
    with h5py.File(heavy, "r+") as file:
        file["data1"][1, 2] = 4
    with pytest.raises(ValueError, match=r"row 1 of cells\.h5:/data1: vertex 4 is out of range"):
        read(path)
    with h5py.File(heavy, "r+") as file:
        del file["data1"]
        file.create_dataset("data1", (10**12, 3), "i8", chunks=(10, 3))
    with pytest.raises(ValueError, match="announces 3000000000000 numbers"):
        read(path)
    heavy.write_bytes(heavy.read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"cells\.h5.*truncated"):
        read(path)
    heavy.unlink()
    with pytest.raises(FileNotFoundError, match=r"cells\.h5"):
        read(path)
