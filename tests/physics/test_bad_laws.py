"""Wrong laws are named, a law may have a range, and a failure of Newton's method is explained."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from meshes import WORLD, grid, left
from scipy.interpolate import interp1d
from solutions import overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import HeatProblem, PhaseChange, RadiationBC, of_temperature

CELSIUS = {"absolute_zero": -273.15}


def rod(cells=6):
    return stvem.SlabSpace(grid(1, cells), 1, scheme="tensor")


def problem(**changes):
    return HeatProblem(**{"initial": 20.0, "bcs": stvem.DirichletBC(120.0, left)} | changes)


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda: of_temperature([0, 2, 1], [1, 1, 1]), ValueError, "not sorted.* 1 follows 2"),
        (lambda: of_temperature([0, 1, 1], [1, 1, 2]), ValueError, "a little apart"),
        (lambda: of_temperature([0, 1], [1, np.nan]), ValueError, "must be finite"),
        (lambda: of_temperature([0, 1], [1, 2, 3]), ValueError, "one number for each"),
        (lambda: of_temperature(["0", "1"], [1, 2]), TypeError, "real numbers"),
        (lambda: of_temperature([0, 1]), TypeError, "two lists"),
        (lambda: of_temperature(lambda u, x: u), TypeError, r"f\(u\) or f\(u, x, t\)"),
        (
            lambda: problem(conductivity={"steel": of_temperature([0, 9], [1, 0])}),
            ValueError,
            r"conductivity\['steel'\] must be positive, but is 0 at the temperature 9",
        ),
        (lambda: problem(initial=of_temperature(np.exp)), TypeError, "initial cannot depend"),
        (lambda: stvem.DirichletBC(of_temperature(np.exp)), TypeError, "value cannot depend"),
        (lambda: stvem.RobinBC(of_temperature([0], [-1]), 0), ValueError, "zero or positive"),
        (lambda: problem(latent_heat=3e5), TypeError, "latent_heat must be a PhaseChange"),
        (lambda: PhaseChange(-1, 0, 1), ValueError, "heat must be zero or positive"),
        (lambda: PhaseChange(1, 5, 5), ValueError, "liquidus must lie above.*narrow range"),
        (lambda: PhaseChange(1, np.nan, 5), ValueError, "solidus must be finite"),
        (lambda: RadiationBC(1.2, 20, **CELSIUS), ValueError, "emissivity must be between 0 and 1"),
        (lambda: RadiationBC(1, -20, absolute_zero=0), ValueError, "ambient is -20.*absolute zero"),
        (lambda: RadiationBC(1, 300, absolute_zero=273.15), ValueError, "cannot be positive"),
        (lambda: RadiationBC(1, 20), TypeError, "absolute_zero"),
        (
            lambda: problem(bcs=[stvem.DirichletBC(1), RadiationBC(1, 20, **CELSIUS)]),
            ValueError,
            "both claim",
        ),
    ],
)
def test_what_is_wrong_in_itself_is_refused_at_once(make, error, text):
    with pytest.raises(error, match=text):
        make()


def undefined_above_50(u):
    return np.sqrt(50 - u) + 1


@overshoots
@pytest.mark.filterwarnings("ignore:At t = .* the temperature is")
@pytest.mark.parametrize("tolerance", [None, 1.0])
@pytest.mark.parametrize(
    ("changes", "text"),
    [
        (
            {"conductivity": of_temperature(lambda u: 1 - u / 100)},
            "conductivity holds only up to 100",
        ),
        ({"capacity": of_temperature(undefined_above_50)}, "capacity must be finite, but is nan"),
        ({"capacity": of_temperature(lambda u: u - 30)}, "capacity must be positive, but is -10"),
        ({"source": of_temperature(undefined_above_50)}, "source must be finite, but is nan"),
        (
            {"source": of_temperature(lambda u, x, t: np.sqrt(0.7 - t) + 0 * u)},
            "source must be finite, but is nan.*t = ",
        ),
        (
            {
                "capacity": of_temperature(lambda u: np.where(u < 50, 1, -1)),
                "source": 99,
                "bcs": [],
            },
            "capacity must be positive, but is -1",
        ),
        (
            {"bcs": stvem.RobinBC(of_temperature(lambda u: 10 - u), 0)},
            "RobinBC coefficient must be zero or positive",
        ),
        ({"bcs": RadiationBC(lambda x: 2 * x[0], 0, **CELSIUS)}, "emissivity must be between"),
        ({"bcs": RadiationBC(1, lambda x, t: 9 - 99 * t, absolute_zero=0)}, "below absolute zero"),
        ({"bcs": RadiationBC(1, 0, absolute_zero=0), "initial": -5}, "At the start.*absolute zero"),
        ({"bcs": RadiationBC(1, 0, absolute_zero=0), "source": -99}, "below absolute zero"),
        ({"capacity": of_temperature(lambda u: 1 if u < 9 else 2)}, "capacity gets all.*np.where"),
        (
            {"bcs": [stvem.DirichletBC(1, left), RadiationBC(1, 20, left, **CELSIUS)]},
            "both claim the facet",
        ),
    ],
)
def test_a_wrong_value_is_named(changes, text, tolerance):
    with pytest.raises(ValueError, match=text):
        stvem.solve(problem(**changes), rod(), [0, 0.5, 1], tolerance=tolerance)


@pytest.mark.parametrize("name", ["conductivity", "source"])
@pytest.mark.parametrize(
    ("law", "text"),
    [(lambda u: [u, u], "one real number"), (lambda u: math.exp(u), "np.exp for math.exp")],
)
def test_a_law_that_cannot_take_arrays_is_named(name, law, text):
    with pytest.raises(TypeError, match=f"{name}.*{text}"):
        stvem.solve(problem(**{name: of_temperature(law)}), rod(), [0, 1])


@pytest.mark.parametrize("name", ["capacity", "source"])
def test_a_law_must_treat_each_temperature_by_itself(name):
    law = of_temperature(lambda u: 1 + u.mean() / 100)
    with pytest.raises(ValueError, match=f"{name}.*each temperature by itself"):
        stvem.solve(problem(**{name: law}), rod(), [0, 1])


@overshoots
def test_a_law_may_end_just_where_the_data_do():
    """SciPy's table raises an error beyond its rows, and the first slabs undershoot."""
    rows = [20, 70, 120], [1, 2, 1.5]
    results = [
        stvem.solve(problem(conductivity=law, capacity=law), rod(12), [0, 1e-3, 0.01, 0.1])
        for law in (of_temperature(interp1d(*rows)), of_temperature(*rows))
    ]
    np.testing.assert_allclose(*(u.eval([0.1, 0.6], 0.1) for u in results), rtol=1e-8)


