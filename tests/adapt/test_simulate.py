"""The errors of quantities, and the refinement for them. ``./run bench simulate`` has more."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from known_answers import CASES
from known_answers.case import at
from known_answers.formulas import quenched
from meshes import WORLD

import dolfinx_stvem as stvem
from dolfinx_stvem import DirichletBC, HeatProblem, Maximum, Mean, NeumannBC, Power, Probe
from dolfinx_stvem.adapt.quantities import budget, runs
from dolfinx_stvem.adapt.quantities.knots import evened, first_knots, halved
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.errors import NewtonFailure
from dolfinx_stvem.util.checks import AccuracyWarning
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.memory import MemoryShortage

COLD = [DirichletBC(0.0)]
QUENCH = HeatProblem(initial=1.0, bcs=COLD)


def square(n=4, comm=WORLD):
    return dolfinx.mesh.create_unit_square(comm, n, n, dolfinx.mesh.CellType.quadrilateral)


def rod(n=4):
    return dolfinx.mesh.create_unit_interval(WORLD, n)


def assert_honest(u, quantity, t, exact, accuracy):
    true = np.abs(u.value(quantity, t) - exact).max()
    assert true / 2 < u.error(quantity) <= accuracy and true < accuracy


@pytest.mark.serial
@pytest.mark.parametrize(
    "name", ["chimney", "quenched_ball", "pulsed_stack", "wilsons_slab", "hot_spot_on_a_die"]
)
def test_the_errors_are_within_the_accuracy_and_near_their_estimates(name):
    case = CASES[name]()
    u = stvem.simulate(case.problem, case.mesh, case.times, accuracy=case.accuracy)
    assert u.stopped_by == "tolerance" and 2 <= len(u.history) <= 6
    for quantity, true in case.errors(u).items():
        assert true / 2 < u.error(quantity) < 4 * true
        assert max(true, u.error(quantity)) <= case.accuracy[quantity]


@pytest.mark.ranks
def test_the_choices_do_not_depend_on_the_ranks():
    accuracy = {Probe((0.3, 0.6)): 1e-3, Power(): 1e-2, Maximum(): 1e-3}
    problem = HeatProblem(initial=1.0, bcs=[stvem.RobinBC(lambda x: 1 + 9 * x[0] + x[1], 0.0)])
    alone, together = (
        stvem.simulate(problem, square(3, comm), [0, 0.05], accuracy=accuracy)
        for comm in (MPI.COMM_SELF, WORLD)
    )
    np.testing.assert_allclose(together.history, alone.history, rtol=1e-4)
    np.testing.assert_array_equal(together.times, alone.times)


@pytest.mark.serial
def test_a_fine_mesh_is_merged_and_a_coarse_one_is_split():
    problem = HeatProblem(source=1.0, bcs=COLD)
    for n, accuracy, low, high in (40, 1e-3, 16, 64), (1, 1e-6, 4, 400):
        u = stvem.simulate(problem, square(n), accuracy={Mean(): accuracy})
        assert low <= u.space.mesh.num_cells_global <= high
        assert abs(u.value(Mean()) - 0.03514425374) < accuracy


@pytest.mark.serial
def test_a_spot_that_two_degrees_miss_alike_counts_on_the_first_mesh():
    def source(x, t):
        return np.exp(-((x[0] - 0.47) ** 2 + (x[1] - 0.53) ** 2) / 0.002**2) / (np.pi * 0.002**2)

    u = stvem.simulate(HeatProblem(source=source), square(8), [0, 0.01], accuracy={Maximum(): 0.15})
    assert u.history[0].estimate > 1
    assert_honest(u, Maximum(), 0.01, np.log(1 + 0.04 / 0.002**2) / (4 * np.pi), 0.15)


@pytest.mark.parametrize("table", [False, True])
def test_a_short_pulse_before_a_time_becomes_a_slab(table):
    start, end = 0.985, 0.995
    pulse = stvem.of_time([0, start, end], [0.0, 100.0, 0.0], kind="step")
    inflow = pulse if table else lambda x, t: 100.0 * (start < t < end)
    u = stvem.simulate(
        HeatProblem(bcs=[NeumannBC(inflow, at(0))]), rod(), [0, 1], accuracy={Probe(0): 0.05}
    )
    assert np.abs(u.times[:, None] - [start, end]).min(axis=0).max() < 1e-6
    rates = (np.pi * np.arange(1, 200)) ** 2
    modes = (np.exp(-rates * (1 - end)) - np.exp(-rates * (1 - start))) / rates
    assert_honest(u, Probe(0), 1, 1 + 200 * modes.sum(), 0.05)


@pytest.mark.serial
def test_all_cells_that_overshoot_are_refined_together():
    strip = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (1, 1)], (6, 6))
    problem = HeatProblem(initial=1.0, bcs=[DirichletBC(0.0, at(0))])
    u = stvem.simulate(problem, strip, [0, 1e-3], accuracy={Maximum(): 0.01})
    assert len(u.history) <= 4 and abs(u.value(Maximum(), 1e-3) - 1) < 0.01


@pytest.mark.serial
def test_the_accuracy_holds_at_the_start():
    def bump(x):
        return np.exp(-(((x[0] - 0.43) / 0.05) ** 2))

    accuracy = {Probe(0.41): 1e-4, Maximum(): 1e-4}
    u = stvem.simulate(HeatProblem(initial=bump), rod(), [0, 1], accuracy=accuracy)
    np.testing.assert_allclose(u.value(list(accuracy), 0), [bump([0.41]), 1], atol=2e-4)


@pytest.mark.serial
def test_a_train_of_pulses_gets_graded_knots_and_equal_steps_are_preferred():
    table = unwrap(stvem.of_time([0, 0.25], [1.0, 0.0], kind="step", period=1.0)).table
    knots = first_knots(np.array([0, 1000.0]), [table])
    assert len(knots) < 16 and {999, 999.25} <= set(knots)
    assert halved(np.array([0, 1.0]), np.array([1]), [table]).tolist() == [0, 0.25, 1]
    graded = np.array([0, 1, 2, 4, 8, 64.0])
    assert evened(graded, 1).tolist() == graded.tolist()
    assert evened(graded, 4).tolist() == [*range(9), 64]


@pytest.mark.serial
def test_the_steps_of_a_duty_cycle_share_their_factorisations(monkeypatch):
    steps = []
    assemble = CondensedSolver.assemble

    def counting(solver, condensation, inverse_step):
        steps.append(inverse_step)
        assemble(solver, condensation, inverse_step)

    monkeypatch.setattr(CondensedSolver, "assemble", counting)
    power = stvem.of_time([0, 0.01], [1.0, 0.0], kind="step", period=0.1)
    u = stvem.simulate(
        HeatProblem(source=power), rod(), np.linspace(0, 3, 31), accuracy={Mean(): 1e-6}
    )
    assert len(u.slabs) >= 60 and len(steps) < 30
    assert u.value(Mean(), 3) == pytest.approx(0.3, abs=1e-12)


@pytest.mark.ranks
def test_a_probe_on_a_point_source_is_infinite_and_the_others_are_served():
    problem = HeatProblem(bcs=COLD, point_sources=[stvem.PointSource(1.0, (0.4, 0.55))])
    accuracy = {Probe((0.4, 0.55)): 10.0, Maximum(): 10.0, Mean(): 1e-3}
    with pytest.warns(AccuracyWarning, match=r"Probe\(\(0.4, 0.55\)\) is infinite"):
        u = stvem.simulate(problem, square(), accuracy=accuracy)
    errors = [u.error(quantity) for quantity in accuracy]
    assert errors[:2] == [np.inf] * 2 and errors[2] < 1e-3 and u.stopped_by == "limit"


@pytest.mark.ranks
def test_a_point_source_on_a_wall_makes_the_maximum_of_that_wall_alone_infinite():
    source = stvem.PointSource(1.0, (0, 0.55))
    problem = HeatProblem(bcs=[stvem.RobinBC(1.0, 0.0)], point_sources=[source])
    walls = Maximum(facets=at(0)), Maximum(facets=at(1))
    with pytest.warns(AccuracyWarning, match="is infinite"):
        u = stvem.simulate(problem, square(2), accuracy=dict.fromkeys(walls, 1.0))
    assert u.error(walls[0]) == np.inf and u.error(walls[1]) < 1


@pytest.mark.serial
def test_a_cell_whose_highest_terms_vanish_by_symmetry_is_refined():
    source = stvem.of_time([0, 0.1, 0.3], [1.0, 5.0, 0.0], kind="step")
    u = stvem.simulate(
        HeatProblem(source=source, bcs=COLD), rod(3), [0, 0.4], accuracy={Mean(): 1e-6}
    )
    rates = (np.pi * np.arange(1, 400, 2)) ** 2
    rises = 8 * (1 - np.exp(-np.outer([0.4, 0.3, 0.1], rates))) / rates**2
    assert_honest(u, Mean(), 0.4, [1, 4, -5] @ rises.sum(axis=1), 1e-6)


@pytest.mark.serial
def test_a_power_that_diverges_has_an_infinite_error():
    problem = HeatProblem(bcs=[DirichletBC(1.0, at(0)), DirichletBC(0.0, at(0, 1))])
    power = Power(at(0))
    with pytest.warns(AccuracyWarning, match="has not been seen to converge"):
        u = stvem.simulate(problem, square(), accuracy={power: 3.0})
    assert u.error(power) == np.inf


@pytest.mark.ranks
@pytest.mark.parametrize("reason", ["max_seconds", "memory"])
def test_a_budget_ends_with_a_warning_and_an_honest_error(reason, monkeypatch):
    """The clock of the last rank alone runs fast."""
    if reason == "memory":
        monkeypatch.setattr(budget, "memory_shortage", lambda comm, needed: "too much")
    elif WORLD.rank == WORLD.size - 1:
        readings = iter(range(0, 10**6, 500))
        monkeypatch.setattr(budget, "perf_counter", lambda: next(readings))
    with pytest.warns(AccuracyWarning, match=f"Mean.. has an error of about .*{reason}"):
        u = stvem.simulate(QUENCH, rod(), [0, 0.01], accuracy={Mean(): 1e-8}, max_seconds=1000)
    assert u.stopped_by == reason
    assert_honest(u, Mean(), 0.01, quenched(0, np.inf, np.array([0.04])), 0.1)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [MemoryShortage, MemoryError])
def test_only_a_lack_of_memory_that_all_ranks_know_of_leaves_the_last_result(kind, monkeypatch):
    solve = runs.TimeIntegrator.solve

    def failing(integrator, step):
        if integrator.space.mesh.num_cells_global > 4:
            raise kind("It does not fit.")
        return solve(integrator, step)

    monkeypatch.setattr(runs.TimeIntegrator, "solve", failing)
    fatal = kind is MemoryError and WORLD.size > 1
    with pytest.raises(kind) if fatal else pytest.warns(AccuracyWarning, match="does not fit"):
        u = stvem.simulate(QUENCH, rod(), [0, 0.01], accuracy={Mean(): 1e-4})
        assert u.stopped_by == "memory" and len(u.history) == 1


@pytest.mark.serial
def test_a_quantity_of_infinite_accuracy_gets_an_error_and_no_refinement():
    alone, both = (
        stvem.simulate(QUENCH, rod(), [0, 0.01], accuracy={Probe(0.1): 0.01, **more})
        for more in ({}, {Mean(): np.inf})
    )
    assert both.num_dofs == alone.num_dofs
    assert_honest(both, Mean(), 0.01, quenched(0, np.inf, np.array([0.04])), 0.01)


@pytest.mark.serial
def test_an_accuracy_below_round_off_ends():
    problem = HeatProblem(source=lambda x, t: np.exp(x[0]), bcs=COLD)
    with pytest.warns(AccuracyWarning, match="Round-off"):
        u = stvem.simulate(problem, rod(), accuracy={Maximum(): 1e-20})
    assert u.error(Maximum()) < 1e-9


@pytest.mark.parametrize("cause", ["step", "mesh", "later"])
def test_a_failed_solve_leads_to_shorter_steps_or_more_cells_or_to_the_last_result(
    cause, monkeypatch
):
    solve = runs.TimeIntegrator.solve

    def failing(integrator, step):
        cells = integrator.space.mesh.num_cells_global
        if {"step": step.length > 0.3, "mesh": cells < 8, "later": cells > 4}[cause]:
            raise NewtonFailure("it has failed")
        return solve(integrator, step)

    monkeypatch.setattr(runs.TimeIntegrator, "solve", failing)
    problem = HeatProblem(source=stvem.of_temperature(lambda u: 1 - u**2), bcs=COLD)
    arguments = problem, rod(), [0, 1]
    if cause == "later":
        with pytest.warns(AccuracyWarning, match="A solve on a finer mesh has failed"):
            u = stvem.simulate(*arguments, accuracy={Probe(0.4): 1e-9})
    else:
        u = stvem.simulate(*arguments, accuracy={Probe(0.4): 1e-3})
    assert abs(u.value(Probe(0.4), 1) - 0.1186689) < 2 * u.error(Probe(0.4))


@pytest.mark.ranks
def test_the_result_is_an_ordinary_solution(folder, capsys):
    mesh = square(8)
    u = stvem.simulate(QUENCH, mesh, [0, 0.02, 0.04], accuracy={Mean(): 0.01}, progress=True)
    assert ("times the accuracy" in capsys.readouterr().err) == (WORLD.rank == 0)
    assert {0, 0.02, 0.04} <= set(u.times)
    function = u.to_function(0.04, dolfinx.fem.functionspace(mesh, ("DG", 0)))
    assert WORLD.allreduce(
        function.x.array[: mesh.topology.index_map(2).size_local].sum()
    ) / 64 == (pytest.approx(u.mean(0.04), abs=0.01))
    with stvem.io.VTKWriter(folder / "u.pvd") as writer:
        writer.write(u.slabs[-1])
    stvem.io.write_checkpoint(folder / "u.h5", u.slabs[-1])
    start = stvem.io.read_checkpoint(folder / "u.h5")
    later = stvem.solve(QUENCH, start.space, [0.04, 0.06], start=start)
    assert later.mean(0.06) == pytest.approx(quenched(0, np.inf, np.array([0.24])) ** 2, abs=0.01)


@pytest.mark.ranks
def test_bad_arguments_are_refused_with_a_remedy():
    mesh = rod()
    for error, message, arguments in [
        (TypeError, r"write accuracy=\{Maximum", {"accuracy": 0.1}),
        (ValueError, "at least one quantity", {"accuracy": {}}),
        (TypeError, "Each key of accuracy", {"accuracy": {"hottest": 0.1}}),
        (ValueError, r"accuracy of Mean\(\) must be positive", {"accuracy": {Mean(): 0}}),
        (TypeError, "chooses the scheme", {"accuracy": {Mean(): 1}, "degree": 2}),
        (ValueError, "max_seconds must be positive", {"accuracy": {Mean(): 1}, "max_seconds": 0}),
        (ValueError, "outside the mesh", {"accuracy": {Probe(2.0): 1}}),
    ]:
        with pytest.raises(error, match=message):
            stvem.simulate(QUENCH, mesh, [0, 1], **arguments)
    u = stvem.simulate(QUENCH, mesh, accuracy={Mean(): 1})
    with pytest.raises(ValueError, match=r"asked only for Mean\(\). Add it"):
        u.error(Maximum())
    with pytest.raises(ValueError, match="Only a result of simulate"):
        stvem.solve(QUENCH, u.space, [0, 1]).error(Mean())
