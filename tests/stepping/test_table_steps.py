"""The steps that a tolerance chooses for tables. ``./run bench time_tables`` has more cases."""

from itertools import islice
from unittest import mock

import numpy as np
import pytest
from dolfinx import fem
from meshes import at, box, grid

import dolfinx_stvem as stvem
from dolfinx_stvem import of_time
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.slab_solver import SlabSolver

pytestmark = pytest.mark.filterwarnings("ignore:.*maximum principle")

COLD = stvem.DirichletBC(0.0, at(1))
ROLES = {
    "flux": lambda g: stvem.HeatProblem(bcs=[stvem.NeumannBC(g, at(0)), COLD]),
    "source": lambda g: stvem.HeatProblem(source=g, bcs=[COLD]),
    "ambient": lambda g: stvem.HeatProblem(bcs=[stvem.RobinBC(3.0, g, at(0)), COLD]),
    "held": lambda g: stvem.HeatProblem(bcs=[stvem.DirichletBC(g, at(0)), COLD]),
    "point": lambda g: stvem.HeatProblem(point_sources=[stvem.PointSource(g, 0.3)], bcs=[COLD]),
}


@pytest.fixture(scope="module")
def V():
    return stvem.SlabSpace(grid(1, 4), 2, scheme="tensor")


def knots_of(slabs, most=200):
    return np.array([slab.t1 for slab in islice(slabs, most)])


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.parametrize("role", ROLES)
def test_a_brief_pulse_is_resolved(V, role):
    edges = 0.613, 0.614
    height = 1.0 if role == "held" else 200.0 if role == "source" else 20.0
    problem = ROLES[role](of_time([0, *edges], [0, height, 0], kind="step"))
    u = stvem.solve(problem, V, [0, 1], tolerance=0.03)
    assert set(edges) <= {slab.t1 for slab in u.slabs}
    knots = np.concatenate(
        [edges[0] + np.geomspace(1e-6, 9e-4, 10), edges[1] + np.geomspace(1e-6, 0.38, 18)]
    )
    exact = stvem.solve(problem, V, np.sort([0, *edges, *knots]))
    values = [solution.eval([0.0, 0.3], knots) for solution in (u, exact)]
    assert np.abs(values[1]).max() > 0.15
    np.testing.assert_allclose(*values, atol=0.03)


@pytest.mark.parametrize(
    ("role", "height"), [("flux", 4.0), ("source", 6e3), ("ambient", 1.0), ("held", 3e-3)]
)
def test_a_million_periods_take_the_slabs_of_their_mean(V, role, height):
    """The ripple of the temperature is about a third of the tolerance."""
    ripple = of_time([0, 5e-7], [1 + height, 1 - height], kind="step", period=1e-6)
    rippled, plain = (
        knots_of(stvem.march(ROLES[role](g), V, [0, 1], tolerance=1e-2)) for g in (ripple, 1.0)
    )
    assert len(rippled) <= len(plain) + 3


def test_a_noisy_curve_is_passed_over_but_its_jump_is_not(V):
    times = np.linspace(0, 1, 20_001)
    values = np.sin(3 * times) + 0.02 * np.random.default_rng(0).normal(size=len(times))
    table = of_time(times, values + 2 * (times >= times[12_345]), kind="step")
    knots = knots_of(stvem.march(ROLES["flux"](table), V, [0, 1], tolerance=1e-2))
    assert len(knots) < 20
    assert times[12_345] in knots


@pytest.mark.ranks
def test_repeated_pulses_cost_no_rejections_and_no_factorisations(V):
    """The stops are the edges up to round-off."""
    problem = ROLES["flux"](of_time([0, 0.03], [3.0, 0.0], kind="step", period=0.1))
    stops = [0, 0.3, 1.0]
    with counting(SlabSolver, "solve") as solves, counting(CondensedSolver, "assemble") as matrices:
        counts = np.array(
            [
                (slab.t1, solves.call_count, matrices.call_count)
                for slab in stvem.march(problem, V, stops, tolerance=0.05)
            ]
        )
    knots = counts[:, 0]
    edges = np.add.outer(0.1 * np.arange(10), [0.03, 0.1]).ravel()
    assert np.abs(edges[:, None] - knots).min(axis=1).max() < 1e-15
    assert np.diff(knots).min() > 1e-5
    late = counts[(knots > 0.5) & (knots < 0.91)]
    assert (late[-1, 1:] - late[0, 1:]).tolist() == [len(late) - 1, 0]


