"""Input files of Abaqus and CalculiX."""

import numpy as np
import pytest
from formats_samples import INP, cell_points, contents, facet_points, is_house, named, write
from tessellations import tessellate

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial
CUBE = """*NODE, NSET=Nall
1, 0, 0, 0
2, 1
3, 1, 1
4, , 1
5, 0, 0, 1
6, 1, 0, 1
7, 1, 1, 1
8, 0, 1, 1
"""
BRICK = CUBE + "*ELEMENT, TYPE=DC3D8, ELSET=Eall\n7, 1, 2, 3, 4,\n 5, 6, 7, 8\n"
PARTS = f"""*Part, name=Brick
{BRICK}*Elset, elset=_Picked, internal
7,
*Solid Section, elset=_Picked, material="Stainless, rolled"
,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=brick
*End Instance
*Instance, name=B, part=Brick
1., 0., 0.
1., 0., 0., 1., 0., 1., -90.
*End Instance
*Elset, elset=_Top_S2, internal, instance=B, generate
1, 1000000000000, 6
*Surface, type=ELEMENT,
 name=Top
_Top_S2, S2
A.7, S2
*Nset, nset=Floor, instance=A
1, 2, 3, 4
*End Assembly
"""


@pytest.mark.parametrize(
    ("element", "nodes", "faces"),
    [
        ("DC3D4", "1,2,4,5", ["124", "125", "245", "145"]),
        ("C3D6", "1,2,4,5,6,8", ["124", "568", "1256", "2468", "1458"]),
        ("C3D8RT", "1,2,3,4,5,6,7,8", ["1234", "5678", "1256", "2367", "3478", "1458"]),
        ("DC2D4", "1,2,3,4", ["12", "23", "34", "14"]),
        ("S3", "1,2,4", ["", "", "12", "24", "14"]),
    ],
)
def test_the_faces_have_the_numbers_of_the_manuals(tmp_path, element, nodes, faces):
    text = f"{CUBE}*ELEMENT, TYPE={element}\n1,{nodes}\n"
    text += "".join(f"*SURFACE, NAME=F{i}\n1, S{i + 1}\n" for i, face in enumerate(faces) if face)
    mesh = read(write(tmp_path, "one.inp", text))
    found = {name: mesh.facet_groups[tag].values + 1 for name, tag in mesh.facet_names.items()}
    assert {name: "".join(map(str, sorted(own))) for name, own in found.items()} == {
        f"F{i}": face for i, face in enumerate(faces) if face
    }


def test_instances_are_placed_and_keep_their_sets_apart(tmp_path):
    mesh = read(write(tmp_path, "parts.inp", PARTS))
    cells, facets = named(mesh)
    sets = dict.fromkeys(["A.Eall", "B.Eall", "A._Picked", "B._Picked"], 1)
    assert cells == pytest.approx(sets | {"Stainless, rolled": 2})
    assert facets == pytest.approx({"Top": 2, "Floor": 1})
    assert cell_points(mesh, mesh.cell_names["B.Eall"]).mean(axis=0) == pytest.approx(
        [1.5, -0.5, 0.5]
    )
    assert facet_points(mesh, mesh.facet_names["Top"])[:, 2] == pytest.approx(1)


def test_sets_of_sets_free_faces_and_springs(tmp_path):
    text = INP + "*ELEMENT, TYPE=SPRINGA, ELSET=spring\n9, 1, 3\n*ELSET, ELSET=all\nROOF, 1, 9\n"
    text += "*SURFACE, NAME=outline\nall,\n*SURFACE, NAME=ridge, TYPE=NODE\n3, 1.\n5\n"
    text += "*SURFACE, NAME=both, COMBINE=UNION\nBoden, top\n*NSET, NSET=roof\n4, 5\n"
    text = text.replace("*ELSET", "*SURFACE, NAME=top\nroof, S2\n*ELSET", 1)
    with pytest.warns(UserWarning, match="SPRINGA are left out|element set 'spring'"):
        cells, facets = named(read(write(tmp_path, "house.inp", text)))
    assert cells == pytest.approx({"Wände": 1, "roof": 1 / 8, "all": 9 / 8})
    slope = np.hypot(0.5, 0.25)
    expected = {"Boden": 1, "outline": 3 + 2 * slope, "both": 1 + slope}
    assert facets == pytest.approx(expected | dict.fromkeys(["top", "ridge", "roof"], slope))


