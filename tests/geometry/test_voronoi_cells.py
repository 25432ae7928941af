"""The Voronoi generator fills its box with the cells of its seeds."""

import numpy as np
import pytest
from tessellations import area, check, facet_vertices, measures, tessellate, volumes, voronoi

from dolfinx_stvem.geometry.voronoi.diagram import VoronoiDiagram
from dolfinx_stvem.util.arrays import sum_rows

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]

NAMES = ["left", "right", "bottom", "top", "back", "front"]


def check_fills(description, num_cells, low, high):
    dim, sides = len(low), high - low
    mesh = tessellate(description)
    check(mesh)
    assert len(volumes(mesh)) == num_cells
    assert volumes(mesh).sum() / sides.prod() == pytest.approx(1, rel=1e-9)
    assert description.facet_names == {name: i + 1 for i, name in enumerate(NAMES[: 2 * dim])}
    for wall in range(2 * dim):
        axis, faces = wall // 2, mesh.face_groups[wall + 1]
        vertices = facet_vertices(mesh)[np.isin(mesh.faces.ravel(), faces)]
        assert (mesh.points[vertices, axis] == (low, high)[wall % 2][axis]).all()
        assert area(mesh, faces) * sides[axis] / sides.prod() == pytest.approx(1, rel=1e-9)
    if dim == 3:  # each inner face is listed twice
        on_walls = sum(map(len, description.facet_groups.values()))
        assert 2 * (mesh.faces.max() + 1) == len(description.loops) + on_walls


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("num_cells", [1, 2, 3, 100])
@pytest.mark.parametrize("lloyd", [0, 3])
def test_cells_fill_the_unit_box(dim, num_cells, lloyd):
    check_fills(voronoi(num_cells, dim, None, lloyd, 0), num_cells, np.zeros(dim), np.ones(dim))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "box",
    [
        [(-0.1, 0.3, 2), (0.7, 3.3, 2.9)],
        [(0, 0, 0), (1e-9, 2e-9, 3e-9)],
        [(0, 0, 0), (1e6, 1e6, 1e6)],
        [(1e5, 1e5, 1e5), (1e5 + 1, 1e5 + 1, 1e5 + 1)],
        [(0, 0, 0), (1, 1e-6, 1)],
        [(0, 0, 0), (1000, 1, 1)],
    ],
)
def test_cells_fill_any_box(dim, box):
    box = np.array(box)[:, :dim]
    check_fills(voronoi(50, dim, box, 4, 1), 50, *box)


@pytest.mark.parametrize(("num_cells", "dim"), [(4, 2), (4, 3), (8, 3)])
def test_lloyd_may_converge_to_a_grid(num_cells, dim):
    check_fills(voronoi(num_cells, dim, None, 200, 0), num_cells, np.zeros(dim), np.ones(dim))


@pytest.mark.parametrize("dim", [2, 3])
def test_vertices_are_nearest_to_their_own_seeds(dim):
    half = np.array([1, 0.5, 0.7])[:dim]
    seeds = half * np.random.default_rng(0).uniform(-1, 1, (80, dim))
    diagram = VoronoiDiagram(seeds, half)
    distances = np.linalg.norm(diagram.vertices()[:, None] - seeds, axis=2)
    vertex, column = np.nonzero(diagram.sites < len(seeds))
    own = distances[vertex, diagram.sites[vertex, column]]
    assert own == pytest.approx(distances.min(axis=1)[vertex], abs=1e-14)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_lloyd_step_moves_the_seeds_to_the_centroids(dim):
    before, after = (tessellate(voronoi(40, dim, None, lloyd, 0)) for lloyd in (0, 1))
    x = before.points[before.simplices]
    moments = sum_rows(before.polytopes, measures(x)[:, None] * x.mean(axis=1), 40)
    centroids = moments / volumes(before)[:, None]
    distances = np.linalg.norm(after.points[:, None] - centroids, axis=2)
    own = distances[after.simplices, after.polytopes[:, None]]
    assert own == pytest.approx(distances.min(axis=1)[after.simplices], abs=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_seed_decides_the_mesh(dim):
    one, same, other = (voronoi(30, dim, None, 2, seed) for seed in (5, 5, 6))
    assert np.array_equal(one.points, same.points)
    assert np.array_equal(one.loops.values, same.loops.values)
    assert not np.array_equal(one.points, other.points)


@pytest.mark.parametrize(
    "wrong",
    [
        {"num_cells": 0},
        {"num_cells": 2.5},
        {"num_cells": 10**12},
        {"dim": 4},
        {"lloyd": -1},
        {"seed": None},
        {"box": (0, 1)},
        {"box": "unit"},
        {"box": [(0, 0), (1, 1, 1)]},
        {"box": [(0, 1), (0, 1)]},
        {"box": [(0, 0), (1, np.inf)]},
        {"box": [(0, 0), (1, 1e-17)]},
        {"box": [(1e15, 0), (1e15 + 1, 1)]},
    ],
)
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        voronoi(**{"num_cells": 5, **wrong})
