"""Facets of any shape: one for each pair of neighbours, and one for each warped face."""

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, bent, box, distorted, ends, merged, scatter, swirl, tags
from solutions import Product, imbalance, orders, polynomial, relative_errors, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap

SPACES = [("standard", 2), ("enhanced", 2), ("tensor", 1)]

JAGGED = {
    "triangles": lambda: merged(box("triangle", 5), 5),
    "curved triangles": lambda: merged(bent("triangle", 3, 2, swirl), 3),
    "tetrahedra": lambda: merged(box("tetrahedron", 3), 3),
    "warped hexahedra": lambda: merged(distorted(box("hexahedron", 3)), 3),
    "agglomerate": lambda: agglomerate(box("tetrahedron", 3), 20),
}


def agglomerate(mesh, size, merge_facets=True):
    return stvem.mesh.agglomerate(mesh, size, facet_tags=ends(mesh), merge_facets=merge_facets)


def facets_per_cell(mesh):
    return sorted(np.concatenate(WORLD.allgather(mesh.quality().num_facets)))


@pytest.mark.parametrize(
    ("cell", "walls"), [("triangle", 2), ("tetrahedron", 4), ("hexahedron", 4)]
)
def test_one_facet_for_each_neighbour_each_side_and_each_tag(cell, walls):
    """An outer stripe has walls, a neighbour and an end; the inner has walls and two neighbours."""
    background = box(cell, 6)
    labels = tags(background, background.topology.dim, lambda x: 1 + (2.4 * x[0] + 0.6 * x[1]) // 1)
    untagged = stvem.mesh.from_dolfinx(background, labels=labels, merge_facets=True)
    assert facets_per_cell(untagged) == [walls + 2] * 3
    half = tags(background, background.topology.dim - 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.5))
    tagged = stvem.mesh.from_dolfinx(background, labels=labels, facet_tags=half, merge_facets=True)
    assert facets_per_cell(tagged) == [walls + 2, walls + 2, walls + 3]
    assert min(facets_per_cell(stvem.mesh.from_dolfinx(background, labels=labels))) >= 8


def two_boxes(lift):
    """The unit cube in two parts. One corner of the face between them is lifted."""
    heights = {0: [0] * 4, 1: [0.5, 0.5, 0.5 + lift, 0.5], 2: [1] * 4}
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = [(*square[i], z) for layer in heights.values() for i, z in enumerate(layer)]
    faces = np.array(
        [[0, 1, 2, 3], [4, 5, 6, 7], *([i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4] for i in range(4))]
    )
    return stvem.mesh.create_polytopal(WORLD, points, [faces.tolist(), (faces + 4).tolist()])


@pytest.mark.parametrize("lift", [0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-4, 0.2])
def test_a_warped_face_is_one_facet_however_slight_the_warp(lift):
    cubes = box("hexahedron", 2)
    x = cubes.geometry.x
    x[(np.abs(x - 0.5) < 0.1).all(axis=1)] += lift * np.array([0.5, -0.7, 0.6])
    u = polynomial(3, 2)
    for mesh in two_boxes(lift), stvem.mesh.from_dolfinx(cubes):
        assert set(facets_per_cell(mesh)) == {6}
        for scheme, degree in SPACES:
            solution = stvem.solve(
                u.problem(), stvem.SlabSpace(mesh, degree, scheme=scheme), [0, 1]
            )
            assert relative_errors(solution, u) < 1e-9


@pytest.mark.parametrize(("scheme", "degree"), SPACES)
@pytest.mark.parametrize("name", JAGGED)
def test_patch_with_all_conditions(name, scheme, degree):
    mesh = JAGGED[name]()
    root = np.random.default_rng(0).random((mesh.dim, mesh.dim))
    tensor, u = root @ root.T + np.eye(mesh.dim), polynomial(mesh.dim, 2)
    problem = u.problem(tensor, 2.0, u.mixed_conditions(tensor, lambda x: 2.0))
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, degree, scheme=scheme), [0, 0.3, 1])
    assert relative_errors(solution, u) < 1e-10


