"""Probes, means, extremes and powers."""

import gc
import weakref

import numpy as np
import pytest
from meshes import ALL, WORLD, at, bent, box, halved, interval, left, scatter, tags, wavy
from solutions import held, orders, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem import Maximum, Mean, Minimum, Power, Probe
from dolfinx_stvem.solution.extremes import largest
from dolfinx_stvem.util.facade import unwrap

right = at(1)

SPACES = {
    "tensor": {"degree": 1, "scheme": "tensor"},
    "substeps": {"degree": lambda x: 1 + (x[1] > 0.5), "substeps": lambda x: 2 + (x[0] > 0.5)},
}


def integral(slab, quantities, parts=6):
    """Integrate over a slab, exactly for polynomials on each of some equal parts."""
    s, weights = np.polynomial.legendre.leggauss(3)
    fractions = (np.arange(parts)[:, None] + (s + 1) / 2).ravel() / parts
    values = slab.value(quantities, slab.t0 + fractions * (slab.t1 - slab.t0))
    return np.tile(weights, parts) @ values * (slab.t1 - slab.t0) / (2 * parts)


@pytest.fixture(scope="module", params=SPACES)
def joined(request):
    """Two halves with a contact, held on the left and cooled on the right."""
    problem = stvem.HeatProblem(
        conductivity={1: 1.0, 2: 3.0},
        source=lambda x, t: 5 * x[1] * np.cos(t),
        point_sources=[stvem.PointSource(lambda t: t, (0.1, 0.4))],
        initial=2.0,
        bcs=[
            stvem.DirichletBC(lambda x, t: 2 + t * x[1], 1),
            stvem.RobinBC(4.0, 1.0, 2),
            stvem.Contact(6.0, 5),
        ],
    )
    V = stvem.SlabSpace(halved("triangle", 2), **SPACES[request.param])
    return stvem.solve(problem, V, [0, 0.3, 1])


def test_quantities_are_values():
    assert Probe(np.array([1, 2]), cells=[2, 1]) == Probe((1.0, 2.0), cells=np.array([1, 2]))
    assert len({Probe(0.5), Probe([0.5]), Mean(), Maximum(), Minimum(), Maximum(cells=None)}) == 4
    assert {Power([left, "fins"], into=3): 1}[Power(("fins", left), into=[3])] == 1
    assert repr([Probe((1, 0.5), cells="chip"), Mean(facets=[left, 3]), Power(2), Maximum()]) == (
        "[Probe((1.0, 0.5), cells='chip'), Mean(facets=[3, left]), Power(2), Maximum()]"
    )
    for name in ("cells", "other"):
        with pytest.raises(AttributeError):
            setattr(Mean(), name, 1)


@pytest.mark.ranks
def test_values_agree_with_the_other_outputs(joined):
    times = [0.7, 0, 0.3, 0.15, 1, 0.3 + 1e-13]
    points = [(0.3, 0.2), (0.5, 0.5), (1, 1)]
    values = joined.value([*map(Probe, points), Mean(cells=2)], times)
    assert values[:, :3] == pytest.approx(joined.eval(points, times), rel=1e-13)
    assert values[:, 3] == pytest.approx([joined.mean(t, 2) for t in times], rel=1e-13)
    sides = joined.value([Probe((0.5, 0.3), cells=tag) for tag in (1, 2)], 0.7)
    assert sides == pytest.approx(joined.eval([(0.5 - 1e-7, 0.3), (0.5 + 1e-7, 0.3)], 0.7))
    assert abs(np.diff(sides)) > 0.05

    temperatures = [Probe(points[0]), Mean(facets=5), Maximum(), Minimum(facets=2)]
    first, second = joined.slabs
    assert second.value(temperatures, 0.3) == pytest.approx(first.value(temperatures, 0.3))
    assert joined.value(temperatures, 0) == pytest.approx(2)
    assert joined.value(Power(1), 0.3) == pytest.approx(first.value(Power(1), 0.3 - 1e-9))
    assert second.value(Power(1), 0.3) == pytest.approx(second.value(Power(1), 0.3 + 1e-9))

    assert type(joined.value(Mean(), 1)) is float
    assert joined.value(Mean(), [1]).shape == joined.value([Mean()], 1).shape == (1,)
    assert joined.value(temperatures, []).shape == (0, 4)


