"""MED, Medit and DOLFIN XML, and the formats that are only named."""

import gzip
import struct

import numpy as np
import pytest
from formats_samples import (
    MEDIT,
    POINTS,
    XML,
    contents,
    facet_area,
    is_house,
    named,
    one_worker,  # noqa: F401
    rows,
    volumes,
    write,
)

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial


def med(path, points, blocks):
    """Family -1 is in "one" and "Größe", family -2 in the latter, the first nodes in "base"."""
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w") as file:
        mesh = file.create_group("ENS_MAA/part")
        mesh.attrs["ESP"] = points.shape[1]
        step = mesh.create_group("-01-01")
        step["NOE/COO"] = points.T.ravel()
        step["NOE/FAM"] = 1 * (np.arange(len(points)) < points.shape[1])
        for kind, arrays in blocks.items():
            for name, values in arrays.items():
                step[f"MAI/{kind}/{name}"] = values
        for kind, number, names in [
            ("ELEME", -1, ["one", "Größe"]),
            ("ELEME", -2, ["Größe"]),
            ("NOEUD", 1, ["base"]),
        ]:
            family = file.create_group(f"FAS/part/{kind}/family{number}")
            family.attrs["NUM"] = number
            family["GRO/NOM"] = np.frombuffer(b"".join(n.encode().ljust(80) for n in names), "i1")
    return path


def med_house(path):
    polygons = {"NOD": [1, 2, 3, 4, 4, 3, 5], "INN": [1, 5, 8], "FAM": [-1, -2]}
    return med(path, POINTS, {"POG": polygons, "SE2": {"NOD": [1, 2, 4, 3], "FAM": [-1, -1]}})


def test_med_polygons_with_overlapping_groups(tmp_path):
    mesh = read(med_house(tmp_path / "house.med"))
    assert is_house(mesh)
    assert named(mesh) == ({"one": 1, "Größe": 9 / 8}, {"one": 2, "Größe": 2, "base": 1})


def test_med_polyhedra(tmp_path):
    faces = {"NOD": [1, 2, 3, 1, 2, 4, 2, 3, 4, 1, 3, 4], "INN": [1, 4, 7, 10, 13], "IFN": [1, 5]}
    mesh = read(med(tmp_path / "solid.med", np.eye(4)[:, 1:], {"POE": faces | {"FAM": [-2]}}))
    assert named(mesh) == (pytest.approx({"Größe": 1 / 6}), pytest.approx({"base": 1 / 2}))


