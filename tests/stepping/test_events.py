"""Slabs that end where a quantity crosses a level."""

import numpy as np
import pytest
from dolfinx import fem
from meshes import WORLD, at, grid, interval
from scipy.optimize import brentq
from solutions import orders

import dolfinx_stvem as stvem
from dolfinx_stvem import Crossing, Mean

#: Its mean temperature is 1 - cos t.
SWELLING = stvem.HeatProblem(source=lambda x, t: np.sin(t))


def space(time_degree=2, cells=2, degree=1):
    return stvem.SlabSpace(interval(0, 1, cells), degree, scheme="tensor", time_degree=time_degree)


def ended(slabs):
    """The time and the events of each slab that has any."""
    return [(slab.t1, slab.events) for slab in slabs if slab.events]


@pytest.mark.parametrize("time_degree", [0, 1, 2])
def test_the_time_of_an_event_has_the_order_of_the_knots(time_degree):
    cooling = stvem.HeatProblem(source=stvem.of_temperature(lambda u: -u), initial=1.0)
    event = Crossing(Mean(), np.exp(-1.01))
    errors = []
    for count in (4, 8):
        times = np.linspace(0, 2, 2 * count + 1)
        u = stvem.solve(cooling, space(time_degree), times, events=event)
        ((t, _),) = ended(u.slabs)
        assert u.mean(t) == pytest.approx(event.level, abs=1e-9)
        np.testing.assert_array_equal(u.times, np.sort([*times, t]))
        errors.append(abs(t - 1.01))
    assert orders(errors)[-1] == pytest.approx(2 * time_degree + 1, abs=0.15)
    assert errors[-1] < [7e-2, 3e-5, 5e-9][time_degree]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("time_degree", "knots", "level", "options"),
    [
        (2, [], 1.5, {}),
        (1, [2, 4.3], 1.9, {}),
        (2, [], 1.999, {}),
        (2, [], 1.9999, {"tolerance": 1e-3}),
    ],
)
def test_a_crossing_and_its_return_within_one_slab(time_degree, knots, level, options):
    up, down, both = (Crossing(Mean(), level, direction=d) for d in (1, -1, 0))
    never = Crossing(Mean(), 2.01)
    V, first = space(time_degree), np.arccos(1 - level)
    u = stvem.solve(SWELLING, V, [0, *knots, 2 * np.pi], events=[never, up, down, both], **options)
    times, events = zip(*ended(u.slabs), strict=True)
    assert events == ((up, both), (down, both))
    np.testing.assert_allclose(times, [first, 2 * np.pi - first], atol=2e-3)


def test_events_come_in_the_order_of_time_and_only_in_their_direction():
    events = [Crossing(Mean(), 1.5, direction=-1), Crossing(Mean(), 1), Crossing(Mean(), 0.99)]
    u = stvem.solve(SWELLING, space(5), [0, 3 * np.pi], events=events)
    order = [events.index(event) for _, (event,) in ended(u.slabs)]
    assert order == [2, 1, 0, 1, 2, 2, 1]


def test_an_event_at_a_knot_adds_no_slab_and_the_start_is_none():
    events = [Crossing(Mean(), level) for level in (0, 0.3, 1)]
    u = stvem.solve(stvem.HeatProblem(source=1.0), space(), [0, 0.1 + 0.2, 1], events=events)
    assert [slab.events for slab in u.slabs] == [(events[1],), (events[2],)]


@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_events_that_never_occur_change_nothing(scheme):
    """The temperature on the held facet jumps, so that the polynomials suggest a crossing."""
    quench = stvem.HeatProblem(initial=100.0, bcs=[stvem.DirichletBC(20.0, at(0))])
    V = stvem.SlabSpace(grid(1, 4), 2, scheme=scheme)
    plain = stvem.solve(quench, V, [0, 1, 2])
    watched = stvem.solve(quench, V, [0, 1, 2], events=[Crossing(Mean(facets=at(0)), 15)])
    assert watched.times.tolist() == [0, 1, 2] and not ended(watched.slabs)
    assert watched.mean(2) == pytest.approx(plain.mean(2), rel=1e-14)


@pytest.mark.ranks
def test_a_short_pulse_of_a_table_is_followed_only_if_it_may_hide_an_event():
    pulse = stvem.of_time([0, 0.4, 0.405], [0, 200, 0], kind="step")
    problem = stvem.HeatProblem(conductivity=1e7, source=pulse, bcs=[stvem.RobinBC(5.0, 0.0)])
    V, event, peak = space(), Crossing(Mean(), 0.7), 20 * (1 - np.exp(-0.05))
    u = stvem.solve(problem, V, [0, 1], events=event)
    exact = 0.4 - np.log(1 - 0.7 / 20) / 10, 0.405 + np.log(peak / 0.7) / 10
    np.testing.assert_allclose([t for t, _ in ended(u.slabs)], exact, atol=1e-6)
    assert u.times[1] == 0.4
    resumed = stvem.solve(problem, V, [0, 1], events=event, start=u.slabs[0])
    np.testing.assert_allclose(resumed.times, u.times[1:])
    assert stvem.solve(problem, V, [0, 1], events=Crossing(Mean(), 1)).times.tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:.*maximum principle")
