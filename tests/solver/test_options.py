"""Any option of PETSc gives the solution, or an error that names the option and a remedy."""

from functools import cache

import pytest
from meshes import WORLD
from petsc4py import PETSc

import dolfinx_stvem as stvem

HELD = [stvem.DirichletBC(0.0, "top")]
LINEAR = stvem.HeatProblem(source=1.0, bcs=HELD)
NONLINEAR = stvem.HeatProblem(
    conductivity=stvem.of_temperature([0, 5], [1.0, 9.0]), source=3.0, bcs=HELD
)


@cache
def space(scheme):
    return stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 20), 1, scheme=scheme)


def heat(options, scheme="tensor", problem=LINEAR, **choices):
    for package in ("hypre", "cholmod", "superlu_dist"):
        if package in options.values() and not PETSc.Sys.hasExternalPackage(package):
            pytest.skip(f"PETSc has no {package}")
    u = stvem.solve(problem, space(scheme), [0, 0.1, 0.4], petsc_options=options, **choices)
    return u.heat(0.4)


@cache
def expected(scheme="tensor", problem=LINEAR):
    return pytest.approx(heat({}, scheme, problem), rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(
    "options",
    [
        {"KSP_TYPE": "gmres", "-PC_TYPE": "ilu"},
        {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"pc_factor_mat_ordering_type": "nd"},
        {"pc_type": "gamg", "ksp_error_if_not_converged": None},
        {"pc_type": "hypre"},
        {"mg_levels_pc_type": "hypre"},
        {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_shift_type": "positive_definite"},
        {"ksp_type": "cg"},
        {"ksp_initial_guess_nonzero": True},
        {"ksp_reuse_preconditioner": True},
        {"ksp_diagonal_scale": True, "pc_type": "jacobi"},
    ],
    ids=str,
)
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_options_give_the_solution(scheme, options):
    assert heat(options, scheme) == expected(scheme)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_preconditioner_of_the_user_meets_no_defaults_of_another(solver):
    assert heat({"pc_type": "gamg"}, solver=solver) == expected()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "preonly", "pc_type": "ilu"}, "'ilu'.*only once.*gmres"),
        ({"pc_factor_shift_type": "positive_definite"}, "shift_type.*without these"),
        ({"pc_type": "bddc"}, "'bddc'.*MATIS.*Correct or remove"),
        ({"pc_mg_levels": 1}, "pc_mg_levels must be 2"),
        ({"ksp_type": "bicg", "pc_type": "mg"}, "'bicg'.*transpose"),
        ({"ksp_type gmres": None}, "no name of an option"),
    ],
    ids=str,
)
def test_options_that_cannot_work_are_named(options, message):
    with pytest.raises((ValueError, stvem.ConvergenceError), match=message):
        heat(options)


@pytest.mark.ranks
def test_a_serial_preconditioner_is_refused_on_all_ranks():
    if WORLD.size == 1:
        assert heat({"pc_type": "icc"}) == expected()
    else:
        with pytest.raises(ValueError, match=r"'icc'.*need one rank"):
            heat({"pc_type": "icc"})


@pytest.mark.ranks
@pytest.mark.parametrize(("name", "cells"), [("pc_type", 1), ("mg_coarse_mg_coarse_pc_type", 20)])
@pytest.mark.parametrize("kind", ["eisenstat", "tfs"])
def test_a_preconditioner_that_needs_rows_on_every_rank(name, cells, kind):
    if WORLD.size == 1:
        pytest.skip("One rank has all rows.")
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, cells), 1)
    with pytest.raises(ValueError, match=f'"{kind}" needs unknowns on every rank'):
        stvem.solve(LINEAR, V, [0, 1], petsc_options={name: kind})


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "scheme", "problem"),
    [
        ({"ksp_atol": 1e3}, "tensor", LINEAR),
        ({"ksp_rtol": 0.3, "pc_type": "jacobi"}, "standard", LINEAR),
        ({"snes_atol": 1e3}, "tensor", NONLINEAR),
    ],
)
def test_a_loose_tolerance_is_named(options, scheme, problem):
    with pytest.warns(UserWarning) as caught:
        heat(options, scheme, problem, solver="multigrid")
    message = f"has not converged, as it was ended by the petsc_options {options}"
    assert sum(message in str(warning.message) for warning in caught) == 1


@pytest.mark.serial
def test_usual_tolerances_give_no_warning_as_a_body_comes_to_rest():
    problem = stvem.HeatProblem(initial=lambda x: 1 - x[1] ** 2, bcs=HELD)
    options = {"ksp_rtol": 1e-5, "ksp_atol": 1e-10, "pc_type": "ilu"}
    u = stvem.solve(problem, space("tensor"), range(15), petsc_options=options)
    assert u.heat(14) == pytest.approx(0, abs=1e-8)


@pytest.mark.serial
def test_a_failure_stays_ours_if_the_database_tells_petsc_to_raise():
    database = PETSc.Options()
    database["stvem_SNES_error_if_not_converged"] = True
    try:
        with pytest.raises(stvem.ConvergenceError, match="DIVERGED_MAX_IT"):
            heat({"snes_max_it": 1}, problem=NONLINEAR)
        assert database.getBool("stvem_snes_error_if_not_converged")
    finally:
        del database["stvem_snes_error_if_not_converged"]


@pytest.mark.serial
def test_options_of_newtons_method():
    in_full = {"snes_rtol": 1e-9}
    lagged = heat({"snes_lag_jacobian": -2, **in_full}, problem=NONLINEAR)
    assert lagged == pytest.approx(heat(in_full, problem=NONLINEAR), rel=1e-7)
    with pytest.raises(ValueError, match=r"'snes_pc_type'.*Correct or remove"):
        heat({"snes_pc_type": "lu"}, problem=NONLINEAR)
    with pytest.raises(stvem.ConvergenceError, match=r"'ksp_atol'.*'snes_max_it'"):
        heat({"pc_type": "sor", "ksp_atol": 1e3, "snes_max_it": 2}, problem=NONLINEAR)
    with pytest.raises(stvem.ConvergenceError, match="'snes_ksp_max_it': 0"):
        heat({"snes_ksp_max_it": 0, "snes_max_it": 2}, problem=NONLINEAR)
    with pytest.warns(UserWarning, match="has not converged.*'ksponly'"):
        heat({"snes_type": "ksponly"}, problem=NONLINEAR)


def test_a_method_for_symmetric_matrices_is_named_if_it_fails():
    with pytest.raises(stvem.ConvergenceError, match=r"'cg'.*not symmetric.*gmres"):
        heat({"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 99}, "standard")


@pytest.mark.parametrize("method", ["cg", "minres"])
def test_a_complex_shift_converges_under_a_method_for_symmetric_matrices(method):
    assert heat({"ksp_type": method}, "tensor", solver="multigrid") == expected("tensor")
