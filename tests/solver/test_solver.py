"""Marching, the linear solvers and their options."""

import gc
import resource
import tracemalloc
from itertools import cycle

import numpy as np
import pytest
from meshes import ALL, WORLD, box, by_position, grid, scatter, tags
from petsc4py import PETSc
from solutions import overshoots, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.linalg.multigrid import MultigridSolver
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.terms.common import batches
from dolfinx_stvem.terms.common.stacks import slab_stacks
from dolfinx_stvem.util.facade import unwrap

PROBLEM, POINTS = waves(2).problem(), scatter(2)


@pytest.fixture(scope="module", params=["standard", "tensor"])
def V(request):
    degree = {"standard": 2, "tensor": 1}[request.param]
    return stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 60), degree, scheme=request.param)


@pytest.fixture
def steps(monkeypatch):
    """The step of each assembly."""
    seen, assemble = [], CondensedSolver.assemble
    monkeypatch.setattr(
        CondensedSolver,
        "assemble",
        lambda self, matrix, inverse: seen.append(1 / inverse) or assemble(self, matrix, inverse),
    )
    return seen


@pytest.mark.parametrize(
    "times",
    [
        np.linspace(0, 1e-7, 1001),
        np.arange(0, 1e-3 + 5e-8, 1e-7)[-1000:],
        1e6 + np.linspace(0, 0.7, 50),
    ],
)
def test_steps_that_differ_by_round_off_share_a_factorisation(times, steps):
    *_, last = stvem.march(stvem.HeatProblem(source=1), stvem.SlabSpace(grid(1, 2), 1), times)
    assert len(steps) == 1
    assert last.eval([0.3], times[-1]) == pytest.approx(times[-1] - times[0], rel=1e-8)


def test_a_new_step_needs_no_new_projections(V, steps, monkeypatch):
    calls = []
    monkeypatch.setattr(batches, "slab_stacks", lambda *a: calls.append(1) or slab_stacks(*a))
    stvem.solve(PROBLEM, V, [0, 1e-20, 3e-20, 0.1, 0.2, 0.4])
    np.testing.assert_allclose(steps, [1e-20, 2e-20, 0.1, 0.2])
    assert calls == [1]


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-5, 0.03, 3.0] if WORLD.size == 1 else [3.0])
@pytest.mark.parametrize(("dim", "cells", "degree"), [(2, 1000, 1), (2, 300, 3), (3, 150, 1)])
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_multigrid_is_quick_and_agrees_with_the_direct_solver(scheme, dim, cells, degree, step):
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim, lloyd=3)
    space = stvem.SlabSpace(mesh, degree - (scheme == "tensor"), scheme=scheme)
    direct, multigrid = (
        stvem.solve(waves(dim).problem(), space, [0, step], solver=name)
        for name in ("direct", "multigrid")
    )
    assert 1 < multigrid.slabs[0].iterations <= 15
    np.testing.assert_allclose(
        multigrid.eval(scatter(dim), step), direct.eval(scatter(dim), step), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["jump", "agglomerate", "varied", "two cells", "insulated"])
@pytest.mark.parametrize(("scheme", "degree"), [("standard", 2), ("tensor", 0), ("tensor", 1)])
def test_multigrid_converges_on_hard_cases(scheme, degree, case):
    background = box("triangle", 16)
    islands = tags(background, 2, lambda x: 1 + (x[0] * 4 // 1 + x[1] * 4 // 1) % 2)
    mesh = stvem.mesh.agglomerate(background, 6 if case == "agglomerate" else 1, cell_tags=islands)
    mesh = ALL[case]() if case == "two cells" else mesh
    problem = stvem.HeatProblem(
        conductivity={1: 1, 2: 1e6} if case == "jump" else 1,
        source=lambda x, t: np.sin(4 * x[0]),
        bcs=[] if case == "insulated" else [stvem.DirichletBC(0)],
    )
    choices = by_position([1, degree] if case == "varied" else [degree], 0)
    space = stvem.SlabSpace(
        mesh, choices, scheme=scheme, substeps=by_position([1, 2] if case == "varied" else [1], 1)
    )
    direct, multigrid = (
        stvem.solve(problem, space, [0, 1, 2], solver=name).eval(POINTS[:, : mesh.dim], 2)
        for name in ("direct", "multigrid")
    )
    assert np.abs(multigrid - direct).max() < 1e-6 * np.abs(direct).max()


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "n", "size"), [("triangle", 70, 8), ("tetrahedron", 5, 1)])
def test_multigrid_copes_where_ilu_breaks_down(cell, n, size):
    V = stvem.SlabSpace(stvem.mesh.agglomerate(box(cell, n), size), 1, scheme="tensor")
    problem = stvem.HeatProblem(source=1, bcs=[stvem.DirichletBC(0, lambda x: x[1] < 1e-9)])
    assert stvem.solve(problem, V, [0, 1], solver="multigrid").slabs[0].iterations < 35


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1, 1e6])
@overshoots
def test_gamg_coarsens_in_very_short_steps_too(contrast, monkeypatch):
    complexities, destroy = [], MultigridSolver.destroy

    def inspect(self):
        gamg = self._pc.getMGCoarseSolve().getPC()
        levels = [gamg.getMGSmoother(i).getOperators()[0] for i in range(gamg.getMGLevels())]
        entries = [matrix.getInfo()["nz_used"] for matrix in levels]
        complexities.append(sum(entries) / entries[-1])
        destroy(self)

    monkeypatch.setattr(MultigridSolver, "destroy", inspect)
    background = box("hexahedron", 8)
    mesh = stvem.mesh.from_dolfinx(
        background, cell_tags=tags(background, 3, lambda x: 1 + (x[0] > 0.5))
    )
    problem = stvem.HeatProblem(
        conductivity={1: 1, 2: contrast}, initial=1, bcs=[stvem.DirichletBC(0)]
    )
    for times in ([0, 1e-4], [0, 1e-4, 1]):
        solution = stvem.solve(problem, stvem.SlabSpace(mesh, 1), times, solver="multigrid")
    assert max(complexities) < 2
    assert solution.slabs[1].iterations <= 10