@pytest.mark.parametrize("timed", [False, True])
def test_a_trial_outside_the_range_of_a_law_does_not_end_the_run(timed):
    """From 9, Newton's first step goes to -3."""
    seen = []

    def sink(u):
        seen.append(u.min(initial=9))
        return 1e6 * (1 - np.sqrt(u))

    problem = HeatProblem(
        source=of_temperature((lambda u, x, t: sink(u)) if timed else sink), initial=9.0
    )
    V = stvem.SlabSpace(grid(1, 6), 0, scheme="tensor", time_degree=0)
    assert stvem.solve(problem, V, [0, 1]).eval([0.5], 1) == pytest.approx(1, abs=2e-5)
    assert WORLD.allreduce(min(seen) < 0)


def test_natural_convection_may_start_at_the_ambient():
    """Its law is NaN below that, where the far end of the rod undershoots at first."""
    results = []
    for law in (lambda u: (u - 20) ** 0.25, lambda u: np.maximum(u - 20, 0) ** 0.25):
        bcs = [stvem.NeumannBC(100, left), stvem.RobinBC(of_temperature(law), 20)]
        results.append(stvem.solve(problem(bcs=bcs), rod(), [0, 0.01, 0.1, 1]).eval([1], 1))
    assert results[0] == pytest.approx(results[1], rel=1e-9) and results[0] > 40


def test_a_result_a_little_out_of_range_warns():
    law = of_temperature(lambda u: np.where(u < 112, 1, np.nan))
    heated = problem(capacity=law, source=200.0, bcs=stvem.DirichletBC(20.0, left))
    with pytest.warns(UserWarning, match="capacity holds only up to 112"):
        stvem.solve(heated, rod(), [0, 1, 100])


