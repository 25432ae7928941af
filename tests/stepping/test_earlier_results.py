"""A slab or a solution as the initial temperature of another problem."""

from dataclasses import replace

import numpy as np
import pytest
from meshes import WORLD, at, grid, scatter

import dolfinx_stvem as stvem


@pytest.mark.ranks
def test_the_last_temperature_starts_a_run_on_another_mesh_at_any_time():
    def exact(x, t):
        return x[0] ** 2 - x[0] * x[1] + 2 * t

    problem = stvem.HeatProblem(initial=lambda x: exact(x, 0), bcs=[stvem.DirichletBC(exact)])
    first = stvem.solve(problem, stvem.SlabSpace(grid(2, 2), 2), [0, 1, 3])
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 5), 2, scheme="tensor")
    points = scatter(2, 5)
    for initial, reached in ((first, 3), (first.slabs[0], 1)):
        later = stvem.DirichletBC(lambda x, t, reached=reached: exact(x, t + reached))
        u = stvem.solve(stvem.HeatProblem(initial=initial, bcs=[later]), V, [0, 0.01])
        np.testing.assert_allclose(u.eval(points, 0.01), exact(points.T, reached + 0.01), 1e-10)


def test_a_run_in_two_parts_is_the_whole_run():
    problem = stvem.HeatProblem(initial=lambda x: np.cos(3 * x[0]), bcs=[stvem.RobinBC(2.0, 1.0)])
    V = stvem.SlabSpace(grid(1, 4), 2)
    whole = stvem.solve(problem, V, [0, 0.1, 0.2])
    second = stvem.solve(replace(problem, initial=whole.slabs[0]), V, [0.1, 0.2])
    np.testing.assert_allclose(second.eval([0.1, 0.6], 0.2), whole.eval([0.1, 0.6], 0.2), 1e-12)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::dolfinx_stvem.util.checks.AccuracyWarning")
def test_a_front_keeps_its_latent_heat_only_in_a_material_that_melts():
    melting = stvem.HeatProblem(
        latent_heat=stvem.PhaseChange(50.0, 1.0, 1.01), bcs=[stvem.NeumannBC(20.0, at(0))]
    )
    V, W = (stvem.SlabSpace(grid(1, n), 1, scheme="tensor") for n in (5, 7))
    first = stvem.solve(melting, V, [0, 0.4, 0.8])
    for space in (V, W):
        u = stvem.solve(replace(melting, initial=first, bcs=[]), space, [0, 0.01])
        assert u.heat(0.01) == pytest.approx(16, rel=1e-8)
    plain = stvem.HeatProblem(capacity=stvem.of_temperature(lambda u: 1 + 0 * u), initial=first)
    assert stvem.solve(plain, V, [0, 1]).mean(1) == pytest.approx(first.mean(0.8), rel=1e-8)
