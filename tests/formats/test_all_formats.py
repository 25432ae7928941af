"""What holds for every format: spellings of text, refusals, mutations and the public corpus."""

import os
import random
import re
import struct
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pytest
from formats_samples import (
    POINTS,
    TEXTS,
    VARIANTS,
    contents,
    is_house,
    mutate,
    one_worker,  # noqa: F401
    volumes,
    write,
)

from dolfinx_stvem.formats import read
from dolfinx_stvem.formats.isolation import shared_worker

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("name", TEXTS)
def test_a_text_file_gives_the_same_mesh_however_it_is_saved(tmp_path, name):
    mesh = read(write(tmp_path, name, TEXTS[name]))
    assert volumes(mesh).sum() == pytest.approx(1.25 / 6 if "solid" in name else 9 / 8)
    assert is_house(mesh) or not name.startswith(("house", "v"))
    for variant, change in VARIANTS.items():
        assert contents(read(write(tmp_path, name, change(TEXTS[name])))) == contents(mesh), variant
    stem, suffix = name.split(".")
    assert contents(read(write(tmp_path, f"{stem}.{suffix.upper()}", TEXTS[name]))) == contents(
        mesh
    )


@pytest.mark.parametrize("name", ["v2.msh", "v4.msh", "house.vtk", "house.mesh", "house.typ2"])
@pytest.mark.parametrize("blank", [" ", "\n", "\t\f\v"])
def test_formats_of_words_do_not_mind_where_lines_break(tmp_path, name, blank):
    """The lines that open and close Gmsh's sections stay, and so does the title in VTK."""
    kept = r'\s*\$\w+\s*|"[^"]*"|\A#.*\n.*\n'
    text = re.sub(rf"({kept})|\s+", lambda match: match[1] or blank, TEXTS[name])
    assert contents(read(write(tmp_path, name, text))) == contents(
        read(write(tmp_path, name, TEXTS[name]))
    )


def test_tabs_may_stand_before_the_types_that_meshio_writes(tmp_path):
    text = TEXTS["house.vtk"].replace(" int ", " vtktypeint32 ").replace(" ", "\t")
    assert list(read(write(tmp_path, "house.vtk", text)).cell_groups) == [1, 2]


