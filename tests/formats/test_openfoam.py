"""Cases of OpenFOAM: how they are stored, where they are found, and what is wrong with them."""

import random
import re
import shutil

import numpy as np
import pytest
import tessellations
from foam_cases import MANIFOLD, bricks, ends, write_case
from formats_samples import VARIANTS, contents, facet_area, mutate, volumes
from tessellations import tessellate

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial
ZONES = {"steel": [0, 1], "nothing": [], "all": [0, 1, 2]}
FILES = ("points", "faces", "owner", "neighbour", "boundary", "cellZones")


def bar(folder, style="", patches=ends):
    """Three bricks in a row, at x = 0, 1/3, 2/3 and 1."""
    return write_case(folder, *bricks(3, 1, 1), patches, ZONES, style=style)


@pytest.mark.parametrize(
    "style",
    ["", "uncounted", "compact gzip", "binary", "binary compact", "binary compact wide big gzip"],
)
def test_every_way_to_store_a_mesh_keeps_all_digits(tmp_path, style):
    mesh = read(bar(tmp_path, style))
    assert np.array_equal(mesh.points, bricks(3, 1, 1)[0])
    assert volumes(mesh) == pytest.approx([1 / 3] * 3)
    cells = {name: mesh.cell_groups[tag].tolist() for name, tag in mesh.cell_names.items()}
    assert cells == {"steel": [0, 1], "all": [0, 1, 2]}
    areas = {name: facet_area(mesh, tag) for name, tag in mesh.facet_names.items()}
    assert areas == pytest.approx({"left": 1, "right": 1, "sides": 4})


@pytest.mark.parametrize("style", ["", "wide", "compact wide single", "compact single"])
def test_the_sizes_of_binary_numbers_need_not_be_stated(tmp_path, style):
    mesh = read(bar(tmp_path, f"binary bare {style}"))
    assert volumes(mesh) == pytest.approx([1 / 3] * 3)
    assert mesh.cell_groups[mesh.cell_names["steel"]].tolist() == [0, 1]


@pytest.mark.parametrize("style", ["", "binary compact"])
def test_one_cell_has_a_uniform_and_an_empty_list(tmp_path, style):
    assert volumes(
        read(write_case(tmp_path, *bricks(1, 1, 1), ends, style=style))
    ) == pytest.approx([1])


def test_white_space_and_comments_do_not_matter(tmp_path):
    folder = bar(tmp_path)
    expected = contents(read(folder))
    texts = {name: re.sub("//.*", "", (folder / name).read_text()) for name in FILES}
    changes = [
        VARIANTS[name] for name in ("crlf", "cr", "bom", "utf-16", "blank-lines", "indented")
    ]
    changes += [
        lambda text: text.replace("\n", " "),
        lambda text: re.sub(r"[()]", r"\n\g<0>\f", text),
        lambda text: re.sub(r"[()]", r" /* ( */\g<0>// 7)\n", text),
    ]
    for change in changes:
        for name, text in texts.items():
            changed = change(text)
            (folder / name).write_bytes(changed if isinstance(changed, bytes) else changed.encode())
        assert contents(read(folder)) == expected


def test_binary_data_in_a_patch_are_passed_over(tmp_path):
    boundary = bar(tmp_path, "binary") / "boundary"
    offsets = b" offsets nonuniform List<vector> 1(%b);\n nFaces" % (b'};"(/*' * 4)
    boundary.write_bytes(boundary.read_bytes().replace(b" nFaces", offsets))
    assert len(read(tmp_path).facet_groups) == 3


def test_a_mesh_of_poly_dual_mesh_is_that_of_vtk():
    pyvista = pytest.importorskip("pyvista")
    mesh = read(MANIFOLD)
    sizes = tessellations.volumes(tessellate(mesh))
    assert len(sizes) == 714 and sizes.sum() == pytest.approx(205077.94, rel=1e-4)
    assert [len(mesh.facet_groups[tag]) for tag in mesh.facet_names.values()] == [946, 150, 177]

    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    reader = vtkOpenFOAMReader()
    reader.SetFileName(str(MANIFOLD / "case.foam"))
    reader.Update()
    grid = pyvista.wrap(reader.GetOutput().GetBlock(0))
    np.testing.assert_allclose(grid.points, mesh.points, rtol=1e-7)
    for cell in range(0, 714, 17):
        faces = mesh.loops.take(np.arange(*mesh.cell_offsets[cell : cell + 2]))
        assert set(faces.values) == set(grid.get_cell(cell).point_ids)


