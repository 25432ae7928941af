"""The solves with the derivative of a slab and with its transpose, the timers, and the log."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from advection import Advection
from meshes import WORLD, by_position, grid, halved
from petsc4py import PETSc

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature
from dolfinx_stvem.assembly import problem as assembly
from dolfinx_stvem.solver.nonlinear.scaling import Packing
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.util.facade import unwrap

LINEAR = stvem.HeatProblem(
    source=1.0, bcs=[stvem.DirichletBC(0.0, 1), stvem.RobinBC(2.0, 1.0, 2), stvem.Contact(3.0, 5)]
)
WITH_LAWS = replace(LINEAR, conductivity={1: of_temperature(np.exp), 2: 3.0})
SPACES = {
    "decoupled": {"degree": 1, "scheme": "tensor"},
    "substeps": {"degree": 2, "substeps": by_position([1, 2], 1)},
}


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("kind", ["linear", "advection", "laws"])
def test_the_derivative_and_its_transpose_are_solved(kind, space, solver, monkeypatch):
    if kind == "advection":
        monkeypatch.setattr(assembly, "CELL_TERMS", [*assembly.CELL_TERMS, Advection])
    heat = WITH_LAWS if kind == "laws" else LINEAR
    V = stvem.SlabSpace(halved("quadrilateral", 4), **SPACES[space])
    problem, state = InitialDatum(0.0).prepare(unwrap(heat), unwrap(V), None)
    packing = Packing(problem)
    x = np.random.default_rng(WORLD.rank).random(len(packing.free)) * packing.free
    no_values = np.zeros(len(problem.space.moments))

    with SlabSolver(problem, Settings.checked(solver), np.ones(1)) as slab_solver:
        linearised = slab_solver.solve(Span(0.0, 0.2), 0.2, state).linearised
        derivative = linearised.linearisation
        found = linearised.solve(derivative.apply(packing.unpack(x)), no_values, 1e-11)
        adjoint = linearised.solve_transpose(derivative.apply_transpose(packing.unpack(x)), 1e-11)
    np.testing.assert_allclose(packing.pack(found), x, atol=1e-6)
    np.testing.assert_allclose(packing.pack(adjoint), x, atol=1e-6)


def factorisations(stage):
    """The numerical factorisations that PETSc has logged in a stage of the package."""
    events = (PETSc.Log.Event(name) for name in ("MatLUFactorNum", "MatCholFctrNum"))
    return sum(
        event.getPerfInfo(PETSc.Log.Stage(f"stvem: {stage}").id)["count"] for event in events
    )


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_every_factorisation_is_timed_as_set_up(scheme, solver):
    PETSc.Log.begin()
    V = stvem.SlabSpace(grid(2, 12), 1, scheme=scheme)
    problem = stvem.HeatProblem(source=lambda x, t: x[0])
    options = {"ksp_type": "preonly"} if solver == "direct" else {}  # so that PETSc factorises
    counts = []
    for times in ([0, 1], [0, 1], [0, 1, 3, 6]):
        stvem.solve(problem, V, times, solver=solver, petsc_options=options)
        counts.append([factorisations(stage) for stage in ("solver set-up", "linear solve")])
    (of_one_step, late), (of_three_steps, later) = WORLD.allreduce(np.diff(counts, axis=0))
    assert of_three_steps == 3 * of_one_step > 0 and late == later == 0


def test_the_log_says_why_a_solver_is_chosen_and_a_step_rejected(caplog):
    problem = stvem.HeatProblem(source=lambda x, t: 1.0 * (t > 0.3))
    with caplog.at_level(logging.INFO, logger="dolfinx_stvem"):
        stvem.solve(problem, stvem.SlabSpace(grid(1, 3), 1), [0, 1], tolerance=1e-3)
    for words in ('Chose solver="direct"', "Rejected the slab", "times what is allowed"):
        assert (words in caplog.text) == (WORLD.rank == 0)