def test_multigrid_starts_from_the_earlier_slabs(V):
    slabs = stvem.solve(PROBLEM, V, np.linspace(0, 0.1, 11), solver="multigrid").slabs
    assert slabs[-1].iterations <= 0.6 * slabs[0].iterations


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_options_override_the_solver_and_leave_no_trace(V, solver):
    database = PETSc.Options()
    database["mine_ksp_rtol"] = 0.5
    before = database.getAll()
    options = {"ksp_type": "bcgs", "pc_type": "asm", "ksp_rtol": 1e-12, "ksp_max_it": 500}
    solution = stvem.solve(
        PROBLEM, V, [0, 0.1], solver=solver, petsc_options=options, petsc_options_prefix="mine_"
    )
    assert database.getAll() == before
    del database["mine_ksp_rtol"]
    assert solution.slabs[0].iterations > 5
    expected = stvem.solve(PROBLEM, V, [0, 0.1]).eval(POINTS, 0.1)
    np.testing.assert_allclose(solution.eval(POINTS, 0.1), expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "bjacobi"},
    ],
)
def test_common_options_solve_the_system_with_every_solver(V, solver, options):
    found, expected = (
        stvem.solve(PROBLEM, V, [0, 0.1, 0.2], **choices).eval(POINTS, 0.2)
        for choices in ({"solver": solver, "petsc_options": options}, {})
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "multigrid"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly"},
        {"ksp_type": "none"},
        {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 1},
        {"ksp_type": "gmres", "ksp_convergence_test": "skip", "ksp_max_it": 2},
    ],
)
def test_the_true_residual_decides(V, solver, options):
    with pytest.raises(stvem.ConvergenceError, match="large residual"):
        stvem.solve(
            PROBLEM, V, [0, 1], solver=solver, petsc_options={"pc_type": "jacobi"} | options
        )


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_rtol": 1e-10, "ksp_gmres_modifiedgramschmidt": None, "ksp_guess_pod_size": 3},
        {"ksp_gmres_restart": 50, "mat_mumps_icntl_14": 100},
        {"mg_coarse_pc_gamg_threshold": 0.01, "mg_coarse_mg_levels_ksp_max_it": 2},
    ],
)
def test_auto_takes_the_options_of_any_solver_that_it_might_choose(V, options):
    found, expected = (stvem.solve(PROBLEM, V, [0, 1], petsc_options=o) for o in (options, {}))
    np.testing.assert_allclose(found.eval(POINTS, 1), expected.eval(POINTS, 1), atol=1e-8)
    with pytest.warns(UserWarning, match=r"'mat_mumps_icntl14'\]. Check their spelling"):
        stvem.solve(PROBLEM, V, [0, 1], petsc_options=options | {"mat_mumps_icntl14": 100})


def test_multigrid_may_be_told_to_raise_if_it_does_not_converge():
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 150), 1, scheme="tensor")
    found, expected = (
        stvem.solve(PROBLEM, V, [0, 0.1], solver="multigrid", petsc_options=options).heat(0.1)
        for options in ({"ksp_error_if_not_converged": None}, {})
    )
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid"])
def test_a_misspelt_option_is_reported_by_the_first_slab(V, solver):
    with pytest.raises(ValueError, match=r"\['ksp_tpye'\]. Check their spelling"):
        next(stvem.march(PROBLEM, V, [0, 1], solver=solver, petsc_options={"ksp_tpye": "cg"}))
    options = {"mg_levels_ksp_tpye": "cg"}
    slabs = stvem.march(PROBLEM, V, [0, 1, 3], solver=solver, petsc_options=options)
    with pytest.warns(UserWarning, match=r"\['mg_levels_ksp_tpye'\]. Check") as caught:
        next(slabs)
    assert [warning.filename for warning in caught] == [__file__]
    assert len(list(slabs)) == 1