def test_the_ways_to_name_a_case(tmp_path, monkeypatch):
    expected = contents(read(bar(tmp_path)))
    (tmp_path / "case.foam").touch()
    monkeypatch.chdir(tmp_path)
    for path in (tmp_path, tmp_path / "constant", "case.foam", ".", "constant/polyMesh/"):
        assert contents(read(path)) == expected
    with pytest.raises(FileNotFoundError, match=r"other\.foam"):
        read("other.foam")


def test_a_later_mesh_is_named_and_a_moved_one_takes_its_faces_from_constant(tmp_path):
    points, cells = bricks(3, 1, 1)
    bar(tmp_path)
    moved = write_case(tmp_path / "other", 2 * points, cells, ends)
    (tmp_path / "0.5" / "polyMesh").mkdir(parents=True)
    shutil.copy(moved / "points", tmp_path / "0.5" / "polyMesh")
    with pytest.warns(UserWarning, match=r"give \S*0\.5/polyMesh"):
        assert volumes(read(tmp_path)).sum() == pytest.approx(1)
    assert volumes(read(tmp_path / "0.5")).sum() == pytest.approx(8)


@pytest.mark.parametrize("region", ["", "solid"])
def test_each_file_comes_from_the_latest_time_that_has_it(tmp_path, region):
    for time, count in {"constant": 2, "9": 4, "11": 3}.items():
        mesh = write_case(tmp_path / f"source{count}", *bricks(count, 1, 1), ends)
        shutil.copytree(mesh, tmp_path / time / region / "polyMesh")
    points, cells = bricks(4, 1, 1)
    moved = write_case(tmp_path / "moved", 2 * points, cells, ends, {"new": [3]})
    (folder := tmp_path / "10" / region / "polyMesh").mkdir(parents=True)
    for name in ("points", "cellZones"):
        shutil.copy(moved / name, folder)
    mesh = read(folder)
    assert volumes(mesh) == pytest.approx([2] * 4)
    assert mesh.cell_names == {"new": 1}


def test_files_that_the_mesh_does_not_need_do_not_stop_it(tmp_path):
    folder = bar(tmp_path)
    (tmp_path / "constant" / "not meshed" / "polyMesh").mkdir(parents=True)
    (folder / "sets").mkdir()
    (folder / "sets" / ".gitkeep").touch()
    (folder / "pointZones").write_text("FoamFile {} 1(probe { type box; })")
    with pytest.warns(UserWarning, match=r"point zone\(s\) in .*pointZones are left out"):
        assert len(volumes(read(tmp_path))) == 3


def test_regions_sets_and_zones_are_kept_or_named(tmp_path):
    folder = bar(tmp_path)
    for region in ("steel", "water"):
        shutil.copytree(folder, tmp_path / "constant" / region / "polyMesh")
    (folder / "sets").mkdir()
    for name, text in {
        "sets/steelSet": "FoamFile { class cellSet; } 2(1 0)",
        "sets/heater": "FoamFile { class cellSet; } 1(2)",
        "pointZones": "FoamFile {} 1(probe { pointLabels 1(0); })",
        "faceZones": "FoamFile {} 1(left { faceLabels 1(0); })",
    }.items():
        (folder / name).write_text(text)
    with pytest.warns(UserWarning) as caught:
        mesh = read(tmp_path)
    said = " ".join(str(w.message) for w in caught).replace(str(tmp_path), "")
    assert all(name in said for name in ("water", "'heater'", "'probe'")) and "steel" not in said
    assert mesh.facet_names["left (face zone)"] == 4


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("constant/solid", r"each region.*constant/solid/polyMesh"),
        ("processor0/constant/solid", r"each region.*processor\*/constant/solid/polyMesh"),
        ("elsewhere", "blockMesh"),
    ],
)
def test_a_case_without_its_own_mesh_is_explained(tmp_path, place, message):
    shutil.copytree(bar(tmp_path / "source"), tmp_path / "case" / place / "polyMesh")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "case")