@pytest.mark.filterwarnings("ignore:The temperature reaches")  # on some numbers of ranks
@pytest.mark.parametrize(("scheme", "degree"), [*SPACES, ("tensor", 0)])
@pytest.mark.parametrize("name", JAGGED)
def test_heat_flows_and_their_balance(name, scheme, degree):
    mesh = JAGGED[name]()
    bcs = [
        stvem.NeumannBC(lambda x, t: 3 * x[1] ** 2, 1),
        stvem.DirichletBC(lambda x, t: np.sin(3 * x[1] + t), 2),
        stvem.RobinBC(2.0, lambda x, t: np.cos(2 * x[0])),
    ]
    problem = stvem.HeatProblem(source=5.0, initial=lambda x: np.exp(x[0]), bcs=bcs)
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, degree, scheme=scheme), [0, 0.1, 0.3])
    assert imbalance(solution, lambda t0, t1: 5 * (t1 - t0)) < 1e-12
    assert solution.slabs[1].heat_flow(1) == pytest.approx(0.2, rel=1e-12)


def test_a_marker_on_a_part_of_a_merged_facet_is_refused():
    mesh = JAGGED["triangles"]()
    V = stvem.SlabSpace(mesh, 1)

    def bottom(x):
        return np.isclose(x[1], 0) & (x[0] < 0.21)

    with pytest.raises(ValueError, match=r"marker bottom covers only a part.*Tag that part"):
        stvem.solve(stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0, bottom)]), V, [0, 1])
    slab = next(stvem.march(stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0)]), V, [0, 1]))
    with pytest.raises(ValueError, match="covers only a part"):
        slab.heat_flow(bottom)
    assert slab.heat_flow(lambda x: np.isclose(x[0], 0)) == pytest.approx(1)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_marker_selects_a_side_of_a_box(cell):
    mesh = stvem.mesh.agglomerate(box(cell, 4), 12, merge_facets=True)
    sides = [lambda x, a=a: np.isclose(x[0], a) for a in (0, 1)]
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(a, sides[a]) for a in (0, 1)])
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"))
    np.testing.assert_allclose(state.eval(scatter(mesh.dim)), scatter(mesh.dim)[:, 0], atol=1e-10)
    assert state.heat_flow(lambda x: np.isclose(x[1], 1)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("cell", "count"), [("quadrilateral", 4), ("tetrahedron", 6)])