def test_pulses_count_once_their_profile_is_switched_on(V):
    switch = fem.Constant(V.mesh.background, 0.0)
    problem = ROLES["source"](
        of_time([0.1, 0.11], [50, 0], kind="step", period=0.25, profile=switch)
    )
    knots = []
    for slab in stvem.march(problem, V, [0, 0.5, 0.75], tolerance=0.03):
        knots.append(round(slab.t1, 12))
        switch.value = 1.0 * (slab.t1 >= 0.5)
    assert {0.6, 0.61} <= set(knots)
    assert not {0.1, 0.35} & set(knots)


def test_a_restart_takes_the_same_steps(V, folder):
    problem = ROLES["flux"](of_time([0, 0.2, 0.21, 0.5, 0.7], [0, 9, 0, 1e-3, 1], kind="step"))
    slabs = list(stvem.march(problem, V, [0, 1], tolerance=0.05))
    stvem.io.write_checkpoint(folder / "run.h5", slabs[5])
    start = stvem.io.read_checkpoint(folder / "run.h5", V)
    resumed = stvem.march(problem, V, [0, 1], tolerance=0.05, start=start)
    assert knots_of(resumed).tolist() == knots_of(slabs[6:]).tolist()


def test_a_scheme_that_lacks_a_mode_of_a_ramp_takes_shorter_steps():
    problem = stvem.HeatProblem(source=of_time([0, 1], [0, 2]))
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 3), 1), [0, 1], tolerance=3e-3)
    times = np.linspace(0, 1, 41)
    np.testing.assert_allclose(u.eval([0.5], times).ravel(), times**2, atol=3e-3)


def test_an_adaptive_march_stops_at_edges(V):
    problem = ROLES["source"](of_time([0, 0.613, 0.62], [0, 50, 0], kind="step"))
    slabs = stvem.march_adaptive(problem, V.mesh, [0, 1], 2, tolerance=0.03, scheme="tensor")
    assert {0.613, 0.62} <= set(knots_of(slabs))


def test_a_drive_that_grows_within_a_rejected_slab_does_not_stall_the_run():
    film = of_time([0, 1e-7], [1.0, 0.0], kind="step", period=1e-6)
    sky = stvem.RadiationBC(film, of_time([0, 1], [1, 2]), absolute_zero=0, stefan_boltzmann=1)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("triangle", 3)), 1, scheme="tensor")
    slabs = stvem.march(stvem.HeatProblem(initial=1.0, bcs=[sky]), V, [0, 1], tolerance=1e-2)
    assert knots_of(slabs, 15)[-1] == 1


def test_a_million_periods_that_must_be_resolved_are_reported(V, monkeypatch):
    monkeypatch.setattr("dolfinx_stvem.stepping.tolerance._LATEST_EDGES", 8)
    problem = ROLES["held"](of_time([0, 5e-7], [1.0, 0.0], kind="step", period=1e-6))
    with pytest.warns(UserWarning, match=r"about 2e\+06 are still to come"):
        knots_of(stvem.march(problem, V, [0, 1], tolerance=0.3), 10)


@pytest.mark.parametrize("role", ["held", "source"])
def test_rows_beyond_the_run_hide_no_overshoot(role):
    table = of_time([0, 5, 6], [0.0, 100.0, -100.0], kind="step")
    quench = {"initial": 1.0, "bcs": [stvem.DirichletBC(table if role == "held" else 0.0)]}
    problem = stvem.HeatProblem(source=table if role == "source" else 0.0, **quench)
    with pytest.warns(UserWarning, match="maximum principle"):
        stvem.solve(problem, stvem.SlabSpace(grid(1, 4), 1), [0, 1e-4])
