"""Terms that are added from outside the package, by one entry in its registry."""

from dataclasses import replace

import numpy as np
import pytest
from advection import VELOCITY, Advection
from dolfinx import fem
from meshes import ALL, WORLD, at, by_position, grid, scatter
from solutions import orders, polynomial, relative_errors, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.quadrature.change_detection import ChangeDetector
from dolfinx_stvem.terms.common.cells import SourceResidual
from dolfinx_stvem.terms.interface import CellTerm, Jacobian, SlabTerm
from dolfinx_stvem.terms.registry import CELL_TERMS
from dolfinx_stvem.util.facade import unwrap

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


class Cooling(CellTerm):
    """The sink ``t · mean(u)``, with the time of the slab's middle. It couples all cells."""

    constant_in_time = False
    local = False

    def on_slab(self, context):
        on_slab = SlabTerm(self, context)
        on_slab.jacobian = CoolingJacobian(context.batches.space, sum(context.span[:2]) / 2)
        return on_slab


class CoolingJacobian(Jacobian):
    def __init__(self, space, rate):
        self.space, self.rate = space, rate

    def apply(self, change):
        rows = self.space.zeros()
        means = WORLD.allreduce(self.space.mesh.cells.measures @ change.temperature[:, :, 0])
        rows[:, :, 0] = -self.rate * means
        return SourceResidual(self.space, rows)


def test_a_term_may_couple_all_cells_and_change_in_time():
    """A uniform temperature decays as ``exp(-t² / 2)``."""
    V = stvem.SlabSpace(grid(2, 2), 1, scheme="tensor", time_degree=3)
    CELL_TERMS.append(Cooling)
    try:
        u = stvem.solve(stvem.HeatProblem(initial=1.0), V, [0, 0.25, 0.5, 1])
    finally:
        CELL_TERMS.remove(Cooling)
    assert u.mean(1) == pytest.approx(np.exp(-0.5), abs=1e-7)


def test_a_term_is_made_anew_when_its_coefficient_changes():
    mesh = grid(2, 3)
    speed = fem.Constant(mesh.background, 1.0)
    parts = unwrap(stvem.HeatProblem(capacity=speed)).capacity.parts(unwrap(mesh))

    class Reversed(Advection):
        """It cancels the advection, times a factor that it reads once."""

        def __init__(self, problem, quadrature):
            super().__init__(problem, quadrature)
            self.factor = float(speed.value)
            self.fingerprint = ChangeDetector(quadrature.space.mesh, parts, False).read()

        def coefficient_fingerprints(self):
            return [self.fingerprint]

        def local_matrix(self, elements):
            return -self.factor * super().local_matrix(elements)

    problem = stvem.HeatProblem(initial=lambda x: x[0], bcs=[stvem.DirichletBC(lambda x, t: x[0])])
    V = stvem.SlabSpace(mesh, 1, scheme="tensor")
    CELL_TERMS.append(Reversed)
    try:
        slabs = stvem.march(problem, V, [0, 1, 2])
        first = next(slabs)
        speed.value = 1e-300
        second = next(slabs)
    finally:
        CELL_TERMS.remove(Reversed)
    assert first.mean(1) == pytest.approx(0.5, abs=1e-12)
    assert second.mean(2) == pytest.approx(stvem.solve(problem, V, [1, 2]).mean(2), abs=1e-12)
    assert second.mean(2) < 0.45
