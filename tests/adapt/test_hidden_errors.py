"""The errors of quantities that solutions of two degrees make alike."""

import dolfinx
import numpy as np
import pytest
from known_answers.case import at
from meshes import WORLD

import dolfinx_stvem as stvem
from dolfinx_stvem import DirichletBC, HeatProblem, Maximum, Mean, Minimum, NeumannBC, Probe
from dolfinx_stvem.util.checks import AccuracyWarning

RADIUS, CENTRE = 0.003, 0.23


def square(n=8):
    return dolfinx.mesh.create_unit_square(WORLD, n, n, dolfinx.mesh.CellType.quadrilateral)


def rod(n=8):
    return dolfinx.mesh.create_unit_interval(WORLD, n)


def spot(x):
    return np.exp(-(((x - CENTRE) / RADIUS) ** 2))


def assert_within(problem, mesh, times, quantity, exact, accuracy):
    u = stvem.simulate(problem, mesh, times, accuracy={quantity: accuracy})
    true = abs((u.value(quantity, times[-1]) if times else u.value(quantity)) - exact)
    assert true < accuracy and true / 3 < u.error(quantity) <= accuracy


@pytest.mark.serial
@pytest.mark.parametrize("quantity", [Maximum(), Probe(CENTRE)])
def test_a_narrow_peak_of_a_source_is_found_beside_a_broad_one(quantity):
    def source(x, t):
        return 2 * spot(x[0]) * (1 - 2 * ((x[0] - CENTRE) / RADIUS) ** 2) / RADIUS**2

    problem = HeatProblem(source=source, bcs=[DirichletBC(lambda x, t: x[0])])
    assert_within(problem, rod(), None, quantity, 1 + CENTRE, 0.1)


@pytest.mark.serial
def test_a_narrow_dip_of_the_initial_datum_is_found():
    problem = HeatProblem(conductivity=RADIUS**2 / 16, initial=lambda x: -x[0] - spot(x[0]))
    assert_within(problem, rod(), [0, 1], Minimum(), -CENTRE - 1.25**-0.5, 0.02)


@pytest.mark.ranks
def test_a_narrow_peak_of_a_given_temperature_is_found():
    problem = HeatProblem(bcs=[DirichletBC(lambda x, t: x[0] + spot(x[0]) * (x[1] < 0.5))])
    assert_within(problem, square(), None, Maximum(), 1 + CENTRE, 0.05)


@pytest.mark.serial
def test_a_narrow_inflow_is_resolved_for_a_loose_accuracy():
    inflow = NeumannBC(lambda x, t: spot(x[0]) / (RADIUS * np.sqrt(np.pi)), at(1, axis=1))
    problem = HeatProblem(bcs=[inflow, DirichletBC(0.0, at(0, axis=1))])
    k = np.pi * np.arange(1, 2000)
    peak = 1 + 2 * np.sum(
        np.cos(k * CENTRE) ** 2 * np.exp(-((k * RADIUS / 2) ** 2)) * np.tanh(k) / k
    )
    assert_within(problem, square(), None, Maximum(), peak, 0.3)


def test_an_instability_grows_from_a_seed_far_below_the_accuracy():
    problem = HeatProblem(source=stvem.of_temperature(lambda u: u * (1 - u)), initial=1e-8)
    assert_within(problem, rod(2), [0, 20], Mean(), 1 / (1 + 1e8 * np.exp(-20)), 0.01)


@pytest.mark.ranks
def test_the_peak_at_a_small_heated_facet_is_found_beside_a_broad_one():
    strip = dolfinx.mesh.create_unit_square(WORLD, 400, 10, dolfinx.mesh.CellType.quadrilateral)
    bcs = [
        DirichletBC(0.0, at(0, axis=1)),
        NeumannBC(1.0, lambda x: (x[1] == 1) & (abs(x[0] - 0.9) < 0.00251), total=True),
        NeumannBC(5.5, lambda x: (x[1] == 1) & (x[0] < 0.301)),
    ]
    k = np.pi * np.arange(1, 20_000)
    inflows = np.cos(0.9 * k) * np.sinc(0.0025 * k / np.pi) + 5.5 * np.sin(0.3 * k) / k
    peak = 2.65 + 2 * np.sum(inflows * np.cos(0.9 * k) * np.tanh(k) / k)
    assert_within(HeatProblem(bcs=bcs), strip, None, Maximum(), peak, 0.05)


@pytest.mark.serial
def test_a_slab_that_cools_beyond_absolute_zero_is_graded():
    space = stvem.RadiationBC(1.0, 0.0, at(0), absolute_zero=0.0, stefan_boltzmann=1.0)
    problem = HeatProblem(conductivity=1e4, initial=1.0, bcs=[space])
    assert_within(problem, rod(2), [0, 1, 2e6], Mean(), (1 + 6e6) ** (-1 / 3), 1e-4)


@pytest.mark.parametrize("name", ["source", "initial"])
def test_the_error_of_an_integral_over_a_jump_is_reported(name):
    problem = HeatProblem(**{name: lambda x, *t: (x[0] < 0.4137) / 0.4137})
    with pytest.warns(AccuracyWarning, match="jumps within some cells"):
        u = stvem.simulate(problem, square(10), [0, 1], accuracy={Mean(): 1e-5})
    true = abs(u.value(Mean(), 1) - 1)
    assert u.stopped_by == "limit" and true / 3 < u.error(Mean()) < 5 * true
