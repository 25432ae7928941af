"""Published cases with laws, radiation and latent heat. The manual has their sources."""

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, left
from solutions import imbalance, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature


def bar(length, cells):
    return stvem.mesh.from_dolfinx(dolfinx.mesh.create_interval(WORLD, cells, [0, length]))


@overshoots
@pytest.mark.parametrize("scheme", ["tensor", "standard", "enhanced"])
def test_wilsons_slab(scheme):
    law = of_temperature(lambda u: 1 + u / 2)
    bcs = [stvem.NeumannBC(1, left), stvem.DirichletBC(1)]
    problem = stvem.HeatProblem(conductivity=law, capacity=law, bcs=bcs)
    V = stvem.SlabSpace(bar(3, 30), 3, scheme=scheme)
    times = [0, 0.002, 0.006, 0.014, 0.025, 0.05, 0.1, 0.17, 0.25]
    values = stvem.solve(problem, V, times).eval([0], [0.025, 0.1, 0.25])[:, 0]
    np.testing.assert_allclose(values, [0.17109, 0.32966, 0.50140], atol=1e-4)


@pytest.mark.parametrize(
    ("scheme", "zero"), [("tensor", 0), ("standard", -273.15), ("enhanced", 0)]
)
def test_nafems_t2(scheme, zero):
    bcs = [
        stvem.DirichletBC(1000 + zero, left),
        stvem.RadiationBC(0.98, 300 + zero, absolute_zero=zero),
    ]
    V = stvem.SlabSpace(bar(0.1, 4), 1, scheme=scheme)
    state = stvem.solve_steady(stvem.HeatProblem(conductivity=55.6, bcs=bcs), V)
    assert state.eval([0.1]) - zero == pytest.approx(927.00395, abs=1e-5)
    assert state.heat_flow(left) == pytest.approx(40585.80, abs=0.01)


@overshoots
@pytest.mark.parametrize("tolerance", [None, 0.5])
def test_the_freezing_aluminium(tolerance):
    melting = [660, 660.01]
    problem = stvem.HeatProblem(
        conductivity=of_temperature(melting, [210, 95]),
        capacity=of_temperature(melting, [3e6, 2.575974e6]),
        latent_heat=stvem.PhaseChange(1.08e9, *melting),
        initial=740,
        bcs=[stvem.DirichletBC(580, left), stvem.DirichletBC(740)],
    )
    V = stvem.SlabSpace(bar(0.1, 100), 2, scheme="tensor", time_degree=2)
    times = [0, 6] if tolerance else 6 * np.linspace(0, 1, 21) ** 2
    solution = stvem.solve(problem, V, times, tolerance=tolerance)
    values = solution.eval([0.005, 0.01, 0.015], 6)
    np.testing.assert_allclose(values, [616.450, 651.834, 675.994], atol=0.3)
    assert sum(slab.newton_steps for slab in solution.slabs) < 200
    assert imbalance(solution, lambda t0, t1: 0) < 1e-10


DRY = {"conductivity": 1, "capacity": 2.4e6, "initial": 0}
MOIST = {
    "conductivity": of_temperature([0, 200, 1000], [1.5, 0.7, 0.5]),
    "capacity": of_temperature([99.9, 100, 120], 2400 * np.array([1089, 5790, 1000])),
    "initial": 20,
}


@pytest.mark.parametrize(
    ("concrete", "centre", "side"),
    [
        (DRY, [8.77, 126.71, 492.31, 756.98], [720.77, 872.65, 1005.41, 1077.11]),
        (MOIST, [30.30, 83.87, 272.46, 500.26], [764.43, 904.01, 1028.24, 1096.86]),
    ],
    ids=["dry", "moist"],
)
def test_a_quarter_of_a_column_in_a_fire(concrete, centre, side):
    def fire(x, t):
        return concrete["initial"] + 345 * np.log10(1 + 8 * t / 60)

    def exposed(x):
        return x.max(axis=0) > 0.1 - 1e-9

    bcs = [
        stvem.RobinBC(10, fire, exposed),
        stvem.RadiationBC(0.8, fire, exposed, absolute_zero=-273.15),
    ]
    squares = dolfinx.mesh.CellType.quadrilateral
    domain = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (0.1, 0.1)], (6, 6), squares)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 2, scheme="tensor")
    stops = 60 * np.array([0, 30, 60, 120, 180])
    solution = stvem.solve(stvem.HeatProblem(**concrete, bcs=bcs), V, stops, tolerance=0.5)
    values = solution.eval([(0, 0), (0.1, 0)], stops[1:]).T
    np.testing.assert_allclose(values, [centre, side], atol=0.5)
    assert len(solution.slabs) < 60