def test_med_names_what_is_left_out_and_refuses_other_coordinates(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = med_house(tmp_path / "house.med")
    with h5py.File(path, "r+") as file:
        mesh = file["ENS_MAA/part"]
        mesh.copy("-01-01", "001001")
        mesh["001001/NOE/COO"][:] *= 2
        mesh["-01-01/ARE/SE2/NOD"] = [1, 2]
        mesh.create_group("-01-01/FAC")
    with pytest.warns(UserWarning) as caught:
        assert is_house(read(path))
    later, edges = (str(warning.message) for warning in caught)
    assert "step(s) '001001' are left out" in later and edges.startswith("The edges of the")
    with h5py.File(path, "r+") as file:
        file["ENS_MAA/part"].attrs["REP"] = 1
    with pytest.raises(ValueError, match="Cylindrical"):
        read(path)


def test_a_complete_medit_file_without_cells_is_not_called_truncated(tmp_path):
    with pytest.raises(ValueError, match="has no cells"):
        read(write(tmp_path, "points.mesh", "Dimension 2\nVertices 1\n0 0 0\nEnd\n"))


def test_med_faults(tmp_path):
    import h5py

    path = med_house(tmp_path / "house.med")
    with pytest.raises(ValueError, match=r"cut\.med: bytes 0 to .*truncated"):
        read(write(tmp_path, "cut.med", path.read_bytes()[:-100]))
    for name, change, message in [
        ("POG/INN", {"data": [1, 5, 10**12]}, "MAI/POG, item 0: the offsets"),
        ("SE2/NOD", {"data": [1, 2, 4, 6]}, "MAI/SE2, item 3: vertex 6 is out of range"),
        ("SE2/FAM", {"shape": (10**12,), "dtype": "i8", "chunks": True}, "announces 1000000000000"),
    ]:
        with h5py.File(med_house(path), "r+") as file:
            blocks = file["ENS_MAA/part/-01-01/MAI"]
            del blocks[name]
            blocks.create_dataset(name, **change)
        with pytest.raises(ValueError, match=message):
            read(path)
    with h5py.File(med_house(path), "r+") as file:
        file.copy("ENS_MAA/part", "ENS_MAA/second")
    with pytest.raises(ValueError, match="2 meshes, 'part', 'second'"):
        read(path)


def test_medit_with_other_sections_and_in_binary(tmp_path):
    meshio = pytest.importorskip("meshio")
    extra = 'Geometry\n"my Triangles.geo"\nRequiredEdges 1 1\nEdges'
    mesh = read(write(tmp_path, "house.mesh", MEDIT.replace("Edges", extra).replace("1.25", "1.1")))
    assert mesh.points[4, 1] == 1.1
    assert (list(mesh.cell_groups), rows(mesh.facet_groups[3])) == ([1, 2], [[0, 1]])

    path = tmp_path / "house.meshb"
    meshio.read(write(tmp_path, "house.mesh", MEDIT.replace("ted 1", "ted 2"))).write(path)
    assert contents(read(path)) == contents(read(tmp_path / "house.mesh"))
    data = path.read_bytes()
    absurd = data.replace(b"\5\0\0\0", b"\5\0\0\x7f", 1)
    for damaged in (data[:-30], absurd):
        with pytest.raises(ValueError, match=r"bad\.meshb: bytes? \d+.*damaged"):
            read(write(tmp_path, "bad.meshb", damaged))
    with pytest.raises(ValueError, match="higher order are not supported"):
        read(write(tmp_path, "house.mesh", MEDIT.replace("Triangles", "TrianglesP2")))


@pytest.mark.parametrize(("version", "order"), [(1, "<"), (2, "<"), (3, ">"), (4, "<")])
def test_binary_medit_with_unknown_sections_and_a_position_after_the_end(tmp_path, version, order):
    real = "f" if version == 1 else "d"
    offset = "q" if version >= 3 else "i"
    whole = "q" if version == 4 else "i"
    data = struct.pack(f"{order}3i{offset}i", 1, version, 3, 0, 2)
    for code, layout, items in [
        (4, 2 * real + whole, [(*x, 0) for x in POINTS]),
        (12, whole, [(1,), (2,)]),
        (7, 5 * whole, [(1, 2, 3, 4, 8)]),
        (6, 4 * whole, [(4, 3, 5, 9)]),
    ]:
        head = struct.Struct(f"{order}i{offset}{whole}")
        body = b"".join(struct.pack(order + layout, *item) for item in items)
        data += head.pack(code, len(data) + head.size + len(body), len(items)) + body
    data += struct.pack(f"{order}i{offset}", 54, len(data) + 8)
    mesh = read(write(tmp_path, "house.meshb", data))
    assert is_house(mesh) and list(mesh.cell_groups) == [8, 9]


def test_medit_with_indices_as_floats_and_with_decimal_commas(tmp_path):
    assert is_house(read(write(tmp_path, "a.mesh", MEDIT.replace("4 3 5 2", "4.0e+00 3. 5 2e0"))))
    with pytest.raises(ValueError, match=r"line 10: '1,25'.*decimal point"):
        read(write(tmp_path, "a.mesh", MEDIT.replace("1.25", "1,25")))


def function(dim, values):
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    header = f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">'
    return f"<dolfin>{header}{entities}</mesh_function></dolfin>"


@pytest.mark.parametrize(
    "edges", ["01 02 03 12 23 24 34", "12 02 01 23 03 34 24"], ids=["sorted", "as they come"]
)
def test_dolfin_region_files_in_either_numbering_of_the_facets(tmp_path, edges):
    path = write(tmp_path, "house.xml.gz", gzip.compress(XML.encode()))
    write(tmp_path, "house_physical_region.xml", function(2, [5, 2**64 - 1, 6]))
    markers = [{"01": 1, "03": 2, "12": 2}.get(edge, 0) for edge in edges.split()]
    write(tmp_path, "house_facet_region.xml", function(1, markers))
    mesh = read(path)
    assert {tag: cells.tolist() for tag, cells in mesh.cell_groups.items()} == {5: [0], 6: [2]}
    assert [sorted(rows(mesh.facet_groups[tag])) for tag in (1, 2)] == [[[0, 1]], [[0, 3], [1, 2]]]


def test_dolfin_markers_in_the_mesh_and_in_a_given_file(tmp_path):
    path = write(tmp_path, "house.xml", XML)
    mesh = read(path)
    assert volumes(mesh)[mesh.cell_groups[2]] == pytest.approx([1 / 8])
    assert facet_area(mesh, 3) == pytest.approx(1) and rows(mesh.facet_groups[3]) == [[2, 3]]
    other = write(tmp_path, "other.xml", function(2, [8, 8, 9]))
    assert list(read(path, cell_tags=other).cell_groups) == [8, 9]
    with pytest.raises(ValueError, match=r"other\.xml: .*no markers of the dimension 1"):
        read(path, facet_tags=other)
    with pytest.raises(ValueError, match="2 markers, but the mesh has 3"):
        read(path, cell_tags=write(tmp_path, "other.xml", function(2, [8, 8])))
    with pytest.raises(ValueError, match="give this one as cell_tags"):
        read(other)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", '(0 "grid")\n(2 3)\n', "Fluent.*`fluentMeshToFoam .*a.msh`"),
        ("a.msh", "$NOD\n1\n1 0 0 0\n$ENDNOD\n", "Gmsh .*version 1.*`gmsh .*a.msh -save"),
        ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "old format.*msh41"),
        ("a.msh", "3 1 3\n0 0 1\n", "FreeFEM.*savemesh"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM.*PrintVTK"),
        ("a.inp", "# cells\n4 1 0 0 0\n", "AVS UCD.*ParaView"),
        ("a b.UNV", "    -1\n", "I-deas.*`gmsh '.*a b.UNV' -save"),
        ("a.e.16.03", "CDF", "decomposed Exodus.*`epu -auto"),
        ("a.ele", "1 3 0\n1 1 2 3\n", "Triangle.*`triangle -rg .*a`"),
        ("a.ele", "1 4 0\n1 1 2 3 4\n", "TetGen.*`meshio convert .*a.ele"),
    ],
)
def test_a_known_format_is_named_with_its_remedy(tmp_path, name, text, message):
    write(tmp_path, "a.node", "3 2 0 0\n1 0 0\n2 1 0\n3 0 1\n")
    with pytest.raises(ValueError, match=message) as error:
        read(write(tmp_path, name, text))
    assert "damaged" not in str(error.value)
