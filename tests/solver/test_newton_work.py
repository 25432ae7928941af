"""How little Newton's method does on a slab, and that neither accuracy nor heat is lost by it."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx.common import timing
from meshes import WORLD, grid, left, scatter
from solutions import imbalance, overshoots, polynomial

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

IN_FULL = {"petsc_options": {"snes_rtol": 1e-11}}

HEATED = stvem.HeatProblem(bcs=[stvem.NeumannBC(3.0, left), stvem.RobinBC(4.0, 0.0)])
PROBLEMS = {
    "laws": replace(
        HEATED, conductivity=of_temperature(np.exp), capacity=of_temperature(lambda u: 1 + u * u)
    ),
    "radiation": replace(
        HEATED,
        bcs=[HEATED.bcs[0], stvem.RadiationBC(1.0, 0.0, absolute_zero=-1, stefan_boltzmann=1)],
    ),
    "melting": replace(HEATED, latent_heat=stvem.PhaseChange(1, 0.3, 0.3001)),
}


def iterations(solution):
    return sum(slab.iterations for slab in solution.slabs)


@overshoots
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("scheme", "degree"), [("tensor", 1), ("standard", 2)])
def test_the_fitted_tolerance_saves_work_and_keeps_the_error_and_the_heat(name, scheme, degree):
    problem, times, x = PROBLEMS[name], np.linspace(0, 0.3, 9), scatter(2)
    V, W = (stvem.SlabSpace(grid(2, n), degree, scheme=scheme) for n in (4, 6))
    fitted, finer = (stvem.solve(problem, space, times) for space in (V, W))
    full = stvem.solve(problem, V, times, **IN_FULL)
    of_newton, of_the_mesh = (np.abs(u.eval(x, 0.3) - full.eval(x, 0.3)) for u in (fitted, finer))
    assert of_newton.max() < 0.02 * of_the_mesh.max()
    assert imbalance(fitted, lambda t0, t1: 0) < 1e-13
    assert iterations(fitted) < 0.9 * iterations(full)


@overshoots
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_heat_balances_with_a_loose_tolerance_of_the_user(solver):
    V = stvem.SlabSpace(grid(2, 4), 1, scheme="tensor")
    options = {"solver": solver, "petsc_options": {"snes_rtol": 1e-3}}
    u = stvem.solve(PROBLEMS["laws"], V, [0, 0.1, 0.2], **options)
    assert imbalance(u, lambda t0, t1: 0) < 1e-13


def test_a_solution_that_the_space_holds_is_found_in_full():
    exact = polynomial(2, 1)
    problem = replace(
        exact.problem(),
        capacity=of_temperature([-8, 8], [5, 1]),
        source=lambda x, t: (3 - exact(x, t) / 4) * exact.rate(x, t),
    )
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 12), 1, scheme="tensor")
    u = stvem.solve(problem, V, np.linspace(0, 1, 5))
    np.testing.assert_allclose(u.eval(scatter(2), 1), exact(scatter(2).T, 1), atol=1e-8)


@overshoots
def test_a_front_keeps_the_system_on_the_facets_over_several_steps():
    V = stvem.SlabSpace(grid(2, 8), 1, scheme="tensor", time_degree=1)
    slabs = stvem.march(PROBLEMS["melting"], V, np.linspace(0, 0.3, 13), solver="direct")
    next(slabs)
    before = timing("stvem: assembly")[0]
    steps = sum(slab.newton_steps for slab in slabs)
    assert steps < 5 * 11
    assert timing("stvem: assembly")[0] - before < steps / 2


@overshoots
def test_a_front_is_extrapolated_and_its_steps_are_solved_loosely():
    V = stvem.SlabSpace(grid(1, 50), 1, scheme="tensor", time_degree=1)
    later = stvem.solve(PROBLEMS["melting"], V, np.linspace(0, 0.5, 21), solver="direct").slabs[4:]
    assert sum(slab.newton_steps for slab in later) < 3.5 * len(later)
    assert sum(slab.iterations for slab in later) < 15 * len(later)


@overshoots
@pytest.mark.ranks
def test_a_solve_that_fails_at_a_front_is_continued_from_wider_melting_ranges():
    problem = stvem.HeatProblem(
        latent_heat=stvem.PhaseChange(1, 0, 1e-4), bcs=[stvem.DirichletBC(1.0, left)]
    )
    V = stvem.SlabSpace(grid(1, 60), 0, scheme="tensor", time_degree=1)
    continued, direct = (
        stvem.solve(problem, V, [0, 0.03], petsc_options={"snes_max_it": most}) for most in (14, 99)
    )
    assert direct.slabs[0].newton_steps > 14
    assert continued.eval(scatter(1), 0.03) == pytest.approx(
        direct.eval(scatter(1), 0.03), abs=1e-4
    )
    assert imbalance(continued, lambda t0, t1: 0) < 1e-9


@overshoots
def test_the_balance_of_the_heat_ignites_nothing_ahead_of_a_flame():
    """The flame travels at the speed 0.35, and anything ahead of it grows by a factor of 3e6."""
    problem = stvem.HeatProblem(
        conductivity=1e-3,
        source=of_temperature(lambda u: 30 * np.abs(u) * (1 - u)),
        initial=lambda x: np.exp(-((x[0] / 0.05) ** 2)),
    )
    u = stvem.solve(
        problem, stvem.SlabSpace(grid(2, 16), 1, scheme="tensor"), np.linspace(0, 0.5, 16)
    )
    np.testing.assert_allclose(u.eval([[0.05, 0.5]], 0.5), 1, atol=1e-2)
    np.testing.assert_allclose(u.eval([[0.97, 0.5]], 0.5), 0, atol=1e-6)


@overshoots
def test_a_body_melts_the_same_beside_one_that_changes_far_more():
    squares = [[0, 1, 2, 3], [4, 5, 6, 7]]
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = stvem.mesh.create_polytopal(WORLD, np.vstack([corners, corners + 2.0]), squares)
    V = stvem.SlabSpace(mesh, 2, scheme="tensor")

    def temperatures(other_ambient):
        problem = stvem.HeatProblem(
            latent_heat=stvem.PhaseChange(2, 0.3, 0.301),
            initial=lambda x: 3.0 * (x[0] > 1.5),
            bcs=[
                stvem.RobinBC(5.0, 1.0, left),
                stvem.RobinBC(5.0, other_ambient, lambda x: np.isclose(x[0], 3)),
            ],
        )
        return stvem.solve(problem, V, np.linspace(0, 1, 6)).eval(scatter(2), 1)

    np.testing.assert_allclose(temperatures(1e5), temperatures(3.0), atol=1e-3)