def test_a_failure_gives_the_time_the_place_and_the_remedy_and_a_tolerance_cuts_the_slab():
    def source(u, x, t):
        return (x[0] > 5 / 6) * (t > 1) * (100 - u**3)

    heated = HeatProblem(conductivity=1e-3, source=of_temperature(source))
    few = {"petsc_options": {"snes_max_it": 2}}
    text = r"\[1, 9\], Newton.*DIVERGED_MAX_IT.*cell at \(0.9167\).*tolerance"
    with pytest.raises(stvem.ConvergenceError, match=text) as caught:
        stvem.solve(heated, rod(), [0, 1, 9], **few)
    assert caught.value.solution.times.tolist() == [0, 1]
    cut, plain = (stvem.solve(heated, rod(), [0, 1, 1.1], tolerance=0.1, **o) for o in (few, {}))
    assert len(cut.slabs) > len(plain.slabs)
    assert cut.eval([0.95], 1.1) == pytest.approx(plain.eval([0.95], 1.1), abs=0.1)


def test_a_thermal_runaway_ends_with_its_time():
    """The solution is 1 / (1 - t)."""
    problem = HeatProblem(source=of_temperature(np.square), initial=1.0)
    with pytest.raises(stvem.ConvergenceError, match=r"On slab 1.*Newton"):
        stvem.solve(
            problem, stvem.SlabSpace(grid(1, 3), 0, scheme="tensor", time_degree=0), [0, 0.1, 2]
        )
    beyond_the_fold = HeatProblem(
        source=of_temperature(lambda u: 4 * np.exp(u)), bcs=stvem.DirichletBC(0)
    )
    with pytest.raises(
        stvem.ConvergenceError, match=r"steady state, .*runs away.*may be no steady state"
    ):
        stvem.solve_steady(beyond_the_fold, rod(1))


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["conductivity", "capacity", "source", "timed source"])
def test_a_function_that_breaks_on_one_rank_raises_on_all(name):
    """It breaks at its first call, or once it is asked for more than 70 degrees."""

    class Unpicklable(ValueError):
        pass

    def wrong_shape(u):
        return np.ones(len(u) + 1)

    def raises(u):
        raise Unpicklable("no such table")

    def run(fault, breaks_at):
        broken = []

        def function(u):
            if WORLD.rank == WORLD.size - 1 and (broken or u.max() > breaks_at):
                broken.append(True)
                return fault(u)
            return 1 + u / 100

        law = of_temperature((lambda u, x, t: function(u)) if "timed" in name else function)
        heated = problem(**{name.split()[-1]: law}, bcs=stvem.RobinBC(9.0, 120.0))
        stvem.solve(heated, rod(), [0, 9])

    for fault, breaks_at, text in [
        (raises, 0, "no such table"),
        (raises, 70, "no such table"),
        (wrong_shape, 70, "one real number for each"),
    ]:
        with pytest.raises(Exception, match=text) as caught:
            run(fault, breaks_at)
        assert not isinstance(caught.value, stvem.ConvergenceError)
    with pytest.raises(ValueError, match="must be finite"):
        run(lambda u: np.nan * u, 70)


def test_an_interrupt_in_a_law_stays_one():
    def source(u):
        if u.size > 2 and u.max() < 19:
            raise KeyboardInterrupt
        return -u

    V = stvem.SlabSpace(grid(1, 2, MPI.COMM_SELF), 1)
    with pytest.raises(KeyboardInterrupt):
        stvem.solve(problem(source=of_temperature(source), bcs=[]), V, [0, 9])


def test_the_options_of_the_snes_apply_and_are_checked():
    heated = problem(source=of_temperature(lambda u: -u * u), bcs=[])
    steps = [
        stvem.solve(heated, rod(), [0, 0.1], petsc_options=options).slabs[0].newton_steps
        for options in (
            {"snes_rtol": 1e-2},
            {"snes_rtol": 1e-11, "snes_linesearch_type": "bt", "pc_type": "lu"},
        )
    ]
    assert 0 < steps[0] < steps[1]
    with pytest.raises(ValueError, match="snes_type must be 'newtonls' or 'ksponly'"):
        stvem.solve(heated, rod(), [0, 0.1], petsc_options={"snes_type": "newtontr"})
    with pytest.raises(ValueError, match=r"did not use.*snes_rtoll"):
        stvem.solve(heated, rod(), [0, 0.1], petsc_options={"snes_rtoll": 1, "snes_max_it": 9})
    with pytest.raises(ValueError, match=r"did not use.*ksp_rtoll"):
        stvem.solve(heated, rod(), [0, 0.1], petsc_options={"ksp_rtoll": 1e-3})
