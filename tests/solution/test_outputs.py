"""Point values, functions and the limiter."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import ALL, WORLD, box, grid, scatter, tags
from solutions import overshoots, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap


def integral(expression):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx)))


def smooth(mesh, degree=2, **options):
    return stvem.solve(
        waves(mesh.dim).problem(), stvem.SlabSpace(mesh, degree, **options), [0, 0.1, 0.3]
    )


@pytest.mark.parametrize("name", ["intervals", "quadrilaterals", "comb", "voronoi 3d"])
def test_the_default_function_holds_the_field_exactly(name):
    mesh = ALL[name]()
    solution = smooth(mesh, scheme="enhanced", substeps=2)
    function = solution.to_function(0.17)
    assert function.function_space is solution.to_function(0.3).function_space
    cells = np.arange(len(unwrap(mesh).polytopes), dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(mesh.background, mesh.dim, cells)
    values = function.eval(x, cells).ravel() if len(cells) else []
    np.testing.assert_allclose(solution.eval(x, 0.17), values, atol=1e-10)


def test_functions_in_the_users_spaces(folder):
    mesh, u = ALL["voronoi"](), polynomial(2, 2)
    solution = stvem.solve(u.problem(), stvem.SlabSpace(mesh, 2), [0, 1])
    for domain, family in (
        (mesh.background, "Lagrange"),
        (mesh.background, "DG"),
        (box("triangle", 3), "Lagrange"),
    ):
        V = fem.functionspace(domain, (family, 1))
        function = solution.to_function(0.4, V)
        np.testing.assert_allclose(
            function.x.array, u(V.tabulate_dof_coordinates().T, 0.4), atol=1e-12
        )
    with dolfinx.io.XDMFFile(WORLD, folder / "u.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_function(function)
    if dolfinx.has_adios2:
        with dolfinx.io.VTXWriter(WORLD, folder / "u.bp", [solution.to_function(1)]) as writer:
            writer.write(1.0)
    assert integral(solution.to_function(0.4)) == pytest.approx(solution.heat(0.4), abs=1e-12)
    larger = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [2, 2])
    with pytest.raises(ValueError, match="outside the domain"):
        solution.to_function(1, fem.functionspace(larger, ("Lagrange", 1)))
    with pytest.raises(ValueError, match="scalars"):
        solution.to_function(1, fem.functionspace(mesh.background, ("Lagrange", 1, (2,))))


def test_a_shared_point_takes_the_mean_weighted_by_conductivity():
    background = box("quadrilateral", 2)
    mesh = stvem.mesh.from_dolfinx(
        background, cell_tags=tags(background, 2, lambda x: 1 + (x[0] > 0.5))
    )
    problem = stvem.HeatProblem(conductivity={1: 1, 2: 3}, initial={1: 0, 2: 8})
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1])
    values = solution.eval([(0.5, 0.5), (0.5, 0.2), (1, 1), (1.001, 0.5)], 0)
    np.testing.assert_allclose(values, [6, 6, 8, np.nan])


def test_a_knot_gives_the_limit_from_earlier_times():
    solution, points = smooth(grid(2, 2), 1), scatter(2)
    earlier, later = (solution.eval(points, 0.1 + shift) for shift in (-1e-7, 1e-7))
    assert np.abs(earlier - later).max() > 1e-3
    for source in (solution, *solution.slabs):
        for t in (0.1, 0.3 - 0.2, 0.1 + 3e-17, 0.1 + 1e-14):
            np.testing.assert_allclose(source.eval(points, t), earlier, atol=1e-5)
    assert np.isfinite(solution.eval(points, 0.1 + 0.2)).all()
    knot = fem.Constant(solution.slabs[0].space.mesh.background, 0.1)
    np.testing.assert_allclose(solution.slabs[0].eval(points, knot), earlier, atol=1e-5)
    for source, t in ((solution, 0.31), (solution, np.nan), (solution.slabs[1], 0.05)):
        with pytest.raises(ValueError, match="outside"):
            source.eval(points, t)
    with pytest.raises(ValueError, match="one row per point"):
        solution.eval(points.T, 0.1)


def shock(mesh, degree, scheme, **physics):
    cold = stvem.DirichletBC(400, lambda x: np.isclose(x[0], 0))
    problem = stvem.HeatProblem(initial=800, bcs=[cold], **physics)
    return stvem.solve(problem, stvem.SlabSpace(mesh, degree, scheme=scheme), [0, 1e-3])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["standard", "enhanced"])
@pytest.mark.parametrize(
    ("name", "degree"), [("intervals", 1), ("intervals", 4), ("voronoi", 2), ("hexahedra", 2)]
)
@overshoots
def test_bounds_limit_the_field_and_keep_the_heat(name, degree, scheme):
    mesh = ALL[name]()
    solution, points = shock(mesh, degree, scheme), scatter(mesh.dim, 2000)
    assert solution.eval(points, 1e-3).max() > 800.1
    limited = solution.eval(points, 1e-3, bounds=(400, 800))
    assert limited.min() >= 400 and limited.max() <= 800
    function = solution.to_function(1e-3, bounds=(400, 800))
    assert function.x.array.max(initial=0) <= 800 + 1e-9
    assert integral(function) == pytest.approx(solution.heat(1e-3), rel=1e-10)


@overshoots
def test_bounds_keep_the_heat_of_a_varying_capacity():
    solution = shock(grid(1, 12), 2, "standard", capacity=lambda x: 1 + 3 * x[0])
    x = ufl.SpatialCoordinate(solution.slabs[0].space.mesh.background)
    before, after = (
        integral((1 + 3 * x[0]) * solution.to_function(1e-3, bounds=b)) for b in (None, (None, 800))
    )
    assert after == pytest.approx(before, rel=1e-10)


def test_bounds_leave_a_field_within_them_alone():
    solution, points = smooth(grid(2, 3), 3), np.indices((121, 121)).reshape(2, -1).T / 120
    plain = solution.eval(points, 0.3)
    margin = 0.02 * np.ptp(plain)
    assert (
        solution.eval(points, 0.3, bounds=(plain.min() - margin, plain.max() + margin)) == plain
    ).all()
    with pytest.raises(ValueError, match="mean temperature lies outside"):
        solution.eval(points, 0.3, bounds=(50, 60))
    with pytest.raises(ValueError, match="low <= high"):
        solution.eval(points, 0.3, bounds=(1, 0))


@overshoots
def test_graded_steps_and_refinement_remove_the_overshoot():
    problem = stvem.HeatProblem(initial=800, bcs=[stvem.DirichletBC(400)])
    x = np.linspace(0, 1, 2001)
    excess = [
        stvem.solve(problem, stvem.SlabSpace(grid(1, n), 2), times).eval(x, 1e-3).max() - 800
        for n, times in ((12, [0, 1e-3]), (96, stvem.graded_times(0, 1e-3, 8)))
    ]
    assert excess[0] > 4
    assert excess[1] < 0.01
