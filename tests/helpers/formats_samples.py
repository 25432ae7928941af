"""Small mesh files, and measures of a description that do not depend on its numbering.

The 2D samples all hold a house: a unit square under a triangle of height 1/4.
"""

import re

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from dolfinx_stvem.formats.isolation import shared_worker

POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 1.25]])
CELLS = [[0, 1, 2, 3], [3, 2, 4]]
XYZ = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n0.5 1.25 0\n"
NUMBERED = "".join(f"{i} {line}\n" for i, line in enumerate(XYZ.splitlines(), start=1))

NAMES = """$PhysicalNames
3
1 1 "Boden"
2 1 "Wände #1"
2 2 "roof"
$EndPhysicalNames
"""
GMSH2 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
{NAMES}$Nodes
5
{NUMBERED}$EndNodes
$Elements
3
1 1 2 1 1 1 2
2 3 2 1 1 1 2 3 4
3 2 2 2 2 4 3 5
$EndElements
"""
GMSH4 = f"""$MeshFormat
4.1 0 8
$EndMeshFormat
{NAMES}$Entities
0 1 2 0
1 0 0 0 1 0 0 1 1 0
1 0 0 0 1 1 0 1 1 0
2 0 1 0 1 2 0 1 2 0
$EndEntities
$Nodes
1 5 1 5
2 1 0 5
1 2 3 4 5
{XYZ}$EndNodes
$Elements
3 3 1 3
1 1 1 1
1 1 2
2 1 3 1
2 1 2 3 4
2 2 2 1
3 4 3 5
$EndElements
"""
VTK = f"""# vtk DataFile Version 2.0
A house, façade
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 5 double
{XYZ}CELLS 2 9
4 0 1 2 3
3 3 2 4
CELL_TYPES 2
7
5
CELL_DATA 2
SCALARS material int 1
LOOKUP_TABLE default
1
2
"""
VTU = f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- façade -->
<VTKFile type="UnstructuredGrid" version="0.1">
<UnstructuredGrid>
<Piece NumberOfPoints="5" NumberOfCells="2">
<Points>
<DataArray type="Float64" NumberOfComponents="3" format="ascii">
{XYZ}</DataArray>
</Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">0 1 2 3 3 2 4</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">4 7</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">7 5</DataArray>
</Cells>
<CellData>
<DataArray type="Int32" Name="material" format="ascii">1 2</DataArray>
</CellData>
</Piece>
</UnstructuredGrid>
</VTKFile>
"""
XDMF = f"""<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="façade">
<Geometry GeometryType="XYZ"><DataItem Dimensions="5 3" Format="XML">
{XYZ}</DataItem></Geometry>
<Topology TopologyType="Mixed" NumberOfElements="3">
<DataItem DataType="Int" Dimensions="14" Format="XML">
3 4 0 1 2 3
4 3 2 4
2 2 0 1
</DataItem></Topology>
<Attribute Name="material" Center="Cell">
<DataItem DataType="Int" Dimensions="3" Format="XML">1 2 1</DataItem>
</Attribute>
</Grid>
</Domain></Xdmf>
"""
OFF = f"OFF\n5 2 6\n{XYZ}4 0 1 2 3\n3 3 2 4\n"
OBJ = "".join(f"v {line}\n" for line in XYZ.splitlines()) + "g Wände\nf 1 2 3 4\ng roof\nf 4 3 5\n"
TYP2 = "Vertices\n5\n0 0\n1 0\n1 1\n0 1\n0.5 1.25\ncells\n2\n4 1 2 3 4\n3 4 3 5\n"
NODE = "# a tetrahedron\n4 3 0 0\n0 0 0 0\n1 1 0 0\n2 0 1 0\n3 0 0 1.25\n"
ELE = "1 0\n0 4\n0 3 0 1 2\n1 3 0 1 3\n2 3 1 2 3\n3 3 0 2 3\n"
INP = f"""*HEADING
A house, façade
*NODE
{NUMBERED.replace(" ", ", ")}*ELEMENT, TYPE=DC2D4, ELSET=Wände
1, 1, 2, 3, 4
*ELEMENT, TYPE=DC2D3
2, 4, 3, 5
*ELSET, ELSET=roof, GENERATE
2, 2, 1
*SURFACE, NAME="Boden"
1, S1
"""
MEDIT = (
    "MeshVersionFormatted 1\nDimension\n3\nVertices\n5\n"
    + XYZ.replace("\n", " 0\n")
    + "Edges\n1\n1 2 3\nQuadrilaterals\n1\n1 2 3 4 1\nTriangles\n1\n4 3 5 2\nEnd\n"
)
XML = """<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
<mesh celltype="triangle" dim="2">
<vertices size="5">
<vertex index="1" x="1" y="0"/> <vertex index="0" x="0" y="0"/> <vertex index="2" x="1" y="1"/>
<vertex index="3" x="0" y="1"/> <vertex index="4" x="0.5" y="1.25"/>
</vertices>
<cells size="3">
<triangle index="0" v0="0" v1="1" v2="2"/>
<triangle index="1" v0="0" v1="2" v2="3"/>
<triangle index="2" v0="2" v1="3" v2="4"/>
</cells>
<domains>
<mesh_value_collection type="uint" dim="2" size="1">
<value cell_index="2" local_entity="0" value="2"/>
</mesh_value_collection>
<mesh_value_collection type="uint" dim="1" size="2">
<value cell_index="1" local_entity="0" value="3"/>
<value cell_index="2" local_entity="2" value="3"/>
</mesh_value_collection>
</domains>
</mesh>
</dolfin>
"""

