"""Polytopes are cut into conforming simplices, and invalid ones are refused by name."""

from dataclasses import replace

import numpy as np
import pytest
from foam_cases import shaken
from tessellations import (
    PLACEMENTS,
    area,
    blocks,
    check,
    grid,
    measures,
    placed,
    prism,
    rotated,
    scrambled,
    tessellate,
    volumes,
)

from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.util.arrays import Ragged

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
THIN_L = [(0, 0), (9, 0), (9, 1), (1, 1), (1, 9), (0, 9)]
U = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
TETRAHEDRON = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def polar(radii, angles):
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def subdivided(polygon, fractions):
    x = np.array(polygon, dtype=float)
    steps = np.roll(x, -1, axis=0) - x
    return (x[:, None] + np.array(fractions)[:, None] * steps[:, None]).reshape(-1, 2)


def spiral(k):
    t = np.linspace(1, 20, k // 2)
    return np.vstack([polar(t, t), polar(t + 3, t)[::-1]])


def shoelace(polygon):
    x, y = (polygon - polygon[0]).T
    return abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def shapes(mesh):
    """The simplices by their coordinates, without any numbering."""
    return {frozenset(map(tuple, x)) for x in mesh.points[mesh.simplices].round(10)}


def warped_grid():
    description = blocks(grid(3, 3))
    x = description.points
    moves = np.random.default_rng(0).uniform(-0.07, 0.07, x.shape) * ((x > 0) & (x < 1))
    return replace(description, points=x + moves)


POLYGONS = {
    "triangle": SQUARE[:3],
    "square": SQUARE,
    "U": U,
    "collinear": subdivided(U, [0, 0.25, 0.5, 0.75]),
    "collinear triangle": subdivided(SQUARE[:3], np.arange(7) / 7),
    "tiny edges": subdivided(U, [0, 1e-12, 0.5, 0.5 + 1e-12]),
    "sliver": np.multiply(U, [1, 1e-7]),
    "circle": polar(1, np.arange(64) * np.pi / 32),
    "spiral": spiral(300),
}


@pytest.mark.parametrize("name", POLYGONS)
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_polygon_is_filled_and_keeps_its_edges(name, scale, shift):
    k = len(POLYGONS[name])
    description = placed(rotated(describe(POLYGONS[name], [range(k)])), scale, shift)
    mesh = tessellate(scrambled(description))
    check(mesh)
    assert volumes(mesh) == pytest.approx([shoelace(description.points)], rel=1e-8, abs=0)
    if name == "tiny edges" and shift:  # they are below the round-off of the coordinates
        k //= 2
    assert len(mesh.simplices) == k - 2
    assert mesh.faces.max() + 1 == k


@pytest.mark.parametrize("name", ["collinear", "collinear triangle"])
def test_collinear_vertices_leave_no_slivers(name):
    mesh = tessellate(rotated(describe(POLYGONS[name], [range(len(POLYGONS[name]))])))
    areas = measures(mesh.points[mesh.simplices])
    assert areas.min() > 0.1 * areas.mean()


def test_many_random_polygons_at_once():
    rng = np.random.default_rng(0)
    polygons = []
    for i, k in enumerate(rng.integers(4, 25, 300)):
        x = polar(rng.uniform(0.05, 1, k), (np.arange(k) + rng.random(k)) * 2 * np.pi / k)
        polygons.append(x[:: rng.choice([-1, 1])] + np.array([3 * i, 0]))
    points = np.vstack(polygons)
    cells = np.split(np.arange(len(points)), np.cumsum([len(x) for x in polygons])[:-1])
    mesh = tessellate(describe(points, cells))
    check(mesh)
    assert volumes(mesh) == pytest.approx([shoelace(x) for x in polygons], rel=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_grid_has_one_face_per_facet(dim, scale, shift):
    mesh = tessellate(placed(scrambled(rotated(blocks(grid(3, dim)))), scale, shift))
    assert check(mesh) / scale ** (dim - 1) == pytest.approx(2 * dim)
    assert volumes(mesh) / scale**dim == pytest.approx(3.0**-dim)
    assert mesh.faces.max() + 1 == dim * 4 * 3 ** (dim - 1)


@pytest.mark.parametrize(
    "description",
    [
        blocks(grid(3, 2)),
        blocks(grid(2, 3)),
        warped_grid(),
        describe(POLYGONS["circle"], [range(64)]),
        describe(POLYGONS["collinear"], [range(32)]),
    ],
)
def test_simplices_do_not_depend_on_the_numbering(description):
    expected = shapes(tessellate(description))
    for seed in range(3):
        assert shapes(tessellate(scrambled(description, seed))) == expected


def test_a_warped_face_stays_one_face():
    mesh = tessellate(scrambled(warped_grid()))
    assert check(mesh) == pytest.approx(6)
    assert volumes(mesh).sum() == pytest.approx(1)
    assert mesh.faces.max() + 1 == 2 * 54


@pytest.mark.parametrize("stretch", [(1, 1, 1), (1, 1, 1e-7), (1e-4, 1, 1)])
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS[:3])
def test_polyhedron_with_its_centroid_outside(stretch, scale, shift):
    points, cell = prism(THIN_L)
    mesh = tessellate(placed(scrambled(rotated(describe(points * stretch, [cell]))), scale, shift))
    check(mesh)
    assert volumes(mesh) / (np.prod(stretch) * scale**3) == pytest.approx([17])
    assert mesh.faces.max() + 1 == 8


def twisted_prism():
    """Schönhardt's polyhedron, which has no tetrahedra on its own vertices."""
    angles = 2 * np.pi * np.arange(3) / 3
    points = np.vstack([np.c_[polar(1, angles + 0.9 * z), np.full(3, z)] for z in (0, 1)])
    sides = [[[i, j, j + 3], [i, j + 3, i + 3]] for i, j in ((0, 1), (1, 2), (2, 0))]
    return points, [[2, 1, 0], [3, 4, 5], *np.concatenate(sides)]


COMB = [
    (0, 0),
    (5, 0),
    (5, 3),
    (4, 3),
    (4, 1),
    (3, 1),
    (3, 3),
    (2, 3),
    (2, 1),
    (1, 1),
    (1, 3),
    (0, 3),
]


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (prism(U), 7),
        (prism(COMB), 11),
        (prism(subdivided(U, [0, 0.5])), 7),
        (twisted_prism(), np.linalg.det(twisted_prism()[0][twisted_prism()[1]]).sum() / 6),
    ],
    ids=["U", "comb", "collinear U", "Schönhardt"],
)
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_a_polyhedron_that_is_not_star_shaped_is_filled_as_it_is(shape, volume, scale, shift):
    points, faces = shape
    description = scrambled(rotated(describe(points * [1, 1, 1e-3], [faces])))
    mesh = tessellate(placed(description, scale, shift))
    check(mesh)
    assert volumes(mesh) / scale**3 == pytest.approx([1e-3 * volume])
    assert mesh.faces.max() + 1 == len(faces)