@pytest.mark.parametrize("package", [{}, {"pc_factor_mat_solver_type": "mumps"}])
def test_cholesky_serves_symmetric_systems_and_no_others(V, package):
    options = {"ksp_type": "preonly", "pc_type": "cholesky"} | package
    if V.scheme == "tensor":
        found, expected = (stvem.solve(PROBLEM, V, [0, 1], petsc_options=o) for o in (options, {}))
        np.testing.assert_allclose(found.eval(POINTS, 1), expected.eval(POINTS, 1), atol=1e-10)
    else:
        with pytest.raises(stvem.ConvergenceError, match='not symmetric, which "cholesky" needs'):
            stvem.solve(PROBLEM, V, [0, 1], petsc_options=options)


def test_an_absolute_tolerance_may_end_the_solve_of_a_body_at_rest(V):
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_atol": 1e-9}
    problem = stvem.HeatProblem(initial=0.1 + 0.2, bcs=[stvem.RobinBC(1, 0.3)])
    assert stvem.solve(problem, V, [0, 1], petsc_options=options).heat(1) == pytest.approx(0.3)
    problem = stvem.HeatProblem(initial=0.3, bcs=[stvem.RobinBC(1, 0.3 + 1e-10)])
    with pytest.warns(UserWarning, match="linear solver has not converged"):
        stvem.solve(problem, V, [0, 1], petsc_options=options)


