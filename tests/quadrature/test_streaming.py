"""Rules whose points are not kept, as on large polyhedral meshes."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, scatter

import dolfinx_stvem as stvem
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.quadrature import rules
from dolfinx_stvem.quadrature.plain import streaming
from dolfinx_stvem.util.facade import unwrap

pytestmark = pytest.mark.filterwarnings("ignore:The temperature reaches")


@pytest.fixture(scope="module")
def V():
    mesh = stvem.mesh.create_voronoi(WORLD, 150, dim=3, lloyd=2)
    return stvem.SlabSpace(mesh, 0, scheme="tensor")


def stream(monkeypatch):
    """Let 150 cells count as a large mesh, of which about a fifth is searched."""
    monkeypatch.setattr(streaming, "_KEPT_PIECES", 0)
    monkeypatch.setattr(streaming, "_SEARCHED_PIECES", 1000)
    monkeypatch.setattr(rules, "_PORTION", 5000)


def kept_points():
    gc.collect()
    integrators = [item for item in gc.get_objects() if type(item) is Integrator]
    return WORLD.allreduce(sum(integrator.x.shape[1] for integrator in integrators))


@pytest.mark.ranks
def test_the_result_is_the_same_and_the_points_are_not_kept(V, monkeypatch):
    problem = stvem.HeatProblem(
        conductivity=lambda x: 1 + x[0] * x[1],
        capacity=lambda x: 2 - x[2],
        source=lambda x, t: np.sin(2 * x[0] + t),
        initial=lambda x: np.cos(x[1]),
    )
    expected = stvem.solve(problem, V, [0, 0.1, 0.2]).eval(scatter(3), 0.2)
    stream(monkeypatch)
    before = kept_points()
    for slab in stvem.march(problem, V, [0, 0.1, 0.2]):
        assert kept_points() - before < unwrap(V.mesh).num_pieces_global / 10
        found = slab.eval(scatter(3), slab.t1)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("duration", [1.0, 0.01])
def test_a_spot_is_found_on_a_source_that_varies(V, duration, monkeypatch):
    def source(x, t):
        spot = np.exp(-((x.T - (0.41, 0.52, 0.33)) ** 2).sum(axis=1) / 0.03**2)
        is_on = abs(t - 0.5) <= duration / 2
        return spot * is_on / (np.pi**1.5 * 0.03**3 * duration) + (x[0] - 0.5) * t

    stream(monkeypatch)
    solution = stvem.solve(stvem.HeatProblem(source=source), V, [0, 1])
    assert solution.heat(1) == pytest.approx(1, rel=2e-3)


def test_the_gradient_has_the_points_of_the_solve(V, monkeypatch):
    """The temperature is in proportion to the source and the initial value together."""
    background = V.mesh.background
    level, t = (fem.Constant(background, 1.0) for _ in range(2))
    x = ufl.SpatialCoordinate(background)
    problem = stvem.HeatProblem(
        source=stvem.from_ufl(level * ufl.sin(2 * x[0] + t), time=t),
        initial=stvem.from_ufl(level * ufl.cos(x[1])),
    )
    stream(monkeypatch)
    u, probe = stvem.solve(problem, V, [0, 0.1]), stvem.Probe((0.3, 0.4, 0.5))
    (slope,) = stvem.gradient(u, probe, [level], t=0.1)
    assert slope == pytest.approx(u.value(probe, 0.1), rel=1e-12)