def test_coupled_patches_are_named(tmp_path):
    kinds = {"left": "cyclic", "right": "mappedWall", "sides": "wedge"}
    with pytest.warns(UserWarning, match=r"through 'left' \(cyclic\), 'right' \(mappedWall\)\. "):
        read(bar(tmp_path, patches=lambda *x: f"{ends(*x)} {kinds[ends(*x)]}"))


def test_a_face_in_two_patches_is_one_facet(tmp_path):
    """So cyclicACMI has it. A face zone tags an inner face."""
    folder = bar(tmp_path, "uncounted")
    last_face = (folder / "faces").read_text().splitlines()[-2][:-1]
    for name, item in {"faces": last_face, "owner": " 2"}.items():
        (folder / name).write_text((folder / name).read_text().replace(")\n// **", f"{item})\n//"))
    twin = "twin { type wall; nFaces 1; startFace 16; })\n//"
    text = (folder / "boundary").read_text()
    (folder / "boundary").write_text(text.replace(")\n// **", twin).replace("3\n(", "4\n("))
    (folder / "faceZones").write_text("FoamFile {} 1(cut { faceLabels 1(0); flipMap 1(0); })")
    mesh = tessellate(description := read(folder))
    assert tessellations.check(mesh) == pytest.approx(6)
    groups = {name: mesh.face_groups[tag].tolist() for name, tag in description.facet_names.items()}
    assert groups["twin"] == groups["right"] and len(groups["cut"]) == 1


HUGE = 10**12


@pytest.mark.parametrize(
    ("style", "name", "old", "new", "reason"),
    [
        ("", "points", "16(", f"{HUGE}(", f"{HUGE} items are announced"),
        ("", "points", "(1.0 1.0 1.0)", "(1.0 1.0)", "2 coordinates"),
        ("", "points", "(1.0 1.0 1.0)", "(1.0 1.0 nan)", "nan is not"),
        ("", "faces", "4(0 1 3 2)", "5(0 1 3 2)", "does not fit its count"),
        ("", "faces", "4(0 1 3 2)", "4(0 1 3 16)", "vertex 16 is out of range"),
        ("", "faces", "4(0 1 3 2)", "2(0 1)", "only 2 vertices"),
        ("", "owner", "16(0", f"16({HUGE}", f"cell {HUGE} is out of range"),
        ("", "owner", "16(0 ", "15(", "15 cells for 16 faces"),
        ("", "neighbour", "2(1 2)", f"{HUGE}{{1}}", f"{HUGE} items"),
        ("", "boundary", "nFaces 1;", f"nFaces {HUGE};", f"{HUGE} faces"),
        ("", "boundary", "nFaces 12;", "nFaces 11;", "is due"),
        ("", "cellZones", "2(0 1)", "2(0 3)", "zone 'steel'"),
        ("binary", "points", "16(", f"{HUGE}(", "the data end"),
        ("binary compact", "faces", "64(", f"{HUGE}(", "the data end"),
    ],
)
def test_a_fault_is_refused_with_its_file_and_place(tmp_path, style, name, old, new, reason):
    path = bar(tmp_path, style) / name
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(ValueError, match=rf"^\S*/{name}: (line|byte) \d+: .*{re.escape(reason)}"):
        read(tmp_path)


@pytest.mark.parametrize("style", ["", "binary compact", "gzip"])
def test_truncated_mutated_and_missing_files(tmp_path, style):
    rng = random.Random(style)
    for path in bar(tmp_path, style).iterdir():
        data = path.read_bytes()
        for size in range(0, len(data) - len("\n// ***** //\n"), 7):
            path.write_bytes(data[:size])
            with pytest.raises(ValueError, match=rf"{path.name}: (line|bytes?) \d+"):
                read(tmp_path)
        for _ in range(20):
            path.write_bytes(mutate(data, rng))
            try:
                assert np.isfinite(read(tmp_path).points).all()
            except (ValueError, UserWarning) as error:
                assert re.search(r": (line|bytes?) \d|Coupled", str(error))
        path.write_bytes(data)
    next(tmp_path.glob("*/*/owner*")).unlink()
    with pytest.raises(FileNotFoundError, match="polyMesh/owner"):
        read(tmp_path)
