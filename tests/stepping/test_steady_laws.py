"""A nonlinear steady state is the one that the body reaches from its start."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from meshes import grid, left
from scipy.optimize import brentq

import dolfinx_stvem as stvem
from dolfinx_stvem import Contact, DirichletBC, HeatProblem, NeumannBC, RobinBC
from dolfinx_stvem import of_temperature as law

KELVIN = 273.15


def right(x):
    return np.isclose(x[0], 1)


def seam(x):
    return np.isclose(x[0], 0.5)


def at_the_end(problem, cells=4, scheme="tensor", **options):
    """Return the steady temperature at the right end of a rod."""
    V = stvem.SlabSpace(grid(1, cells), 2, scheme=scheme)
    return stvem.solve_steady(problem, V, **options).eval([1.0]).item()


def bistable(initial, zero=0.0, rate=1.0):
    """The states 1 and 3 are stable, and 2 is not."""
    source = law(lambda u: rate * (1 + zero - u) * (u - 2 - zero) * (u - 3 - zero))
    return HeatProblem(source=source, initial=initial + zero)


def bratu(factor, **changes):
    source = law(lambda u: factor * np.exp(u))
    return HeatProblem(source=source, bcs=DirichletBC(0.0, left), **changes)


def boiling(initial):
    curve = law([100, 105, 130, 220, 1000], [0, -5e3, -1e6, -2e4, -3e5])
    bcs = [NeumannBC(2e5, left), NeumannBC(curve, right)]
    return HeatProblem(conductivity=4e4, capacity=3e6, initial=initial, bcs=bcs)


def switch(conductances, source, **changes):
    bcs = [DirichletBC(20.0, left), Contact(law([50, 60], conductances), seam)]
    return HeatProblem(source=source, bcs=bcs, **changes)


def radiating(ambient):
    bcs = stvem.RadiationBC(0.05, ambient, absolute_zero=0)
    return HeatProblem(conductivity=4e4, initial=300.0, bcs=bcs)


def silicon(**changes):
    """Kirchhoff's potential is bounded, so a rod of unit length carries at most 88,800."""
    return HeatProblem(conductivity=law(lambda u: 148 * (u / 300) ** -1.5), **changes)


HELD = DirichletBC(300.0, left)
FAN = RobinBC(law([50, 60], [0, 10]), 20.0, right)
LOWER_BRANCH = brentq(lambda u: np.exp(u / 2) - np.cosh(np.exp(u / 2) / 2), 0, 1)
RECOMBINATION = [NeumannBC(1e19, left), NeumannBC(law(lambda u: -1e-27 * u**2), right)]

