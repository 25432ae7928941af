"""What is found by chance makes the search look closer or warn, and what hides nothing is free."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, grid, left

import dolfinx_stvem as stvem
from dolfinx_stvem.quadrature.search.in_space import SpaceSearch
from dolfinx_stvem.quadrature.search.in_time import TimeSearch

MISSED = "has a pulse that is shorter .* of_time"


def rod():
    return stvem.SlabSpace(grid(1, 3), 1, scheme="tensor")


def heat(V, times, tolerance=None, **data):
    """The heat at the end. Next to a pulse or a spot, the temperature may oscillate."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The temperature reaches")
        u = stvem.solve(stvem.HeatProblem(**data), V, times, tolerance=tolerance)
    return u.heat(times[-1])


def train(duty, phase=0.3, first=0):
    """A pulse of the heat 1 in each unit of time."""
    return lambda t: (t > first and (t - phase) % 1 < duty) / duty


PLACES = {
    "inflow": lambda f: {"bcs": [stvem.NeumannBC(lambda x, t: f(t), left)]},
    "source": lambda f: {"source": lambda x, t: 2 * x[0] * f(t)},
    "source that is a number between the pulses": lambda f: {
        "source": lambda x, t: 2 * x[0] * f(t) if f(t) else 0.0
    },
    "point": lambda f: {"point_sources": [stvem.PointSource(f, [0.4])]},
    "law": lambda f: {"source": stvem.of_temperature(lambda u, x, t: f(t) + 0 * u)},
}


@pytest.mark.parametrize("place", PLACES)
def test_a_train_in_one_slab(place):
    assert heat(rod(), [0, 20], **PLACES[place](train(0.01))) == pytest.approx(20, rel=1e-8)


def test_smooth_pulses_on_a_smooth_part():
    def power(t):
        return 1 + np.cos(np.pi * t / 4) + 400 * max(1 - abs(t % 1 - 0.3) * 400, 0)

    assert heat(rod(), [0, 8], **PLACES["source"](power)) - 8 == pytest.approx(8, rel=2e-3)


@pytest.mark.parametrize("tolerance", [None, 1.0])
def test_a_pulse_at_the_start_reveals_a_sparse_train(tolerance):
    data = PLACES["inflow"](train(4e-4, phase=0))
    assert heat(rod(), [0, 1.7, 3.5], tolerance, **data) == pytest.approx(4, rel=1e-8)


def test_the_probes_differ_from_slab_to_slab():
    """Each slab has its pulse at the same phase, so equal probes would find all or none."""
    with pytest.warns(UserWarning, match=MISSED):
        heat(rod(), np.arange(41.0), **PLACES["source"](train(0.01, first=1)))


def test_a_pulse_across_a_knot_is_measured():
    data = PLACES["source"](lambda t: 1.0 * (abs(t - 0.5) < 1e-4))
    with pytest.warns(UserWarning, match=MISSED):
        heat(rod(), [0, 0.5, 1], **data)


def test_a_pulse_that_is_too_short_to_search_for_warns():
    with pytest.warns(UserWarning, match=MISSED):
        heat(rod(), [0, 1], **PLACES["inflow"](lambda t: 1.0 * (t < 5e-6)))


@pytest.mark.ranks
def test_other_spaces_and_restarts_remember_a_train(tmp_path):
    path = WORLD.bcast(tmp_path / "start.h5")
    smooth = stvem.NeumannBC(lambda x, t: 0.0, lambda x: x[0] > 0.9)
    problem = stvem.HeatProblem(bcs=[smooth, *PLACES["inflow"](train(4e-4, phase=0))["bcs"]])
    spaces, times = [rod(), rod(), rod()], [0, 0.5, 1.7, 3.5]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The temperature reaches")
        unbroken = stvem.solve(problem, spaces, times)
        stvem.io.write_checkpoint(path, unbroken.slabs[0])
        start = stvem.io.read_checkpoint(path, spaces[0])
        resumed = stvem.solve(problem, spaces, times, start=start)
    assert (unbroken.heat(3.5), resumed.heat(3.5)) == pytest.approx((4, 4), rel=1e-8)


