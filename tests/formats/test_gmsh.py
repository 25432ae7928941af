"""Files that Gmsh itself writes, in all versions, as text and binary."""

import numpy as np
import pytest
from formats_samples import (
    GMSH2,
    GMSH4,
    cell_points,
    facet_area,
    facet_points,
    is_house,
    volumes,
    write,
)

from dolfinx_stvem.formats import read
from dolfinx_stvem.formats.elements.shapes import CORNERS, DIMENSION
from dolfinx_stvem.formats.gmsh.blocks import TYPES

pytestmark = pytest.mark.serial


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"missing: a Gmsh that loads ({error})")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    yield gmsh
    gmsh.finalize()


@pytest.fixture(params=[(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)], ids=str)
def saved(request, gmsh, tmp_path):
    """Save Gmsh's mesh and read it."""

    def save():
        gmsh.option.setNumber("Mesh.MshFileVersion", request.param[0])
        gmsh.option.setNumber("Mesh.Binary", request.param[1])
        gmsh.write(str(tmp_path / "part.msh"))
        return read(tmp_path / "part.msh")

    save.version = request.param[0]
    return save


def within(gmsh, dim, low, high):
    box = (*np.subtract(low, 0.01), *np.add(high, 0.01))
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]


def two_squares(gmsh, z=0.0):
    """Triangles on [0, 1] x [0, 1], and quadrilaterals on [1, 2] x [0, 1]."""
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(0, 0, z, 1, 1))], [(2, occ.addRectangle(1, 0, z, 1, 1))])
    occ.synchronize()
    for curve in within(gmsh, 1, (1, 0, z), (2, 1, z)):
        gmsh.model.mesh.setTransfiniteCurve(curve, 3)
    gmsh.model.mesh.setTransfiniteSurface(2)
    gmsh.model.mesh.setRecombine(2, 2)


def test_overlapping_groups_on_a_raised_plane(gmsh, saved):
    two_squares(gmsh, z=3)
    group = gmsh.model.addPhysicalGroup
    group(2, [1], 1, "Kupfer ä #1")
    group(2, [1, 2], 2, "all")
    group(1, within(gmsh, 1, (0, 0, 3), (2, 0, 3)), 1, "bottom")
    group(1, within(gmsh, 1, (1, 0, 3), (2, 0, 3)), 5)
    group(0, [1], 9, "corner")
    gmsh.model.mesh.generate(2)
    with pytest.warns(UserWarning, match="'corner' of points are left out"):
        mesh = saved()
    assert (mesh.cell_names, mesh.facet_names) == ({"Kupfer ä #1": 1, "all": 2}, {"bottom": 1})
    assert set(mesh.loops.counts) == {3, 4}
    assert volumes(mesh).sum() == pytest.approx(2)
    assert [volumes(mesh)[mesh.cell_groups[tag]].sum() for tag in (1, 2)] == pytest.approx([1, 2])
    assert cell_points(mesh, 1)[:, 0].max() == 1
    assert {tag: facet_area(mesh, tag) for tag in mesh.facet_groups} == pytest.approx({1: 2, 5: 1})
    assert facet_points(mesh, 5).min(axis=0).tolist() == [1, 0]


@pytest.mark.parametrize("order", [1, 2])
def test_all_solids_in_one_mesh(gmsh, saved, order):
    two_squares(gmsh)
    gmsh.model.occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
    gmsh.model.occ.synchronize()
    lids = [(2, tag) for tag in within(gmsh, 2, (0, 0, 1), (2, 1, 1))]
    gmsh.model.occ.extrude(lids, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, within(gmsh, 3, (0, 0, 0), (2, 1, 1)), 1, "layers")
    gmsh.model.addPhysicalGroup(3, within(gmsh, 3, (0, 0, 1), (2, 1, 2)), 2, "free")
    gmsh.model.addPhysicalGroup(2, [1, 2], 1, "floor")
    gmsh.model.addPhysicalGroup(1, [1], 1, "edge")
    gmsh.model.mesh.generate(3)
    assert set(gmsh.model.mesh.getElementTypes(3)) == {4, 5, 6, 7}
    if order == 2:
        gmsh.model.mesh.setOrder(2)
    with pytest.warns(UserWarning, match="'edge' of lines are left out"):
        mesh = saved()
    assert mesh.curved == ()
    sizes = volumes(mesh)
    assert [sizes[mesh.cell_groups[tag]].sum() for tag in (1, 2)] == pytest.approx([2, 2])
    assert cell_points(mesh, mesh.cell_names["layers"])[:, 2].max() == pytest.approx(1)
    assert mesh.facet_names == {"floor": 1}
    assert facet_area(mesh, 1) == pytest.approx(2)


def test_a_rod_has_its_point_groups_as_facets(gmsh, saved):
    geo = gmsh.model.geo
    geo.addLine(geo.addPoint(0, 0, 0), geo.addPoint(0, 2, 0))
    geo.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], 4, "rod")
    gmsh.model.addPhysicalGroup(0, [2], 3, "tip")
    gmsh.model.mesh.generate(1)
    mesh = saved()
    assert volumes(mesh).sum() == pytest.approx(2)
    assert facet_points(mesh, mesh.facet_names["tip"]).tolist() == [[2]]


def test_no_groups_and_gaps_in_the_numbering(gmsh, saved):
    two_squares(gmsh)
    gmsh.model.mesh.generate(2)
    old = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(old, 1000 - 7 * old)
    mesh = saved()
    assert volumes(mesh).sum() == pytest.approx(2)
    assert not mesh.cell_groups and not mesh.facet_groups