REACHED = {
    "a switch that closes": (switch([0, 10], 1.0), 50.125 + 29.6419),
    "a switch that stays open": (switch([10, 0.05], 20.0, initial=150.0), 230),
    "a fan that starts late": (HeatProblem(source=100.0, initial=20.0, bcs=FAN), 53.0278),
    "where Newton leaps over two states": (bistable(2.45, KELVIN, 1e6), 3 + KELVIN),
    "very slowly": (bistable(2.9, rate=1e-7), 3),
    "from a given 0": (replace(bistable(2.5, -2.5), bcs=RobinBC(1e-6, -9.0)), 0.5),
    "just below the upper branch": (
        bratu(0.5, initial=lambda x: 2.6 * np.sin(np.pi / 2 * x[0])),
        LOWER_BRANCH,
    ),
    "nucleate boiling": (boiling(100.0), 105 + 25 * 195 / 995),
    "past the peak of a steep law": (
        HeatProblem(initial=1.2, bcs=NeumannBC(law([0, 1, 1.1], [0, -900, -9]), right)),
        0,
    ),
    "film boiling": (boiling(250.0), 220 + 780 * 18 / 28),
    "before a pole": (
        HeatProblem(source=law(lambda u, x, t: 1 - 5 * u / (u + 1e-3)), initial=1.0),
        2.5e-4,
    ),
    "in a narrow dip": (
        HeatProblem(source=law([0, 40, 40.1, 40.2, 100], [10, 6, -1, 6, 0]), initial=20.0),
        40 + 0.6 / 7,
    ),
    "where a heater stops": (HeatProblem(source=law([20, 50, 60], [10, 9, 0]), initial=20.0), 60),
    "where no heat flows": (
        HeatProblem(initial=300.0, bcs=NeumannBC(law([290, 303, 307], [1, 3, -0.7]), right)),
        303 + 12 / 3.7,
    ),
    "at exactly 0": (HeatProblem(initial=50.0, bcs=RobinBC(law(lambda u: 1 + u**2), 0.0)), 0),
    "in deep space": (radiating(3.0), 3),
    "with a sink that has no slope": (HeatProblem(source=law(lambda u: -(u**3)), initial=20.0), 0),
    "in atoms per cubic metre": (HeatProblem(conductivity=1e-3, bcs=RECOMBINATION), 1e23),
    "a given 0 out of range": (
        HeatProblem(
            conductivity=law(lambda u: 1 / u), initial=0, source=2, bcs=DirichletBC(1, left)
        ),
        np.e,
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", REACHED)
def test_the_body_reaches(name):
    problem, expected = REACHED[name]
    assert at_the_end(problem) == pytest.approx(expected, rel=1e-4, abs=1e-5 * (expected == 0))


@pytest.mark.ranks
def test_on_any_ranks_and_with_refinement():
    """With two cells, one of three ranks has none."""
    problem, expected = REACHED["a switch that closes"]
    problem = replace(problem, source=law(lambda u, x, t: 1 + 1e-9 * u))
    assert at_the_end(problem, 2, max_dofs=15) == pytest.approx(expected, rel=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize(("scheme", "solver"), [("standard", "multigrid"), ("enhanced", "direct")])
def test_with_any_scheme_and_solver(scheme, solver):
    assert at_the_end(bistable(2.1), scheme=scheme, solver=solver) == pytest.approx(3)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("problem", "text"),
    [
        (switch([0, 0], 1.0), "runs away"),
        (HeatProblem(source=law(lambda u: 1 + 30 * u), bcs=DirichletBC(0.0, left)), "runs away"),
        (silicon(source=1.8e5, bcs=HELD), "runs away.*conductivity has all but vanished"),
        (silicon(bcs=[HELD, NeumannBC(9e4, right)]), "runs away.*has all but vanished"),
        (bistable(2.0, KELVIN), "rests in a state that is unstable"),
        (
            switch(
                [2 / 11 + 0.09, 2 / 11 - 0.09],
                20.0,
                initial=lambda x: 20 + 20 * x[0] - 10 * x[0] ** 2 + 55 * (x[0] > 0.5),
            ),
            "rests in a state that is unstable",
        ),
    ],
)
def test_without_such_a_state_the_error_says_why(problem, text):
    with pytest.raises(stvem.ConvergenceError, match=text):
        at_the_end(problem, 2)


@pytest.mark.serial
def test_a_fading_conductivity_carries_a_flow_near_its_limit():
    problem = silicon(bcs=[HELD, NeumannBC(8e4, right)])
    assert at_the_end(problem, 32) == pytest.approx(300 / (1 - 8e4 / 88800) ** 2, rel=0.01)


@pytest.mark.ranks
def test_a_fading_conductivity_also_ends_a_transient_run():
    problem = silicon(source=1e6, initial=300.0, bcs=HELD)
    with pytest.raises(stvem.ConvergenceError, match="has all but vanished"):
        stvem.solve(problem, stvem.SlabSpace(grid(1, 2), 1, scheme="tensor"), [0, 2e4, 2e5])


@pytest.mark.serial
def test_radiation_to_absolute_zero_ends_at_round_off():
    """The Jacobian becomes singular on the way, which multigrid survives only by chance."""
    assert at_the_end(radiating(0.0), solver="direct") == pytest.approx(0, abs=0.05)


@pytest.mark.serial
def test_given_steps_lead_a_switch_to_its_steady_state():
    problem, expected = REACHED["a switch that closes"]
    V = stvem.SlabSpace(grid(1, 4), 2, scheme="tensor")
    u = stvem.solve(replace(problem, initial=20.0), V, np.linspace(0, 160, 9))
    assert u.eval([1.0], 160.0).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize(
    "problem",
    [
        bratu(0.87),
        HeatProblem(
            conductivity=law([20, 800], [50, 27]),
            source=law(lambda u: 1e3 * (1 + 4e-3 * u)),
            initial=20.0,
            bcs=[
                RobinBC(law(lambda u: 1.3 * abs(u - 20) ** 0.25), 20.0, left),
                stvem.RadiationBC(law([20, 800], [0.2, 0.9]), 900.0, right, absolute_zero=-KELVIN),
            ],
        ),
    ],
)
def test_a_mild_feedback_needs_no_march(problem, caplog):
    with caplog.at_level(logging.INFO, "dolfinx_stvem"):
        assert at_the_end(problem) > 1
    assert "pseudo-time" not in caplog.text