def test_a_curved_surface_stays_one_facet(cell, count):
    """A quarter of a pipe is one polytope. Its walls are curved, and are not one surface."""
    background = box(cell, 4)
    x = background.geometry.x
    x[:, :2] = (1 + x[:, :1]) * np.column_stack([np.cos(1.5 * x[:, 1]), np.sin(1.5 * x[:, 1])])
    labels = tags(background, background.topology.dim, lambda x: np.ones_like(x[0]))
    mesh = stvem.mesh.from_dolfinx(background, labels=labels, merge_facets=True)
    assert facets_per_cell(mesh) == [count]
    inner = stvem.NeumannBC(1.0, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    solution = stvem.solve(stvem.HeatProblem(bcs=[inner]), stvem.SlabSpace(mesh, 1), [0, 1])
    assert solution.heat(1) == pytest.approx(8 * np.sin(1.5 / 8))


def staircases(n):
    """The unit square in about ``n²`` turned squares, whose sides are jagged."""
    background = box("triangle", 5 * n)

    def label(x):
        along, across = n * np.array([[0.8, 0.6], [-0.6, 0.8]]) @ x[:2] + 0.013
        return 1 + along // 1 + 4 * n * (across // 1 + n)

    labels = tags(background, 2, label)
    return stvem.mesh.from_dolfinx(background, labels=labels, merge_facets=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not connected")
@pytest.mark.parametrize(
    ("scheme", "degree", "order", "size"),
    [
        ("standard", 1, 1, 0.2),
        ("standard", 2, 2, 8e-3),
        ("tensor", 0, 1, 0.2),
        ("tensor", 1, 2, 7e-3),
    ],
)
def test_jagged_facets_keep_the_order(scheme, degree, order, size):
    u, errors = Product(waves(2), 1), []
    for n in (6, 12):
        V = stvem.SlabSpace(staircases(n), degree, scheme=scheme)
        error = stvem.errors(
            stvem.solve(u.problem(), V, np.linspace(0, 0.5, n // 2 + 1)), u, u.gradient
        )
        errors.append([error.energy, error.l2])
    assert (orders(errors) > np.add(order, [-0.15, 0.75])).all()
    assert errors[1][0] < size


@pytest.mark.parametrize(("scheme", "degree"), [("standard", 1), ("tensor", 0), ("tensor", 1)])
def test_merging_facets_costs_little_accuracy(scheme, degree):
    background, u, errors = box("tetrahedron", 6), Product(waves(3), 1), []
    for merge_facets in False, True:
        V = stvem.SlabSpace(agglomerate(background, 40, merge_facets), degree, scheme=scheme)
        errors.append(stvem.errors(stvem.solve(u.problem(), V, [0, 0.3]), u, u.gradient).l2)
    assert errors[1] < 1.3 * errors[0]


@pytest.mark.parametrize("stretch", [10, 1e3, 1e5])
@pytest.mark.parametrize(("degree", "size"), [(0, 0.06), (1, 2e-3)])
def test_jagged_facets_serve_thin_cells(degree, size, stretch):
    """A plate is heated inside, and both of its faces are held at 0."""
    background = box("triangle", 18)
    labels = tags(
        background,
        2,
        lambda x: 1 + (3 * x[0]) // 1 + 3 * np.clip((6 * x[1] + x[0] - 0.5) // 1, 0, 5),
    )
    faces = tags(background, 1, lambda x: np.abs(x[1] - 0.5) > 0.499)
    background.geometry.x[:, 0] *= stretch
    mesh = stvem.mesh.from_dolfinx(background, labels=labels, facet_tags=faces, merge_facets=True)
    problem = stvem.HeatProblem(
        source=lambda x, t: np.pi**2 * np.sin(np.pi * x[1]), bcs=[stvem.DirichletBC(0.0, 1)]
    )
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, degree, scheme="tensor"))
    error = stvem.errors(
        state, lambda x: np.sin(np.pi * x[1]), lambda x: [[0], [np.pi]] * np.cos(np.pi * x[1])
    )
    assert error.l2 / np.sqrt(stretch) < size


@pytest.mark.parametrize(("scheme", "degree"), SPACES)
def test_multigrid_agrees_with_the_direct_solver(scheme, degree):
    V = stvem.SlabSpace(agglomerate(box("tetrahedron", 5), 12), degree, scheme=scheme)
    direct, iterative = (
        stvem.solve(waves(3).problem(), V, [0, 0.1], solver=name)
        for name in ("direct", "multigrid")
    )
    np.testing.assert_allclose(
        iterative.eval(scatter(3), 0.1), direct.eval(scatter(3), 0.1), atol=1e-6
    )
    assert iterative.slabs[0].iterations < 30


def fins(cell, n=24):
    """A base with six fins, two cells thick and two cells apart."""
    whole = box(cell, n)
    dim = whole.topology.dim
    solid = tags(whole, dim, lambda x: (x[1] < 0.17) | (6 * x[0] % 1 < 0.5))
    return dolfinx.mesh.create_submesh(whole, dim, solid.indices)[0]


@pytest.mark.parametrize("size", [20, 50, 120])
def test_an_agglomerate_does_not_reach_across_a_gap(size):
    mesh = stvem.mesh.agglomerate(fins("triangle"), size, merge_facets=True)
    polytopes = unwrap(mesh).polytopes
    x, y, _ = dolfinx.mesh.compute_midpoints(
        mesh.background, 2, np.arange(len(polytopes), dtype=np.int32)
    ).T
    fin, high = 6 * x // 1, y > 0.17 + 2 / 24
    pairs = np.unique([polytopes[high], fin[high]], axis=1)
    assert WORLD.allreduce(pairs.shape[1] - len(np.unique(pairs[0]))) == 0
    assert mesh.num_cells_global < 2 * 672 / size + 3 * WORLD.size