def test_a_partitioned_mesh_keeps_its_groups(gmsh, saved):
    two_squares(gmsh)
    gmsh.model.addPhysicalGroup(2, [1, 2], 1)
    gmsh.model.addPhysicalGroup(1, within(gmsh, 1, (0, 0, 0), (2, 0, 0)), 2)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.partition(3)
    mesh = saved()
    assert volumes(mesh)[mesh.cell_groups[1]].sum() == pytest.approx(2)
    assert {tag: facet_area(mesh, tag) for tag in mesh.facet_groups} == pytest.approx({2: 2})


@pytest.mark.parametrize(
    ("version", "binary", "part", "others"),
    [(4.1, 0, 2, "1, 3"), (2.2, 0, 1, "other than 1"), (2.2, 1, 2, "other than 2")],
)
def test_the_partitions_in_other_files_are_named(gmsh, tmp_path, version, binary, part, others):
    two_squares(gmsh)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.partition(3)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(tmp_path / "part.msh"))
    with pytest.warns(UserWarning, match=rf"partition\(s\) {others} are left out"):
        assert volumes(read(tmp_path / f"part_{part}.msh")).sum() < 1


@pytest.mark.parametrize("record", ['2"roof"', '2 "roof"', "2 roof", '2\t2"roof"'])
def test_a_name_needs_no_dimension_and_no_blank(tmp_path, record):
    mesh = read(write(tmp_path, "house.msh", GMSH2.replace('2 2 "roof"', record)))
    assert mesh.cell_names == {"Wände #1": 1, "roof": 2}


def test_parametric_nodes_and_cells_in_no_group(gmsh, tmp_path):
    two_squares(gmsh)
    gmsh.model.addPhysicalGroup(2, [2], 1)
    gmsh.model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    gmsh.write(str(tmp_path / "part.msh"))
    mesh = read(tmp_path / "part.msh")
    assert volumes(mesh).sum() == pytest.approx(2)
    assert volumes(mesh)[mesh.cell_groups[1]].sum() == pytest.approx(1)


def test_parametric_nodes_in_every_version(gmsh, saved):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    mesh = saved()
    np.testing.assert_allclose(mesh.points.ravel(), gmsh.model.mesh.getNodes()[1], atol=1e-15)


def test_a_group_may_have_the_tag_zero(gmsh, saved):
    two_squares(gmsh)
    gmsh.model.addPhysicalGroup(2, [1], 0)
    gmsh.model.addPhysicalGroup(2, [2], 1)
    gmsh.model.addPhysicalGroup(1, within(gmsh, 1, (0, 0, 0), (0, 1, 0)), 0)
    gmsh.model.mesh.generate(2)
    mesh = saved()
    if saved.version < 4:  # there it stands for no group
        assert (list(mesh.cell_groups), mesh.facet_groups) == ([1], {})
    else:
        assert volumes(mesh)[mesh.cell_groups[0]].sum() == pytest.approx(1)
        assert facet_area(mesh, 0) == pytest.approx(1)


def test_a_named_zero_is_a_group_in_version_2_too(tmp_path):
    text = GMSH2.replace('2 2 "roof"', '2 0 "roof"').replace("3 2 2 2 2", "3 2 2 0 2")
    assert read(write(tmp_path, "house.msh", text)).cell_names["roof"] == 0


@pytest.mark.parametrize("suffix", ["inp", "med"])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_curved_cells_are_the_same_in_other_formats(gmsh, tmp_path, suffix, cell):
    occ = gmsh.model.occ
    occ.addDisk(0, 0, 0, 1, 1)
    if cell != "triangle":
        occ.revolve([(2, 1)], 3, 0, 0, 0, 1, 0, 1, [2], recombine=cell == "hexahedron")
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2 if cell == "triangle" else 3, [1])
    gmsh.option.setNumber("Mesh.RecombineAll", cell == "hexahedron")
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(3)
    if suffix == "med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
        pytest.skip("missing: a Gmsh that was built with MED")
    sizes = []
    for name in ("part.msh", f"part.{suffix}"):
        gmsh.write(str(tmp_path / name))
        (block,) = read(tmp_path / name).curved
        sizes.append(block.map.rule(block.nodes, 6)[1].sum(axis=1))
    np.testing.assert_allclose(*sizes, rtol=1e-9)


def test_a_forgotten_group_of_cells_is_explained(gmsh, saved):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1, 3], 1)
    gmsh.model.mesh.generate(3)
    with pytest.raises(ValueError, match=r"part\.msh: .* physical group"):
        saved()


def test_the_table_of_types_agrees_with_gmsh(gmsh):
    for code, (shape, size) in TYPES.items():
        if code in (90, 91, 106, 111, 112, 113):  # Gmsh does not describe these prisms
            continue
        _, dim, _, nodes, _, corners = gmsh.model.mesh.getElementProperties(code)
        assert (dim, nodes, corners) == (DIMENSION[shape], size, CORNERS[shape]), code


def test_other_sections_are_passed_over(tmp_path):
    extra = "$Comments\nnot $Nodes\n$EndComments\n$Nodes\n"
    for text in (GMSH2, GMSH4):
        mesh = read(write(tmp_path, "house.msh", text.replace("$Nodes\n", extra)))
        assert is_house(mesh)
        assert mesh.cell_names == {"Wände #1": 1, "roof": 2}
