"""Sharp melting fronts, against Neumann's solution."""

from dataclasses import replace

import numpy as np
import pytest
from meshes import WORLD, grid, left
from scipy.optimize import brentq
from scipy.special import erf, erfc
from solutions import imbalance, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

pytestmark = overshoots

WIDTH = 1e-4


def melting(heat, cold):
    """A solid at ``-cold`` beside a wall at 1, and its temperature. It melts at 0."""

    def balance(z):
        return np.exp(-z * z) * (1 / erf(z) - cold / erfc(z)) - heat * z * np.sqrt(np.pi)

    front = brentq(balance, 1e-3, 3)

    def exact(x, t):
        z = x[0] / (2 * np.sqrt(max(t, 1e-12)))
        return np.where(z < front, 1 - erf(z) / erf(front), cold * (erfc(z) / erfc(front) - 1))

    problem = stvem.HeatProblem(
        latent_heat=stvem.PhaseChange(heat, 0, WIDTH),
        initial=-cold,
        bcs=[stvem.DirichletBC(1.0, left), stvem.DirichletBC(exact, lambda x: x[0] > 1 - 1e-9)],
    )
    return problem, exact


def error_and_steps(problem, exact, cells):
    """The root mean square of the error in the second half of a run, and the Newton steps."""
    times = 0.05 * np.linspace(0, 1, cells + 1) ** 2
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, cells), 1, scheme="tensor"), times)
    assert imbalance(u, lambda t0, t1: 0) < 1e-9
    x, late = np.linspace(0.001, 0.7, 300), times[cells // 2 :]
    errors = u.eval(x, late) - [exact(x[None], t) for t in late]
    return np.sqrt((errors**2).mean()), np.mean([slab.newton_steps for slab in u.slabs])


def test_a_front_converges_and_takes_few_newton_steps():
    (coarse, _), (fine, steps) = (error_and_steps(*melting(1, 0.5), n) for n in (12, 48))
    assert fine < 1.2e-3 and coarse / fine > 3.5
    assert steps < 4


def test_the_wider_range_is_more_accurate_than_a_peak_that_is_sampled_at_the_nodes():
    problem, exact = melting(1, 0.5)
    peak = of_temperature([-1e-12, 0, WIDTH, WIDTH + 1e-12], [1, 1 + 1 / WIDTH, 1 + 1 / WIDTH, 1])
    sampled = replace(problem, latent_heat=None, capacity=peak)
    (error, steps), (before, more) = (error_and_steps(p, exact, 24) for p in (problem, sampled))
    assert error < 0.7 * before and steps < more


def test_a_part_that_comes_close_to_melting_takes_no_latent_heat():
    problem = stvem.HeatProblem(initial=lambda x: 0.9 - x[0], bcs=stvem.DirichletBC(0.9, left))
    V = stvem.SlabSpace(grid(1, 2), 0, scheme="tensor")
    close = replace(problem, latent_heat=stvem.PhaseChange(100, 0.91, 0.91 + WIDTH))
    heats = [stvem.solve(p, V, [0, 0.1, 0.2]).heat(0.2) for p in (problem, close)]
    assert heats[1] == pytest.approx(heats[0], rel=1e-9)


def test_a_plate_at_its_melting_point_takes_a_bounded_number_of_steps():
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 60), 1, scheme="tensor", time_degree=1)
    u = stvem.solve(melting(10, 0)[0], V, [0, 0.03, 0.06])
    assert max(slab.newton_steps for slab in u.slabs) < 50
    assert imbalance(u, lambda t0, t1: 0) < 1e-9


@pytest.mark.parametrize(("degree", "heat"), [(0, 1), (1, 10)])
def test_newtons_steps_do_not_cycle_far_ahead_of_a_front(degree, heat):
    """The solid there is at the end of its melting range, where the enthalpy has a kink."""
    problem, exact = melting(heat, 0)
    V = stvem.SlabSpace(grid(1, 30), degree, scheme="tensor", time_degree=1)
    end = 0.055 * heat
    u = stvem.solve(problem, V, end * np.linspace(0, 1, 21) ** 2)
    x = np.linspace(0.001, 0.999, 300)
    assert np.sqrt(np.mean((u.eval(x, end) - exact(x[None], end)) ** 2)) < 8e-3
    assert max(slab.newton_steps for slab in u.slabs[1:]) < 30
