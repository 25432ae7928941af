"""Steps that are chosen for a tolerance. ``./run bench step_control`` shows what they cost."""

import re
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from meshes import FIXED, WORLD, grid, scatter
from solutions import imbalance, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.stepping import step_size
from dolfinx_stvem.stepping.step_size import StepSizeController
from dolfinx_stvem.util.facade import unwrap

COLD = [stvem.DirichletBC(0.0)]
POINTS = (np.arange(40)[:, None] + 0.01) / 40


def heater(x):
    return 1.0 * (np.abs(x[0] - 0.525) < 0.025)


def flash(x, t):
    return 4 * np.exp(-(((t - 1.3) / 0.02) ** 2))


#: The problem, its stops, and its first instants. The range of each is about 1.
CASES = {
    "quench": ({"initial": 1.0, "bcs": COLD}, [0, 0.2], 2e-4),
    "film": ({"initial": 1.0, "bcs": [stvem.RobinBC(30.0, 0.0)]}, [0, 0.2], 2e-4),
    "late heater": ({"source": lambda x, t: 80 * heater(x) * (t > 7.31), "bcs": COLD}, [0, 10], 0),
    "pulses": (
        {"source": lambda x, t: 300 * heater(x) * (0.6 < t % 1 < 0.62), "bcs": COLD},
        [0, 2],
        0,
    ),
    "flash": ({"bcs": [stvem.NeumannBC(flash, lambda x: x[0] < 0.01), *COLD]}, [0, 2], 0),
    "periodic wall": ({"bcs": [stvem.DirichletBC(lambda x, t: np.sin(30 * t) * x[0])]}, [0, 1], 0),
    "periodic source": ({"source": lambda x, t: 10 * np.sin(30 * t) * (1 + x[0])}, [0, 1], 0),
    "decay": ({"initial": lambda x: np.sin(np.pi * x[0]), "bcs": COLD}, [0, 0.3], 0),
    "million times": (
        {
            "initial": 1.0,
            "source": lambda x, t: 4.0 * (t > 6.1e5),
            "bcs": [stvem.DirichletBC(lambda x, t: 0.3 * np.sin(t / 1e5))],
        },
        [0, 1e6],
        2.5e-4,
    ),
}


@cache
def rod(cells=20):
    return grid(1, cells)


def tensor(time_degree=3, mesh=None):
    return stvem.SlabSpace(mesh or rod(), 2, scheme="tensor", time_degree=time_degree)


def case(name):
    data, stops, _ = CASES[name]
    return stvem.HeatProblem(**data), stops


def error(problem, u, V, parts, fractions, after):
    """The largest distance to a run in V whose slabs are those of u in so many parts."""
    knots, steps = u.times[:-1, None], np.diff(u.times)[:, None]
    start = steps[0] / parts * 0.5 ** np.arange(8, 0, -1)
    fine = np.sort([*(knots + steps * np.arange(parts) / parts).ravel(), *start, u.times[-1]])
    times = (knots + steps * fractions).ravel()
    times = times[times > after]
    return np.abs(u.eval(POINTS, times) - stvem.solve(problem, V, fine).eval(POINTS, times)).max()


@pytest.fixture
def counts(monkeypatch):
    """The numbers of rejections and of assemblies so far."""
    seen = {"reject": 0, "assemble": 0}

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            seen[name] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(StepSizeController, "reject")
    count(CondensedSolver, "assemble")
    return seen


@pytest.mark.slow
@overshoots
@pytest.mark.parametrize(("time_degree", "tolerance"), [(1, 1e-2), (3, 1e-4), (5, 1e-6)])
@pytest.mark.parametrize("name", CASES)
def test_the_error_follows_the_tolerance(name, time_degree, tolerance):
    problem, stops = case(name)
    u = stvem.solve(problem, tensor(time_degree), stops, tolerance=tolerance)
    reached = error(problem, u, tensor(8), 1, [1e-4, 0.4, 1], CASES[name][2])
    assert 0.003 * tolerance < reached < 1.5 * tolerance


