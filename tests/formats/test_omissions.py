"""Whatever a file has and its mesh lacks is named in a warning, and nothing else is."""

import numpy as np
import pytest
import scipy.io
from formats_samples import (
    GMSH2,
    INP,
    MEDIT,
    OBJ,
    POINTS,
    VTK,
    XDMF,
    XML,
    one_worker,  # noqa: F401
    volumes,
    write,
)

from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial

LINK = "*ELEMENT, TYPE=DC1D2, ELSET=wire\n3, 1, 2\n"
SECTION = "*SOLID SECTION, ELSET={}, MATERIAL=brick\n{}\n".format
ASSEMBLY = "*END PART\n*PART, NAME=shed\n*END PART\n*INSTANCE, NAME=I, PART=house\n*END INSTANCE\n"
GRID = XDMF[XDMF.index("<Grid") : XDMF.index("</Domain>")]
VERTEX_MARKERS = """<mesh_value_collection type="uint" dim="0" size="1">
<value cell_index="0" local_entity="0" value="2"/></mesh_value_collection></domains>"""


def gmsh_with(element):
    return GMSH2.replace("$Elements\n3\n", f"$Elements\n4\n{element}\n")


def two_parts(*thicknesses):
    """The roof and the walls, each with a set and a section of the same name."""
    nodes = "".join(f"{i}, {x}, {y}\n" for i, (x, y) in enumerate(POINTS, start=1))
    cells = {"roof": "DC2D3\n1, 4, 3, 5", "walls": "DC2D4\n1, 1, 2, 3, 4"}
    return "".join(
        f"*PART, NAME={name}\n*NODE\n{nodes}*ELEMENT, ELSET=all, TYPE={cell}\n"
        f"{SECTION('all', thickness)}*END PART\n"
        for (name, cell), thickness in zip(cells.items(), thicknesses, strict=True)
    )


def series(*grids):
    steps = f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(grids)}</Grid>'
    return XDMF.replace(GRID, steps)