@pytest.mark.ranks
def test_powers_are_those_of_the_conditions_and_integrate_to_the_flows(joined):
    times = np.array([0.05, 0.3, 0.55, 1])
    means = [Mean(facets=1), Mean(facets=2), Mean(facets=5, cells=1), Mean(facets=5, cells=2)]
    on_left, on_right, before, behind = joined.value(means, times).T
    assert on_left == pytest.approx(2 + times / 2)
    assert joined.value(Power(2), times) == pytest.approx(4 * (1 - on_right))
    assert joined.value(Power(5, into=2), times) == pytest.approx(6 * (before - behind))
    assert joined.value(Power(5, into=1), times) == pytest.approx(6 * (behind - before))
    assert joined.value(Mean(facets=5), times) == pytest.approx((before + behind) / 2)
    for where, into in [(None, None), (1, None), ([5, left], 1), (None, 2)]:
        amounts = [integral(slab, Power(where, into=into)) for slab in joined.slabs]
        assert amounts == pytest.approx(joined.heat_flow(where, into), rel=1e-12)


@pytest.mark.parametrize(
    "options, order", [({"degree": 2}, 2), ({"degree": 2, "scheme": "tensor", "time_degree": 2}, 3)]
)
def test_a_power_converges_at_the_order_of_the_scheme(options, order):
    exact = waves(1)
    times = np.linspace(0.5, 1, 41)
    flux = np.array([-exact.gradient(np.zeros((3, 1)), t).item() for t in times])
    errors = []
    for n in (8, 16):
        V = stvem.SlabSpace(interval(0, 1, n), **options)
        u = stvem.solve(exact.problem(), V, np.linspace(0, 1, n + 1))
        errors.append(np.abs(u.value(Power(left), times) - flux).max())
    assert orders(errors)[0] > order - 0.3 and errors[1] < 0.02


@pytest.mark.ranks
def test_laws_and_inner_conditions():
    problem = stvem.HeatProblem(
        conductivity=stvem.of_temperature(lambda u: 1 + u),
        initial=1.0,
        bcs=[
            stvem.RadiationBC(0.5, 0.0, 1, absolute_zero=0, stefan_boltzmann=1.0),
            stvem.NeumannBC(lambda x, t: 1 + t + 0 * x[0], 5, inner=True),
        ],
    )
    u = stvem.solve(problem, stvem.SlabSpace(halved("interval", 4), 2, scheme="tensor"), [0, 1, 2])
    quantities = [Power(1), Power(5), Mean(facets=1), Mean(facets=2), Probe(1)]
    radiated, heated, outside, insulated, probed = u.value(quantities, 1.6)
    assert radiated == pytest.approx(-0.5 * outside**4, rel=1e-3)
    assert heated == pytest.approx(2.6) and insulated == pytest.approx(probed, rel=1e-5)
    assert integral(u.slabs[1], Power(into=2)) == pytest.approx(u.heat_flow(into=2)[1])


@pytest.mark.ranks
def test_the_mean_between_a_law_and_another_material_is_that_of_the_unknowns():
    conductivity = {1: stvem.of_temperature(lambda u: 1 + u), 2: 100.0}
    bcs = [stvem.DirichletBC(3.0, 1), stvem.DirichletBC(0.0, 2)]
    V = stvem.SlabSpace(halved("interval", 4), 1)
    u = stvem.solve_steady(stvem.HeatProblem(conductivity=conductivity, bcs=bcs), V)
    exact = np.sqrt(101**2 + 15) - 101
    assert u.value([Mean(facets=5), Mean(facets=5, cells=1)]) == pytest.approx(exact)


