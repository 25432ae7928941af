"""A nonsymmetric term that is added from outside the package, by one entry in its registry."""

from dataclasses import replace

import numpy as np
import pytest
from advection import VELOCITY, Advection
from meshes import ALL, WORLD, at, by_position, grid, scatter
from solutions import orders, polynomial, relative_errors, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.terms.registry import CELL_TERMS

CAPACITY = 1.5
SOLVERS = {"direct": {}, "multigrid": {"ksp_rtol": 1e-12}}


@pytest.fixture(autouse=True)
def with_advection():
    CELL_TERMS.append(Advection)
    yield
    CELL_TERMS.remove(Advection)


def carried(u, **options):
    """The problem with advection that ``u`` solves."""
    at_rest = u.problem(capacity=CAPACITY, **options)

    def source(x, t):
        return at_rest.source(x, t) + CAPACITY * VELOCITY[: u.dim] @ u.gradient(x, t)

    return replace(at_rest, source=source)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("mesh", "scheme", "degree", "substeps"),
    [
        ("voronoi", "tensor", 1, [1]),
        ("voronoi", "enhanced", 2, [1, 2]),
        ("voronoi", "standard", 2, [1]),
        ("voronoi 3d", "tensor", 1, [1]),
    ],
)
def test_polynomials_are_exact_and_so_is_their_estimate(mesh, scheme, degree, substeps, solver):
    V = stvem.SlabSpace(ALL[mesh](), degree, scheme=scheme, substeps=by_position(substeps, 0))
    u = polynomial(V.mesh.dim, 2)
    problem = carried(u, bcs=u.mixed_conditions(np.eye(u.dim), lambda x: 2.0))
    options = {"solver": solver, "petsc_options": SOLVERS[solver]}
    solution = stvem.solve(problem, V, [0, 0.3, 1], **options)
    assert relative_errors(solution, u) < 1e-9
    assert stvem.estimate(problem, solution).total < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_wave_converges_with_the_full_order(solver):
    u = waves(2)
    errors = []
    for n in (4, 8):
        V = stvem.SlabSpace(grid(2, n), 1, scheme="tensor", time_degree=3)
        solution = stvem.solve(carried(u), V, np.linspace(0, 1, n + 1), solver=solver)
        errors.append(stvem.errors(solution, u, u.gradient).l2)
    assert orders(errors)[0] > 2.8 and errors[-1] < 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_steady_boundary_layer_has_its_profile_and_its_flow(solver):
    """With the Péclet number 3, ``u`` is ``(exp(3 x) - 1) / (exp(3) - 1)``."""
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(300, at(0)), stvem.DirichletBC(301, at(1))])
    u = stvem.solve_steady(problem, stvem.SlabSpace(grid(2, 6), 3, scheme="tensor"), solver=solver)
    points = scatter(2)
    exact = 300 + np.expm1(3 * points[:, 0]) / np.expm1(3)
    np.testing.assert_allclose(u.eval(points), exact, atol=1e-5, rtol=0)
    assert u.heat_flow(at(0)) == pytest.approx(-3 / np.expm1(3), rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_newtons_method_and_the_step_control_take_the_term_too(solver):
    u = waves(2)
    linear = carried(u)
    law = stvem.of_temperature(lambda v, x, t: linear.source(x, t) + u(x, t) ** 3 - v**3)
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 12), 3, scheme="tensor", time_degree=2)
    solution = stvem.solve(replace(linear, source=law), V, [0, 0.5], tolerance=1e-3, solver=solver)
    points = scatter(2)
    assert len(solution.slabs) > 2
    np.testing.assert_allclose(solution.eval(points, 0.5), u(points.T, 0.5), atol=2e-3)