TEXTS = {
    "v2.msh": GMSH2,
    "v4.msh": GMSH4,
    "house.vtk": VTK,
    "house.vtu": VTU,
    "house.xdmf": XDMF,
    "house.inp": INP,
    "house.mesh": MEDIT,
    "triangles.xml": XML,
    "house.off": OFF,
    "house.obj": OBJ,
    "house.typ2": TYP2,
    "solid.node": NODE,
    "solid.ele": ELE,
}


@pytest.fixture(scope="module", autouse=True)
def one_worker():
    """Start the process for VTK, HDF5 and SciPy once per module that imports this."""
    with shared_worker():
        yield


def write(folder, name, content):
    """Write a file, and the other half of an RF pair."""
    if name.lower().startswith("solid."):
        other = "solid.ele" if name.lower().endswith(".node") else "solid.node"
        (folder / other).write_text(TEXTS[other])
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows(ragged):
    return [row.tolist() for row in np.split(ragged.values, ragged.offsets[1:-1])]


def contents(mesh):
    """Everything in a description, as plain values."""
    return (
        mesh.points.tolist(),
        rows(mesh.loops),
        mesh.cell_offsets.tolist(),
        {tag: cells.tolist() for tag, cells in mesh.cell_groups.items()},
        {tag: rows(facets) for tag, facets in mesh.facet_groups.items()},
        mesh.cell_names,
        mesh.facet_names,
    )


def is_house(mesh):
    return np.array_equal(mesh.points, POINTS) and rows(mesh.loops) == CELLS


def measure(x):
    """Length of a segment, or area of a flat loop."""
    x = np.pad(x - x[0], ((0, 0), (0, 3 - x.shape[1])))
    if len(x) == 2:
        return np.linalg.norm(x[1])
    return np.linalg.norm(np.cross(x[:-1], x[1:]).sum(axis=0)) / 2


def volumes(mesh):
    """The measure of each cell. Solids must be convex, and their faces must cover them."""
    loops = rows(mesh.loops)
    sizes = np.array([measure(mesh.points[loop]) for loop in loops])
    if mesh.points.shape[1] < 3:
        return sizes
    result = []
    for first, end in zip(mesh.cell_offsets[:-1], mesh.cell_offsets[1:], strict=True):
        hull = ConvexHull(mesh.points[np.unique(np.concatenate(loops[first:end]))])
        assert sizes[first:end].sum() == pytest.approx(hull.area)
        result.append(hull.volume)
    return np.array(result)


def cell_points(mesh, tag):
    """Coordinates of the vertices of the cells with a tag."""
    owners = np.repeat(np.arange(len(mesh.cell_offsets) - 1), np.diff(mesh.cell_offsets))
    loops = mesh.loops.take(np.flatnonzero(np.isin(owners, mesh.cell_groups[tag])))
    return mesh.points[loops.values]


def facet_points(mesh, tag):
    return mesh.points[mesh.facet_groups[tag].values]


def facet_area(mesh, tag):
    return sum(measure(mesh.points[facet]) for facet in rows(mesh.facet_groups[tag]))


def named(mesh):
    """The measure of the cells of each name, and that of the facets."""
    sizes = volumes(mesh)
    return (
        {name: sizes[mesh.cell_groups[tag]].sum() for name, tag in mesh.cell_names.items()},
        {name: facet_area(mesh, tag) for name, tag in mesh.facet_names.items()},
    )


def commented(text):
    if text.startswith("<"):
        return text.replace("\n", "\n<!-- côté -->\n")
    if text.startswith("*"):
        return text.replace("\n", "\n** côté, 1\n")
    return text.replace("\n", " # côté\n# 1 2 3 cells\n")


def recased(text, change):
    """The text with other letter case, but for the names of groups."""
    if "<VTKFile" in text:
        return re.sub(r"</?\w+|\w+=|Unstr\w+|ascii|Int32", lambda word: change(word[0]), text)
    return re.sub(r'("Boden"|Wände|roof)|[A-Za-z]', lambda m: m[1] or change(m[0]), text)


VARIANTS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "latin-1": lambda text: text.encode("latin-1"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-be"),
    "blank-lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no-last-break": lambda text: text.rstrip(),
    "indented": lambda text: re.sub(r"(?<=\d) (?=\d)", " \t", text).replace("\n", " \n\t"),
    "comments": commented,
    "lower": lambda text: recased(text, str.lower),
    "upper": lambda text: recased(text, str.upper),
    "fortran": lambda text: text.replace("1.25", "1250.0D-003").replace("0.5 ", "+.05d1 "),
}


def mutate(data, rng):
    """Change, drop or repeat a few words, lines or bytes."""
    for _ in range(rng.randint(1, 3)):
        pieces = re.split(rng.choice([rb"(\s+)", rb"(\n)", rb"(-?[\d.]+)", rb"(?s)(.)"]), data)
        i, words = rng.randrange(len(pieces)), b"0 1 2 3 9 -1 0.5 1e12 1e999 nan x 4294967296"
        pieces[i] = rng.choice(
            [b"", pieces[i] * 2, rng.choice(pieces), rng.randbytes(1), b"9" * 19]
            + [rng.choice(words.split())] * 3
        )
        data = b"".join(pieces)
    return data