@pytest.mark.parametrize(
    "changes",
    [
        {"generate": "gen", "*Element": "*ELEM", "*Solid Section, elset": "*Solid, els"},
        {"type=ELEMENT,\n name": "ty=ELEM,\n na", "*End Instance": "*END INST"},
        {"B, generate": "B,\n gener", "DC3D8": "dc3d 8"},
        {"1, 0, 0, 0\n": "1,\n", "1., 0., 0.\n": "1.\n"},
        {"name=A, part=brick\n": "name=A, part=brick\n,\n0., 0., 0., 0., 0., 1., 0.\n"},
        {"name=A, part=brick\n": "name=A, part=brick\n, 0.\n,,,,,1.\n"},
        {"elset=_Top_S2": "elset=_Top _S2", "part=Brick": "part=Br ick", "7, S2": "7, S 2"},
    ],
    ids=range(7),
)
def test_short_forms_and_blanks_change_nothing(tmp_path, changes):
    text = PARTS
    for old, new in changes.items():
        text = text.replace(old, new)
    short, full = (read(write(tmp_path, "parts.inp", deck)) for deck in (text, PARTS))
    assert contents(short) == contents(full)


def test_a_field_that_is_left_out_of_a_shift_keeps_its_place(tmp_path):
    mesh = read(write(tmp_path, "parts.inp", PARTS.replace("part=brick\n", "part=brick\n, 5.\n")))
    assert cell_points(mesh, mesh.cell_names["A.Eall"]).min(axis=0).tolist() == [0, 5, 0]


def test_sets_of_one_name_are_all_kept_and_others_keep_their_tags(tmp_path):
    text = (
        INP + "*SOLID SECTION, ELSET=roof, MATERIAL=roof\n*SOLID SECTION, ELSET=Wände, MAT=roof\n"
    )
    text += "*NSET, NSET=Boden\n2, 3\n*NSET, NSET=left\n1, 4\n*ELSET, ELSET=last\n1\n"
    with pytest.warns(UserWarning, match=r"is named '(roof \(material|Boden \(node set)\)'"):
        mesh = read(write(tmp_path, "house.inp", text))
    assert mesh.cell_names == {"Wände": 1, "roof": 2, "last": 3, "roof (material)": 4}
    assert mesh.facet_names == {"Boden": 1, "left": 2, "Boden (node set)": 3}
    assert named(mesh)[0]["roof (material)"] == pytest.approx(9 / 8)
    assert facet_points(mesh, 3)[:, 0].tolist() == [1, 1]


def test_a_material_with_the_name_of_a_surface_gets_the_last_tag(tmp_path):
    text = (
        INP + "*SOLID SECTION, ELSET=roof, MATERIAL=Boden\n*SOLID SECTION, ELSET=Wände, MAT=clay\n"
    )
    mesh = read(write(tmp_path, "house.inp", text))
    assert mesh.cell_names == {"Wände": 1, "roof": 2, "clay": 3, "Boden": 4}


@pytest.mark.parametrize(
    ("operation", "length"), [("UNION", 3), ("INTERSECTION", 1), ("DIFFERENCE", 1)]
)
def test_surfaces_are_combined(tmp_path, operation, length):
    text = INP + f"*SURFACE, NAME=result, COMBINE={operation}\nfirst, second\n"
    text += "*SURFACE, NAME=first\n1, S2\n1, S3\n*SURFACE, NAME=second\n2, S1\n1, S4\n"
    mesh = read(write(tmp_path, "house.inp", text))
    tag = mesh.facet_names["result"]
    assert len(tessellate(mesh).face_groups[tag]) == length
    heights = facet_points(mesh, tag)[:, 1]
    assert np.all(heights == 1) == (operation == "INTERSECTION")