@pytest.mark.slow
@overshoots
@pytest.mark.parametrize(
    ("name", "scheme", "degree", "tolerance"),
    [
        ("quench", "standard", 1, 1e-2),
        ("quench", "enhanced", 3, 1e-3),
        ("late heater", "standard", 3, 1e-4),
        ("periodic source", "standard", 2, 1e-2),
        ("flash", "enhanced", 3, 1e-2),
        ("million times", "standard", 4, 1e-3),
        ("decay", "enhanced", 4, 1e-6),
    ],
)
def test_the_older_schemes_follow_it_too(name, scheme, degree, tolerance):
    problem, stops = case(name)
    V = stvem.SlabSpace(rod(100), degree, scheme=scheme)
    u = stvem.solve(problem, V, stops, tolerance=tolerance)
    reached = error(problem, u, V, 4, [0.4, 1], 2 * CASES[name][2])
    assert 0.01 * tolerance < reached < 2.2 * tolerance  # the reference has a quarter of it itself


@overshoots
@pytest.mark.parametrize("kind", ["backward Euler", "substeps", "multigrid", "two meshes"])
def test_polygons_and_other_options(kind):
    mesh = FIXED[2]["voronoi"]()
    problem = stvem.HeatProblem(
        source=lambda x, t: 8 * np.sin(9 * t + 3 * x[1]) * (t > 0.13), bcs=[stvem.RobinBC(5, 0)]
    )
    sharp = [stvem.SlabSpace(m, 1, scheme="tensor", time_degree=5) for m in (mesh, grid(2, 3))]
    options = {"time_degree": 0} if kind == "backward Euler" else {"time_degree": 1}
    V = stvem.SlabSpace(mesh, 1, scheme="tensor", substeps=1 + (kind == "substeps"), **options)
    spaces = [V, sharp[1] if kind == "two meshes" else V]
    solver = "multigrid" if kind == "multigrid" else "auto"
    u = stvem.solve(problem, spaces, [0, 0.2, 0.3], tolerance=2e-2, solver=solver)
    own = [sharp[slab.space is sharp[1]] for slab in u.slabs]
    times, points = u.times[:-1] + 0.1 * np.diff(u.times), scatter(2)
    gap = u.eval(points, times) - stvem.solve(problem, own, u.times).eval(points, times)
    assert 1e-3 < np.abs(gap).max() < 3e-2


@overshoots
def test_the_enhanced_scheme_starts_from_a_jump_inside_a_cell():
    """The datum has terms of a degree that the scheme's state lacks, however short the step is."""
    problem = stvem.HeatProblem(initial=lambda x: 1.0 * (x[0] > 0.37))
    V = stvem.SlabSpace(grid(1, 5), 2, scheme="enhanced")
    solution = stvem.solve(problem, V, [0, 0.3], tolerance=0.1)
    exact = 0.63 - 2 / np.pi * np.sin(0.37 * np.pi) * np.exp(-0.3 * np.pi**2)
    assert solution.eval([0], 0.3) == pytest.approx(exact, abs=0.01)


def test_a_weak_pulse_on_a_strong_ramp_is_followed():
    def source(x, t):
        return 8 * t + 0.1 * np.exp(-(((t - 0.4) / 0.002) ** 2))

    u = stvem.solve(stvem.HeatProblem(source=source), tensor(), [0, 1], tolerance=1e-6)
    for t, share in ((0.39, 0), (0.4, 0.5), (0.41, 1)):
        exact = 4 * t**2 + share * 2e-4 * np.sqrt(np.pi)
        assert u.heat(t) == pytest.approx(exact, abs=3e-6)


