"""Heat that is put in at a point, fixed or moving."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from meshes import ALL, FIXED, WORLD, at, box, by_position, grid, halved, interval, scatter
from solutions import imbalance, orders

import dolfinx_stvem as stvem

SCHEMES = ["tensor", "standard", "enhanced"]
ORDERS = [
    ("tensor", 1, 3),
    ("tensor", 0, 2),
    ("standard", 1, 2),
    ("standard", 2, 3),
    ("enhanced", 1, 2),
]


def heated_by(power, position, **others):
    return stvem.HeatProblem(point_sources=[stvem.PointSource(power, position)], **others)


@pytest.mark.parametrize(("scheme", "degree"), [("tensor", 1), ("standard", 2), ("enhanced", 1)])
def test_a_source_on_the_node_of_a_bar_is_exact(scheme, degree):
    problem = heated_by(1.0, 0.75, bcs=[stvem.DirichletBC(0.0)])
    V = stvem.SlabSpace(grid(1, 8), degree, scheme=scheme)
    late, state = stvem.solve(problem, V, [0, 1e3, 2e3, 3e3]), stvem.solve_steady(problem, V)
    for values in (late.eval([0.3, 0.75], 3e3), state.eval([0.3, 0.75])):
        np.testing.assert_allclose(values, [0.075, 0.1875], atol=1e-9)
    assert state.heat_flow(at(1)) == pytest.approx(-0.75, abs=1e-12)


def spiral(t):
    return 0.5 + 0.4 * t * np.array([np.cos(40 * t), np.sin(40 * t), np.sin(17 * t)])


def within(dim, position):
    """Drop the surplus coordinates of a position."""
    return (lambda t: position(t)[:dim]) if callable(position) else position[:dim]


SOURCES = {
    "fast": (lambda t: np.sin(9 * t) ** 2, spiral, 0.5 - np.sin(18) / 36),
    "vertex": (2.0, (0.5, 0.5, 0.5), 2),
    "corner": (-2.0, (1, 1, 1), -2),
    "along facets": (lambda t: abs(t - 0.37), lambda t: (t, 0.5, 0), (0.37**2 + 0.63**2) / 2),
    "pulse": (lambda t: 100.0 * (0.613 < t < 0.623), (0.3, 0.5, 0.1), 1),
    "leap": (lambda t: t**-0.5, lambda t: (0.1 + 0.8 * (t > 0.7), 0.3, 0.3), 2),
}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("voronoi", "tensor"),
        ("two cells", "standard"),
        ("warped hexahedra", "enhanced"),
    ],
)
@pytest.mark.parametrize("source", SOURCES)
def test_the_heat_is_exact(source, name, scheme):
    power, position, heat = SOURCES[source]
    V = stvem.SlabSpace(ALL[name](), 1, scheme=scheme, substeps=by_position([1, 3], 0))
    u = stvem.solve(heated_by(power, within(V.mesh.dim, position)), V, [0, 1])
    assert u.heat(1) == pytest.approx(heat, rel=1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_side_of_a_crack_gets_the_heat_of_its_times(scheme):
    """The source is on the right for a third of each of 20 turns."""
    problem = heated_by(
        3.0, lambda t: (0.35 + 0.3 * np.cos(40 * np.pi * t), 0.3), bcs=[stvem.Contact(0.0, 5)]
    )
    u = stvem.solve(problem, stvem.SlabSpace(halved("triangle", 4), 1, scheme=scheme), [0, 1])
    assert (u.heat(1, 1), u.heat(1, 2)) == pytest.approx((2, 1), rel=1e-11)


def test_a_power_may_be_unbounded_at_a_later_start():
    u = stvem.solve(
        heated_by(lambda t: (t - 1) ** -0.5, 0.3), stvem.SlabSpace(grid(1, 4), 1), [1, 2]
    )
    assert u.heat(2) == pytest.approx(2, rel=1e-7)


def test_cells_share_a_point_by_their_conductivities():
    problem = heated_by(4.0, (0.5, 0.3), conductivity={1: 1.0, 2: 3.0}, bcs=[stvem.Contact(0.0, 5)])
    u = stvem.solve(problem, stvem.SlabSpace(halved("triangle", 4), 1), [0, 1])
    assert (u.heat(1, 1), u.heat(1, 2)) == pytest.approx((1, 3), rel=1e-12)


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("centre", [(0.4137, 0.5291), (0.5, 0.5)])
@pytest.mark.parametrize(("scheme", "degree", "order"), ORDERS)
def test_the_order_holds_away_from_a_fixed_source(scheme, degree, order, centre):
    def exact(x, t=0):
        return -np.log(np.hypot(x[0] - centre[0], x[1] - centre[1])) / (2 * np.pi)

    points = scatter(2, 500)
    points = points[exact(points.T) < 0.19]
    problem = heated_by(1.0, centre, bcs=[stvem.DirichletBC(exact)])
    errors = []
    for n in (8, 32):
        V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("triangle", n)), degree, scheme=scheme)
        errors.append(
            root_mean_square(stvem.solve_steady(problem, V).eval(points) - exact(points.T))
        )
    assert order - 0.25 < orders(errors)[0] / 2 < order + 1.2
    assert errors[-1] < 0.2 / 32**order


def path(t):
    return 0.3 + 0.4 * t


def rosenthal(radius, along, t):
    """A unit power moves at the speed 0.4 through a space with the diffusivity 0.1."""
    distance = np.hypot(radius, along - path(t))
    return np.exp(-2 * (distance + along - path(t))) / (4 * np.pi * distance)


def on_the_axis():
    def exact(x, t=0):
        return rosenthal(x[0], x[1], t)

    given = {"capacity": 10.0, "initial": exact, "bcs": [stvem.DirichletBC(exact)]}
    points = scatter(2, 500)
    problem = heated_by(1.0, lambda t: (0, path(t), 0), symmetry="axial", **given)
    return problem, exact, points[points[:, 0] > 0.3]


@pytest.mark.parametrize(("scheme", "degree", "order"), ORDERS)
def test_rosenthal_on_the_axis(scheme, degree, order):
    problem, exact, points = on_the_axis()
    errors = []
    for n in (8, 32):
        V = stvem.SlabSpace(grid(2, n), degree, scheme=scheme)
        u = stvem.solve(problem, V, np.linspace(0, 1, n // 2 + 1))
        errors.append(root_mean_square(u.eval(points, 1) / exact(points.T, 1) - 1))
    assert order - 0.1 < orders(errors)[0] / 2 < order + 0.7
    assert errors[-1] < 8 / 32**order
    assert imbalance(u, lambda t0, t1: t1 - t0) < 1e-10


def test_rosenthal_on_the_face_of_a_block():
    """The block is a quarter of the space, and has a quarter of the power on one edge."""

    def exact(x, t=0):
        return rosenthal(np.hypot(x[1], x[2]), x[0], t)

    far = stvem.DirichletBC(exact, [at(0), at(1), at(1, axis=1), at(1, axis=2)])
    problem = heated_by(0.25, lambda t: (path(t), 0, 0), capacity=10.0, initial=exact, bcs=[far])
    u = stvem.solve(problem, stvem.SlabSpace(grid(3, 8), 1, scheme="tensor"), np.linspace(0, 1, 5))
    points = scatter(3, 200)
    points = points[np.hypot(points[:, 1], points[:, 2]) > 0.3]
    np.testing.assert_allclose(u.eval(points, 1), exact(points.T, 1), rtol=0.04)


@pytest.mark.slow
def test_a_tolerance_holds_away_from_a_moving_source_in_few_slabs():
    problem, exact, points = on_the_axis()
    u = stvem.solve(
        problem, stvem.SlabSpace(grid(2, 16), 1, scheme="tensor"), [0, 1], tolerance=1e-3
    )
    times = np.linspace(0.1, 1, 10)
    errors = u.eval(points, times) - [exact(points.T, t) for t in times]
    assert np.abs(errors).max() < 1e-3
    assert len(u.slabs) < 70


def test_a_tolerance_finds_a_pulse():
    problem = heated_by(lambda t: 100.0 * (0.4 < t < 0.41), 0.0)
    u = stvem.solve(
        problem, stvem.SlabSpace(grid(1, 16), 3, scheme="tensor"), [0, 1], tolerance=1e-2
    )
    assert u.eval([0], 0.41)[0] == pytest.approx(200 * np.sqrt(0.01 / np.pi), abs=1e-2)
    assert {0.4, 0.41} <= set(u.times)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_centre_of_a_radiating_ball_with_a_law(scheme):
    """With κ = u, the potential u² / 2 falls as 1 / r. The surface has the temperature 2."""
    sky = stvem.RadiationBC(1.0, 0.0, absolute_zero=0.0, stefan_boltzmann=1 / 16)
    law = stvem.of_temperature([0.1, 1e3], [0.1, 1e3])
    problem = heated_by(4 * np.pi, 0.0, conductivity=law, bcs=[sky], symmetry="spherical")
    u = stvem.solve_steady(problem, stvem.SlabSpace(interval(0, 1, 16), 3, scheme=scheme))
    np.testing.assert_allclose(u.eval([0.5, 1]), [np.sqrt(6), 2], atol=1e-4)
    assert u.heat_flow() == pytest.approx(-4 * np.pi, rel=1e-8)


def test_adaptivity_ends_although_the_energy_is_infinite():
    def exact(x, t=0):
        return -np.log(np.hypot(x[0] - 0.4, x[1] - 0.3)) / (2 * np.pi)

    problem = heated_by(1.0, (0.4, 0.3), bcs=[stvem.DirichletBC(exact)])
    u = stvem.solve_steady(problem, stvem.SlabSpace(grid(2, 4), 1, scheme="tensor"), tolerance=0.03)
    points = np.outer([0.01, 0.03, 0.1, 0.5], [0.6, 0.8]) + np.array([0.4, 0.3])
    assert u.stopped_by == "tolerance" and u.num_dofs < 5000
    np.testing.assert_allclose(u.eval(points), exact(points.T), atol=2e-3)


def test_constants_are_read_on_each_slab():
    mesh = halved("triangle", 4)
    power, position = (fem.Constant(mesh.background, own) for own in (1.0, (0.2, 0.3)))
    problem = heated_by(power, position, bcs=[stvem.Contact(0.0, 5)])
    for slab in stvem.march(problem, stvem.SlabSpace(mesh, 1), [0, 1, 2]):
        power.value, position.value = 5.0, (0.8, 0.3)
        heats = slab.heat(slab.t1, 1), slab.heat(slab.t1, 2)
    assert heats == pytest.approx((1, 5))


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 1, 3])
def test_the_ranks_do_not_matter(dim):
    sources = [
        stvem.PointSource(1.0, within(dim, spiral)),
        *(stvem.PointSource(x[0], x) for x in scatter(dim, 5)),
    ]
    problem = stvem.HeatProblem(point_sources=[*sources, stvem.PointSource(1.0, [1 / 3] * dim)])
    make = FIXED[dim][("two cells", "triangles", "hexahedra")[dim - 1]]
    results = [
        stvem.solve(problem, stvem.SlabSpace(make(comm), 2), [0, 0.2]).eval(scatter(dim), 0.2)
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    np.testing.assert_allclose(*results, atol=1e-9)


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_sources_that_differ_between_the_ranks_are_refused():
    V = stvem.SlabSpace(grid(1, 4), 1)
    own = WORLD.rank / WORLD.size
    some = stvem.HeatProblem(point_sources=[stvem.PointSource(1.0, 0.5)] * WORLD.rank)
    for problem in (some, heated_by(1.0, own), heated_by(1.0, lambda t: own * t)):
        with pytest.raises(ValueError, match="differs between the ranks"):
            stvem.solve(problem, V, [0, 1])


@pytest.mark.parametrize(
    ("power", "position", "error", "message"),
    [
        (
            1.0,
            lambda t: (t / 1.7, 0.5),
            ValueError,
            r"is \(1, 0.5\) at t = 1.7, which lies outside",
        ),
        (1.0, (0.5, -0.1), ValueError, r"is \(0.5, -0.1\) at t = 0, which lies outside"),
        (
            1.0,
            lambda t: (0.5, 0.5 + (1.3 < t < 1.31)),
            ValueError,
            "at t = 1.3, which lies outside",
        ),
        (1.0, 0.5, ValueError, r"is \(0.5\), but the mesh has the dimension 2"),
        (1.0, (0, 0, 0.5), ValueError, "three of which the others are 0"),
        (1.0, [(0.1, 0.2), (0.3, 0.4)], TypeError, "one PointSource for each point"),
        (1.0, lambda t: (np.nan, 0), ValueError, "position must be finite.* at t = "),
        ((0.5, 0.5), 1.0, TypeError, "power must be one real number"),
        (np.inf, (0.5, 0.5), ValueError, "power must be finite"),
        (lambda x, t: t, (0.5, 0.5), TypeError, r"callable as f\(t\)"),
        (lambda t: 1j, (0.5, 0.5), TypeError, "one real number"),
        (stvem.of_temperature(np.exp), (0.5, 0.5), TypeError, "cannot depend on the temperature"),
    ],
)
def test_a_wrong_source_is_refused(power, position, error, message):
    with pytest.raises(error, match=message):
        stvem.solve(heated_by(power, position), stvem.SlabSpace(grid(2, 3), 1), [0, 1, 2])
