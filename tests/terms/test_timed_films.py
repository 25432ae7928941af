"""Film coefficients, conductances and emissivities that depend on time."""

from itertools import pairwise

import dolfinx
import numpy as np
import pytest
import ufl
from meshes import ALL, at, box, by_position, halved, interval, scatter
from scipy.integrate import quad
from solutions import orders

import dolfinx_stvem as stvem
from dolfinx_stvem import Contact, NeumannBC, RadiationBC, RobinBC, of_time
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.nonlinear.newton import NewtonMethod

LEFT, MIDDLE, RIGHT = at(0), at(0.5), at(1)
FAN = of_time([0, 0.01], [50.0, 0.0], kind="step", period=1.0)
GREY = {"absolute_zero": 0, "stefan_boltzmann": 0.1}


def rod(q=1, cells=2):
    return stvem.SlabSpace(interval(0, 1, cells), 1, scheme="tensor", time_degree=q)


def lump(*bcs, **data):
    """A rod that conducts so well that it has one temperature."""
    return stvem.HeatProblem(**{"conductivity": 1e7, "initial": 1.0, **data}, bcs=bcs)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "space",
    [
        {"scheme": "tensor", "degree": 1, "time_degree": 2},
        {"degree": by_position([2, 3], 0), "substeps": by_position([1, 2], 1)},
    ],
    ids=["tensor", "substeps"],
)
def test_a_polynomial_is_reproduced(space):
    def u(x, t):
        return (1 + t) * (1 + x[0]) + x[1]

    def h(x, t):
        return 2 + x[1] * np.sin(3 * t)

    table = of_time([0, 0.1, 0.13], [0, 40.0, 1], profile=lambda x: 1 + x[1])
    bcs = [
        RobinBC(h, lambda x, t: u(x, t) + (1 + t) / h(x, t), RIGHT),
        RobinBC(table, u, RIGHT),
        stvem.DirichletBC(u),
    ]
    problem = stvem.HeatProblem(source=lambda x, t: 1 + x[0], initial=lambda x: u(x, 0), bcs=bcs)
    solution = stvem.solve(problem, stvem.SlabSpace(halved("triangle", 2), **space), [0, 0.3, 0.5])
    points = scatter(2)
    np.testing.assert_allclose(solution.eval(points, 0.5), u(points.T, 0.5), atol=1e-9)
    assert stvem.estimate(problem, solution).total < 1


@pytest.mark.parametrize("q", [1, 2])
def test_a_smooth_film_keeps_the_order_at_the_knots(q):
    problem = lump(RobinBC(lambda x, t: 2 + np.sin(3 * t), 0.0, LEFT))
    exact = np.exp(-2 - (1 - np.cos(3)) / 3)
    errors = [
        abs(stvem.solve(problem, rod(q), np.linspace(0, 1, n + 1)).mean(1) - exact) for n in (3, 6)
    ]
    assert orders(errors)[-1] > 2 * q + 0.6
    assert errors[-1] < [1e-3, 1e-5][q - 1]


AMBIENTS = {
    "number": (3.0, lambda t: 3.0),
    "table": (of_time([0, 1.005, 3], [2, 5, 0]), lambda t: np.interp(t, [0, 1.005, 3], [2, 5, 0])),
    "callable": (lambda x, t: 2.0 + 3 * (t > 1.004), lambda t: 2 + 3 * (t > 1.004)),
}


@pytest.mark.parametrize("ambient", AMBIENTS)
@pytest.mark.parametrize("film", [FAN, lambda x, t: 50.0 * (t % 1 < 0.01)], ids=["table", "f"])
def test_the_heat_of_a_fan_does_not_depend_on_the_slabs(film, ambient):
    given, g = AMBIENTS[ambient]
    problem = lump(RobinBC(film, given, LEFT), capacity=1e12, conductivity=1e12)
    solution = stvem.solve(problem, rod(), [0, 0.003, 2.5])
    edges = [(0, 0.01), *pairwise([1, 1.004, 1.005, 1.01]), (2, 2.01)]
    exact = sum(quad(lambda t: 50 * (g(t) - 1), *pair)[0] for pair in edges)
    assert solution.heat_flow().sum() == pytest.approx(exact, rel=1e-8)


