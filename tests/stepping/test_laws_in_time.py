"""A tolerance holds within the slabs too, whatever a law does between their nodes."""

import numpy as np
import pytest
from meshes import WORLD, grid, left
from scipy.integrate import solve_ivp

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

TIMES = np.linspace(0, 10, 501)[1:]
ROWS = [49.5, 50, 50.5]


def dip(u):
    return np.interp(u, ROWS, [10, 2, 10])


def well(u):
    return 10 - 8 * np.exp(-(((u - 50) / 0.3) ** 2))


def logistic(u):
    return 1.5 * (u - 20) * (120 - u) / 100


def uniform(**data):
    """A rod that conducts so well that it has one temperature."""
    return stvem.HeatProblem(**{"initial": 20.0, "conductivity": 1e3} | data)


def tensor(time_degree=2, cells=2):
    return stvem.SlabSpace(grid(1, cells), 1, scheme="tensor", time_degree=time_degree)


def error(u, rate, initial=20.0):
    """The largest distance from the solution of ``u' = rate(u)``."""
    exact = solve_ivp(
        lambda t, u: rate(u), (0, 10), [initial], t_eval=TIMES, rtol=1e-9, max_step=0.01
    )
    return np.abs(u.eval([0.3], TIMES).ravel() - exact.y[0]).max()


#: The data of a uniform rod, and the rate of its temperature.
FEATURES = {
    "source f(u, x, t)": ({"source": of_temperature(lambda u, x, t: dip(u))}, dip),
    "source table": ({"source": of_temperature(ROWS, [10, 2, 10])}, dip),
    "source f(u)": ({"source": of_temperature(well)}, well),
    "inflow": ({"bcs": [stvem.NeumannBC(of_temperature(ROWS, [10, 2, 10]), left)]}, dip),
    "film": (
        {"bcs": [stvem.RobinBC(of_temperature(ROWS, [0.01, 0.002, 0.01]), 1e3, left)]},
        lambda u: dip(u) * (1e3 - u) / 1e3,
    ),
    "latent heat": (
        {"source": 10.0, "latent_heat": stvem.PhaseChange(30, 50, 55)},
        lambda u: 10 / (1 + 6 * ((u > 50) & (u < 55))),
    ),
    "capacity": (
        {"source": 10.0, "capacity": of_temperature([45, 50, 55], [1, 6, 1])},
        lambda u: 10 / np.interp(u, [45, 50, 55], [1, 6, 1]),
    ),
}


@pytest.mark.parametrize("name", FEATURES)
def test_no_feature_of_a_law_is_stepped_over(name):
    data, rate = FEATURES[name]
    u = stvem.solve(uniform(**data), tensor(4), [0, 10], tolerance=0.1)
    assert error(u, rate) < 0.2
    assert len(u.slabs) < 80


def test_a_peak_of_the_conductivity_is_followed_in_a_body_without_inertia():
    """Kirchhoff's potential rises linearly, so one slab would get it exactly."""
    law = of_temperature([4, 5, 6], [1, 9, 1])
    bcs = [stvem.NeumannBC(lambda x, t: 2 * t, left), stvem.DirichletBC(0.0)]
    problem = stvem.HeatProblem(conductivity=law, capacity=1e-9, bcs=bcs)
    u = stvem.solve(problem, tensor(cells=12), [0, 10], tolerance=0.02)
    reference = stvem.solve(problem, tensor(cells=12), np.linspace(0, 10, 41))
    times = reference.times[1:]
    assert np.abs(u.eval([0.01], times) - reference.eval([0.01], times)).max() < 0.04


def test_an_ignition_grows_from_a_seed_below_the_tolerance():
    problem = uniform(initial=20.001, source=of_temperature(logistic))
    u = stvem.solve(problem, tensor(3), [0, 10], tolerance=0.05)
    assert error(u, logistic, 20.001) < 0.05
    assert len(u.slabs) < 40


def test_a_pulse_that_acts_only_above_some_temperature_is_found():
    source = of_temperature(lambda u, x, t: 10 + 100 * (u > 60) * (6 < t < 6.3))
    u = stvem.solve(stvem.HeatProblem(initial=20.0, source=source), tensor(), [0, 10], tolerance=1)
    assert u.mean(10) == pytest.approx(150, abs=1)


@pytest.mark.ranks
def test_an_ignition_is_followed_beside_a_larger_change():
    mesh = stvem.mesh.create_polytopal(WORLD, [0, 0.5, 1], [[0, 1], [1, 2]], cell_tags=[1, 2])
    problem = stvem.HeatProblem(
        initial=20.001,
        source={1: of_temperature(logistic), 2: 0.1},
        bcs=[stvem.Contact(0.0, lambda x: np.isclose(x[0], 0.5))],
    )
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"), [0, 10], tolerance=0.5)
    assert error(u, logistic, 20.001) < 0.5


@pytest.mark.serial
def test_a_source_that_grows_with_the_temperature_costs_no_slabs_where_conduction_prevails():
    slabs = []
    for slope in (0, 3):
        source = of_temperature([0, 100], [10, 10 + 100 * slope])
        problem = stvem.HeatProblem(source=source, bcs=[stvem.DirichletBC(0.0)])
        slabs.append(len(stvem.solve(problem, tensor(cells=4), [0, 100], tolerance=0.01).slabs))
    assert slabs[1] <= slabs[0] + 2


@pytest.mark.serial
def test_errors_that_a_growth_has_magnified_give_a_warning():
    problem = stvem.HeatProblem(initial=20.5, source=of_temperature(logistic))
    with pytest.warns(UserWarning, match="magnified the errors"):
        u = stvem.solve(problem, tensor(0), [0, 2], tolerance=0.15)
    assert u.mean(2) - 20 - 100 / (1 + 199 * np.exp(-3)) > 0.3


@pytest.mark.parametrize(
    ("law", "rate", "initial"),
    [(of_temperature(ROWS, [10, 2, 10]), dip, 20.0), (of_temperature(logistic), logistic, 20.001)],
)
def test_an_adaptive_run_follows_laws_that_leave_no_gradient(law, rate, initial):
    problem = stvem.HeatProblem(initial=initial, source=law)
    options = {"scheme": "tensor", "time_degree": 3, "tolerance": 0.3}
    assert (
        error(stvem.solve_adaptive(problem, grid(1, 2), [0, 10], 1, **options), rate, initial) < 0.3
    )


@pytest.mark.serial
def test_a_long_step_below_absolute_zero_is_named_as_the_cause():
    bcs = [stvem.RadiationBC(0.9, 3.0, left, absolute_zero=0)]
    problem = uniform(conductivity=2e5, capacity=2.4e3, initial=1500.0, bcs=bcs)
    with pytest.raises(ValueError, match=r"below absolute zero.*tolerance, or shorter steps"):
        stvem.solve(problem, tensor(), [0, 720, 1440])


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:A law heats")
def test_a_thermal_runaway_is_named():
    """The late start leaves the time few digits, so that the run ends soon."""
    problem = stvem.HeatProblem(source=of_temperature(np.exp))
    with pytest.raises(stvem.ConvergenceError, match="temperature may run away") as caught:
        stvem.solve(problem, tensor(), [1e11, 1e11 + 2], tolerance=0.1)
    assert caught.value.solution.times[-1] - 1e11 == pytest.approx(1, abs=0.2)
