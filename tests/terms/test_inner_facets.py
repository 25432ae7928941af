"""Temperatures, sheets and films inside the body, and results by region."""

import numpy as np
import pytest
import ufl
from meshes import WORLD, at, box, by_position, halved, tags
from solutions import imbalance, overshoots

import dolfinx_stvem as stvem

SCHEMES = ["tensor", "standard", "enhanced"]
COLD = stvem.DirichletBC(0.0, [1, 2])


def peak(x, t):
    """A roof over x = 0.5, into whose ridge the heat ``4 (1 + t + y)`` flows."""
    return (1 + t + x[1]) * (1 - 2 * np.abs(x[0] - 0.5))


def ridge(x, t):
    return 4 * peak(x, t)


CONDITIONS = {
    "held": stvem.DirichletBC(peak, 5, inner=True),
    "sheet": stvem.NeumannBC(ridge, at(0.5), inner=True),
    "film": stvem.RobinBC(2.0, lambda x, t: 3 * peak(x, t), 5, inner=True),
    "stiff film": stvem.RobinBC(1e20, peak, 5, inner=True),
    "sheet of a law": stvem.NeumannBC(
        stvem.of_temperature(lambda u, x, t: ridge(x, t) + peak(x, t) ** 2 - u**2), 5, inner=True
    ),
    "film of a law": stvem.RobinBC(
        stvem.of_temperature(lambda u, x, t: 1 + np.exp(peak(x, t) - u)),
        lambda x, t: 3 * peak(x, t),
        5,
        inner=True,
    ),
}


@pytest.mark.parametrize(
    ("cell", "substeps"), [("triangle", [1, 2, 3]), ("interval", [1]), ("tetrahedron", [1])]
)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", CONDITIONS)
def test_a_kink_on_inner_facets_is_exact(name, scheme, cell, substeps):
    problem = stvem.HeatProblem(
        source=lambda x, t: peak(x, 1) - peak(x, 0),
        initial=lambda x: peak(x, 0),
        bcs=[CONDITIONS[name], stvem.DirichletBC(peak)],
    )
    mesh = halved(cell, 2)
    V = stvem.SlabSpace(
        mesh, 2 - (scheme == "tensor"), scheme=scheme, substeps=by_position(substeps, 0)
    )
    u = stvem.solve(problem, V, [0, 1])
    points = np.random.default_rng(0).random((20, 3)) * (np.arange(3) < mesh.dim)
    np.testing.assert_allclose(u.eval(points, 0.7), peak(points.T, 0.7), atol=1e-8)
    entered = 6 + 2 * (mesh.dim > 1)
    flows = u.heat_flow(5), u.heat_flow(at(0.5), into=[1, 2]), 2 * u.heat_flow(5, into=2)
    np.testing.assert_allclose(flows, entered, rtol=1e-8)
    assert imbalance(u, lambda t0, t1: 0.5) < (1e-8 if "law" in name else 1e-11)
    assert stvem.estimate(problem, u).total < 1e-7


@pytest.mark.parametrize("same", [True, False])
@pytest.mark.parametrize(
    "condition",
    [
        stvem.DirichletBC(2.0, 5, inner=True),
        stvem.NeumannBC(16.0, 5, inner=True),
        stvem.RobinBC(4.0, 6.0, 5, inner=True),
    ],
)
def test_inner_conditions_see_the_temperature_between_laws(condition, same):
    """With the conductivity 1 + u on both sides, each half conducts 8."""
    law = stvem.of_temperature(lambda u: 1 + u)
    problem = stvem.HeatProblem(
        conductivity=law if same else {1: law, 2: 2.0}, bcs=[COLD, condition]
    )
    u = stvem.solve_steady(problem, stvem.SlabSpace(halved("triangle", 4), 2, scheme="tensor"))
    assert (u.heat_flow(5), u.heat_flow(5, into=1)) == pytest.approx((16, 8), rel=1e-9)
    assert u.eval([[0.5, 0.3]])[0] == pytest.approx(2, abs=1e-3)


def lines(x):
    return at(0)(x) | at(0.5)(x)


def held_at(where, cell="triangle", **options):
    bcs = [stvem.DirichletBC(1.0, where, **options), stvem.DirichletBC(0.0, at(1))]
    V = stvem.SlabSpace(halved(cell, 4), 1)
    return stvem.solve_steady(stvem.HeatProblem(bcs=bcs), V).eval([[0.75, 0.4, 0.3]])[0]


@pytest.mark.parametrize("where", [lines, lambda x: x[0] < 0.501, at(0.5), 5])
def test_a_temperature_is_held_inside(where):
    assert held_at(where, inner=True) == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "interval", "hexahedron", "tetrahedron"])
def test_a_line_inside_is_not_dropped_in_silence(cell):
    with pytest.warns(UserWarning, match="marker lines also has facets inside.*inner=True"):
        assert held_at(lines, cell) == pytest.approx(0.25)
    for where in (at(0.5), 5):
        with pytest.raises(ValueError, match=r"selects no boundary facet.*inner=True"):
            held_at(where, cell)


def test_a_ring_inside_is_not_dropped_in_silence():
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    points = [(r * np.cos(a), r * np.sin(a)) for r in (1, 2) for a in angles]
    cells = [range(8), *([i, (i + 1) % 8, 8 + (i + 1) % 8, 8 + i] for i in range(8))]
    V = stvem.SlabSpace(stvem.mesh.create_polytopal(WORLD, points, cells), 1)
    both = stvem.DirichletBC(1.0, lambda x: np.isclose(np.abs(np.hypot(x[0], x[1]) - 1.5), 0.5))
    with pytest.warns(UserWarning, match="inner=True"):
        stvem.solve_steady(stvem.HeatProblem(bcs=[both]), V)