def test_a_million_periods_and_a_radiating_table_are_exact():
    fast = of_time([0, 1e-8], [1.0, 0.0], kind="step", period=1e-6)
    ambient = of_time([0, 1e-8], [3.0, 0.0], kind="step", period=1e-6)
    for bc, flux in ((RobinBC(fast, ambient), 2), (RadiationBC(fast, ambient, **GREY), 8)):
        solution = stvem.solve(lump(bc, capacity=1e11, conductivity=1e11), rod(), [0, 1])
        assert solution.heat_flow().sum() == pytest.approx(2 * 0.01 * flux, rel=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_body_at_the_ambient_stays_there(solver):
    def jet(x, t):
        return 1e4 * np.exp(-(((x[0] - t) / 0.02) ** 2)) * (t > 0.23)

    bcs = [RobinBC(jet, lambda x, t: 293.0), RobinBC(FAN, 293.0)]
    V = stvem.SlabSpace(ALL["voronoi"](), 1, scheme="tensor", time_degree=1)
    solution = stvem.solve(stvem.HeatProblem(initial=293, bcs=bcs), V, [0, 0.5], solver=solver)
    np.testing.assert_allclose(solution.eval(scatter(2), 0.5), 293, rtol=1e-13)


def outputs(bcs, V, times=(0, 0.3, 0.7, 1.2)):
    problem = stvem.HeatProblem(initial=2.0, bcs=[NeumannBC(1.0, LEFT), *bcs])
    u = stvem.solve(problem, V, times)
    assert u.heat(times[-1]) - u.heat(0) == pytest.approx(u.heat_flow().sum(), abs=1e-9)
    values = u.eval(scatter(V.mesh.dim, 5), times[-1])
    errors = stvem.errors(u, lambda x, t: t, lambda x, t: 0 * x)
    return np.hstack([values, u.heat_flow(RIGHT), errors, stvem.estimate(problem, u).total])


@pytest.mark.ranks
@pytest.mark.parametrize(
    "condition",
    [
        lambda h: RobinBC(h, lambda x, t: 1 + t**3, RIGHT),
        lambda h: RobinBC(h, 1.0, MIDDLE, inner=True),
        lambda h: RadiationBC(h, lambda x, t: 1 + t, RIGHT, **GREY),
        lambda h: Contact(h, MIDDLE),
    ],
    ids=["film", "sheet", "emissivity", "contact"],
)
def test_a_coefficient_that_happens_to_be_constant_acts_as_a_number(condition):
    V = stvem.SlabSpace(halved("quadrilateral", 2), 1, scheme="tensor", time_degree=1)
    expected = outputs([condition(0.7)], V)
    for h in (lambda x, t: 0.7, of_time([5], [0.35], profile=2.0), lambda x, size=0.7: size):
        np.testing.assert_allclose(outputs([condition(h)], V), expected, rtol=1e-6, atol=1e-10)


def test_films_in_time_equal_their_sum():
    def table(values):
        return of_time([0, 0.1, 0.11, 0.5, 1], values)

    ramp, pulse = [0, 1, 1.1, 5, 10], [0, 0, 90, 0, 0]
    several = [RobinBC(h, 1.0, RIGHT) for h in (of_time([0, 1], [0, 10]), table(pulse), 30.0)]
    one = RobinBC(table(np.add(ramp, pulse) + 30), 1.0, RIGHT)
    np.testing.assert_allclose(outputs(several, rod())[:-1], outputs([one], rod())[:-1], 1e-10)


def test_ufl_serves_as_a_callable_does():
    background = box("triangle", 2)
    t, x = dolfinx.fem.Constant(background, 0.0), ufl.SpatialCoordinate(background)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(background), 2)
    forms = stvem.from_ufl(1 + x[1] * t, time=t), lambda x, t: 1 + x[1] * t
    np.testing.assert_allclose(*(outputs([RobinBC(h, 0.0, RIGHT)], V) for h in forms), 1e-10)


