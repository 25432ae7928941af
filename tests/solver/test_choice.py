"""The automatic choice of a linear solver, and the change from multigrid to the direct one."""

import logging

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, box, scatter

import dolfinx_stvem as stvem
from dolfinx_stvem.solver import choice
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.util.facade import unwrap

GRADED = np.array([0.01, 0.02, 0.07, 0.2])


def chosen(V, steps, **options):
    return choice.choose_solver(Settings.checked(petsc_options=options), unwrap(V), steps)


@pytest.fixture(scope="module")
def cube():
    return stvem.SlabSpace(stvem.mesh.from_dolfinx(box("hexahedron", 10)), 2, scheme="standard")


@pytest.mark.ranks
def test_a_factorisation_pays_if_it_serves_many_slabs(cube):
    assert chosen(cube, GRADED).solver == "multigrid"
    assert chosen(cube, np.ones(100)).solver == "direct"


@pytest.mark.ranks
def test_a_plate_is_factorised_although_a_cube_of_as_many_cells_is_not():
    solvers = []
    for cells in ((48, 48, 2), (16, 16, 18)):
        shape = dolfinx.mesh.CellType.hexahedron
        mesh = stvem.mesh.from_dolfinx(
            dolfinx.mesh.create_box(WORLD, [(0, 0, 0), cells], cells, shape)
        )
        solvers.append(chosen(stvem.SlabSpace(mesh, 0, scheme="tensor"), GRADED).solver)
    assert solvers == ["direct", "multigrid"]


def test_factors_that_are_too_large_are_never_made(cube, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_ENTRIES", 1e6)
    settings = chosen(cube, np.ones(100))
    assert (settings.solver, settings.change_over_at) == ("multigrid", None)


def test_an_iteration_that_the_user_has_set_up_is_not_replaced(cube):
    assert chosen(cube, GRADED, ksp_rtol=1e-8).change_over_at
    for options in ({"ksp_max_it": 50}, {"pc_type": "gamg"}, {"mg_levels_ksp_max_it": 2}):
        assert chosen(cube, GRADED, **options).change_over_at is None


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*too thin", "ignore:The temperature reaches")
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_multigrid_gives_way_when_its_iterations_prove_dear(scheme, nonlinear, monkeypatch, caplog):
    monkeypatch.setattr(choice, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(choice, "_USUAL_ITERATIONS", 0)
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