NO_PULSES = {
    "a jump just after a knot": (lambda x, t: 1.0 * (t < 0.5001), 0.5001),
    "a small jump against a slope": (lambda x, t: t - 2e-4 * (t > 0.5002), 0.49990004),
    "a front that passes many points": (lambda x, t: 1.0 * (x[0] < t), 0.5),
    "a singularity": (lambda x, t: abs(t - 0.31) ** -0.25, (0.31**0.75 + 0.69**0.75) / 0.75),
}


@pytest.mark.parametrize("name", NO_PULSES)
def test_what_is_no_pulse_gives_no_warning(name):
    source, right = NO_PULSES[name]
    assert heat(rod(), [0, 0.5, 0.505, 1], source=source) == pytest.approx(right, rel=2e-3)


def test_times_around_a_pulse_give_no_warning():
    data = PLACES["source"](lambda t: 1e6 * (0.3 <= t < 0.300001))
    assert heat(rod(), [0, 0.3, 0.300001, 1], **data) == pytest.approx(1, rel=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize("on_facets", [False, True])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_brief_spot_on_a_source_that_varies(on_facets, smooth):
    def f(x, t):
        spot = np.exp(-((x[0] - 0.501) ** 2 + (x[1] - 0.669) ** 2) / 0.017**2) / (np.pi * 0.017**2)
        bell = np.exp(-(((t - 0.68) / 0.02) ** 2)) / (0.02 * np.pi**0.5)
        return 4 * t * x[0] + spot * (bell if smooth else (0.683 <= t < 0.687) / 0.004)

    data = {"bcs": [stvem.NeumannBC(f, lambda x: x[2] < 1e-9)]} if on_facets else {"source": f}
    V = stvem.SlabSpace(grid(2 + on_facets, 6), 1)
    assert heat(V, [0, 0.6, 0.7, 0.8, 1], **data) == pytest.approx(2, abs=0.005)


def bumps(count, radius):
    """Spots without tails along a rod, with the heat 1 in all."""

    def f(x):
        distances = (x[0] * count % 1 - 0.37) / (count * radius)
        return (1 - distances**2).clip(0) ** 2 / (16 / 15 * radius * count)

    return f


@pytest.mark.ranks
def test_one_narrow_spot_reveals_the_others():
    V = stvem.SlabSpace(grid(1, 7), 1)
    spots = bumps(23, 5e-4)
    assert heat(V, [0, 1], initial=lambda x: spots(x) + 2 * x[0]) == pytest.approx(2, abs=0.002)
    with pytest.warns(UserWarning, match="source has a spot that is narrower"):
        late = heat(V, [0, 1, 2], source=lambda x, t: (t > 1) * spots(x))
    assert late == pytest.approx(1, abs=0.002)


def test_data_that_hide_nothing_are_not_searched(monkeypatch):
    mesh = grid(2, 2)
    V = stvem.SlabSpace(mesh, 1, scheme="tensor")
    x, t = ufl.SpatialCoordinate(mesh.background), fem.Constant(mesh.background, 0.0)
    one = fem.Function(fem.functionspace(mesh.background, ("DG", 0)))
    one.x.array[:] = 1
    monkeypatch.setattr(SpaceSearch, "_search", lambda *_: pytest.fail("searched in space"))
    assert heat(V, [0, 1], source=lambda x, t: np.exp(t)) == pytest.approx(np.e - 1)
    assert heat(V, [0, 1], initial=lambda x: 2, capacity=lambda x: 3.0) == pytest.approx(6)
    monkeypatch.setattr(TimeSearch, "run", lambda _: pytest.fail("searched in time"))
    polynomial = stvem.from_ufl(9 * t**2 * x[0] ** 2 * ufl.exp(one) / np.e, time=t)
    assert heat(V, [0, 1], source=polynomial) == pytest.approx(1)
    with pytest.raises(pytest.fail.Exception, match="in space"):
        heat(V, [0, 1], source=stvem.from_ufl(x[0] ** 200))
    with pytest.raises(pytest.fail.Exception, match="in time"):
        heat(V, [0, 1], source=stvem.from_ufl(ufl.conditional(t < 0.1, t, 0), time=t))