@pytest.mark.ranks
def test_a_steady_body_of_revolution():
    problem = stvem.HeatProblem(source=4.0, symmetry="axial", bcs=[stvem.DirichletBC(0.0, right)])
    u = stvem.solve_steady(problem, stvem.SlabSpace(halved("triangle", 2), 2))
    quantities = [Mean(), Mean(facets=at(0, 1)), Mean(facets=5), Minimum(facets=1), Power()]
    assert u.value(quantities) == pytest.approx([0.5, 0.5, 0.75, 1, u.heat_flow()])
    assert u.value(Power()) == pytest.approx(-4 * np.pi)
    with pytest.raises(ValueError, match="only the axis"):
        u.value(Mean(facets=1))


def test_a_marker_of_the_boundary_leaves_out_the_chord_across_a_corner():
    u = held(stvem.mesh.from_dolfinx(box("triangle", 1)), lambda x: x[0] * x[1])
    assert u.value(Mean(facets=lambda x: at(0, 1)(x) | right(x))) == pytest.approx(0.25)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name",
    ["comb", "curved triangles", "agglomerated triangles", "prisms", "warped hexahedra"],
)
def test_extremes_inside_on_faces_on_edges_and_at_corners(name):
    mesh = ALL[name]()
    centre = np.array([0.37, 0.61, 0.29])[: mesh.dim, None]
    u = held(mesh, lambda x: -((x[: mesh.dim] - centre) ** 2).sum(axis=0))
    far = np.maximum(centre, 1 - centre)
    quantities = [Maximum(), Minimum(), Maximum(facets=right), Minimum(facets=left)]
    exact = [0, -(far**2).sum(), -(0.63**2), -(0.37**2) - (far[1:] ** 2).sum()]
    assert u.value(quantities) == pytest.approx(exact, abs=1e-12)
    centre[:2, 0] = 1.5, -0.25
    u = held(mesh, lambda x: -((x[: mesh.dim] - centre) ** 2).sum(axis=0))
    assert u.value(Maximum()) == pytest.approx(-0.3125, abs=1e-12)


def test_a_maximum_on_a_ridge_and_on_a_curved_boundary():
    u = held(ALL["tetrahedra"](), lambda x: -((x[0] + 2 * x[1] - x[2] - 0.77) ** 2))
    assert u.value(Maximum()) == pytest.approx(0, abs=1e-12)

    def arch(x):
        return x + [0, 1] * x[:, :1] * (0.8 - x[:, :1]) / 2

    u = held(stvem.mesh.from_dolfinx(bent("quadrilateral", 1, 2, arch)), lambda x: x[1])
    assert u.value(Maximum()) == pytest.approx(1.08, abs=1e-12)


def test_the_bound_of_a_polynomial_holds_where_a_curved_cell_leaves_the_box_of_its_nodes():
    mesh = bent("quadrilateral", 1, 3, lambda x: x + [0, 1] * x[:, :1] * (1 - x[:, :1]))
    space = unwrap(stvem.SlabSpace(stvem.mesh.from_dolfinx(mesh), 1))
    for slopes in [(1, 0), (-1, 0), (0, 1), (0, -1)]:
        series = space.basis.series[space.basis.kinds]
        field = np.array([0, *slopes]) @ np.linalg.inv(series)  # along an axis of that box
        bound, maximum = (largest(space, field, limit, exact=True) for limit in (np.inf, -np.inf))
        assert (bound >= maximum - 1e-14).all()


def test_extremes_enclose_all_values():
    mesh = stvem.mesh.from_dolfinx(bent("triangle", 2, 2, wavy))
    u = stvem.solve(waves(2, 9.0).problem(), stvem.SlabSpace(mesh, 5), [0, 0.1])
    samples = u.eval(1.2 * scatter(2, 4000) - 0.1, [0.03, 0.1])
    low, high = u.value([Minimum(), Maximum()], [0.03, 0.1]).T
    for gaps in (high - np.nanmax(samples, axis=1), np.nanmin(samples, axis=1) - low):
        assert (gaps >= 0).all() and (gaps < 0.1).all()