LEFT_OUT = {
    "link with a section.inp": (INP + LINK + SECTION("wire", 0.1), "'wire'.* as conductors"),
    "link in no set.inp": (INP + "*ELEMENT, TYPE=DC1D2\n3, 1, 5\n**\n*STEP\n", "1 line element"),
    "thickness.inp": (INP + SECTION("roof", 0.1) + SECTION("Wände", ","), r"'roof' \(0.1\)"),
    "thickness of parts.inp": (two_parts(0.1, 0.2), r"'roof.all' \(0.1\), 'walls.all' \(0.2\)"),
    "layers.inp": (INP + "*SHELL SECTION, ELSET=roof, COMPOSITE\n0.1, 3, clay\n", "layers.*'roof'"),
    "partly revolved.inp": (INP.replace("DC2D3", "DCAX3"), "symmetry .* DCAX3"),
    "tie.inp": (INP + "*Tie, name=glue\nBoden, top\n", "TIE of 'Boden' and 'top'"),
    "contact.inp": (INP + "*CONTACT PAIR, INTERACTION=gap\na, b\n", "PAIR of 'a' and 'b'"),
    "constraints.inp": (INP + "*MPC\nTIE, 1, 5\n*EQUAT\n2\n1,11,1.,5,11,-1.\n", "MPC, .EQUATION"),
    "removed.inp": (INP + "*MODEL CHANGE, REMOVE\nroof\n", "CHANGE of 'roof'"),
    "union.inp": (INP + "*SURFACE, NAME=all, COMBINE=UNION\nBoden, rigid\n", "'all'"),
    "part.inp": ("*PART, NAME=house\n" + INP + ASSEMBLY, "'shed'"),
    "label.inp": (INP + "*ELSET, ELSET=some\n1, 8, 9\n", "8 and 1 more of 'some'"),
    "parameter.inp": (INP + "*ELSET, ELSET=some, GENRATE\n1, 2\n", "GENRATE of 'some'"),
    "empty set.inp": (INP + "*ELSET, ELSET=far, GENERATE\n7, 9\n", "element set 'far'"),
    "surface.inp": (INP + "*SURFACE, NAME=cut, TYPE=CUTTING SURFACE\n", "'cut'"),
    "end of a link.inp": (INP + LINK + "*SURFACE, NAME=end\n3, END1\n1, S2\n", "edges .*'end'"),
    "one node.inp": (INP + "*NSET, NSET=tip\n5\n", "'tip'.* no facet"),
    "nodes of a cell.inp": (INP + "*NSET, NSET=attic\n3, 4, 5\n", "'attic'"),
    "point.msh": (gmsh_with("4 15 2 9 1 5"), "9 of points"),
    "wire.msh": (gmsh_with("4 1 2 0 1 1 5"), "1 line element"),
    "wire.vtk": (
        VTK.partition("CELL_TYPES")[0].replace("2 9", "3 12") + "2 0 4\nCELL_TYPES 3\n7 5 3\n",
        "1 line element",
    ),
    "polygons.mesh": (MEDIT.replace("End", "Polygons\n1\n3 3 4 5 0\nEnd"), "Polygons"),
    "misspelt.mesh": (MEDIT.replace("End", "Triangle\n1\n3 4 5 0\nEnd"), "Triangle are"),
    "vertices.xml": (XML.replace("</domains>", VERTEX_MARKERS), r"markers at line \d+"),
    "material.obj": (OBJ.replace("g roof", "usemtl tile").replace("g W", "g all\n#"), "'tile'"),
    "set.xdmf": (XDMF.replace("</Grid>", '<Set Name="door"/></Grid>'), "'door'"),
    "moving.xdmf": (series(GRID, GRID.replace("1.25", "1.5")), "last time step"),
    "include.xdmf": (XDMF.replace("</Domain>", '<xi:include href="b.xmf"/></Domain>'), "b.xmf"),
}
NOTHING_LOST = {
    "link as a tag.inp": INP + LINK + "*STEP\n",
    "all nodes.inp": INP.replace("*NODE", "*NODE, NSET=Nall"),
    "nodes of the set with the name.inp": INP
    + "*NSET, NSET=roof\n3, 4, 5\n*NSET, NSET=Boden\n1, 2",
    "one thickness of parts.inp": two_parts(0.1, 0.1),
    "output of contacts.inp": INP + "*STEP\n*CONTACT OUTPUT\n*CONTACT PRINT\n*END STEP\n",
    "one thickness.inp": INP + SECTION("roof", 0.1) + SECTION("Wände", "1D-1"),
    "point in no group.msh": gmsh_with("4 15 2 0 1 5"),
    "only partition.msh": gmsh_with("4 1 4 0 1 1 1 3 4"),
    "edge in no group.msh": gmsh_with("4 1 2 0 1 3 4"),
    "material of a group.obj": OBJ.replace("g roof", "g roof\nusemtl tile"),
    "hints.mesh": MEDIT.replace(
        "End", "RequiredEdges 1 1\nEdgeOnGeometricEdge 1 1 1\nOther 0\nEnd"
    ),
    "at rest.xdmf": series(GRID, GRID),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_what_is_left_out_is_named(tmp_path, name):
    text, named = LEFT_OUT[name]
    with pytest.warns(UserWarning, match=named) as caught:
        assert volumes(read(write(tmp_path, name, text))).sum() == pytest.approx(9 / 8)
    assert len(caught) == 1 and "left out" in str(caught[0].message)


@pytest.mark.parametrize("name", NOTHING_LOST)
def test_what_only_repeats_the_mesh_gives_no_warning(tmp_path, name):
    assert volumes(read(write(tmp_path, name, NOTHING_LOST[name]))).sum() == pytest.approx(9 / 8)


def test_a_second_mesh_in_a_matlab_file_is_named(tmp_path):
    mesh = {"node": POINTS, "elem": np.array([[1, 2, 3]])}
    scipy.io.savemat(tmp_path / "two.mat", {"coarse": mesh, "fine": mesh})
    with pytest.warns(UserWarning, match="'fine.elem' are left out"):
        read(tmp_path / "two.mat")
