"""Derivatives by the conductivity of a bar, which are known from series."""

import numpy as np
import pytest
from dolfinx import fem
from meshes import grid, left

import dolfinx_stvem as stvem

REAR = stvem.Probe((1.0,))


def heated_bar(inflow):
    mesh = grid(1, 8)
    conductivity = fem.Constant(mesh.background, 1.0)
    problem = stvem.HeatProblem(conductivity=conductivity, bcs=[stvem.NeumannBC(inflow, left)])
    return problem, stvem.SlabSpace(mesh, 3, scheme="tensor", time_degree=4), conductivity


def test_the_triangle_of_beck():
    """The objective is half the integral in time of the square of the rear's temperature."""
    problem, V, conductivity = heated_bar(stvem.of_time([0, 0.6, 1.2], [0, 0.6, 0]))
    u = stvem.solve(problem, V, np.linspace(0, 1.5, 16))
    points, weights = np.polynomial.legendre.leggauss(5)
    t = (u.times[:-1, None] + 0.05 * (1 + points)).ravel()
    weights = np.tile(0.05 * weights, 15)
    rear = u.value(REAR, t)
    (slope,) = stvem.gradient(u, REAR, [conductivity], t=t, weights=weights * rear)
    assert weights @ rear**2 / 2 == pytest.approx(0.03773796, abs=1e-8)
    assert slope == pytest.approx(0.01198297, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*maximum principle")
def test_the_laser_flash():
    """Parker's method takes the diffusivity from the time at which the rear has risen by half."""
    problem, V, conductivity = heated_bar(stvem.of_time([0, 1e-9], [1e9, 0], kind="step"))
    knots = [0, *np.geomspace(1e-9, 1e-3, 4), *np.geomspace(2e-3, 0.2, 16)]
    u = stvem.solve(problem, V, knots, events=[stvem.Crossing(REAR, 0.5)])
    (half_time,) = (slab.t1 for slab in u.slabs if slab.events)
    (slope,) = stvem.gradient(u, REAR, [conductivity], t=half_time)
    assert half_time == pytest.approx(0.13878530, abs=1e-7)
    assert slope == pytest.approx(0.65067575, abs=1e-6)
