"""The automatic choice of a linear solver, and the change from one solver to the other."""

import logging

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, box, scatter

import dolfinx_stvem as stvem
from dolfinx_stvem.assembly.problem import discretise
from dolfinx_stvem.kernels.fronts import has_frontal_kernel
from dolfinx_stvem.linalg.direct import _FACTORISATION
from dolfinx_stvem.solver import choice
from dolfinx_stvem.solver.costs import ChangeOver, Costs, Workload
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.util.facade import unwrap

GRADED = np.array([0.01, 0.02, 0.07, 0.2])


def chosen(V, steps, conductivity=1.0, **options):
    problem = discretise(unwrap(stvem.HeatProblem(conductivity=conductivity)), unwrap(V))
    settings = Settings.checked(petsc_options=options)
    return choice.choose_solver(settings, problem, problem.space, Workload.of_steps(steps))


@pytest.fixture(scope="module")
def cube():
    return stvem.SlabSpace(stvem.mesh.from_dolfinx(box("hexahedron", 10)), 2, scheme="standard")


@pytest.fixture
def without_frontal_solver(monkeypatch):
    """One rank solves as several do."""
    monkeypatch.setattr("dolfinx_stvem.solver.linear_solvers._MOST_ENTRIES_IN_FRONTS", 0)


@pytest.mark.ranks
def test_one_rank_factorises_more_readily():
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("hexahedron", 16)), 0, scheme="tensor")
    assert chosen(V, GRADED).solver == (
        "direct" if WORLD.size == 1 and has_frontal_kernel() else "multigrid"
    )


@pytest.mark.ranks
def test_a_factorisation_pays_if_it_serves_many_slabs(cube):
    assert chosen(cube, GRADED).solver == "multigrid"
    assert chosen(cube, np.ones(100)).solver == "direct"


@pytest.mark.ranks
def test_a_plate_is_factorised_although_a_cube_of_as_many_cells_is_not(without_frontal_solver):
    solvers = []
    for cells in ((48, 48, 2), (16, 16, 18)):
        shape = dolfinx.mesh.CellType.hexahedron
        mesh = stvem.mesh.from_dolfinx(
            dolfinx.mesh.create_box(WORLD, [(0, 0, 0), cells], cells, shape)
        )
        solvers.append(chosen(stvem.SlabSpace(mesh, 0, scheme="tensor"), GRADED).solver)
    assert solvers == ["direct", "multigrid"]


def test_thin_cells_are_factorised_once_and_not_within_multigrid(without_frontal_solver):
    """For a complex shift, multigrid would have the advantage of a real factorisation."""
    mesh = stvem.mesh.from_dolfinx(box("hexahedron", 12))
    V = stvem.SlabSpace(mesh, 1, scheme="tensor", time_degree=0)
    assert chosen(V, GRADED, 1.0).solver == "multigrid"
    assert chosen(V, GRADED, np.diag([1e4, 1e4, 1])).solver == "direct"


def test_large_factors_are_a_last_resort_if_they_fit_into_memory(cube, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_ENTRIES", 1e6)
    settings = chosen(cube, np.ones(100))
    assert (settings.solver, settings.change_over) == ("multigrid", None)
    assert settings.has_fallback
    monkeypatch.setattr(choice, "memory_shortage", lambda comm, needed: "too much")
    assert not chosen(cube, np.ones(100)).has_fallback


def test_a_preconditioner_that_the_user_has_set_up_is_not_replaced(cube):
    assert chosen(cube, GRADED, ksp_max_it=50, ksp_error_if_not_converged=True).has_fallback
    for options in ({"pc_type": "gamg"}, {"mg_levels_ksp_max_it": 2}):
        assert not chosen(cube, GRADED, **options).has_fallback


@pytest.mark.serial
@pytest.mark.parametrize("planned", [True, False])
@pytest.mark.parametrize("solves_per_matrix", [1, 10, 1000])
@pytest.mark.parametrize("solves", [1, 10, 300])
def test_a_change_over_costs_at_most_twice_the_better_solver(solves, solves_per_matrix, planned):
    costs = Costs(0, 0, factorisation=200, substitution=2, set_up=0, iteration=1, assembly=0)
    work = Workload(-(-solves // solves_per_matrix), solves)
    for needed in (4, 10, 30, 100, 190, 300, 10_000):
        rule, cost = ChangeOver(costs, work if planned else Workload(1, 1)), 0
        for solve in range(solves):
            done = next((done for done in range(needed) if rule.pays(done, needed)), needed)
            cost += done
            if done < needed:
                cost += costs.direct(Workload(work[0] - solve // solves_per_matrix, solves - solve))
                break
            rule.record(done, new_matrix=solve % solves_per_matrix == 0)
        better = min(costs.direct(work), costs.multigrid(work, needed))
        assert cost <= (1.3 if planned else 2.1) * better


@pytest.mark.ranks
def test_multigrid_takes_over_if_the_factors_do_not_fit(monkeypatch, without_frontal_solver):
    """MUMPS is given a tenth of the work space that it has asked for."""
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("hexahedron", 5)), 1)
    problem = stvem.HeatProblem(source=1.0, bcs=[stvem.DirichletBC(0.0)])
    expected = stvem.solve(problem, V, [0, 1]).heat(1)
    monkeypatch.setitem(_FACTORISATION, "mat_mumps_icntl_14", -90)
    with pytest.raises(stvem.ConvergenceError, match=r'too little memory.*solver="multigrid"'):
        stvem.solve(problem, V, [0, 1], solver="direct")
    assert stvem.solve(problem, V, [0, 1]).heat(1) == pytest.approx(expected, rel=1e-9)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*too thin", "ignore:The temperature reaches")
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_multigrid_gives_way_when_its_iterations_prove_dear(scheme, nonlinear, monkeypatch, caplog):
    monkeypatch.setattr(choice, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(choice, "_ITERATIONS_PER_DIGIT", 1e-3)
    monkeypatch.setattr("dolfinx_stvem.solver.costs._PRODUCTS_PER_SET_UP", 0)
    monkeypatch.setattr("dolfinx_stvem.solver.costs._PRODUCTS_PER_ASSEMBLY", 0)
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 60), 2, scheme=scheme)
    problem = stvem.HeatProblem(
        conductivity=[[30, 0], [0, 1]],
        source=stvem.of_temperature(lambda u: 1 - u**3) if nonlinear else 1.0,
        bcs=[stvem.DirichletBC(0.1, "top")],
    )
    with caplog.at_level(logging.INFO, "dolfinx_stvem"):
        found, expected = (
            stvem.solve(problem, V, [0, 1, 2, 4], solver=solver).eval(scatter(2), 4)
            for solver in ("auto", "direct")
        )
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    if WORLD.rank == 0:
        assert 'Chose solver="multigrid"' in caplog.text
        assert caplog.text.count('Changed to solver="direct", since multigrid stopped') == 1
