"""The orders of the tensor scheme, and what sets it apart."""

import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, distorted, grid, left, scatter
from solutions import Product, imbalance, orders, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap

FAMILIES = {
    "intervals": (lambda n: grid(1, n), 16),
    "triangles": (lambda n: stvem.mesh.from_dolfinx(box("triangle", n)), 8),
    "quadrilaterals": (lambda n: stvem.mesh.from_dolfinx(distorted(box("quadrilateral", n))), 8),
    "voronoi": (lambda n: stvem.mesh.create_voronoi(WORLD, n * n), 8),
    "cubes": (lambda n: grid(3, n), 3),
}


def space(mesh, degree, time_degree=None):
    return stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("name", FAMILIES)
def test_orders_in_space(name, degree):
    make, n = FAMILIES[name]
    errors = []
    for mesh in (make(n), make(2 * n)):
        u = Product(waves(mesh.dim), 1)
        solution = stvem.solve(u.problem(), space(mesh, degree, 1), [0, 0.5, 1])
        error = stvem.errors(solution, u, u.gradient)
        errors.append([error.energy, error.l2])
    np.testing.assert_allclose(orders(errors)[0], degree + np.array([1, 2]), atol=0.25)
    assert errors[1][1] < 3 / (2 * n) ** (degree + 2)


@pytest.mark.slow
@pytest.mark.parametrize("time_degree", [0, 1, 2, 3])
def test_orders_in_time(time_degree):
    """A mode that decays and is heated. Its data vanish on the boundary, as the order needs."""

    def u(x, t):
        return np.sin(3 * t + 1) * np.sin(np.pi * x[0])

    problem = stvem.HeatProblem(
        conductivity=0.2,
        source=lambda x, t: 3 * u(x, t + np.pi / 6) + 0.2 * np.pi**2 * u(x, t),
        initial=lambda x: u(x, 0),
        bcs=[stvem.DirichletBC(0)],
    )
    V, points = space(grid(1, 4), 10, time_degree), scatter(1)
    counts = {0: (40, 80), 1: (16, 32)}.get(time_degree, (8, 16))
    errors = []
    for count in counts:
        solution = stvem.solve(problem, V, np.linspace(0, 2, count + 1))
        at_knots = max(
            np.abs(solution.eval(points, t) - u(points.T, t)).max() for t in solution.times
        )
        errors.append([stvem.errors(solution, u, 0.0).l2, at_knots])
    within, at_the_end = orders(errors)[0]
    assert within == pytest.approx(time_degree + 1, abs=0.15)
    assert at_the_end == pytest.approx(2 * time_degree + 1, abs=0.3)
    assert errors[1][1] < [3e-2, 1e-4, 3e-6, 3e-9][time_degree]


def test_fast_modes_follow_their_data_at_the_end_of_a_slab():
    """The temperature of a thin wall is its datum. L2 moments would leave an error of 7e-3."""
    problem = stvem.HeatProblem(capacity=1e-9, bcs=[stvem.DirichletBC(lambda x, t: np.exp(t))])
    solution = stvem.solve(problem, space(grid(1, 3), 0, 2), [0, 1])
    assert solution.eval([0.4], 1) == pytest.approx(np.e, abs=1e-4)


@pytest.mark.parametrize("power", [-0.45, 0.5, 1])
def test_a_source_may_be_singular_at_the_start(power):
    problem = stvem.HeatProblem(source=lambda x, t: 1 + (x[0] > 0.5) * t**power)
    solution = stvem.solve(problem, space(grid(1, 4), 0, 3), [0, 1])
    assert solution.heat(1) == pytest.approx(1 + 0.5 / (power + 1), rel=1e-6)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("time_degree", [0, 1, 4, 8])
def test_heat_balances(time_degree, solver):
    u = waves(2)
    problem = stvem.HeatProblem(
        capacity=lambda x: 2 + x[0],
        conductivity=lambda x: 1 + x[0] ** 2,
        source=lambda x, t: 4 * t * x[0],
        initial=lambda x: u(x, 0),
        bcs=u.mixed_conditions(np.eye(2), lambda x: 2 + x[1]),
    )
    V = space(ALL["voronoi"](), 1, time_degree)
    solution = stvem.solve(problem, V, [0, 0.2, 0.25, 1], solver=solver)
    assert imbalance(solution, lambda t0, t1: t1**2 - t0**2) < 1e-10