def test_a_film_that_is_constant_on_each_slab_needs_no_iteration(monkeypatch):
    steps, assemble = [], CondensedSolver.assemble
    monkeypatch.setattr(CondensedSolver, "assemble", lambda *a: steps.append(assemble(*a)))
    monkeypatch.delattr(NewtonMethod, "solve")
    times = np.add.outer(np.arange(100, 106), [0, 0.01]).ravel()
    solution = stvem.solve(lump(RobinBC(FAN, 0.0, LEFT)), rod(3), times)
    assert solution.mean(times[-1]) == pytest.approx(np.exp(-3), rel=1e-5)
    assert len(steps) <= 5


@pytest.mark.parametrize("form", ["table", "callable"])
@pytest.mark.parametrize("size", [5.0, 1e12])
def test_the_step_control_stops_where_a_film_switches(form, size):
    film = of_time([0, 0.37, 0.93], [0, size, 0], kind="step")
    film = film if form == "table" else lambda x, t: size * (0.37 <= t < 0.93)
    problem = lump(RobinBC(film, 0.0, LEFT), source=1.0)
    solution = stvem.solve(problem, rod(2), [0, 1], tolerance=1e-3)
    exact = 1 / size + (1.37 - 1 / size) * np.exp(-0.56 * size) + 0.07
    assert solution.mean(1) == pytest.approx(exact, abs=1e-3)
    assert all(np.abs(solution.times - edge).min() < 1e-3 for edge in (0.37, 0.93))


def halves(conductance):
    """Two lumps in contact, of which one is warm."""
    warm = {"initial": lambda x: 1.0 * (x[0] < 0.5), "conductivity": 1e4}
    return lump(Contact(conductance, MIDDLE), **warm)


def test_a_contact_and_an_emissivity_follow_their_tables():
    switch = of_time([0, 0.4], [0, 1.0], kind="step")
    solution = stvem.solve(halves(switch), rod(2), [0, 1], tolerance=1e-3)
    assert solution.eval([[0.2]], 1)[0] == pytest.approx(0.5 + np.exp(-2.4) / 2, abs=1e-4)
    assert 0.4 in solution.times
    solution = stvem.solve(lump(RadiationBC(switch, 0, **GREY)), rod(2), [0, 1], tolerance=1e-3)
    assert solution.mean(1) == pytest.approx(1.36 ** (-1 / 3), abs=1e-4)


def test_a_steady_state_reads_the_coefficients_at_its_time():
    ramp = of_time([0, 1], [0, 1])
    heater = NeumannBC(2.0, LEFT)
    problem = stvem.HeatProblem(
        bcs=[heater, Contact(lambda x, t: 8 * t, MIDDLE), RobinBC(ramp, 1.0, RIGHT)]
    )
    steady = stvem.solve_steady(problem, rod(), t=0.5)
    assert steady.eval([[0.0]])[0] == pytest.approx(1 + 4 + 2 + 0.5, rel=1e-12)
    assert stvem.estimate(problem, steady).total < 1e-10
    with pytest.raises(ValueError, match="Nothing fixes the level"):
        stvem.solve_steady(problem, rod(), t=0)
    radiating = stvem.HeatProblem(bcs=[heater, RadiationBC(ramp, 0.0, RIGHT, **GREY)])
    steady = stvem.solve_steady(radiating, rod(), t=0.25)
    assert steady.eval([[1.0]])[0] == pytest.approx(80**0.25, rel=1e-8)


