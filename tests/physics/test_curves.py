"""The integrals of laws, against quadrature and formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid

from dolfinx_stvem import PhaseChange, of_temperature
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.physics.data import Kind
from dolfinx_stvem.physics.laws import Law

pytestmark = pytest.mark.serial


def law(*arguments):
    return Law("capacity", of_temperature(*arguments), Kind.POSITIVE)


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_a_table_with_latent_heat_has_exact_integrals(seed, rows):
    rng = np.random.default_rng(seed)
    table = np.sort(rng.uniform(-50, 500, rows)), 10 ** rng.uniform(0, 3, rows)
    solidus, anchor = rng.uniform(-80, 600, 2)
    change = PhaseChange(1e4, solidus, solidus + 10 ** rng.uniform(-3, 2))
    curve = Curve(law(*table), [anchor], change)
    u = np.append(rng.uniform(-100, 700, 20), (change.solidus + change.liquidus) / 2)
    knots = np.sort(
        np.append(table[0], 0).clip(np.minimum(u, 0)[:, None], np.maximum(u, 0)[:, None])
    )
    knots = np.sort(np.column_stack([knots, u]))
    melted = np.interp(np.append(u, 0), [change.solidus, change.liquidus], [0, 1e4])
    exact = np.sign(u) * trapezoid(np.interp(knots, *table), knots) + melted[:-1] - melted[-1]
    np.testing.assert_allclose(curve.integral(u), exact, rtol=1e-9)
    np.testing.assert_allclose(curve.inverse(exact)[0], u, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (lambda u: np.exp(u / 100), lambda u: 100 * np.exp(u / 100)),
        (lambda u: np.sqrt(u - 200), lambda u: 2 / 3 * (u - 200) ** 1.5),
        (lambda u: 1 / u, np.log),
        (lambda u: np.where(u < 400.3, 1, 5), lambda u: u + 4 * np.maximum(u - 400.3, 0)),
        (lambda u: 1 + 1e3 * (abs(u - 660) < 0.2), lambda u: u + 1e3 * np.clip(u, 659.8, 660.2)),
    ],
)
def test_a_function_is_tabulated_to_ten_digits_whatever_the_anchor(function, integral):
    u = np.linspace(300, 800, 10_000)
    first, second = (Curve(law(function), [anchor]) for anchor in (300.0, 777.7))
    values, slopes = first(u)
    np.testing.assert_allclose(
        values[1:] - values[0], integral(u[1:]) - integral(u[0]), rtol=1e-10, atol=1e-9
    )
    np.testing.assert_allclose(slopes[::7], function(u[::7]), rtol=1e-10)
    np.testing.assert_allclose(first.inverse(values)[0], u, rtol=1e-12)
    np.testing.assert_allclose(second.integral(u), values, rtol=1e-5)


@pytest.mark.parametrize("melting", [0.0, 273.15, 660.32, 933.47, -38.8347])
@pytest.mark.parametrize(
    "peak",
    [
        lambda d: ((d > 0) & (d < 1e-3)) / 1e-3,
        lambda d: np.exp(-((d / 2e-4) ** 2)) / (2e-4 * np.sqrt(np.pi)),
    ],
)
def test_a_narrow_peak_counts_wherever_the_scale_has_its_zero(peak, melting):
    curve = Curve(law(lambda u: 2 + 300 * peak(u - melting)), [melting - 10])
    before, after = curve.integral(melting + np.array([-10.0, 40.0]))
    assert after - before == pytest.approx(400, rel=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_a_peak_that_begins_or_ends_at_a_round_number_may_be_narrower_still(side):
    curve = Curve(law(lambda u: 2 + 3e7 * (abs(u - 273.15 - side * 5e-6) < 4.9999e-6)), [263.15])
    assert np.diff(curve.integral(np.array([263.15, 313.15]))) == pytest.approx(400, rel=1e-4)


def test_a_removable_singularity_does_not_end_the_range():
    curve = Curve(law(lambda u: 2 + np.sin(u - 273.15) / (u - 273.15)), [260.0])
    assert curve(np.array([280.0]))[1] == pytest.approx(2 + np.sin(6.85) / 6.85)
