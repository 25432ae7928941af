"""Cells of higher order, with the node orders that Gmsh, VTK and DOLFINx themselves give."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from formats_samples import one_worker  # noqa: F401
from meshes import bent, wavy
from round_parts import modeller
from solutions import polynomial, relative_errors

import dolfinx_stvem as stvem
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.formats import read

pytestmark = pytest.mark.serial
SELF = MPI.COMM_SELF


def bend(x):
    """A quadratic map of the reference cell. Every element of higher order holds it exactly."""
    return x + 0.05 * np.roll(x, 1, axis=1) * (x + 2 * np.roll(x, 1, axis=1) + 0.3)


def padded(x):
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def assert_is_bent(path, reference):
    """The file's one cell has the nodes ``bend(reference)``."""
    ((kind, _, (nodes,)),) = read(path).curved
    corners = reference[: len(kind.corners)]
    nearest = np.linalg.norm(nodes[: len(corners), None] - bend(corners), axis=2).argmin(axis=1)
    straight = Map(kind.cell).push_forward(corners[None, nearest], kind.nodes)[0]
    np.testing.assert_allclose(nodes, bend(straight), atol=1e-12)

    mesh, u = stvem.io.read_mesh(SELF, path), polynomial(reference.shape[1], 1)
    assert mesh.quality().num_facets[0] <= 6
    solution = stvem.solve(u.problem(), stvem.SlabSpace(mesh, 1), [0, 1])
    assert relative_errors(solution, u) < 1e-9


def write_gmsh(path, family, order, incomplete):
    with modeller(1) as gmsh:
        mesh = gmsh.model.mesh
        code = mesh.getElementType(family, order, incomplete)
        _, dim, _, count, reference, _ = mesh.getElementProperties(code)
        reference, numbers = reference.reshape(count, dim), np.arange(1, count + 1)
        entity = gmsh.model.addDiscreteEntity(dim)
        mesh.addNodes(dim, entity, numbers, padded(bend(reference)).ravel())
        mesh.addElementsByType(entity, code, [], numbers)
        gmsh.write(str(path))
    return reference


@pytest.mark.parametrize(
    ("family", "order", "incomplete"),
    [
        *((family, order, False) for family in ("Triangle", "Quadrangle") for order in (2, 3, 5)),
        *(("Tetrahedron", order, False) for order in (2, 3, 5)),
        *(("Hexahedron", order, False) for order in (2, 4)),
        *((family, 2, False) for family in ("Prism", "Pyramid")),
        *((family, 2, True) for family in ("Quadrangle", "Hexahedron", "Prism", "Pyramid")),
    ],
)
def test_gmsh(family, order, incomplete, tmp_path):
    path = tmp_path / "cell.msh"
    assert_is_bent(path, write_gmsh(path, family, order, incomplete))


@pytest.mark.parametrize(
    ("family", "order", "incomplete"),
    [("Triangle", 3, True), ("Quadrangle", 4, True), ("Triangle", 5, True), ("Pyramid", 3, False)],
)
def test_other_elements_of_gmsh_are_taken_as_straight(family, order, incomplete, tmp_path):
    write_gmsh(tmp_path / "cell.msh", family, order, incomplete)
    with pytest.warns(UserWarning, match="taken as straight.*Save the mesh with"):
        assert read(tmp_path / "cell.msh").curved == ()


@pytest.mark.parametrize(
    ("cell", "corners"),
    [
        ("triangle", "0122"),
        ("triangle", "0012"),
        ("tetrahedron", "01223333"),
        ("pyramid", "01324444"),
        ("prism", "01223455"),
        ("prism", "01432255"),
    ],
)
def test_a_collapsed_cell_has_the_map_of_its_true_shape(cell, corners, tmp_path):
    x = Map(cell).corners[list(map(int, corners))]
    edges = "01 12 23 30" + " 45 56 67 74 04 15 26 37" * (len(x) == 8)
    x = np.array([*x, *(x[list(map(int, edge))].mean(axis=0) for edge in edges.split())])
    points, nodes = np.unique(x, axis=0, return_inverse=True)
    text = "".join(f"{i}, {str(p)[1:-1]}\n" for i, p in enumerate(bend(points).tolist(), start=1))
    text += f"*ELEMENT, TYPE={'DC2D8' if len(x) == 8 else 'DC3D20'}\n"
    (tmp_path / "cell.inp").write_text(f"*NODE\n{text}1, {str((nodes.ravel() + 1).tolist())[1:-1]}")
    kind = Map(cell, 2)
    exact = kind.rule(bend(kind.nodes)[None], 8)[1].sum()
    assert read(tmp_path / "cell.inp").curved[0].map == kind
    assert stvem.io.read_mesh(SELF, tmp_path / "cell.inp").volumes.sum() == pytest.approx(exact)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("QuadraticTriangle", 6),
        ("BiQuadraticTriangle", 7),
        ("QuadraticQuad", 8),
        ("BiQuadraticQuad", 9),
        ("QuadraticTetra", 10),
        ("QuadraticPyramid", 13),
        ("QuadraticWedge", 15),
        ("BiQuadraticQuadraticWedge", 18),
        ("QuadraticHexahedron", 20),
        ("BiQuadraticQuadraticHexahedron", 24),
        ("TriQuadraticHexahedron", 27),
        ("LagrangeTriangle", 21),
        ("LagrangeQuadrilateral", 16),
        ("LagrangeTetra", 56),
        ("LagrangeWedge", 18),
        ("LagrangeHexahedron", 27),
        ("LagrangeHexahedron", 64),
    ],
)
def test_vtk(name, count, suffix, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    from vtkmodules import vtkCommonDataModel

    cell = getattr(vtkCommonDataModel, f"vtk{name}")()
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if hasattr(cell, "SetUniformOrderFromNumPoints"):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    reference = np.reshape(cell.GetParametricCoords(), (count, 3))[:, : cell.GetCellDimension()]
    if "Pyramid" in name:  # VTK gives the coordinates in a collapsed cube
        reference[:, :2] *= 1 - reference[:, 2:]
    grid = pyvista.UnstructuredGrid(
        [count, *range(count)], [cell.GetCellType()], padded(bend(reference))
    )
    grid.save(tmp_path / f"cell{suffix}")
    assert_is_bent(tmp_path / f"cell{suffix}", reference)


@pytest.mark.parametrize(
    ("cell", "order", "suffix"),
    [
        *((cell, 3, ".xdmf") for cell in ("triangle", "quadrilateral", "tetrahedron")),
        *((cell, 2, ".xdmf") for cell in ("triangle", "tetrahedron", "hexahedron")),
        *((cell, 3, ".vtu") for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")),
    ],
)
def test_files_of_dolfinx(cell, order, suffix, tmp_path):
    pytest.importorskip("h5py" if suffix == ".xdmf" else "vtkmodules")
    domain = bent(cell, 2, order, wavy, SELF)
    writer, name = {
        ".xdmf": (dolfinx.io.XDMFFile, "part.xdmf"),
        ".vtu": (dolfinx.io.VTKFile, "part.pvd"),
    }[suffix]
    with writer(SELF, tmp_path / name, "w") as file:
        file.write_mesh(domain)
    mesh = stvem.io.read_mesh(SELF, next(tmp_path.glob(f"*{suffix}")))
    volume = dolfinx.fem.form(1 * ufl.dx(domain, degree=14))
    assert mesh.volumes.sum() == pytest.approx(dolfinx.fem.assemble_scalar(volume), rel=1e-12)