def test_the_default_degree_in_time_and_the_unknowns():
    mesh = grid(2, 3)
    assert [space(mesh, p).time_degree for p in (0, 3, 4, 7)] == [1, 4, 5, 5]
    assert space(mesh, lambda x: 2 * (x[0] > 0.8)).time_degree == 3
    assert stvem.SlabSpace(mesh, 2, time_degree=None).time_degree is None
    assert space(mesh, 1, 3).num_dofs == 4 * (9 * 6 + 24 * 2)


def test_a_run_may_change_its_scheme_and_its_degree_in_time():
    u, mesh, points = polynomial(2, 2), ALL["voronoi"](), scatter(2)
    spaces = [space(mesh, 1, 2), stvem.SlabSpace(mesh, 2), space(mesh, 1, 5), space(grid(2, 2), 2)]
    solution = stvem.solve(u.problem(), spaces, np.linspace(0, 1, 5))
    np.testing.assert_allclose(solution.eval(points, 0.9), u(points.T, 0.9), atol=1e-11)
    assert max(stvem.errors(solution, u, u.gradient)) < 1e-10


@pytest.mark.slow
def test_adaptivity_refines_each_direction_only_where_it_is_needed():
    def steady(x, t=0):
        return np.sin(5 * x[0])

    options = {"scheme": "tensor", "time_degree": 1, "max_dofs": 500}
    bcs = [stvem.DirichletBC(steady)]
    in_space = stvem.HeatProblem(initial=steady, source=lambda x, t: 25 * steady(x), bcs=bcs)
    solution = stvem.solve_adaptive(in_space, grid(1, 4), [0, 1], 0, **options)
    assert len(solution.slabs) == 1 and solution.slabs[0].space.mesh.num_cells_global > 40
    in_time = stvem.HeatProblem(source=lambda x, t: np.exp(2 * t))
    solution = stvem.solve_adaptive(in_time, grid(1, 4), [0, 1], 0, **options)
    assert len(solution.slabs) > 8
    assert {slab.space.mesh.num_cells_global for slab in solution.slabs} == {4}
    assert {slab.space.time_degree for slab in solution.slabs} == {1}


@pytest.mark.slow
@pytest.mark.parametrize("hp", [False, True])
def test_adaptivity_meets_its_tolerance(hp):
    u = waves(2)
    solution = stvem.solve_adaptive(
        u.problem(), grid(2, 2), [0, 1], 1, scheme="tensor", tolerance=0.05, hp=hp
    )
    assert solution.stopped_by == "tolerance"
    assert 0.002 < stvem.errors(solution, u, u.gradient).energy < 0.05
    assert (max(np.max(slab.space.degree) for slab in solution.slabs) > 1) == hp


@pytest.mark.serial
def test_a_higher_degree_improves_the_heat_flow_through_grains():
    """The corners between unlike grains are singular, so the flow depends on the stabilisation."""
    voronoi = stvem.mesh.create_voronoi(WORLD, 50)
    triangles, grains = voronoi.background, unwrap(voronoi).polytopes.astype(np.int32)
    tags = dolfinx.mesh.meshtags(triangles, 2, np.arange(len(grains)), grains)
    problem = stvem.HeatProblem(
        conductivity=dict(enumerate(100 ** np.random.default_rng(1).uniform(-0.5, 0.5, 50))),
        bcs=[stvem.DirichletBC(1, left), stvem.DirichletBC(0, lambda x: x[0] > 1 - 1e-9)],
    )

    def flow(degree, labels):
        mesh = stvem.mesh.from_dolfinx(triangles, labels=labels, cell_tags=tags)
        return stvem.solve_steady(problem, space(mesh, degree)).heat_flow(left)

    reference = flow(3, None)
    for degree, error in enumerate([2e-2, 5e-3, 2e-3]):
        assert flow(degree, tags) == pytest.approx(reference, rel=error)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_the_estimate_of_the_degree_0_sees_the_error_of_a_harmonic_function(cell):
    """The means of the field and the normal fluxes are continuous, so only the slopes show it."""

    def u(x, t=0):
        return x[0] * x[1]

    def gradient(x, t):
        return np.array([x[1], x[0], 0 * x[0]][: mesh.dim])

    mesh = stvem.mesh.from_dolfinx(box(cell, 3))
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(u)])
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 0, scheme="tensor"))
    assert 1 < stvem.estimate(problem, state).total / stvem.errors(state, u, gradient).energy < 4
