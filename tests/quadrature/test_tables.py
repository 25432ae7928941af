"""The integrals of tables in time."""

from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from dolfinx import fem
from meshes import at, by_position, grid, halved

import dolfinx_stvem as stvem
from dolfinx_stvem import of_time
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.quadrature import table_rules
from dolfinx_stvem.quadrature.table_rules import table_moments
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.facade import unwrap

TIMES, VALUES = np.array([0.02, 0.05, 0.11]), np.array([1.0, -2.0, 3.0])
POINTS = [[0.1, 0.2], [0.8, 0.7]]


@pytest.mark.serial
@pytest.mark.parametrize("periods", [[None], [0.1], [0.1, None], [0.2, 0.3], [0.1, 0.1 * np.e]])
def test_moments_of_products_are_those_of_a_rule_on_all_rows(periods):
    tables = [unwrap(of_time(TIMES, VALUES, period=period)).table for period in periods]
    edges = [TIMES + (period or 0) * np.arange(-20, 60)[:, None] for period in periods]
    knots = np.unique(np.append(edges, [-1.03, 4.1]).clip(-1.03, 4.1))
    points, weights = gauss(8)
    t = (knots[:-1, None] + np.outer(np.diff(knots), points)).ravel()
    product = np.prod([np.interp(t, TIMES, VALUES, period=period) for period in periods], axis=0)
    weighted = np.outer(np.diff(knots) / 5.13, weights).ravel() * product
    moments = table_moments(tables, Span(-1.03, 4.1), 5)[0, 0]
    np.testing.assert_allclose(moments, legendre(5, (t + 1.03) / 5.13) @ weighted, atol=1e-13)


HEATED = {
    "source": lambda g: {"source": g},
    "inflow": lambda g: {"bcs": [stvem.NeumannBC(g, at(0))]},
    "point": lambda g: {"point_sources": [stvem.PointSource(g, (0.3, 0.5))]},
    "moving": lambda g: {"point_sources": [stvem.PointSource(g, lambda t: (t % 1, 0.3))]},
}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("role", "scheme", "start"),
    [
        ("source", "standard", 1e9),
        ("inflow", "tensor", 1e9),
        ("point", "enhanced", 1e9),
        ("moving", "tensor", 0),
    ],
)
def test_the_heat_of_a_billion_pulses_is_exact(role, scheme, start):
    pulses = of_time([0, 2.0**-40], [2.0**10, 0], kind="step", period=2.0**-30)
    flash = of_time(start + np.array([0, 0.25, 0.25 + 2.0**-20]), [0, 2.0**20, 0], kind="step")
    V = stvem.SlabSpace(grid(2, 2), 1, scheme=scheme, substeps=by_position([1, 3], 0))
    for table in (pulses, flash):
        problem = stvem.HeatProblem(**HEATED[role](table))
        u = stvem.solve(problem, V, start + np.linspace(0, 1, 4))
        assert u.heat(start + 1) == pytest.approx(1, rel=1e-12)


def wavy(x):
    return 1 + x[0] * x[1] / 2


LIKE_CALLABLES = {
    "source": HEATED["source"],
    "held": lambda g: {"bcs": [stvem.DirichletBC(g, at(0))]},
    "film": lambda g: {"bcs": [stvem.RobinBC(wavy, g)]},
    "radiation": lambda g: {
        "bcs": [stvem.RadiationBC(0.5, g, absolute_zero=-5, stefan_boltzmann=0.01)]
    },
}


@pytest.mark.parametrize("role", LIKE_CALLABLES)
def test_a_table_gives_what_a_callable_does(role):
    """With a kink on a knot and a rule of a high degree, the callable is integrated exactly too."""
    rows = [0, 0.5, 1], [0.0, 3.0, -1.0]
    V = stvem.SlabSpace(grid(2, 2), 1, scheme="tensor")
    results = []
    for datum in (of_time(*rows, profile=wavy), lambda x, t: np.interp(t, *rows) * wavy(x)):
        problem = stvem.HeatProblem(**LIKE_CALLABLES[role](datum))
        u = stvem.solve(problem, V, [0, 0.5, 1], quadrature_degree=12)
        measures = stvem.estimate(problem, u).total, stvem.errors(u, datum, 0.0).l2
        results.append([*u.eval(POINTS, 0.9), *measures])
    np.testing.assert_allclose(*results, rtol=1e-7)


def test_radiation_gets_the_mean_of_the_fourth_power():
    """A body that cannot warm up takes in the mean emission of a sawtooth, less its own."""
    ambient = of_time([0, 1e-6], [100.0, 900.0], period=1e-6)
    wall = stvem.RadiationBC(1.0, ambient, at(0), absolute_zero=0.0, stefan_boltzmann=1e-12)
    problem = stvem.HeatProblem(
        conductivity=1e9, initial=100.0, bcs=[wall, stvem.DirichletBC(100.0, at(1))]
    )
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 3), 1, scheme="tensor"), [0, 1])
    assert u.heat_flow(at(0)) == pytest.approx((0.9**5 - 0.1**5) / 4 - 1e-4, rel=1e-6)