def test_a_power_follows_a_pulse_that_the_tolerance_does_not_need():
    pulse = stvem.NeumannBC(stvem.of_time([0, 0.4, 0.41], [0, 1, 0], kind="step"), at(0))
    event = Crossing(stvem.Power(), 0.5)
    u = stvem.solve(stvem.HeatProblem(bcs=[pulse]), space(), [0, 1], events=event, tolerance=10)
    np.testing.assert_allclose([t for t, _ in ended(u.slabs)], [0.4, 0.41], atol=1e-8)
    train = stvem.NeumannBC(stvem.of_time([0, 1e-7], [1, 0], kind="step", period=1e-6), at(0))
    with pytest.warns(UserWarning, match="does not resolve a table"):
        stvem.solve(stvem.HeatProblem(bcs=[train]), space(), [0, 1], events=event, tolerance=10)


def test_a_train_gets_a_warning_only_if_its_ripple_may_reach_the_level():
    def run(period, level):
        train = stvem.of_time([0, period / 10], [100, 0], kind="step", period=period)
        problem = stvem.HeatProblem(source=train, initial=0.1, bcs=[stvem.RobinBC(50.0, 0.0)])
        stvem.solve(problem, space(), [0, 1], events=Crossing(Mean(), level))

    run(1e-6, 2.0)
    run(0.01, 9.0)
    with pytest.warns(UserWarning, match="does not resolve a table"):
        run(0.01, 0.92)


@pytest.mark.ranks
def test_a_mean_over_facets_crosses_once_each_way_also_after_a_restart():
    """The short slab after an event has another error, and a restart has no facet unknowns."""
    film = stvem.RobinBC(5.0, lambda x, t: 100 * np.sin(5 * t), at(0))
    problem, V = stvem.HeatProblem(bcs=[film]), stvem.SlabSpace(interval(0, 1, 10), 1)
    times, event = np.linspace(0, 0.7, 15), Crossing(Mean(facets=at(0)), 27)
    u = stvem.solve(problem, V, times, events=event)
    first, _ = [slab for slab in u.slabs if slab.events]
    resumed = stvem.solve(problem, V, times, events=event, start=first)
    np.testing.assert_allclose(resumed.times, u.times[u.times >= first.t1])


def test_an_extremum_far_from_one_level_still_finds_its_brief_visit_to_another():
    events = [Crossing(stvem.Maximum(), level) for level in (50, 1.9)]
    u = stvem.solve(SWELLING, space(5), [0, 0.5, 5.8], events=events)
    first = np.arccos(-0.9)
    np.testing.assert_allclose([t for t, _ in ended(u.slabs)], [first, 2 * np.pi - first], 1e-6)


def test_round_off_about_the_level_0_is_no_event():
    held = [stvem.DirichletBC(lambda x, t: x[0] - 0.5)]
    problem = stvem.HeatProblem(initial=lambda x: x[0] - 0.5, bcs=held)
    events = [Crossing(quantity, 0) for quantity in (Mean(), stvem.Probe(0.5), stvem.Power())]
    assert not ended(stvem.solve(problem, space(cells=8), [0, 0.3, 1], events=events).slabs)


def thermostat(V, times, start=None, on=True, **options):
    """Heat a lump with the time constant 1 towards 100, between 70 and 80."""
    power = fem.Constant(V.mesh.background, 100.0 * on)
    problem = stvem.HeatProblem(conductivity=1e7, source=power, bcs=[stvem.RobinBC(0.5, 0.0)])
    hot, cold = Crossing(stvem.Maximum(), 80), Crossing(stvem.Probe(0.3), 70)
    for slab in stvem.march(problem, V, times, events=[hot, cold], start=start, **options):
        if slab.events:
            power.value = 0.0 if hot in slab.events else 100.0
        yield slab


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3}])
def test_a_thermostat_switches_at_its_levels_also_after_a_restart(options, folder):
    pytest.importorskip("h5py")
    V, times = space(3), [0, 1.2, 2.4]
    slabs = list(thermostat(V, times, **options))
    switches = [t for t, _ in ended(slabs)]
    np.testing.assert_allclose(
        switches, np.cumsum(np.log([10 / 3, 1.5, *[8 / 7, 1.5], 8 / 7])), 1e-5
    )

    index = [slab.t1 for slab in slabs].index(switches[1])
    stvem.io.write_checkpoint(folder / "state.h5", slabs[index])
    start = stvem.io.read_checkpoint(folder / "state.h5", V)
    resumed = list(thermostat(V, times, start, on=False, **options))
    assert [slab.events for slab in resumed] == [slab.events for slab in slabs[index + 1 :]]
    np.testing.assert_allclose([s.t1 for s in resumed], [s.t1 for s in slabs[index + 1 :]], 1e-7)


