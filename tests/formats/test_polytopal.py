"""The quirks of the formats of research codes: OFF, OBJ, typ2, RF and MATLAB."""

import numpy as np
import pytest
import scipy.io
from formats_samples import (
    CELLS,
    ELE,
    NODE,
    OFF,
    POINTS,
    TYP2,
    XYZ,
    is_house,
    one_worker,  # noqa: F401
    rows,
    volumes,
    write,
)

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial
FACES = "4 0 1 2 3\n3 3 2 4\n"
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])
TETRAHEDRON_FACES = [[1, 2, 3], [1, 2, 4], [2, 3, 4], [1, 3, 4]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("no_header.off", f"5 2 0\n{XYZ}{FACES}"),
        ("joined_header.off", f"OFF5 2 0\n{XYZ}{FACES}"),
        ("no_edge_count.off", f"OFF\n5 2\n{XYZ}{FACES}"),
        ("one_line.off", OFF.replace("\n", " ")),
        ("wrapped.off", OFF.replace("4 0 1", "4 0 1\n")),
        ("raised.off", "OFF\n5 2 0\n" + XYZ.replace("0\n", "7.5\n") + FACES),
        ("plane.off", "nOFF\n2\n5 2 0\n" + XYZ.replace(" 0\n", "\n") + FACES),
        ("face_colours.off", f"OFF\n5 2 0\n{XYZ}" + FACES.replace("\n", " 0.5 0 1\n")),
        ("colours.off", "COFF\n5 2 0\n" + XYZ.replace("\n", " 255 0 0 255\n") + FACES),
        ("normals.off", "NOFF\n5 2 0\n" + XYZ.replace("\n", " 0 0 1\n") + FACES),
        ("volumes.typ2", TYP2.replace("cells", " Control volumes ")),
        ("centers.typ2", TYP2 + "centers\n0.5 0.5\n5.0E-001 1.1\n"),
        ("wrapped.typ2", TYP2.replace("4 1 2 3 4\n", "4 1 2\n3 4 ")),
    ],
    ids=lambda value: value if "\n" not in value and " " not in value else "",
)
def test_spellings_of_the_house(tmp_path, name, text):
    assert is_house(read(write(tmp_path, name, text)))


def test_obj_with_textures_relative_indices_groups_and_lines(tmp_path):
    text = """mtllib my house.mtl
        o house
        v 0 0 0 1
        v 1 0 0
        v 1 1 0 0.5 0.5 0.5
        v 0 1 0
        vt 0 0
        vn 0 0 1
        g walls all
        s off
        f -4/1/1 -3/1/1 \\
          -2//1 -1/1
        v 0.5 1.25 0
        g roof all
        f 4 3 -1
        g tiles
        l 3 5 4
    """
    mesh = read(write(tmp_path, "house.obj", text))
    assert is_house(mesh)
    cells = {name: mesh.cell_groups[tag].tolist() for name, tag in mesh.cell_names.items()}
    assert cells == {"walls": [0], "all": [0, 1], "roof": [1]}
    assert rows(mesh.facet_groups[mesh.facet_names["tiles"]]) == [[2, 4], [4, 3]]


def test_a_surface_in_space_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"bent\.off: .*not flat"):
        read(write(tmp_path, "bent.off", OFF.replace("1.25 0", "1.25 1")))


def test_rf_with_wrapped_records_and_a_dot_in_its_name(tmp_path):
    write(tmp_path, "cube.1.node", NODE)
    path = write(tmp_path, "cube.1.ele", ELE.replace("2 3 1 2 3\n", "2 3 1\n2 3 ") + "# end")
    assert volumes(read(path)) == pytest.approx([1.25 / 6])


def cell_array(items, shape=(-1, 1)):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape)


def saved(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "mesh.mat", variables, do_compression=True)
    return tmp_path / "mesh.mat"


LOOPS = [np.add(cell, 1.0) for cell in CELLS]


@pytest.mark.parametrize(
    "variables",
    [
        {"Node": POINTS, "Element": cell_array(LOOPS), "Supp": np.eye(3)},
        {
            "node": POINTS,
            "elem": cell_array([LOOPS[0].astype("u1"), LOOPS[1].astype("u2")], (1, 2)),
        },
        {"vertices": POINTS, "elements": cell_array([loop[:, None] for loop in LOOPS])},
        {"mesh": {"vertices": POINTS, "elements": cell_array(LOOPS), "title": "house"}},
        {"node": np.c_[POINTS, np.ones(5)], "elem": [[1, 2, 3, 4], [4, 3, 5, 0]]},
        {"node": POINTS, "elem": [[1, 2, 3, 4], [4, 3, 5, np.nan]]},
    ],
)
def test_matlab_polygons(tmp_path, variables):
    assert is_house(read(saved(tmp_path, **variables)))


@pytest.mark.parametrize(
    "cells",
    [
        cell_array([cell_array([np.array(face, dtype="u1") for face in TETRAHEDRON_FACES])]),
        cell_array([np.array(TETRAHEDRON_FACES)]),
        [[1, 2, 3, 4]],
    ],
)
def test_matlab_polyhedra(tmp_path, cells):
    assert volumes(read(saved(tmp_path, node3=TETRAHEDRON, elem3=cells))) == pytest.approx([1 / 6])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"node": POINTS, "elem": cell_array([LOOPS[0], LOOPS[1] + 1])}, r"elem\{2\}: vertex 6"),
        ({"node": POINTS, "elem": [[0, 1, 2]]}, r"elem\(1, :\): vertex 0 .* from 1"),
        ({"node": POINTS, "elem": cell_array([LOOPS[0], "text"])}, r"elem\{2\}: a list"),
        ({"node": POINTS.T, "elem": [[1, 2, 3]]}, "one row of 1 to 3 coordinates"),
        ({"u": POINTS}, r"\['u'\].*Node and Element"),
    ],
)
def test_matlab_faults_name_the_variable(tmp_path, variables, message):
    with pytest.raises(ValueError, match=rf"mesh\.mat: .*{message}"):
        read(saved(tmp_path, **variables))


def test_matlab_files_that_are_cut_short_or_of_version_7_3(tmp_path):
    data = saved(tmp_path, node=POINTS, elem=cell_array(LOOPS)).read_bytes()
    with pytest.raises(ValueError, match=r"cut\.mat: byte \d+: the file ends"):
        read(write(tmp_path, "cut.mat", data[:-5]))
    with pytest.raises(ValueError, match=r"version 7\.3 .*'-v7'"):
        read(write(tmp_path, "new.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"))


@pytest.mark.parametrize(
    ("statement", "names"),
    [("g Part#{}", ["Part#1", "Part#2"]), ("usemtl Wood #{} # oak", ["Wood #1", "Wood #2"])],
)
def test_a_comment_sign_in_a_name_of_obj(tmp_path, statement, names):
    vertices = "".join(f"v {line}\n" for line in XYZ.splitlines())
    faces = f"{statement.format(1)}\nf 1 2 3 4#first\n{statement.format(2)}\nf 4 3 5\n"
    mesh = read(write(tmp_path, "house.obj", vertices + faces))
    assert is_house(mesh) and list(mesh.cell_names) == names
