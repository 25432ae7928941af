"""VTK files in the encodings that VTK writes, and with the quirks of other writers."""

import sys

import numpy as np
import pytest
from formats_samples import (
    CELLS,
    POINTS,
    VTK,
    VTU,
    is_house,
    one_worker,  # noqa: F401
    rows,
    volumes,
    write,
)

from dolfinx_stvem.formats import isolation, read

pytestmark = pytest.mark.serial
pytest.importorskip("vtkmodules")

HEADER = "# vtk DataFile Version 3.0\n\nASCII\n"
CUBE = [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)]
PYRAMID = [5, 4, 0, 1, 3, 2, 3, 0, 1, 4, 3, 1, 3, 4, 3, 4, 2, 3, 3, 0, 2, 4]


def solids():
    """One solid of each kind, with the tags 10 to 16, and a pixel with the tag 17."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    grid, points = vtkUnstructuredGrid(), vtkPoints()
    points.SetData(numpy_to_vtk(np.array(CUBE, dtype=float), deep=True))
    points.GetData().GetRange(-1)  # makes the writers add metadata
    grid.SetPoints(points)
    grid.Allocate(8)
    cells = [
        (12, [0, 1, 3, 2, 4, 5, 7, 6]),
        (42, PYRAMID),
        (10, [0, 1, 2, 4]),
        (11, range(8)),
        (13, [0, 1, 2, 4, 5, 6]),
        (42, PYRAMID),
        (14, [0, 1, 3, 2, 4]),
        (8, range(4)),
    ]
    for code, nodes in cells:
        ids = vtkIdList()
        for node in nodes:
            ids.InsertNextId(node)
        grid.InsertNextCell(code, ids)
    for name, values in {"id": np.arange(8), "MaterialIDs": np.arange(10, 18)}.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    return grid


def save(path, settings):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = (
        vtkUnstructuredGridWriter if path.suffix == ".vtk" else vtkXMLUnstructuredGridWriter
    )()
    for key, value in settings.items():
        getattr(writer, f"Set{key}")(value)
    writer.SetInputData(solids())
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize(
    ("suffix", "settings"),
    [
        ("vtu", {"DataMode": 0}),
        ("vtu", {"DataMode": 1, "CompressorType": 2}),
        ("vtu", {"DataMode": 2}),
        ("vtu", {"DataMode": 2, "EncodeAppendedData": 0, "CompressorType": 0, "ByteOrder": 0}),
        *(("vtk", {"FileType": kind, "FileVersion": v}) for kind in (1, 2) for v in (42, 51)),
    ],
    ids=str,
)
def test_mixed_solids_in_every_encoding(tmp_path, suffix, settings):
    path = save(tmp_path / f"solids.{suffix}", settings)
    mesh = read(path)
    assert volumes(mesh) == pytest.approx([1, 1 / 3, 1 / 6, 1, 1 / 2, 1 / 3, 1 / 3])
    assert {tag: c.tolist() for tag, c in mesh.cell_groups.items()} == {
        10 + i: [i] for i in range(7)
    }
    assert rows(mesh.facet_groups[17]) == [[0, 1, 3, 2]]
    data = path.read_bytes()
    if suffix == "vtu":
        path.write_bytes(data.replace(b'Cells="8"', b'Cells="5"'))
        with pytest.raises(ValueError, match="8 numbers where 5 are announced"):
            read(path)
    path.write_bytes(data[: data.find(b"CELL_TYPES") + 20 if suffix == "vtk" else -50])
    with pytest.raises(ValueError, match=rf"solids\.{suffix}: (line|byte) \d+"):
        read(path)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
def test_files_of_meshio(tmp_path, suffix, binary):
    meshio = pytest.importorskip("meshio")
    cells = [("quad", np.int32(CELLS[:1])), ("triangle", np.int32(CELLS[1:]))]
    data = {"region": [np.int32([-1]), np.int32([2])], "flag": [np.uint8([0]), np.uint8([1])]}
    path = tmp_path / f"house.{suffix}"
    meshio.Mesh(np.c_[POINTS, np.zeros(5)], cells, cell_data=data).write(path, binary=binary)
    with pytest.warns(UserWarning, match="those of 'region', and not taken from 'flag'"):
        mesh = read(path)
    assert is_house(mesh)
    assert list(mesh.cell_groups) == [-1, 2]
    assert list(read(path, cell_tags="flag").cell_groups) == [0, 1]


def test_offsets_and_types_stored_as_floats(tmp_path):
    text = VTU.replace('Int32" Name="off', 'Float64" Name="off').replace("UInt8", "Float64")
    assert is_house(read(write(tmp_path, "house.vtu", text)))


def test_polygonal_and_structured_data(tmp_path):
    text = VTK.replace("UNSTRUCTURED_GRID", "POLYDATA").replace("CELLS", "POLYGONS")
    assert is_house(read(write(tmp_path, "house.vtk", text.replace("CELL_TYPES 2\n7\n5\n", ""))))
    text = HEADER + "DATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 2 1\n"
    assert volumes(read(write(tmp_path, "image.vtk", text))) == pytest.approx([2, 2])


def test_bezier_cells_are_taken_as_straight(tmp_path):
    text = VTK.replace("2 9", "2 12").replace("3 3 2 4", "6 3 2 4 0 1 0").replace("7\n5", "7\n76")
    with pytest.warns(UserWarning, match="taken as straight"):
        assert is_house(read(write(tmp_path, "house.vtk", text)))


@pytest.mark.parametrize("name", ["material%20#", "#material", "material#1"])
@pytest.mark.parametrize(
    "header", ["SCALARS {} int 1\nLOOKUP_TABLE default", "FIELD a 1\n{} 1 2 int"]
)
def test_a_comment_sign_in_the_name_of_an_array(tmp_path, name, header):
    text = VTK.replace("SCALARS material int 1\nLOOKUP_TABLE default", header.format(name))
    path = write(tmp_path, "house.vtk", text)
    assert list(read(path, cell_tags=name.replace("%20", " ")).cell_groups) == [1, 2]


@pytest.mark.parametrize("nodes", ["0 1 2 4 4 4 4 4", "0 1 2 2 4 4 4 4", "0 0 1 2 0 0 4 4"])
def test_a_hexahedron_with_four_vertices_is_a_tetrahedron(tmp_path, nodes):
    points = " ".join(map(str, np.ravel(CUBE)))
    text = f"DATASET UNSTRUCTURED_GRID POINTS 8 int {points} CELLS 1 9 8 {nodes} CELL_TYPES 1 12"
    assert volumes(read(write(tmp_path, "one.vtk", HEADER + text))) == pytest.approx([1 / 6])


def test_a_valid_file_is_not_called_damaged(tmp_path):
    assert is_house(read(write(tmp_path, "new.vtk", VTK.replace("Version 2.0", "Version 4.9"))))
    strings = "FIELD a 2\nwords 1 2 string\npoints\ncells\nTIME 1 1 double\n0.5\nPOINTS"
    assert is_house(read(write(tmp_path, "field.vtk", VTK.replace("POINTS", strings))))
    with pytest.raises(ValueError, match="no cells") as error:
        read(write(tmp_path, "cloud.vtk", VTK[: VTK.index("CELLS")]))
    assert "damaged" not in str(error.value)


def test_a_complaint_of_vtk_is_an_error(tmp_path, capfd):
    with pytest.raises(ValueError, match=r"house\.vtu: .*VTK reports"):
        read(write(tmp_path, "house.vtu", VTU.replace(">4 7<", ">4 70<")))
    assert capfd.readouterr() == ("", "")


def test_a_crash_of_the_library_is_an_error(tmp_path, monkeypatch):
    script = write(tmp_path, "crash.py", "import os; os.kill(os.getpid(), 9)")
    with isolation.shared_worker() as worker:
        worker.stop()
    monkeypatch.setattr(isolation, "_SCRIPT", script)
    with pytest.raises(ValueError, match=r"house\.vtu: .*the library stopped"):
        read(write(tmp_path, "house.vtu", VTU))


def test_without_vtk_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(ImportError, match="pip install vtk"):
        read(write(tmp_path, "house.vtu", VTU))