def test_a_thermostat_keeps_switching_with_implicit_euler_steps():
    """All their change is a jump, which must not pass for an error of the scheme."""
    slabs = list(thermostat(space(0), [0, 6]))
    assert len(ended(slabs)) > 4
    assert max(slab.mean(slab.t1) for slab in slabs) == pytest.approx(80)


def test_a_power_that_a_switch_sets_back_crosses_again():
    V = space(4)
    ambient = fem.Constant(V.mesh.background, 1.0)
    problem = stvem.HeatProblem(conductivity=1e7, bcs=[stvem.RobinBC(0.5, ambient)])
    times = []
    event = Crossing(stvem.Power(), 0.5, direction=-1)
    for slab in stvem.march(problem, V, [0, 0.9, 1.8, 2.7], events=event):
        if slab.events:
            times.append(slab.t1)
            ambient.value += 0.5
    np.testing.assert_allclose(times, np.log([2, 4, 8]), 1e-5)


def test_a_run_without_events_resumes_at_one():
    V, event = space(), Crossing(Mean(), 1)
    slab = next(slab for slab in stvem.march(SWELLING, V, [0, 1, 2], events=[event]) if slab.events)
    assert stvem.solve(SWELLING, V, [0, 1, 2], start=slab).times.tolist() == [slab.t1, 2]


def test_a_thermostat_without_hysteresis_gets_a_warning():
    V = space()
    power = fem.Constant(V.mesh.background, 1.0)
    run = stvem.march(stvem.HeatProblem(source=power), V, [0, 1], events=[Crossing(Mean(), 0.5)])
    assert next(run).t1 == pytest.approx(0.5)
    power.value = -1.0
    with pytest.warns(UserWarning, match="two levels"):
        assert not next(run).events


def test_a_switch_that_makes_its_quantity_jump_to_and_fro_is_an_error():
    V = space()
    inflow = fem.Constant(V.mesh.background, 1.0)
    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(inflow, at(0))])
    with pytest.raises(stvem.ConvergenceError, match="time stands still"):
        for _ in stvem.march(problem, V, [0, 1, 2], events=Crossing(stvem.Power(), 0.5)):
            inflow.value = 1 - inflow.value


@pytest.mark.ranks
def test_a_power_crosses_its_level_gradually_and_by_a_jump_across_a_restart(folder):
    pytest.importorskip("h5py")
    V = space(3, cells=4, degree=3)
    inflow = fem.Constant(V.mesh.background, 1.0)
    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(inflow, at(0)), stvem.DirichletBC(0.0, at(1))])
    events = Crossing(stvem.Power(at(1)), -0.5), Crossing(stvem.Power(at(0)), 2.0)
    u = stvem.solve(problem, V, np.linspace(0, 0.5, 6), events=events)
    odd = np.arange(1, 20, 2)

    def outflow(t):
        return 1 - 4 / np.pi * (-1) ** (odd // 2) / odd @ np.exp(-((odd * np.pi / 2) ** 2) * t)

    exact = brentq(lambda t: outflow(t) - 0.5, 0.1, 1)
    assert ended(u.slabs) == [(pytest.approx(exact, abs=1e-6), events[:1])]

    stvem.io.write_checkpoint(folder / "state.h5", u.slabs[-1])
    start = stvem.io.read_checkpoint(folder / "state.h5", V)
    inflow.value = 3.0
    later = stvem.solve(problem, V, [0.5, 1], events=events, start=start)
    assert ended(later.slabs) == [(pytest.approx(0.5, abs=1e-8), events[1:])]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [Crossing((0.5,), 80)], "Probe"),
        (lambda: [Crossing(Mean(), np.nan)], "finite"),
        (lambda: [Crossing(Mean(), [70, 80])], "one real number"),
        (lambda: [Crossing(Mean(), 80, direction="up")], r"\+1 for a rise"),
        (lambda: [Mean()], r"Crossing\(quantity, level\)"),
        (lambda: [Crossing(Mean(cells="chip"), 80)], "no cell has"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stvem.solve(SWELLING, space(), [0, 1], events=events())


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_events_that_differ_between_the_ranks_are_refused():
    with pytest.raises(ValueError, match="events differs between the ranks"):
        stvem.solve(SWELLING, space(), [0, 1], events=[Crossing(Mean(), WORLD.rank)])