def test_the_outer_faces_of_collapsed_bricks(tmp_path):
    """Two tetrahedra repeat different nodes of their common face."""
    text = CUBE + "*ELEMENT, TYPE=DC3D8, ELSET=all\n1, 1,2,4,4,5,5,5,5\n2, 2,4,5,5,7,7,7,7\n"
    text += "*SURFACE, NAME=outside\nall,\n*SURFACE, NAME=floor\n1, S1\n"
    mesh = tessellate(read(write(tmp_path, "two.inp", text)))
    assert {tag: len(faces) for tag, faces in mesh.face_groups.items()} == {1: 6, 2: 1}


def test_included_files_may_hold_cards_or_data(tmp_path):
    (tmp_path / "mesh").mkdir()
    head, nodes, rest = INP.partition("*NODE\n")
    write(tmp_path / "mesh", "first.txt", rest[: rest.index("3,")])
    write(tmp_path / "mesh", "cells.inp", rest[rest.index("*ELEMENT") :])
    others = rest[rest.index("3,") : rest.index("*ELEMENT")]
    text = f"{head}{nodes}*INCLUDE, INPUT=mesh\\first.txt\n{others}*include,input=mesh/cells.inp"
    mesh = read(path := write(tmp_path, "main.inp", text))
    assert is_house(mesh) and contents(mesh) == contents(read(write(tmp_path, "one.inp", INP)))

    write(tmp_path / "mesh", "first.txt", "1, 0, 0\n2, x\n")
    with pytest.raises(ValueError, match=r"^\S*first\.txt: line 2: 'x'"):
        read(path)
    write(tmp_path / "mesh", "first.txt", "*INCLUDE, INPUT=main.inp\n")
    with pytest.raises(ValueError, match="includes itself"):
        read(path)
    (tmp_path / "mesh" / "first.txt").unlink()
    with pytest.raises(FileNotFoundError, match=r"first\.txt"):
        read(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PARTS[: PARTS.index("*End Part")], "ends within 'Brick'"),
        (BRICK[:-4], "line 11: an element does not have 8 nodes"),
        (CUBE, "no cells"),
        (BRICK + "*SURFACE, NAME=S\n7, S7\n", "line 13: 'S7' is not the name of a face"),
        (
            BRICK.replace("DC3D8", "C3D6").replace(", 7, 8", "") + "*SURFACE, NAME=S\n7, S6",
            "no face S6",
        ),
        (BRICK + "*SURFACE, NAME=S\n8, S1\n", "line 13: the label 8"),
        (BRICK + "*SURFACE, NAME=S\nother, S1\n", "line 13: there is no elset 'other'"),
        (BRICK + "*ELSET, ELSET=S, GENERATE\n1, 9, 0\n", "line 14: a first label"),
        (BRICK.replace("2, 1\n", "2, 1,25, 0,75\n"), "line 3: .*decimal commas"),
        (BRICK.replace("2, 1\n", "2, 1,5, 0\n"), "line 3: .*decimal commas"),
        (BRICK.replace("DC3D8", "U8"), r"no cells.*type\(s\) U8"),
        (BRICK + "*NGEN\n1, 9\n", r"line 13: .*\*NGEN .* not supported"),
    ],
    ids=range(12),
)
def test_faults(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(write(tmp_path, "part.inp", text))


def test_a_cut_between_two_elements_leaves_nodes_over(tmp_path):
    with pytest.warns(UserWarning, match="may be truncated.* 1 node"):
        read(write(tmp_path, "house.inp", INP[: INP.index("*ELEMENT, TYPE=DC2D3")]))