@pytest.mark.ranks
def test_a_steady_state_integrates_the_profile_of_a_film():
    def profile(x):
        return 1 + 30 * x[1] ** 4

    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("quadrilateral", 2)), 2, scheme="tensor")
    films = profile, of_time([0, 1], [0, 2], profile=profile)
    problems = [stvem.HeatProblem(source=1.0, bcs=[RobinBC(film, 0.0, LEFT)]) for film in films]
    values = [stvem.solve_steady(problem, V, t=0.5).eval(scatter(2)) for problem in problems]
    np.testing.assert_allclose(*values, rtol=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RobinBC(lambda x, t: 1 - t, 0, RIGHT), r"zero or positive.*x = \[1.0\], t = 1\."),
        (lambda: RobinBC(of_time([0, 1], [1, -1]), 0), "zero or positive"),
        (lambda: Contact(lambda x, t: 1 - t, MIDDLE), "Contact conductance must be zero or pos"),
        (lambda: RadiationBC(lambda x, t: t, 1, **GREY), "emissivity must be between 0 and 1"),
        (lambda: RobinBC(lambda t: 1 + t, 0), "A callable takes x, or x and t"),
    ],
)
def test_a_wrong_coefficient_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        stvem.solve(lump(make()), rod(), [0, 1, 2])


def test_the_heat_balances_beside_very_good_conductors():
    solution = stvem.solve(halves(lambda x, t: 1e-4 * t), rod(2), [0, 0.2, 0.4])
    assert solution.heat(0.4) == pytest.approx(0.5, abs=1e-11)


def train(high, low=0.0):
    return of_time([0, 0.005], [high, low], kind="step", period=0.05)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "bcs",
    [
        [RobinBC(train(10), 0.0, LEFT)],
        [RobinBC(lambda x, t: 10.0 * (t % 0.05 < 0.005), 0.0, LEFT)],
        [RadiationBC(train(1), 0.0, LEFT, absolute_zero=0, stefan_boltzmann=3)],
        [Contact(train(10), MIDDLE), stvem.DirichletBC(0.0, LEFT)],
    ],
    ids=["table", "callable", "emissivity", "contact"],
)
def test_strong_pulses_within_a_given_slab_are_reported(bcs):
    """Slabs that resolve the pulses pass 15 to 35% less heat."""
    with pytest.warns(UserWarning, match=r"pulses within slabs such as \[0, 1\]"):
        stvem.solve(stvem.HeatProblem(initial=1.0, bcs=bcs), rod(), [0, 1])


@pytest.mark.parametrize(
    ("films", "ambient", "mean"),
    [([train(0.5)], 0, 0.953), ([train(20), train(0, 20)], 0, 0.09), ([train(1e12)], 1, 1)],
    ids=["weak", "constant sum", "at the ambient"],
)
def test_harmless_pulses_are_not_reported(films, ambient, mean):
    problem = stvem.HeatProblem(initial=1.0, bcs=[RobinBC(h, ambient, LEFT) for h in films])
    solution = stvem.solve(problem, rod(2, cells=4), [0, 0.5, 1])
    assert solution.mean(1) == pytest.approx(mean, abs=4e-3)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*pulses within slabs")
@pytest.mark.parametrize(
    ("condition", "error"),
    [
        (RadiationBC(train(1), 0.0, LEFT, absolute_zero=0, stefan_boltzmann=10), 0.11),
        (RadiationBC(1.0, train(2, 1), LEFT, absolute_zero=0, stefan_boltzmann=1), 0.37),
        (Contact(train(10), MIDDLE), 0.17),
    ],
    ids=["emissivity", "ambient", "contact"],
)
def test_the_estimate_sees_pulses_within_a_slab(condition, error):
    """The errors are those in the gradient, against slabs that resolve the pulses."""
    initial = (lambda x: 1.0 * (x[0] < 0.5)) if isinstance(condition, Contact) else 1.0
    problem = stvem.HeatProblem(initial=initial, bcs=[condition])
    V = stvem.SlabSpace(interval(0, 1, 6), 2, scheme="tensor")
    solution = stvem.solve(problem, V, [0, 0.25, 0.5])
    assert error / 2 < stvem.estimate(problem, solution).total < 3 * error
