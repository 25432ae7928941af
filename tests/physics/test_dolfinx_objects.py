"""DOLFINx's less common elements, meshes and operators serve as data and as backgrounds."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem
from meshes import WORLD, box, from_lists, grid

import dolfinx_stvem as stvem


def heat(domain, **data):
    """That after a unit of time."""
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 2)
    return stvem.solve(stvem.HeatProblem(**data), V, [0, 1]).heat(1)


def filled(domain, kind, formula):
    function = fem.Function(fem.functionspace(domain, kind), dtype=domain.geometry.x.dtype)
    function.interpolate(formula)
    return function


@pytest.mark.parametrize(
    ("cell", "make"),
    [
        ("interval", lambda cell: quadrature_element(cell, degree=3)),
        ("triangle", lambda cell: quadrature_element(cell, degree=2)),
        ("hexahedron", lambda cell: quadrature_element(cell, degree=2)),
        ("tetrahedron", lambda cell: element("CR", cell, 1)),
        ("quadrilateral", lambda cell: element("DPC", cell, 1, discontinuous=True)),
        ("quadrilateral", lambda cell: element("serendipity", cell, 2)),
        ("triangle", lambda cell: element("iso", cell, 1)),
        ("triangle", lambda cell: element("DG", cell, 1, basix.LagrangeVariant.legendre)),
        (
            "triangle",
            lambda cell: basix.ufl.enriched_element(
                [element("P", cell, 1), element("Bubble", cell, 3)]
            ),
        ),
    ],
)
def test_a_scalar_element(cell, make):
    """A function counts as much as the formula that it holds, in cells and on the boundary."""
    domain = box(cell, 2)
    f = filled(domain, make(cell), lambda x: 1 + 2 * x[0])
    assert heat(domain, source=f) == pytest.approx(2)
    assert heat(domain, capacity=f, initial=f) == pytest.approx(13 / 3)
    assert heat(domain, bcs=[stvem.NeumannBC(f, lambda x: x[0] > 0.99)]) == pytest.approx(3)


@pytest.mark.parametrize(
    "kind",
    [
        element("RT", "triangle", 2),
        element("N1curl", "triangle", 2),
        element("BDM", "triangle", 1),
        quadrature_element("triangle", (2,), degree=2),
    ],
    ids=["RT", "N1curl", "BDM", "quadrature"],
)
def test_a_vector_element(kind):
    domain = box("triangle", 3)
    w = filled(domain, kind, lambda x: (3 * x[0] + x[1], x[0]))
    flux = stvem.NeumannBC(stvem.from_ufl(ufl.dot(w, ufl.FacetNormal(domain))))
    assert heat(domain, source=stvem.from_ufl(w[0] - w[1]), bcs=[flux]) == pytest.approx(4.5)


@pytest.mark.parametrize(
    "kind",
    [
        element("P", "triangle", 1, shape=(2, 2), symmetry=True),
        element("Regge", "triangle", 1),
        quadrature_element("triangle", (2, 2), degree=2),
    ],
    ids=["symmetric", "Regge", "quadrature"],
)
def test_a_tensor_element_as_conductivity(kind):
    def matrix(x):
        return np.array([2 + x[0], x[1] / 2, x[1] / 2, 1 + x[1]])

    domain = box("triangle", 2)
    data = {"source": 1.0, "bcs": [stvem.DirichletBC(0.0)]}
    right = heat(domain, conductivity=matrix, **data)
    assert heat(domain, conductivity=filled(domain, kind, matrix), **data) == pytest.approx(right)


def test_the_parts_of_a_mixed_function():
    domain = box("triangle", 2)
    scalar, vector = element("P", "triangle", 1), element("P", "triangle", 2, shape=(2,))
    w = fem.Function(fem.functionspace(domain, mixed_element([vector, scalar])))
    w.sub(0).interpolate(lambda x: (x[0] ** 2, 6 * x[1]))
    w.sub(1).interpolate(lambda x: 2 * x[0])
    velocity, pressure = ufl.split(w)
    for part, right in [(w.sub(1), 1), (pressure, 1), (velocity[1], 3), (w.sub(0).sub(1), 3)]:
        assert heat(domain, source=stvem.from_ufl(part)) == pytest.approx(right)


def test_ufl_operators():
    domain = box("triangle", 2)
    x = ufl.SpatialCoordinate(domain)
    matrix = ufl.as_matrix([[2, x[0]], [0, 1 + x[1]]])
    i = ufl.Index()
    for expression, right in [
        (ufl.sign(x[0] - 0.5) * x[0], 0.25),
        (ufl.det(matrix) + ufl.tr(ufl.dev(matrix)), 3),
        (ufl.inv(matrix)[0, 0] + ufl.sym(matrix)[1, 0] + ufl.cofac(matrix)[1, 1], 2.75),
        (ufl.curl(ufl.perp(x)) + ufl.div(ufl.grad(x[0] ** 3)), 5),
        (ufl.outer(x, x)[i, i] + ufl.elem_mult(x, x)[0] + ufl.Identity(2)[0, 0], 2),
        (ufl.CellDiameter(domain) ** 2 + ufl.CellVolume(domain), 0.625),
    ]:
        assert heat(domain, source=stvem.from_ufl(expression)) == pytest.approx(right), expression
    for expression in (ufl.FacetArea(domain), ufl.cell_avg(x[0]), x[0]("+")):
        with pytest.raises(ValueError, match=r"source holds a .* no value at a point"):
            heat(domain, source=stvem.from_ufl(expression))


@pytest.mark.parametrize(
    ("cell", "degree"), [("quadrilateral", 1), ("quadrilateral", 2), ("hexahedron", 1)]
)
def test_a_geometry_in_tensor_product_order(cell, degree):
    if not hasattr(basix, "create_tp_element"):
        pytest.skip("missing: a Basix with elements in tensor-product order")
    kind = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.gll_warped
    )
    dim = kind.points.shape[1]
    corners = np.array(list(np.ndindex((2,) * dim)))
    x, cells = np.unique(
        ((corners[:, None] + kind.points) / 2).reshape(-1, dim).round(12),
        axis=0,
        return_inverse=True,
    )
    coordinates = basix.ufl.blocked_element(basix.ufl.wrap_element(kind), shape=(dim,))
    domain = from_lists(cells.reshape(len(corners), -1), x, coordinates)
    data = {"source": lambda x, t: x[0], "bcs": [stvem.RobinBC(1.0, 0.0, lambda x: x[1] < 1e-9)]}
    assert heat(domain, **data) == pytest.approx(heat(box(cell, 2), **data))


@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: box("quadrilateral", 20, dtype=np.float32), 1),
        (lambda: box("hexahedron", 3, dtype=np.float32), 1),
        (
            lambda: dolfinx.mesh.create_rectangle(
                WORLD, [[5e6] * 2, [5e6 + 0.01] * 2], [5, 5], dolfinx.mesh.CellType.quadrilateral
            ),
            1e-4,
        ),
    ],
    ids=["float32 quadrilaterals", "float32 hexahedra", "far away"],
)
def test_functions_on_cells_that_dolfinx_cannot_invert(make, volume):
    domain = make()
    start = WORLD.allreduce(domain.geometry.x[:, 0].min(initial=np.inf), MPI.MIN)
    ramp = filled(domain, ("P", 1), lambda x: (x[0] - start) / volume**0.5)
    one = filled(domain, ("DG", 0), lambda x: 1 + 0 * x[0])
    assert heat(domain, conductivity=one, source=ramp) == pytest.approx(volume / 2, rel=1e-5)


def test_boundary_data_from_the_parent_of_a_submesh():
    parent = box("triangle", 4)
    cells = dolfinx.mesh.locate_entities(parent, 2, lambda x: x[0] < 0.51)
    half = dolfinx.mesh.create_submesh(parent, 2, cells)[0]
    q = filled(parent, ("DG", 0), lambda x: np.where(x[0] < 0.5, 2.0, 0.0))
    assert heat(half, bcs=[stvem.NeumannBC(q, lambda x: x[0] > 0.49)]) == pytest.approx(2)


def test_a_flat_mesh_keeps_its_height():
    x = np.array([[0, 0, 5], [1, 0, 5], [0, 1, 5], [1, 1, 5], [2, 0, 5], [2, 1, 5.0]])
    cells = np.array([[0, 1, 2], [1, 2, 3], [1, 3, 4], [3, 4, 5]])
    domain = from_lists(cells, x, element("P", "triangle", 1, shape=(3,)))
    height = stvem.from_ufl(ufl.SpatialCoordinate(domain)[2])
    for source in (height, lambda x, t: x[2], filled(domain, ("P", 1), lambda x: x[2])):
        assert heat(domain, source=source) == pytest.approx(10)
    rim = stvem.NeumannBC(height, lambda x: (x[2] == 5) & (x[0] == 0))
    assert heat(domain, bcs=[rim]) == pytest.approx(5)


@pytest.fixture
def plates():
    """What DOLFINx makes of two squares in Gmsh, with or without a shared edge."""
    gmsh = pytest.importorskip("gmsh")
    convert = pytest.importorskip("dolfinx.io.gmsh").model_to_mesh

    def make(glued):
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        squares = [(2, gmsh.model.occ.addRectangle(i, 0, 0, 1, 1)) for i in (0, 1)]
        if glued:
            gmsh.model.occ.fragment(squares, [])
        gmsh.model.occ.synchronize()
        for tag, name in [(1, "steel"), (2, "wood")]:
            gmsh.model.addPhysicalGroup(2, [tag], tag, name)
        for tag, name, (a, b) in [(1, "end", (0, 0)), (2, "base", (0, 2))]:
            corners = a - 0.1, -0.1, -0.1, b + 0.1, 1.1 if a == b else 0.1, 0.1
            edges = [edge for _, edge in gmsh.model.getEntitiesInBoundingBox(*corners, 1)]
            gmsh.model.addPhysicalGroup(1, edges, tag, name)
        gmsh.model.mesh.generate(2)
        data = convert(gmsh.model, WORLD, 0, gdim=2)
        gmsh.finalize()
        return data

    return make


def test_what_dolfinx_makes_from_gmsh(plates):
    data = plates(glued=True)
    groups = data.physical_groups
    assert heat(data, source={"wood": 3.0}, bcs=[stvem.NeumannBC(1.0, "end")]) == pytest.approx(4)
    inflow = stvem.NeumannBC(1.0, groups["base"])  # it is the tuple (1, 2)
    assert heat(data, source={groups["steel"]: 3.0}, bcs=[inflow]) == pytest.approx(5)
    with pytest.raises(ValueError, match="dimension"):
        heat(data, bcs=[stvem.NeumannBC(1.0, groups["steel"])])
    V = stvem.SlabSpace(stvem.mesh.agglomerate(data, 4), 1)
    u = stvem.solve(stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0, "base")]), V, [0, 1])
    assert u.heat_flow(groups["base"]) == pytest.approx([2])


def test_parts_that_touch_without_a_facet_warn(plates):
    data = plates(glued=False)
    for make in (stvem.mesh.from_dolfinx, lambda mesh: stvem.mesh.agglomerate(mesh, 4)):
        with pytest.warns(UserWarning, match=r"touch at \(1, .* occ.fragment"):
            make(data.mesh)


def test_parts_that_lie_apart_do_not_warn():
    parent = grid(2, 5).background
    cells = dolfinx.mesh.locate_entities(parent, 2, lambda x: abs(x[0] - 0.5) > 0.09)
    middles = dolfinx.mesh.compute_midpoints(parent, 2, cells)
    apart = dolfinx.mesh.create_submesh(parent, 2, cells[abs(middles[:, 0] - 0.5) > 0.1])[0]
    assert heat(apart, source=1.0) == pytest.approx(0.8)