@pytest.mark.parametrize("name", ["periodic wall", "periodic source", "decay"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.slow
def test_smooth_runs_reject_little_and_keep_their_factorisations(name, tolerance, counts):
    problem, stops = case(name)
    stops = [0, 3 * stops[1]]
    slabs = len(stvem.solve(problem, tensor(), stops, tolerance=tolerance).slabs)
    assert counts["reject"] < (0.2 if tolerance > 1e-3 else 0.1) * slabs
    assert counts["assemble"] <= (8 if name == "decay" else 0.2 * slabs)


def test_pulses_find_their_edges_and_reuse_factorisations(counts):
    problem, _ = case("pulses")
    u = stvem.solve(problem, tensor(), [0, 6], tolerance=1e-3)
    edges = np.add.outer(np.arange(6), [0.6, 0.62]).ravel()
    assert np.abs(u.times[:, None] - edges).min(axis=0).max() < 1e-14
    changes = np.count_nonzero(np.abs(np.diff(np.log(np.diff(u.times)))) > 1e-6)
    assert counts["assemble"] < 0.7 * changes


@overshoots
def test_stops_are_hit_exactly_and_heat_balances():
    stops = [1e5, 1e5 + 1e-7, 1e5 + 0.1, 1e5 + 1 / 3, 1e5 + 7]
    problem = stvem.HeatProblem(source=2.0, bcs=[stvem.RobinBC(3.0, 1.0)])
    u = stvem.solve(problem, tensor(), stops, tolerance=1e-3)
    assert set(stops) < set(u.times) and len(u.slabs) < 60
    assert imbalance(u, lambda t0, t1: 2 * (t1 - t0)) < 1e-9


def test_dense_stops_share_one_step(counts):
    problem, _ = case("periodic source")
    u = stvem.solve(problem, tensor(), np.linspace(0, 1, 41), tolerance=1e-2)
    assert len(u.slabs) == 40 and counts == {"reject": 0, "assemble": 1}


def test_a_rejected_slab_leaves_no_trace(counts, folder):
    def spot(x, t):
        return 300 * np.exp(-(((x[0] - 0.2 - t) / 0.002) ** 2)) * (t > 0.3)

    problem, V = stvem.HeatProblem(source=spot, bcs=COLD), tensor(2, rod(6))
    with stvem.io.VTKWriter(folder / "u.pvd") as writer:
        slabs = [
            s for s in stvem.march(problem, V, [0, 0.4], tolerance=1e-2) if not writer.write(s)
        ]
    u = stvem.Solution(slabs)
    assert counts["reject"] > 0
    written = re.findall(r'timestep="([^"]*)"', (folder / "u.pvd").read_text())
    np.testing.assert_array_equal(np.array(written, float), u.times)
    given = stvem.solve(problem, V, u.times)
    np.testing.assert_allclose(u.eval(POINTS, u.times), given.eval(POINTS, u.times), atol=1e-12)
    np.testing.assert_allclose(u.heat_flow(), given.heat_flow(), atol=1e-13)
    WORLD.barrier()


@pytest.mark.ranks
@overshoots
@pytest.mark.parametrize("name", ["quench", "pulses", "periodic wall"])
def test_a_restart_on_other_ranks_takes_the_same_steps(name, folder):
    pytest.importorskip("h5py")
    problem, stops = case(name)
    alone, shared = tensor(mesh=grid(1, 20, MPI.COMM_SELF)), tensor()
    whole = stvem.solve(problem, alone, stops, tolerance=1e-2)
    for index in (1, len(whole.slabs) // 2):
        if WORLD.rank == 0:
            stvem.io.write_checkpoint(folder / f"{index}.h5", whole.slabs[index])
        WORLD.barrier()
        start = stvem.io.read_checkpoint(folder / f"{index}.h5", shared)
        rest = stvem.solve(problem, shared, stops, tolerance=1e-2, start=start)
        np.testing.assert_allclose(rest.times, whole.times[index + 1 :], rtol=1e-13)
        np.testing.assert_allclose(*(u.eval(POINTS, rest.times) for u in (rest, whole)), atol=1e-9)
    WORLD.barrier()


@pytest.mark.ranks
@overshoots
def test_a_thermostat_may_change_the_data_between_slabs():
    mesh = rod(2)  # a third rank has no cells
    wall, kappa = (fem.Constant(mesh.background, value) for value in (0.0, 1.0))
    problem = stvem.HeatProblem(conductivity=kappa, bcs=[stvem.DirichletBC(wall)])
    for slab in stvem.march(problem, tensor(3, mesh), [0, 1, 1.1], tolerance=1e-4):
        if slab.t1 == 1:
            wall.value, kappa.value = 1, 2
    assert slab.heat(1.1) == pytest.approx(1 - 8 / np.pi**2 * np.exp(-0.2 * np.pi**2), abs=2e-4)


@overshoots
@pytest.mark.parametrize(
    ("data", "time_degree", "tolerance", "cause", "reached"),
    [
        ({"initial": 300.0, "source": lambda x, t: np.cos(t) * x[0]}, 3, 1e-14, "round-off", 0),
        ({"bcs": [stvem.DirichletBC(1.0)]}, 3, 1e-18, "round-off", 0),
        ({"bcs": [stvem.DirichletBC(1.0)]}, 0, 1e-9, "first instants", 0),
        ({"source": lambda x, t: 1 / abs(t - 0.3)}, 3, 1e-2, "shrunk|singularity", 0.2999),
        (
            {"source": lambda x, t: 1 / abs(t - 0.5 + 1e-30) ** 1.5},
            6,
            30.0,
            "shrunk|singularity",
            0.49,
        ),
        ({"source": lambda x, t: t}, 0, 1e-12, "steps away", 1e-11),
    ],
)
def test_a_hopeless_tolerance_ends_and_keeps_its_slabs(
    data, time_degree, tolerance, cause, reached, monkeypatch
):
    monkeypatch.setattr(step_size, "_WINDOW", 50)
    with pytest.raises(stvem.ConvergenceError, match=f"met up to t = .*({cause})") as caught:
        V = tensor(time_degree, rod(3))
        stvem.solve(stvem.HeatProblem(**data), V, [0, 1], tolerance=tolerance)
    if reached:
        end = caught.value.solution.times[-1]
        assert reached < end < 0.5 and f"t = {end:.12g}." in str(caught.value)


def test_a_singular_source_is_followed():
    problem = stvem.HeatProblem(source=lambda x, t: 0.55 * t**-0.45)
    u = stvem.solve(problem, tensor(3, rod(3)), [0, 1], tolerance=1e-3)
    times = np.logspace(-9, 0, 28)
    assert np.abs(u.eval([0.5], times)[:, 0] - times**0.55).max() < 3e-3 and len(u.slabs) < 40


@overshoots
def test_the_first_instants_are_those_of_the_manual():
    def instants(stops, **data):
        slab = next(stvem.march(stvem.HeatProblem(**data), tensor(), stops, tolerance=1e-3))
        return unwrap(slab).restart.quench.duration

    assert instants([0, 9], initial=1, conductivity=2, bcs=COLD) == pytest.approx(1e-3 * 0.5**2 / 2)
    assert instants([0, 0.01, 9], initial=1, bcs=COLD) == pytest.approx(1e-5)
    assert instants([0, 9], initial=lambda x: np.sin(np.pi * x[0]), bcs=COLD) == 0


@pytest.mark.ranks
def test_progress_is_shown_in_simulated_time(capsys):
    stvem.solve(stvem.HeatProblem(source=1.0), tensor(), [20, 3600], tolerance=0.1, progress=True)
    assert ("t = 20 of 3600" in capsys.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("tolerance", "kind", "message"),
    [
        (0, ValueError, "positive"),
        (np.nan, ValueError, "positive"),
        ("1e-3", TypeError, "one number"),
        ([1e-3], TypeError, "one number"),
        (True, TypeError, "one number"),
    ],
)
def test_a_bad_tolerance_is_refused(tolerance, kind, message):
    with pytest.raises(kind, match=message):
        own = tolerance if WORLD.rank == WORLD.size - 1 else 1e-3
        stvem.march(stvem.HeatProblem(), tensor(), [0, 1], tolerance=own)


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="it needs several ranks")
def test_ranks_must_agree_on_the_tolerance():
    with pytest.raises(ValueError, match="tolerance differs between the ranks"):
        stvem.march(stvem.HeatProblem(), tensor(), [0, 1], tolerance=1 + WORLD.rank)
