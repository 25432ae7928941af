"""A function in a user's space has the temperature of the side of a contact that it lies on."""

from functools import cache

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from meshes import WORLD, at, bent, box, from_lists, halves

import dolfinx_stvem as stvem

ELEMENTS = [("Lagrange", 1), ("Lagrange", 2), ("DG", 1)]


def solve(mesh, conductance=1.0):
    """The temperature is 100 (1 - x) on the right, and 100 / conductance more on the left."""
    bcs = [
        stvem.NeumannBC(100.0, at(0)),
        stvem.Contact(conductance, at(0.5)),
        stvem.DirichletBC(0.0, at(1)),
    ]
    return stvem.solve_steady(stvem.HeatProblem(bcs=bcs), stvem.SlabSpace(mesh, 1))


@cache
def plates(kind):
    if kind == "agglomerates":
        domain, tagging = halves("triangle", 4)
        return domain, solve(stvem.mesh.agglomerate(domain, 4, **tagging))
    if kind == "curved":
        domain = bent("triangle", 4, 2, lambda x: x + [0, 0.1] * np.sin(3 * x[:, 1:]) * (1 - x))
    else:
        domain = box(kind, 4 if kind in ("triangle", "interval") else 2)
    return domain, solve(stvem.mesh.from_dolfinx(domain))


def submesh(domain, dim, marker):
    return dolfinx.mesh.create_submesh(
        domain, dim, dolfinx.mesh.locate_entities(domain, dim, marker)
    )[0]


def check(u, domain, elements=ELEMENTS):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim, dim)
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    on_the_left = dolfinx.mesh.compute_midpoints(domain, dim, cells)[:, :1] < 0.5
    for element in elements:
        V = fem.functionspace(domain, element)
        dofs = V.dofmap.list[cells]
        exact = 100 * (1 - V.tabulate_dof_coordinates()[dofs, 0]) + 100 * on_the_left
        error = np.abs(u.to_function(V).x.array[dofs] - exact).max(initial=0)
        assert WORLD.allreduce(error) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["triangle", "interval", "agglomerates", "curved", "hexahedron"])
def test_submeshes_of_either_side(kind):
    domain, u = plates(kind)
    for side in (lambda x: x[0] < 0.501, lambda x: x[0] > 0.499):
        check(u, submesh(domain, domain.topology.dim, side))


@pytest.mark.parametrize("cells", [(7, 30), (1, 3)])
def test_meshes_that_do_not_match(cells):
    _, u = plates("triangle")
    for start in (0, 0.5):
        corners = [(start, 0), (start + 0.5, 1)]
        check(u, dolfinx.mesh.create_rectangle(WORLD, corners, cells))
    check(u, box("quadrilateral", 6), [("DG", 2)])


@pytest.mark.ranks
def test_parts_that_share_no_nodes():
    x = np.array([(i + shift, j) for shift in (0, 0.5) for j in (0, 0.4, 1) for i in (0, 0.5)])
    cells = np.arange(4) + np.array([[0], [2], [6], [8]])
    domain = from_lists(cells, x, basix.ufl.element("P", "quadrilateral", 1, shape=(2,)))
    check(plates("triangle")[1], domain, [("Lagrange", 1), ("Lagrange", 3)])


def test_an_element_with_moments():
    domain = dolfinx.mesh.create_rectangle(
        WORLD, [(0, 0), (0.5, 1)], (2, 3), CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("S", 2))
    exact = fem.Function(V)
    exact.interpolate(lambda x: 200 - 100 * x[0])
    np.testing.assert_allclose(plates("triangle")[1].to_function(V).x.array, exact.x.array)


def test_a_mesh_that_reaches_a_little_across_the_contact():
    domain = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (0.501, 1)], (3, 5))
    with pytest.warns(UserWarning, match="jumps by 100 .* across the contact"):
        plates("triangle")[1].to_function(fem.functionspace(domain, ("Lagrange", 1)))


def test_facets_that_end_at_the_contact():
    domain, u = plates("triangle")
    check(u, submesh(domain, 1, lambda x: at(0, 1)(x) & (x[0] < 0.501)))
    check(u, submesh(domain, 1, at(0, 1)), [("DG", 1)])


@pytest.mark.ranks
def test_a_space_that_cannot_hold_the_jump():
    domain, u = plates("triangle")
    for mesh, family in [
        (domain, "Lagrange"),
        (box("quadrilateral", 6), "Lagrange"),
        (submesh(domain, 1, at(0.5)), "DG"),
    ]:
        V = fem.functionspace(mesh, (family, 1))
        with pytest.warns(UserWarning, match=r"jumps by 100 across the contact at \(0.5, "):
            values = u.to_function(V).x.array[at(0.5)(V.tabulate_dof_coordinates().T)]
        assert WORLD.allreduce(np.count_nonzero(abs(values - 100) > 17)) == 0
    joined = solve(u.space.mesh, conductance=1e4)
    joined.to_function(fem.functionspace(domain, ("Lagrange", 1)))  # gives no warning
