"""Features that have code of their own for working together."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import dolfinx_stvem as stvem


def left(x):
    return np.isclose(x[0], 0)


@pytest.fixture
def strip():
    cell = dolfinx.mesh.CellType.quadrilateral
    return stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 1, cell))


def test_a_matrix_law_under_a_growing_source_gives_what_its_scalar_does(strip):
    def k(u):
        return 1 / (1 + 0.1 * u**2)

    V = stvem.SlabSpace(strip, 1, scheme="tensor")
    peaks = []
    for law in (k, lambda u: [[k(u), 0], [0, 2.0]]):
        problem = stvem.HeatProblem(
            conductivity=stvem.of_temperature(law),
            source=stvem.of_temperature(lambda u: 0.5 * np.exp(u)),
            bcs=[stvem.DirichletBC(0.0, left)],
        )
        steady = stvem.solve_steady(problem, V)
        run = stvem.solve_adaptive(problem, strip, [0, 1], 1, scheme="tensor", tolerance=0.02)
        peaks.append([steady.value(stvem.Maximum()), run.value(stvem.Maximum(), 1)])
    np.testing.assert_allclose(peaks[1], peaks[0], rtol=1e-3)


def test_a_slab_ends_where_a_tabulated_sky_or_position_jumps(strip):
    sky = stvem.of_time([0, 0.3], [1.0, 3.0], kind="step")
    position = stvem.of_time([0, 0.7], [(0.1, 0.5), (0.9, 0.5)], kind="step")
    problem = stvem.HeatProblem(
        initial=1.0,
        bcs=[stvem.RadiationBC(0.5, sky, left, absolute_zero=0, stefan_boltzmann=0.1)],
        point_sources=[stvem.PointSource(1.0, position)],
    )
    u = stvem.solve(problem, stvem.SlabSpace(strip, 0, scheme="tensor"), [0, 1], tolerance=0.05)
    assert {0.3, 0.7} <= set(u.times)


def test_an_adaptive_run_refuses_events_by_name(strip):
    events = [stvem.Crossing(stvem.Mean(), 1.0)]
    with pytest.raises(TypeError, match="takes no events"):
        stvem.solve_adaptive(stvem.HeatProblem(), strip, [0, 1], 1, tolerance=1, events=events)
