"""The integrals of piecewise cubics, in C and in NumPy."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.kernels.integrals import PiecewiseIntegrals

pytestmark = pytest.mark.serial


def table_of(function, knots, terms=4):
    """Return a table of a spline's integral, and that integral by SciPy."""
    spline = CubicSpline(knots, function(knots))
    spline.c[: 4 - terms] = 0
    series = np.zeros((4, len(knots) + 1))
    series[:, 1:-1] = spline.c[::-1]
    series[0, [0, -1]] = function(knots[[0, -1]])
    integral = spline.antiderivative()
    return PiecewiseIntegrals(knots, integral(knots)[None], series[None]), integral


@pytest.fixture(params=["c", "numpy"])
def language(request, monkeypatch):
    monkeypatch.setenv("STVEM_KERNELS", request.param)
    if request.param == "c" and kernel("integrals") is None:
        pytest.skip("missing: a C compiler")


@pytest.mark.parametrize("terms", [2, 4])
def test_one_search_serves_two_curves(language, terms):
    first, potential = table_of(np.exp, np.linspace(-1, 2, 300), terms)
    second, enthalpy = table_of(lambda u: 2 + np.sin(u), np.linspace(-1, 2, 171), terms)
    u = np.random.default_rng(0).uniform(-1, 2, (3, 4001))
    expected = np.array([u, potential(u, 1), enthalpy(u), enthalpy(u, 1)])
    both = first.joined(second)
    np.testing.assert_allclose(both.inverse(potential(u)), expected, atol=1e-10)
    expected[0] = potential(u)
    np.testing.assert_allclose(both(u), expected, atol=1e-13)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 64, 129])
def test_the_twins_agree_on_knots_beyond_the_ends_and_for_nan(count, monkeypatch):
    knots = np.linspace(0, 0.1, count)
    table, integral = table_of(np.cosh, knots)
    x = np.concatenate([knots, integral(knots), [-5, 5, np.nan], np.linspace(-0.1, 0.2, 200)])
    results = []
    for language in "c", "numpy":
        monkeypatch.setenv("STVEM_KERNELS", language)
        results.append([table(x), table.inverse(x)])
        assert table(x[:0]).shape == (2, 0)
    np.testing.assert_allclose(*results, rtol=1e-12, atol=1e-16)