def only_on_the_boundary(x):
    assert np.isclose(x[:2] * (1 - x[:2]), 0).any(axis=0).all() or x[2].any()
    return at(0)(x)


@overshoots
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "quadrilateral"])
@pytest.mark.parametrize(
    "where",
    [
        lambda x: x[0] < 0.501,
        lambda x: x[0] + 0.3 * x[1] < 0.61,
        lambda x: np.hypot(x[0], x[1] - 0.5) < 0.4,
        lambda x: at(0)(x) | ((at(0, 1)(x) | at(1, 1)(x)) & (x[0] < 0.8)),
        only_on_the_boundary,
    ],
)
def test_markers_of_the_boundary_give_no_warning(where, cell):
    assert 0.2 < held_at(where, cell) < 0.7


def crossing():
    """A mesh whose tag 7 has the lines x = 0 and x = 0.5."""
    domain = box("triangle", 4)
    return domain, tags(domain, 1, lambda x: 7 * lines(x))


def test_a_tag_on_both_kinds_of_facet_asks_for_both_conditions():
    domain, facet_tags = crossing()
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, facet_tags=facet_tags), 1)
    outer, inner = (stvem.NeumannBC(1.0, 7, inner=own) for own in (False, True))
    with pytest.warns(UserWarning, match="inside the domain; they are left out.*inner=True"):
        u = stvem.solve(stvem.HeatProblem(bcs=[outer]), V, [0, 1])
    with pytest.warns(UserWarning, match="left out.*into="):
        assert u.heat_flow(7)[0] == pytest.approx(1)
    with pytest.warns(UserWarning, match="on the boundary; they stay insulated"):
        stvem.solve(stvem.HeatProblem(bcs=[inner]), V, [0, 1])
    u = stvem.solve(stvem.HeatProblem(bcs=[outer, inner]), V, [0, 1])
    assert (u.heat_flow(7)[0], u.heat(1)) == pytest.approx((2, 2))


def test_a_line_through_polytopes_is_noticed():
    domain, facet_tags = crossing()
    labels = tags(domain, 2, lambda x: 1 + (x[1] > 0.5) * (1 + (x[0] > 0.5)))
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, labels=labels, facet_tags=facet_tags), 1)
    with pytest.raises(ValueError, match=r"7 runs through a polytope at \(0.5, .*labels"):
        stvem.solve(stvem.HeatProblem(bcs=[stvem.Contact(1.0, 7)]), V, [0, 1])
    with pytest.warns(UserWarning, match="runs through a polytope"):
        stvem.solve(stvem.HeatProblem(bcs=[stvem.Contact(1.0, at(0.5))]), V, [0, 1])


@pytest.mark.parametrize("merge", [True, False])
@pytest.mark.parametrize("end", [0.4, 1.0])
def test_agglomerates_keep_a_tagged_sheet(end, merge):
    """A tag on all facets of a region is no sheet, and does not keep its cells apart."""
    domain = box("triangle", 10)
    facet_tags = tags(domain, 1, lambda x: 5 * (at(0.5)(x) & (x[1] < end)) + 6 * (x[0] > 0.61))
    mesh = stvem.mesh.agglomerate(domain, 20, facet_tags=facet_tags, merge_facets=merge)
    assert mesh.num_cells_global < 25
    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0, 5, inner=True)])
    assert stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1]).heat(1) == pytest.approx(end)


def test_a_spot_on_a_sheet_has_its_heat_and_is_estimated():
    def spot(x, t):
        return np.exp(-(((x[1] - 0.3) / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi))

    totals = []
    for where, inner in ((5, True), (1, False)):
        problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(spot, where, inner=inner)])
        u = stvem.solve(problem, stvem.SlabSpace(halved("quadrilateral", 2), 2), [0, 1])
        assert u.heat(1) == pytest.approx(1, rel=1e-3)
        totals.append(stvem.estimate(problem, u).total)
    assert totals[0] == pytest.approx(2**0.5 * totals[1], rel=0.2)  # it counts on both sides


@overshoots
def test_a_quench_from_inside_meets_its_tolerance():
    problem = stvem.HeatProblem(
        initial={1: 0.0, 2: 1.0}, bcs=[stvem.DirichletBC(0.0, 5, inner=True)]
    )
    V = stvem.SlabSpace(halved("interval", 16), 3, scheme="tensor")
    u = stvem.solve(problem, V, [0, 0.2], tolerance=1e-3)
    np.testing.assert_allclose(
        u.eval([0, 1], 0.2), [0, 4 / np.pi * np.exp(-0.2 * np.pi**2)], atol=1e-4
    )
    assert len(u.slabs) < 60


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda mesh: stvem.DirichletBC(1.0, inner=True), ValueError, "needs where"),
        (lambda mesh: stvem.DirichletBC(1.0, 5, inner=5), TypeError, "True or False"),
        (lambda mesh: stvem.NeumannBC(1.0, 1, inner=True), ValueError, "no inner facet"),
        (
            lambda mesh: stvem.NeumannBC(stvem.from_ufl(ufl.FacetNormal(mesh)[0]), 5, inner=True),
            ValueError,
            "FacetNormal has a meaning in boundary data only",
        ),
    ],
)
def test_a_wrong_inner_condition_is_refused(make, error, message):
    mesh = halved("triangle", 4)
    with pytest.raises(error, match=message):
        stvem.solve(
            stvem.HeatProblem(bcs=[make(mesh.background)]), stvem.SlabSpace(mesh, 1), [0, 1]
        )