def test_a_failed_solve_raises_and_keeps_the_earlier_slabs(V):
    options = {"ksp_max_it": 4, "ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-8}
    problem = stvem.HeatProblem(
        initial=1, source=lambda x, t: (t > 1) * x[0], bcs=[stvem.RobinBC(1, 1)]
    )
    with pytest.raises(
        stvem.ConvergenceError, match=r"slab 1, \[1, 2\].*DIVERGED_(MAX_)?IT.*Try"
    ) as caught:
        stvem.solve(problem, V, [0, 1, 2], petsc_options=options | {"ksp_atol": 1e-11})
    assert caught.value.solution.heat(1) == pytest.approx(1)


def test_interleaved_runs_do_not_disturb_each_other(V):
    times, other = np.linspace(0, 1, 4), waves(2, 1.0).problem()
    runs = (
        stvem.march(PROBLEM, V, times, solver="direct"),
        stvem.march(other, V, times, solver="multigrid"),
    )
    *_, pair = zip(*runs, strict=True)
    for slab, problem in zip(pair, (PROBLEM, other), strict=True):
        alone = stvem.solve(problem, V, times)
        np.testing.assert_allclose(slab.eval(POINTS, 1), alone.eval(POINTS, 1), atol=1e-7)


@pytest.mark.ranks
def test_an_error_on_one_rank_is_raised_on_all(V):
    class Local(Exception):
        pass

    for error, seen in ((ZeroDivisionError, ZeroDivisionError), (Local, Exception)):

        def source(x, t, error=error):
            if WORLD.rank == WORLD.size - 1 and t > 1:
                raise error("only here")
            return 1

        slabs = stvem.march(stvem.HeatProblem(source=source), V, [0, 1, 2])
        first = next(slabs)
        with pytest.raises(seen, match="only here"):
            next(slabs)
        assert first.heat(1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("times", "options", "error", "message"),
    [
        ([0, 1, 1], {}, ValueError, "must increase"),
        ([1, 0], {}, ValueError, "must increase"),
        ([0], {}, ValueError, "at least two"),
        ([0, np.inf], {}, ValueError, "finite"),
        ([0, 1], {"solver": "lu"}, ValueError, "'multigrid'"),
        ([0, 1], {"solvr": "direct"}, TypeError, "solvr"),
        ([0, 1], {"quadrature_degree": 1000}, ValueError, "between 1 and"),
        ([0, 1], {"petsc_options": {"pc_type": "luu"}}, ValueError, "'luu'.*Unknown type"),
        ([0, 1], {"start": 0.0}, TypeError, "read_checkpoint"),
    ],
)
def test_bad_arguments(V, times, options, error, message):
    with pytest.raises(error, match=message):
        stvem.solve(PROBLEM, V, times, **options)


def test_bad_spaces(V):
    for degree, options, error, message in [
        (0, {}, ValueError, "at least 1"),
        (200, {}, ValueError, "at most 12"),
        (1.5, {}, TypeError, "integer"),
        ([1] * 61, {}, ValueError, "one for each"),
        (1, {"substeps": lambda x: 1 * (x[0] < 0.9)}, ValueError, "substeps must be at least 1"),
        (1, {"scheme": "better"}, ValueError, "'enhanced'"),
        (-1, {"scheme": "tensor"}, ValueError, "at least 0"),
        (1, {"time_degree": 1}, ValueError, 'use scheme="tensor"'),
        (1, {"scheme": "tensor", "time_degree": 9}, ValueError, "between 0 and 8"),
        (1, {"scheme": "tensor", "time_degree": 1.5}, TypeError, "time_degree"),
        (12, {"substeps": 64}, ValueError, "32-bit"),
    ]:
        with pytest.raises(error, match=message):
            stvem.SlabSpace(V.mesh, degree, **options)
    with pytest.raises(TypeError, match="from_dolfinx"):
        stvem.SlabSpace(V.mesh.background, 1)
    with pytest.raises(ValueError, match="2 spaces for 1 slabs"):
        stvem.solve(PROBLEM, [V, V], [0, 1])
    for thing in (V, V.mesh, PROBLEM, PROBLEM.bcs[0], stvem.solve(PROBLEM, V, [0, 1])):
        with pytest.raises(AttributeError):
            thing.degre = 3


@pytest.mark.ranks
def test_progress_is_shown_by_rank_0_on_request(V, capsys):
    for progress in (None, True):
        stvem.solve(PROBLEM, V, [0, 1, 2], progress=progress)
        assert ("slab" in capsys.readouterr().err) == (progress is True and WORLD.rank == 0)


def test_the_memory_of_march_does_not_grow(V):
    held = []
    tracemalloc.start()
    for index, _ in enumerate(stvem.march(PROBLEM, V, np.linspace(0, 1, 41))):
        if index in (10, 39):
            gc.collect()  # which empties Python's free lists, as they fill in a new process
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    one_slab = unwrap(V).zeros().nbytes
    assert held[1] - held[0] < 3 * one_slab + 30_000


@pytest.mark.serial
@pytest.mark.slow
def test_a_thousand_problems_release_what_they_take():
    """MPICH has 2048 communicators, and each problem needs more than three."""
    peaks = []
    gc.collect()
    gc.disable()
    try:
        for index in range(1000):
            V = stvem.SlabSpace(grid(1, 3), 1)
            problem = stvem.HeatProblem(source=index)
            solution = stvem.solve(problem, V, [0, 1], solver=("direct", "multigrid")[index % 2])
            assert solution.heat(1) == pytest.approx(index)
            if index % 200 == 199:
                gc.collect()
                with open("/proc/self/statm") as file:
                    peaks.append(int(file.read().split()[1]) * resource.getpagesize())
    finally:
        gc.enable()
    assert peaks[-1] - peaks[1] < 4e6


@pytest.mark.ranks
def test_multigrid_forgets_the_matrix_of_the_last_step():
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 16), 2, scheme="tensor")
    problem = stvem.HeatProblem(initial=lambda x: x[0] ** 3, bcs=[stvem.RobinBC(1.0, 0.5)])
    u = stvem.solve(problem, V, [0, 0.1, 0.1001], solver="multigrid")
    assert u.slabs[1].iterations <= u.slabs[0].iterations < 20


@pytest.mark.ranks
@overshoots
def test_newton_keeps_the_interpolation_of_gamg_while_it_serves(monkeypatch):
    """It serves always, then never, and then for every other matrix."""
    PETSc.Log.begin()
    V = stvem.SlabSpace(grid(2, 16), 0, scheme="tensor")
    melting = stvem.PhaseChange(1, 0.25, 0.35)
    problem = stvem.HeatProblem(latent_heat=melting, bcs=[stvem.NeumannBC(3.0)])
    event, stage = PETSc.Log.Event(" PCGAMGProl"), PETSc.Log.Stage("stvem: solver set-up")
    graphs, fields = [], []
    for answers in ([True], [False], [True, False]):
        serves = cycle(answers)
        monkeypatch.setattr(MultigridSolver, "_serves", lambda self, s=serves: next(s))
        before = event.getPerfInfo(stage.id)["count"]
        u = stvem.solve(problem, V, [0, 0.01, 0.03, 0.07, 0.15], solver="multigrid")
        graphs.append(event.getPerfInfo(stage.id)["count"] - before)
        fields.append(u.eval(POINTS, 0.15))
    assert 0 < graphs[0] < graphs[2] < graphs[1]
    np.testing.assert_allclose(fields[1:], [fields[0]] * 2, atol=1e-4)
