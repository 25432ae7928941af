"""Laws and data on polytopes whose background is far finer than they are."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, bent, box, left, scatter, swirl, tags
from solutions import imbalance, orders, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import HeatProblem, of_temperature
from dolfinx_stvem.quadrature.plain import subsampling
from dolfinx_stvem.util.facade import unwrap

pytestmark = [overshoots, pytest.mark.filterwarnings("ignore:The cells of some label")]
TIMES = np.linspace(0, 1, 5)


def jagged(cell, n, count=2, comm=WORLD):
    """About ``count`` polytopes to a side, with wavy borders that follow the background."""
    mesh = box(cell, n, comm)

    def label(x):
        bent = x + 0.15 / count * np.sin(7 * count * x[[1, 0, 0]] + 1) * (x > 0)
        return 1 + [1, 100, 10_000] @ (count * bent // 1).clip(0, count - 1)

    labels = tags(mesh, mesh.topology.dim, label)
    return stvem.mesh.from_dolfinx(mesh, labels=labels, merge_facets=True)


def solve(mesh, times=TIMES, degree=1, **problem):
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=2)
    return stvem.solve(HeatProblem(**problem), V, times)


def smooth(x, t):
    return (1 + t) * np.cos(x[0] + x[1] / 2) * np.exp(x[2])


class Counted:
    """A callable that lists the sizes of its first argument."""

    def __init__(self, function):
        self.function = function
        self.sizes = []

    def __call__(self, x, t):
        self.sizes.append((t, x.shape[1]))
        return self.function(x, t)

    def points_after(self, start):
        return WORLD.allreduce(sum(size for t, size in self.sizes if t > start))


@pytest.mark.parametrize(("cell", "n"), [("triangle", 30), ("tetrahedron", 6)])
def test_a_smooth_source_is_read_at_one_more_point_for_each_further_piece(cell, n):
    counts, pieces = [], []
    for mesh in (jagged(cell, n), jagged(cell, 2 * n)):
        source = Counted(smooth)
        u = solve(mesh, source=source)
        counts.append(source.points_after(TIMES[1]))
        pieces.append(mesh.background.topology.index_map(mesh.dim).size_global)
        in_space = 2 * (np.cos(1) + np.cos(0.5) - np.cos(1.5) - 1) * (np.e - 1) ** (mesh.dim - 2)
        assert u.heat(1) == pytest.approx(1.5 * in_space, rel=1e-8)
    assert np.diff(counts) < 3 * 5 * np.diff(pieces)  # three steps, with five times in each


@pytest.mark.ranks
def test_a_smooth_inflow_is_read_at_one_more_point_for_each_further_piece():
    counts = []
    for n in (12, 20):
        mesh = box("tetrahedron", n)
        one = stvem.mesh.from_dolfinx(mesh, labels=tags(mesh, 3, lambda x: 1 + 0 * x[0]))
        inflow = Counted(smooth)
        u = solve(one, bcs=[stvem.NeumannBC(inflow, left)])
        counts.append(inflow.points_after(TIMES[1]))
        assert u.heat(1) == pytest.approx(3 * np.sin(0.5) * (np.e - 1), rel=1e-7)
    assert counts[1] - counts[0] < 3 * 5 * 2 * (20**2 - 12**2)


@pytest.mark.serial
@pytest.mark.parametrize("n", [4, 8])
def test_a_law_is_read_at_27_points_of_a_polyhedron_on_any_background(n):
    sizes = []
    sink = of_temperature(lambda u: sizes.append(len(u)) or -(u**3))
    solve(jagged("tetrahedron", n), TIMES[:2], source=sink, initial=lambda x: x[0])
    assert max(sizes) == 8 * 27 * 3  # the cells, their points, and the nodes in time


@pytest.mark.parametrize(("cell", "n"), [("triangle", 30), ("tetrahedron", 6)])
def test_the_patch_test_with_laws_and_sampled_data(cell, n):
    """With κ = 2 + u, the potential is quadratic in space and in time."""

    def exact(x, t):
        return x[0] / 2 - x[1] / 4 + t / 2

    def source(x, t):
        return (3 + exact(x, t)) / 2 - 5 / 16

    u = solve(
        jagged(cell, n),
        conductivity=of_temperature([-1.5, 8], [0.5, 10]),
        capacity=of_temperature([-2, 8], [1, 11]),
        source=source,
        initial=lambda x: exact(x, 0),
        bcs=[stvem.DirichletBC(exact)],
        degree=2,
    )
    points = scatter(u.slabs[0].space.mesh.dim)
    np.testing.assert_allclose(u.eval(points, 1), exact(points.T, 1), atol=1e-7)


def test_the_order_of_convergence_with_laws_and_sampled_data():
    def exact(x, t):
        return np.sin(2 * x[0] + x[1]) * (1 + t) / 2

    def source(x, t):
        u, slope = exact(x, t), np.cos(2 * x[0] + x[1]) * (1 + t) / 2
        return (1 + u * u) * u / (1 + t) + 5 * np.exp(u / 2) * (u - slope**2 / 2)

    errors = []
    for count in (3, 6):
        u = solve(
            jagged("triangle", 12 * count, count),
            conductivity=of_temperature(lambda u: np.exp(u / 2)),
            capacity=of_temperature(lambda u: 1 + u * u),
            source=source,
            initial=lambda x: exact(x, 0),
            bcs=[stvem.DirichletBC(exact)],
        )
        points = scatter(2, 400)
        errors.append(np.linalg.norm(u.eval(points, 1) - exact(points.T, 1)))
    assert orders(errors)[0] > 2.7


def test_the_heat_of_a_front_is_balanced_on_compact_rules():
    melting = stvem.PhaseChange(1, 0.2, 0.3)
    u = solve(jagged("triangle", 16, 4), latent_heat=melting, bcs=[stvem.NeumannBC(2.0, left)])
    assert imbalance(u, lambda t0, t1: 0) < 1e-10
    assert u.heat(1) == pytest.approx(2, rel=1e-9)


def spot(x, radius, centre=(0.31, 0.27)):
    return ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2


def in_one_piece(x):
    """One triangle of a background of 60 by 60 squares."""
    a, b = 60 * x[0] - 17, 60 * x[1] - 41
    return (b > 0) * (a > b) * (a < 1)


ROUGH = {
    "a Gaussian that grows": lambda x, t: (
        smooth(x, t) + 99 * max(t - 0.5, 0) * np.exp(-spot(x, 0.03))
    ),
    "a cap that grows": lambda x, t: (
        smooth(x, t) + 99 * max(t - 0.5, 0) * (1 - spot(x, 0.05)).clip(0)
    ),
    "a spot that arrives": lambda x, t: 99 * np.exp(-spot(x, 0.03, (1.6 - t, 0.6))),
    "an edge that arrives": lambda x, t: smooth(x, t) * (x[0] + 0.3 * x[1] > 1.8 - t),
    "one piece": lambda x, t: smooth(x, t) + 999 * in_one_piece(x),
    "one piece, later": lambda x, t: 999 * max(t - 0.5, 0) * in_one_piece(x),
    "one piece, later, on a slope": lambda x, t: x[0] + 999 * (t > 0.5) * in_one_piece(x),
    "a pulse": lambda x, t: smooth(x, t) * (1 + 99 * (0.61 < t < 0.615)),
    "short waves in one cell": lambda x, t: t + np.exp(-spot(x, 0.08)) * np.cos(40 * x[0]),
}


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*narrower than the gaps")
@pytest.mark.parametrize("name", ROUGH)
def test_what_no_polynomial_fits_is_integrated_on_the_pieces(name, monkeypatch):
    mesh = jagged("triangle", 60)
    sampled = solve(mesh, source=ROUGH[name])
    monkeypatch.setattr(subsampling, "_LEAST_GAIN", np.inf)
    on_pieces = solve(mesh, source=ROUGH[name])
    error = 1e-3 if "edge" in name else 1e-5  # the times at which an edge passes the sample points
    assert sampled.heat(1) == pytest.approx(on_pieces.heat(1), rel=error)
    np.testing.assert_allclose(*(u.eval(scatter(2), 1) for u in (sampled, on_pieces)), atol=error)


@pytest.mark.ranks
@pytest.mark.parametrize("on_facets", [False, True])
@pytest.mark.parametrize("centre", [(0.31, 0.27), (0.62, 0.45), (0.8, 0.77)])
def test_a_spot_without_tails_that_appears_on_a_slope_brings_its_heat(centre, on_facets):
    radius = 0.04 if on_facets else 0.025

    def datum(x, t):
        cap = (1 - spot(x[1:] if on_facets else x, radius, centre)).clip(0) ** 2
        return x[1] + (t > 0.5) * 6 * cap / (np.pi * radius**2)

    if on_facets:
        mesh = dolfinx.mesh.create_unit_cube(WORLD, 1, 40, 40)
        one = stvem.mesh.from_dolfinx(mesh, labels=tags(mesh, 3, lambda x: 1 + 0 * x[0]))
        u = solve(one, bcs=[stvem.NeumannBC(datum, left)])
    else:
        u = solve(jagged("triangle", 60, 1), source=datum)
    assert u.heat(1) == pytest.approx(1.5, rel=3e-3)


def test_the_gradient_has_the_fits_of_the_solve():
    """The temperature is in proportion to the source, of which a polynomial fits only a part."""
    mesh = jagged("triangle", 60)
    power, t = (fem.Constant(mesh.background, 1.0) for _ in range(2))
    x = ufl.SpatialCoordinate(mesh.background)
    waves = ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.08**2) * ufl.cos(40 * x[0])
    u = solve(mesh, source=stvem.from_ufl(power * (waves + ufl.cos(x[0] + t)), time=t))
    (choice,) = unwrap(u.slabs[-1]).estimator_data.cell_rules.values()
    assert set(np.concatenate(WORLD.allgather(np.concatenate(choice.fits)))) == {False, True}
    probe = stvem.Probe((0.3, 0.3))
    (slope,) = stvem.gradient(u, probe, [power], t=1)
    assert slope == pytest.approx(u.value(probe, 1), rel=1e-12)


def test_a_function_that_changes_in_one_piece_is_read_on_the_pieces():
    mesh = jagged("triangle", 60)
    heater = fem.Function(fem.functionspace(mesh.background, ("DG", 0)))
    t, x = fem.Constant(mesh.background, 0.0), ufl.SpatialCoordinate(mesh.background)
    problem = HeatProblem(source=stvem.from_ufl(t * (x[0] + heater), time=t))
    for slab in stvem.march(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"), TIMES):
        if slab.t1 == 0.5:
            heater.interpolate(lambda x: 7200.0 * in_one_piece(x))
    assert slab.heat(1) == pytest.approx(0.25 + 0.375, rel=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "n", "count"), [("tetrahedron", 6, 2), ("triangle", 16, 1)])
def test_the_rules_do_not_depend_on_the_ranks(cell, n, count):
    radiation = stvem.RadiationBC(1.0, 0.0, absolute_zero=-1, stefan_boltzmann=1)
    problem = {"capacity": of_temperature([0.2, 0.4], [1, 3]), "source": smooth, "bcs": [radiation]}
    meshes = (jagged(cell, n, count, comm) for comm in (WORLD, MPI.COMM_SELF))
    values = [solve(mesh, **problem).eval(scatter(mesh.dim), 1) for mesh in meshes]
    np.testing.assert_allclose(*values, atol=1e-9)


@pytest.mark.parametrize(
    ("cell", "n", "order", "symmetry"),
    [
        ("interval", 1200, 1, "spherical"),
        ("quadrilateral", 24, 1, "axial"),
        ("triangle", 18, 2, None),
    ],
)
def test_revolved_and_curved_cells_are_sampled_too(cell, n, order, symmetry, monkeypatch):
    background = bent(cell, n, order, swirl if order > 1 else lambda x: x)
    halves = tags(background, background.topology.dim, lambda x: 1 + (x[0] > 0.5))
    mesh = stvem.mesh.from_dolfinx(background, labels=halves, merge_facets=True)
    heats, counts = [], []
    for _ in range(2):
        source = Counted(smooth)
        heats.append(solve(mesh, source=source, symmetry=symmetry).heat(1))
        counts.append(source.points_after(TIMES[1]))
        monkeypatch.setattr(subsampling, "_LEAST_GAIN", np.inf)
    assert heats[0] == pytest.approx(heats[1], rel=1e-7)
    assert counts[0] < counts[1]