def test_meshes_may_change_and_are_not_kept_alive():
    exact = polynomial(1, 2)
    spaces = [stvem.SlabSpace(interval(0, 1, n), 2) for n in (2, 3)]
    u = stvem.solve(exact.problem(), [*spaces, spaces[0]], [0, 1, 2, 3])
    times = np.array([2.5, 0, 1.5, 0.5, 2])
    values = u.value([Probe(0), Mean(facets=left), Maximum(facets=left), Power(left)], times)
    origin = np.zeros((3, 1))
    expected = [[*exact(origin, t).repeat(3), *-exact.gradient(origin, t)[0]] for t in times]
    assert values == pytest.approx(np.array(expected))
    assert u.slabs[1].value(Mean(facets=left), 1) == pytest.approx(exact(origin, 1).item())
    space = weakref.ref(unwrap(u.slabs[1]).space)
    del u, spaces
    gc.collect()
    assert space() is None


@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x, t: np.sin(t)},
        {"bcs": [stvem.NeumannBC(lambda x, t: np.sin(t))]},
        {"capacity": 1e-12, "bcs": [stvem.DirichletBC(lambda x, t: x[0] * np.sin(t))]},
        {"point_sources": [stvem.PointSource(np.sin, 0.3)]},
    ],
)
def test_heat_that_cancels_within_a_slab_gives_no_warning_of_the_balance(data):
    V = stvem.SlabSpace(interval(0, 1, 3), 1, scheme="tensor", time_degree=2)
    u = stvem.solve(stvem.HeatProblem(**data), V, [0, 2 * np.pi])
    assert "balance" not in unwrap(u.slabs[0]).warnings and abs(u.heat(2 * np.pi)) < 1e-9


@pytest.mark.ranks
def test_bad_quantities(joined):
    for make, error, message in [
        (lambda: Probe((2, 0.5)), ValueError, r"outside the mesh, which reaches from \(0, 0\)"),
        (lambda: Probe((0.5, 0.5, 0.2)), ValueError, "outside the mesh"),
        (lambda: Probe(0.5), ValueError, "needs 2 coordinates"),
        (lambda: Probe([(0, 0), (1, 1)]), ValueError, "one Probe for each"),
        (lambda: Probe((0, np.nan)), ValueError, "finite"),
        (lambda: Probe((0.2, 0.2), cells=2), ValueError, "does not touch"),
        (lambda: Mean(cells=7), ValueError, "which no cell has"),
        (lambda: Mean(cells=left), TypeError, "cells must be a cell tag"),
        (lambda: Mean(facets=[]), ValueError, "facets is an empty list"),
        (lambda: Mean(facets=1, by_flow=True), ValueError, "no velocity"),
        (lambda: Maximum(facets=at(0.3)), ValueError, "selects no facet"),
        (lambda: Minimum(facets=1, cells=2), ValueError, "touches those cells"),
        (lambda: Power(5), ValueError, "into="),
        (lambda: Maximum, TypeError, "quantities must be"),
        (lambda: [(0.5, 0.5)], TypeError, "quantities must be"),
    ]:
        with pytest.raises(error, match=message):
            joined.value(make(), 0.5)
    for t in (1.1, [0.5, np.nan]):
        with pytest.raises(ValueError, match="outside the computed times"):
            joined.value(Mean(), t)
    with pytest.raises(TypeError, match="Power"):
        joined.heat_flow(0.5)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="differs between the ranks"):
            joined.value(Probe((0.1 * WORLD.rank, 0)), 0.5)


def test_facets_within_a_polytope_are_refused():
    mesh = box("quadrilateral", 2)
    labels = tags(mesh, 2, lambda x: 1 + (x[1] > 0.5) * (1 + (x[0] > 0.5)))
    sheet = tags(mesh, 1, lambda x: 5 * at(0.5)(x))
    u = held(stvem.mesh.from_dolfinx(mesh, labels=labels, facet_tags=sheet), lambda x: x[1])
    with pytest.raises(ValueError, match="runs through a polytope"):
        u.value(Mean(facets=5))