def keeps_its_vertices(mesh, points):
    return {*map(tuple, points)} <= {*map(tuple, mesh.points)}


@pytest.mark.parametrize("seed", [0, 8, 18])
def test_faces_that_cut_each_other_give_way_at_their_centres(seed):
    points, cells = shaken(seed)
    mesh = tessellate(describe(points, cells))
    assert check(mesh) == pytest.approx(6) and volumes(mesh).sum() == pytest.approx(1)
    assert keeps_its_vertices(mesh, points)


def test_a_vertex_moves_only_with_a_warning():
    points, cells = shaken(5)
    with pytest.warns(UserWarning, match="Moved 1 node"):
        mesh = tessellate(describe(points, cells))
    assert check(mesh) == pytest.approx(6) and volumes(mesh).sum() == pytest.approx(1)
    assert not keeps_its_vertices(mesh, points)


def test_tetrahedron_stays_whole_beside_a_pyramid():
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (-1, 0, 0), (-1, 1, 0), (7, 7, 7)]
    pyramid = [[0, 2, 5, 4], [0, 2, 3], [2, 5, 3], [5, 4, 3], [4, 0, 3]]
    mesh = tessellate(scrambled(describe(points, [pyramid, TETRAHEDRON])))
    check(mesh)
    assert np.bincount(mesh.polytopes).tolist() == [6, 1]
    assert volumes(mesh) == pytest.approx([1 / 3, 1 / 6])


def test_facet_groups_follow_a_warped_face():
    points, cell = prism(SQUARE)
    points[0, 2] += 0.1
    groups = {3: [[2, 0, 1, 3]], 5: [cell[1], cell[1]], 8: [[0, 1, 6, 7]]}
    groups = {tag: Ragged.from_matrix(np.array(rows)) for tag, rows in groups.items()}
    with pytest.warns(UserWarning, match="Ignored 1 of the 1 facets with tag 8"):
        mesh = tessellate(replace(describe(points, [cell]), facet_groups=groups))
    assert {tag: len(faces) for tag, faces in mesh.face_groups.items()} == {3: 1, 5: 1, 8: 0}
    assert area(mesh, mesh.face_groups[5]) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(8))
