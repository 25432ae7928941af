"""Published benchmarks in SI units, and a comparison with DOLFINx. ISO 10211 is among the demos."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD
from round_parts import generate, modeller
from scipy.sparse.linalg import factorized

import dolfinx_stvem as stvem


@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
def test_nafems_t3(scheme):
    mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_interval(WORLD, 20, [0, 0.1]))
    heated = stvem.DirichletBC(lambda x, t: 100 * np.sin(np.pi * t / 40), lambda x: x[0] > 0.09)
    problem = stvem.HeatProblem(
        conductivity=35, capacity=7200 * 440.5, bcs=[heated, stvem.DirichletBC(0)]
    )
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 3, scheme=scheme), np.linspace(0, 32, 17))
    assert solution.eval([0.08], 32) == pytest.approx(36.60312, abs=0.005)


@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
def test_nafems_t4(scheme):
    mesh = stvem.mesh.create_voronoi(WORLD, 500, box=[(0, 0), (0.6, 1)])
    bcs = [stvem.DirichletBC(100, "bottom"), stvem.RobinBC(750, 0, ["right", "top"])]
    problem = stvem.HeatProblem(conductivity=52, bcs=bcs)
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 3, scheme=scheme))
    assert state.eval([0.6, 0.2]) == pytest.approx(18.25376, abs=0.005)


@pytest.mark.parametrize(("scheme", "degree"), [("standard", 2), ("enhanced", 1), ("tensor", 1)])
@pytest.mark.parametrize("cells_per_polytope", [1, 30])
def test_the_fuel_pellet(cells_per_polytope, scheme, degree, folder):
    """FeenoX's example. The axis is at 420 + 30 kW/m / (4 π κ), which straight cells miss."""
    radius, mantle = 4e-3, 1
    with modeller(0.3 * radius, ElementOrder=2) as gmsh:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, radius, radius)
        generate(gmsh.model, 3)
        if WORLD.rank == 0:
            gmsh.write(str(folder / "pellet.msh"))
    mesh = stvem.io.read_mesh(WORLD, folder / "pellet.msh")
    mesh = stvem.mesh.agglomerate(mesh, cells_per_polytope, merge_facets=True)
    problem = stvem.HeatProblem(
        conductivity=2.8, source=30e3 / (np.pi * radius**2), bcs=[stvem.DirichletBC(420, mantle)]
    )
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, degree, scheme=scheme))
    assert state.eval([0, 0, radius / 2]) == pytest.approx(1272.62, abs=0.05)


def write_part(gmsh, path):
    """A plate of two materials with a hole."""
    occ = gmsh.model.occ
    plate, _ = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.5, 0.5, 0, 0.2, 0.2))]
    )
    occ.fragment(plate, [(2, occ.addRectangle(1, 0, 0, 0.5, 1))])
    occ.synchronize()
    for name, dim, low, high in [
        ("steel", 2, (0, 0), (1, 1)),
        ("copper", 2, (1, 0), (1.5, 1)),
        ("hole", 1, (0.2, 0.2), (0.8, 0.8)),
        ("end", 1, (1.5, 0), (1.5, 1)),
    ]:
        inside = gmsh.model.getEntitiesInBoundingBox(
            *np.add(low, -0.01), -1, *np.add(high, 0.01), 1, dim
        )
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside], name=name)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))


@pytest.mark.serial
def test_a_gmsh_part_agrees_with_fine_lagrange_elements(folder):
    with modeller(0.08) as gmsh:
        write_part(gmsh, folder / "part.msh")
    mesh = stvem.io.read_mesh(WORLD, folder / "part.msh")
    problem = stvem.HeatProblem(
        conductivity={"steel": 1, "copper": 8},
        bcs=[stvem.NeumannBC(lambda x, t: 10 * t, "hole"), stvem.RobinBC(5, 0, "end")],
    )
    V = stvem.SlabSpace(mesh, 2, scheme="enhanced")
    solution = stvem.solve(problem, V, np.linspace(0, 0.5, 11))

    mesh.background.topology.create_entities(1)
    fine = dolfinx.mesh.refine(mesh.background)[0]
    W = fem.functionspace(fine, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(fine)
    hole = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.1, 10, 0)
    conduction = ufl.conditional(x[0] < 1, 1, 8) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    conduction += ufl.conditional(x[0] > 1.5 - 1e-9, 5, 0) * u * v * ufl.ds
    M, K = (fem.assemble_matrix(fem.form(a)).to_scipy() for a in (u * v * ufl.dx, conduction))
    inflow, tau = fem.assemble_vector(fem.form(hole * v * ufl.ds)).array, 0.5 / 200
    solve, values = factorized((M + tau / 2 * K).tocsc()), np.zeros(M.shape[0])
    for step in range(200):
        values = solve((M - tau / 2 * K) @ values + tau**2 * (step + 0.5) * inflow)
    assert np.abs(solution.to_function(0.5, W).x.array - values).max() < 2e-3 * values.max()
    assert solution.heat(0.5) == pytest.approx((M @ values).sum(), rel=1e-4)