HUGE = "1000000000000"


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "reason"),
    [
        ("v2.msh", "4 3 5\n", "4 3 6\n", 22, "node 6 is out of range"),
        ("v2.msh", "$Nodes\n5", f"$Nodes\n{HUGE}", 11, HUGE),
        ("v2.msh", "$Elements\n3", f"$Elements\n{HUGE}", 19, HUGE),
        ("v2.msh", "$Elements\n3", "$Elements\n2", 19, "2 elements are announced"),
        ("v2.msh", "3 2 2 2 2", "3 200 2 2 2", 22, "element type 200"),
        ("v2.msh", "5 0.5", "4 0.5", 11, "node 4 comes twice"),
        ("v4.msh", "4 3 5\n", "4 3 0\n", 33, "node 0 is out of range"),
        ("v4.msh", "2 2 2 1\n", f"2 2 2 {HUGE}\n", 32, HUGE),
        ("v4.msh", "4.1 0", "5 0", 2, "version 5 .* msh41"),
        ("house.vtk", "3 2 4", "3 2 5", 11, "cell 1: vertex 5 is out of range"),
        ("house.vtk", "CELLS 2", f"CELLS {HUGE}", 13, "past the end"),
        ("house.vtk", "POINTS 5", f"POINTS {HUGE}", 5, "3000000000000 numbers"),
        ("house.vtk", "CELL_DATA 2", f"CELL_DATA {HUGE}", 17, HUGE),
        ("house.vtk", "7\n5", "7\n6", 11, "cell type 6"),
        ("house.vtk", "7\n5", "5\n5", 11, "a triangle has 4 vertices"),
        ("house.vtu", "3 2 4", "3 2 5", 15, "cell 1: vertex 5 is out of range"),
        ("house.vtu", 'Cells="2"', f'Cells="{HUGE}"', 5, HUGE),
        ("house.vtu", 'Cells="2"', 'Cells="1"', 17, "2 numbers where 1"),
        ("house.xdmf", "3 2 4", "3 2 5", 14, "vertex 5 is out of range"),
        ("house.xdmf", '"5 3"', f'"{HUGE} 3"', 4, "3000000000000 numbers"),
        ("house.xdmf", 'ents="3"', f'ents="{HUGE}"', 11, HUGE),
        ("house.inp", "4, 3, 5", "4, 3, 6", 12, "node 6 is out of range"),
        ("house.inp", "1.25", "1.2.5", 8, "'1.2.5' stands where a number"),
        ("house.mesh", "Vertices\n5", f"Vertices\n{HUGE}", 4, HUGE),
        ("house.mesh", "4 3 5 2\n", "4 3\n", 17, "need 4 numbers, but 2 follow"),
        ("triangles.xml", 'size="5"', f'size="{HUGE}"', 4, HUGE),
        ("triangles.xml", 'v2="4"', 'v2="5"', 11, "vertex 5 is out of range"),
        ("triangles.xml", 'index="4"', 'index="3"', 6, "index 3 stands where 4"),
        ("triangles.xml", 'local_entity="2"', 'local_entity="3"', 19, "no entity 3 of cell 2"),
        ("house.off", "3 2 4", "3 2 -1", 9, "vertex -1 is out of range"),
        ("house.off", "5 2", f"5 {HUGE}", 2, HUGE),
        ("house.off", "5 2", "5 1", 9, "more data"),
        ("house.off", "1.25", "1,25", 7, "decimal point"),
        ("house.off", "1.25", "nan", 7, "nan is not a usable coordinate"),
        ("house.obj", "4 3 5", "4 3 0", 9, "vertex 0 is out of range"),
        ("house.obj", "4 3 5", "4 3 -6", 9, "vertex -6 is out of range"),
        ("house.obj", "g roof", "surf 0 1", 8, "not a statement"),
        ("house.typ2", "4 3 5", "4 3 6", 11, "vertex 6 is out of range"),
        ("house.typ2", "4 3 5", "4 3 4.5", 11, "4.5 is not"),
        ("house.typ2", "cells\n2", f"cells\n{HUGE}", 9, HUGE),
        ("solid.ele", "0 2 3\n", "0 2 4\n", 6, "vertex 4 is out of range"),
        ("solid.ele", "1 0\n", f"{HUGE} 0\n", 1, HUGE),
        ("solid.node", "4 3", f"{HUGE} 3", 2, HUGE),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(tmp_path, name, old, new, line, reason):
    path = write(tmp_path, name, TEXTS[name].replace(old, new))
    with pytest.raises(ValueError, match=rf"^{re.escape(str(path))}: line {line}\b.*{reason}"):
        read(path)


@pytest.mark.parametrize("name", sorted(set(TEXTS) - {"house.inp"}))
def test_a_truncated_file_is_refused(tmp_path, name):
    text = TEXTS[name].encode()
    # A cut in the last number leaves a valid file, and so does one in the optional data of VTK,
    # between two faces of OBJ, or between two sections of Medit.
    ends = {"house.vtk": b"5\nCELL_DATA", "house.obj": b" 3 4", "house.mesh": b" 3\nQuad"}
    end = text.find(ends[name]) if name in ends else None
    for size in range(end or len(text) - 4):
        path = write(tmp_path, name, text[:size])
        with pytest.raises(ValueError, match=rf"{name}: (line|byte) \d+"):
            read(path)


def test_a_path_object_in_the_import_path_does_no_harm(tmp_path, monkeypatch):
    pytest.importorskip("vtkmodules")
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    with shared_worker() as worker:
        worker.stop()
    assert is_house(read(write(tmp_path, "house.vtk", TEXTS["house.vtk"])))


def test_missing_and_unknown_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read(tmp_path / "absent.msh")
    with pytest.raises(FileNotFoundError, match=r"alone\.ele"):
        read(write(tmp_path, "alone.node", TEXTS["solid.node"]))
    with pytest.raises(ValueError, match=r"part\.stl.*\.msh.*\.typ2.*\.xdmf"):
        read(write(tmp_path, "part.stl", "solid"))
    with pytest.raises(ValueError, match="not a file"):
        read(tmp_path)
    with pytest.raises(ValueError, match="Only an XDMF mesh"):
        read(write(tmp_path, "house.off", TEXTS["house.off"]), facet_tags="facets.xdmf")


def binary_gmsh(version, order="<"):
    """The house as a binary file of Gmsh."""

    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    if version == 2:
        nodes = b"5\n" + b"".join(pack("i3d", i + 1, *x, 0) for i, x in enumerate(POINTS))
        cells = b"2\n" + pack("9i", 3, 1, 1, 1, 7, 1, 2, 3, 4) + pack("7i", 2, 1, 0, 2, 4, 3, 5)
    else:
        nodes = pack("4Q3i6Q", 1, 5, 1, 5, 2, 1, 0, 5, 1, 2, 3, 4, 5)
        nodes += b"".join(pack("3d", *x, 0) for x in POINTS)
        cells = pack("4Q3i6Q", 2, 2, 1, 2, 2, 1, 3, 1, 1, 1, 2, 3, 4)
        cells += pack("3i5Q", 2, 1, 2, 1, 2, 4, 3, 5)
    return b"$MeshFormat\n%b 1 8\n%b\n$EndMeshFormat\n" % (
        {2: b"2.2", 4: b"4.1"}[version],
        pack("i", 1),
    ) + b"$Nodes\n%b\n$EndNodes\n$Elements\n%b\n$EndElements\n" % (nodes, cells)


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_in_either_byte_order(tmp_path, version, order):
    data = binary_gmsh(version, order)
    assert is_house(read(write(tmp_path, "house.msh", data)))
    with pytest.raises(ValueError, match=r"house\.msh: byte \d+"):
        read(write(tmp_path, "house.msh", data[:-20]))


OWN = {name: text.encode() for name, text in TEXTS.items() if not re.search(r"\.vt", name)}
OWN |= {"b2.msh": binary_gmsh(2), "b4.msh": binary_gmsh(4)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", OWN)
def test_a_mutated_file_gives_a_mesh_or_a_clear_error(tmp_path, name):
    rng = random.Random(name)
    tracemalloc.start()
    try:
        for _ in range(int(os.environ.get("STVEM_MUTATIONS", 60))):
            path, start = write(tmp_path, name, mutate(OWN[name], rng)), time.process_time()
            try:
                mesh = read(path)
            except ValueError as error:
                clear = r": (line \d|bytes? \d|This |The (file has no cells|cells are))"
                assert re.match(re.escape(str(tmp_path)) + r"/[\w.]+" + clear, str(error))
            else:
                assert np.isfinite(mesh.points).all()
                assert 0 <= mesh.loops.values.min() <= mesh.loops.values.max() < len(mesh.points)
                assert mesh.cell_offsets[-1] == len(mesh.loops)
            assert time.process_time() - start < 1
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


WARNED = {"cross_a": "'i', 'j', 'k'", "plancher": "'topLeftCorner'", "square_bin": "'topleft'"}


def test_every_file_of_the_corpus_is_read(corpus):
    paths = sorted(corpus.glob("*/*"))
    assert paths
    for path in paths:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            mesh = read(path)
        said = [str(w.message) for w in caught if w.category is UserWarning]
        expected = [text for start, text in WARNED.items() if path.name.startswith(start)]
        assert len(said) == len(expected) and all(map(str.__contains__, said, expected)), path
        assert bool(mesh.curved) == ("quadratic" in path.name), path
        solid = re.search(r"rf_|3d|vtk_arcane|pipe", f"{path.parent.name}/{path.name}")
        assert mesh.points.shape[1] == (3 if solid else 2), path
        if path.suffix in (".typ2", ".off", ".obj"):
            assert volumes(mesh).sum() == pytest.approx(1), path
        if path.stem.startswith("insulated"):
            assert set(mesh.cell_names) == {"wire", "insulation"}
            assert set(mesh.facet_names) == {"convection"}