def test_polygon_that_touches_itself_up_to_round_off(seed):
    pinched = describe([(0, 0), (3, 0), (3, 2), (1, 0), (0, 2)], [range(5)])
    with pytest.raises(ValueError, match="Cell 0 crosses or touches"):
        tessellate(rotated(pinched, seed))


def single(points, cell):
    return describe(points, [cell])


def star_bipyramid():
    """A closed surface that winds twice around its centre."""
    ring = np.column_stack([polar(1, np.arange(5) * 4 * np.pi / 5), np.zeros(5)])
    faces = [[i, (i + 1) % 5, tip] for i in range(5) for tip in (5, 6)]
    return single(np.vstack([ring, [(0, 0, 1), (0, 0, -1)]]), faces)


def swapped_brick():
    """A brick that lists two of its vertices in each other's place."""
    points, faces = prism([(0, 0), (1, 0), (0.9, 1), (0.2, 1)])
    return single(points[[1, 0, 2, 3, 4, 5, 6, 7]], faces)


CUBE, FACES = prism(SQUARE)
INVALID = [
    (describe([0, 1, 1], [[0, 1], [1, 2]]), "Cell 1 has no volume"),
    (describe([0, 1, 2], [[0, 1], [0, 2]]), "Cells 0 and 1 overlap"),
    (describe([0, 1, 2, 3], [[0, 2], [1, 3]]), "Cells . and . overlap"),
    (describe([0, 1, 2, 3], [[0, 1], [1, 2], [1, 3]]), "Cells 0, 1 and 2 share"),
    (single(SQUARE, [0, 2, 1, 3]), "Cell 0 crosses"),
    (single([(0, 0), (3, 0), (0, 1), (1, 1)], range(4)), "Cell 0 crosses"),
    (single(polar(1, np.arange(5) * 4 * np.pi / 5), range(5)), "Cell 0 crosses"),
    (single([*SQUARE, (0.5, 0.5)], [0, 1, 4, 1, 2, 3]), "Cell 0 crosses or touches"),
    (single([(0, 0), (2, 0), (2, 2), (1, 0), (0, 2)], range(5)), "Cell 0 crosses or touches"),
    (rotated(single([(0, 0), (1, 0), (3, 0)], range(3))), "Cell 0 has no volume"),
    (describe(SQUARE, [[0, 1, 2], [0, 2, 2]]), "Cell 1 has no volume"),
    (describe(SQUARE, [[0, 1, 2], []]), "Cell 1 has no volume"),
    (describe(SQUARE, [[0, 1, 2], [2, 1, 0]]), "Cells 0 and 1 overlap"),
    (describe(SQUARE, [[0, 1, 2], [0, 2, 3], [0, 3, 2]]), "Cells 0, 1 and 2 share"),
    (blocks([((0, 0), (3, 3)), ((1, 1), (2, 2))]), "Cells 1 and 0 overlap"),
    (blocks([((0, 0, 0), (3, 3, 3)), ((1, 1, 1), (4, 2, 2))]), "Cells . and . overlap"),
    (describe(CUBE, [FACES, FACES]), "Cells 0 and 1 overlap"),
    (describe(CUBE, [FACES, []]), "Cell 1 is not closed"),
    (single(CUBE, FACES[1:]), "Cell 0 is not closed"),
    (single(CUBE, [*FACES, FACES[0]]), "Cell 0 is not closed"),
    (single(CUBE, [[0, 2, 1, 3], *FACES[1:]]), "Cell 0 has a face .* crosses"),
    (swapped_brick(), "Cell 0 (has a face .* crosses|at .* is not star-shaped)"),
    (single(np.vstack([CUBE, 3 * CUBE - 1]), [*FACES, *np.add(FACES, 8)]), "Cell 0 is not star"),
    (rotated(single(CUBE[:4], TETRAHEDRON)), "Cell 0 has no volume"),
    (star_bipyramid(), "Cell 0 crosses itself"),
]


@pytest.mark.parametrize(("description", "message"), INVALID)
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_invalid_cells_are_named(description, message, scale, shift):
    with pytest.raises(ValueError, match=message):
        tessellate(placed(description, scale, shift))