def test_a_profile_is_integrated_again_only_when_it_has_changed():
    mesh = halved("quadrilateral", 2)
    level, points, strength = fem.Constant(mesh.background, 2.0), [], [2.0]

    def profile(x):
        points.append(x.shape[1])
        return strength[0] * x[1]

    source = of_time([0, 4], [0, 4], profile={1: level, 2: profile})
    heats, counts = [], []
    for slab in stvem.march(stvem.HeatProblem(source=source), stvem.SlabSpace(mesh, 1), range(5)):
        heats.append(slab.heat(slab.t1))
        counts.append(mesh.comm.allreduce(sum(points)))
        points.clear()
        if slab.t1 == 2:
            level.value, strength[0] = 0.0, 4.0
    assert heats == pytest.approx([0.75, 3, 5.5, 9])
    assert 10 * max(counts[1], counts[3]) < min(counts[0], counts[2])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("power", "right"),
    [
        (of_time([0, 5e-7], [4.0, 2.0], kind="step", period=1e-6), 1.0),
        (of_time([0, 1], [0.0, 6.0]), 1.5 + 7.5e-7),
        (3.0, 1.5),
    ],
)
def test_each_cell_gets_the_heat_of_a_million_scans(power, right):
    """The source spends the second half of each scan on the right of an insulating crack."""
    path = of_time([0, 1e-6], [(0.1, 0.3), (0.9, 0.6)], period=1e-6)
    problem = stvem.HeatProblem(
        point_sources=[stvem.PointSource(power, path)], bcs=[stvem.Contact(0.0, at(0.5))]
    )
    u = stvem.solve(problem, stvem.SlabSpace(halved("triangle", 2), 1), [0, 0.4, 1])
    means = u.value([stvem.Mean(cells=1), stvem.Mean(cells=2)], 1)
    assert means / 2 == pytest.approx([3 - right, right], rel=1e-9)


@pytest.mark.parametrize(
    "power",
    [of_time([0, 0.7], [1, 3]), of_time([0, 0.01], [1, 3], period=0.03), lambda t: 1 + t * t],
)
def test_a_scan_path_gives_what_a_callable_does(power):
    times, corners = [0, 0.3, 0.9], np.array([(0.1, 0.2), (0.9, 0.3), (0.4, 0.8)])
    V = stvem.SlabSpace(grid(2, 3), 1, scheme="tensor")
    results = [
        stvem.solve(stvem.HeatProblem(point_sources=[stvem.PointSource(power, path)]), V, knots)
        for knots in [[0, 0.3, 0.9]]
        for path in (of_time(times, corners), lambda t: [np.interp(t, times, c) for c in corners.T])
    ]
    np.testing.assert_allclose(*(u.eval(POINTS, 0.9) for u in results), rtol=1e-9)


def test_a_path_that_leaves_the_mesh_is_refused():
    laser = stvem.PointSource(1.0, of_time([0, 1], [0.5, 1.5]))
    with pytest.raises(ValueError, match=r"at t = 0\.5, which lies outside"):
        stvem.solve(
            stvem.HeatProblem(point_sources=[laser]), stvem.SlabSpace(grid(1, 3), 1), [0, 1]
        )


@pytest.mark.parametrize("period", [None, 0.1, 1e-3 * np.pi])
def test_planned_slabs_are_integrated_together(period):
    """Each continued run has one slab, and so nothing to look ahead to."""
    table = of_time(TIMES * (period or 0.3) / 0.1, VALUES, period=period)
    problem = stvem.HeatProblem(source=table, bcs=[stvem.RobinBC(2.0, table)])
    V = stvem.SlabSpace(grid(2, 2), 1, scheme="tensor", substeps=by_position([1, 3], 0))
    times = np.linspace(0, 0.7, 16) ** 2
    with patch.object(table_rules, "panel_moments", wraps=table_rules.panel_moments) as passes:
        together = stvem.solve(problem, V, times)
    assert passes.call_count <= 4 * 4  # two data on two numbers of substeps, and 1 + 2 + 4 + 8
    slab = None
    for interval in pairwise(times):
        (slab,) = stvem.march(problem, V, interval, start=slab)
    np.testing.assert_allclose(slab.eval(POINTS, slab.t1), together.eval(POINTS, slab.t1), 1e-11)


@pytest.mark.serial
@pytest.mark.parametrize("period", [None, 0.1])
def test_the_ranges_of_a_table_on_slabs(period):
    table = unwrap(of_time(TIMES, VALUES, period=period)).table
    knots = np.array([-0.01, 0.01, 0.03, 0.06, 0.115, 0.135, 0.4])
    sampled = [table(np.linspace(*ends, 100_001)) for ends in pairwise(knots)]
    expected = np.min(sampled, axis=(1, 2)), np.max(sampled, axis=(1, 2))
    np.testing.assert_allclose(table.ranges_between(knots), expected, atol=1e-3)
