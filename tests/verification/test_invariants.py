"""What holds for every combination of a scheme, a mesh, physics, a driver and a solver."""

import numpy as np
import pytest
from combinations import DRIVERS, RISE, Units, drawn
from solutions import imbalance, overshoots

pytestmark = overshoots

#: Round-off may tip an adaptive run to other meshes, which no tolerance in degrees bounds.
ON_ONE_MESH = [driver for driver in DRIVERS if driver != "adaptive"]


def assert_same_temperatures(first, second):
    """Round-off may also tip the choice of a step, so each run has its tolerance."""
    allowed = 2 * first.tolerance if first.driver == "tolerance" else 1e-6 * RISE
    values = (case.temperatures(case.solve()) for case in (first, second))
    np.testing.assert_allclose(*values, rtol=0, atol=allowed, equal_nan=False)


@pytest.mark.parametrize("case", drawn(6, seed=0), ids=str)
def test_the_heat_balances(case):
    case = case.but(laws=tuple(name for name in case.laws if name != "source"))
    u = case.solve()
    if case.driver == "steady":
        power = (case.generated(-1, 1)) / 2  # at t = 0
        assert -u.heat_flow() == pytest.approx(power, rel=1e-7)
    else:
        assert imbalance(u, case.generated) < 1e-8


@pytest.mark.parametrize("case", drawn(5, seed=1, drivers=ON_ONE_MESH), ids=str)
def test_kelvin_and_celsius_agree(case):
    assert_same_temperatures(case, case.but(units=Units(zero=273.15)))


@pytest.mark.parametrize("case", drawn(5, seed=2, drivers=ON_ONE_MESH), ids=str)
def test_units_do_not_matter(case):
    exponents = np.random.default_rng(list(str(case).encode())).uniform(-6, 6, 4)
    assert_same_temperatures(case, case.but(units=Units(*10**exponents)))


@pytest.mark.parametrize("case", drawn(5, seed=3, drivers=ON_ONE_MESH), ids=str)
def test_a_constant_law_is_the_constant(case):
    if case.scheme == ("standard", 1):  # the paper tests a source with constants only, unlike a law
        case = case.but(laws=tuple(name for name in case.laws if name != "source"))
    assert_same_temperatures(case.but(variation=0.0), case.but(laws=()))


@pytest.mark.serial
@pytest.mark.parametrize("case", drawn(3, seed=4, drivers=["tolerance"]), ids=str)
def test_a_tolerance_holds_at_all_times(case):
    u = case.solve()
    knots = np.interp(np.arange(4 * len(u.slabs) + 1) / 4, np.arange(len(u.times)), u.times)
    reference = case.but(driver="given steps", solver="direct").solve(knots)
    times = (knots[1:] + 2 * knots[:-1]) / 3
    times = np.append(times, u.times)
    errors = case.temperatures(u, times) - case.temperatures(reference, times)
    assert np.abs(errors).max() < case.tolerance
